/* Oxygen storage in a three-way catalyst, as a row of cells (Gelmini, Hoffmann and Onori, 2021).
 *
 * Ceria takes up O2 and gives it to CO; both reactions are reversible. A cell's state is the share
 * of its ceria that is oxidised. Gas crosses a cell in plug flow, solved exactly. The kinetics are
 * stiff, so each cell advances by implicit Euler: that conserves oxygen and keeps the share within
 * 0 to 1 for any step. */
#ifndef CL_STORAGE_H
#define CL_STORAGE_H

#include <stddef.h>

#include "cl_status.h"

#define CL_STORAGE_MAX_CELLS 30
#define CL_STORAGE_CELLS 3 /* of the model that has derivatives */

/* What the derivatives are taken by, after the three cells' shares. */
enum {
    CL_STORAGE_LOG_CAPACITY = 3,
    CL_STORAGE_LOG_UPTAKE,
    CL_STORAGE_LOG_RELEASE,
    CL_STORAGE_INLET_LAMBDA
};
#define CL_STORAGE_CAUSES 7

typedef struct {
    double volume;         /* of the brick, m^3 */
    double capacity;       /* ceria sites, mol/m^3; each holds one O atom */
    double uptake_rate;    /* at 800 K, m^6/(mol^2 s) */
    double release_rate;   /* at 800 K, m^3/(mol s) */
    double uptake_energy;  /* of activation, J/mol */
    double release_energy; /* of activation, J/mol */
    double uptake_equilibrium, release_equilibrium;
} cl_storage_brick;

typedef struct {
    double flow;        /* kg/s, above zero */
    double temperature; /* of the brick, K */
    double lambda;      /* above 0.5 */
} cl_storage_inlet;

typedef struct {
    double oxygen, monoxide; /* mole fractions */
    double lambda;           /* as a wideband sensor reads it */
} cl_storage_outlet;

/* Derivatives of one step's results by each of its causes. */
typedef struct {
    double shares[CL_STORAGE_CELLS][CL_STORAGE_CAUSES];
    double lambda[CL_STORAGE_CAUSES];
} cl_storage_slopes;

/* Advances the `cells` values of `shares` by `dt` seconds and gives the gas that then leaves.
 * `slopes` may be NULL, and must be unless `cells` is CL_STORAGE_CELLS.
 * Costs at most 40 Newton steps a cell, and commonly 2.
 * Returns CL_BAD_ARGUMENT for a value outside its range, NaN included, and changes nothing. */
cl_status cl_storage_step(const cl_storage_brick *brick, const cl_storage_inlet *inlet, double dt,
                          size_t cells, double *shares, cl_storage_outlet *outlet,
                          cl_storage_slopes *slopes);

/* Takes `count` steps of `dt`, one for each inlet, and writes each one's outlet lambda.
 * `history` (count * cells shares) and `slopes` (count of them) may each be NULL.
 * Stops at the first step that fails, with its status. */
cl_status cl_storage_run(const cl_storage_brick *brick, const cl_storage_inlet *inlets, double dt,
                         size_t count, size_t cells, double *shares, double *lambda,
                         double *history, cl_storage_slopes *slopes);

#endif
