/* The concentration at the inlet of a well-mixed gas cell, from the scans of an FTIR.
 *
 * A bank of Kalman filters, each with a fixed-lag smoother. They differ in how the inlet moves (a
 * wandering mean plus band-limited noise), in how strongly it moves beside the reading's noise, and
 * in which scans are the forward ones. Time is counted in scans and variances in units of the
 * reading's, which each filter finds from its own innovations. So nothing needs tuning. The
 * estimate weighs the filters by their likelihood over the last 50 scans or so. */
#ifndef CL_INLET_H
#define CL_INLET_H

#include <stddef.h>

#include "cl_filter.h"

#define CL_INLET_SHAPES 15
#define CL_INLET_STRENGTHS 9
/* The mean, the inlet's excess over it, its slope, what drives that, the cell, the cell before. */
#define CL_INLET_STATES 6

/* One scan of each shape, at unit strength. Species in one cell share it. */
typedef struct {
    double F[CL_INLET_SHAPES][36], Q[CL_INLET_SHAPES][36];
} cl_inlet_models;

typedef struct {
    double x[CL_INLET_STATES], P[36];
    cl_history history;
    double squares, logs; /* fading sums: of normalised innovations, of their log variances */
    double weight;        /* among the filters of its hypothesis */
} cl_inlet_filter;

/* The first index is the hypothesis: 0 takes the even scans to be forward, 1 the odd ones. */
typedef struct {
    cl_inlet_filter filters[2][CL_INLET_SHAPES][CL_INLET_STRENGTHS];
    double count; /* fading number of readings */
    double *work;
} cl_inlet_bank;

typedef struct {
    double inlet, inlet_std, smoothed, smoothed_std;
} cl_inlet_estimate;

/* `turnover` is a scan's duration over the cell's time constant.
 * Returns CL_BAD_ARGUMENT unless it is positive and finite. */
cl_status cl_inlet_discretise(cl_inlet_models *models, double turnover);

/* `memory` holds cl_inlet_memory_size(lag) doubles and stays with the bank. */
size_t cl_inlet_memory_size(size_t lag);
void cl_inlet_init(cl_inlet_bank *self, size_t lag, double *memory);

/* Puts the cell at `reading` and forgets the inlet, but not which filters have done well. Call it
 * before the first scan. Returns CL_NOT_FINITE, changing nothing, unless |reading| < 1e100. */
cl_status cl_inlet_restart(cl_inlet_bank *self, double reading);

/* Takes one scan; a NaN `reading` is a lost one. `centreburst_weight` is the share of a reading
 * that comes from the scan's start if it is forward, and from its end if not. `evidence` gets the
 * log likelihood of hypothesis 0 less that of 1. Costs one step of each of the 270 filters.
 * Returns CL_NOT_FINITE, changing nothing, if the reading is beyond 1e100. */
cl_status cl_inlet_scan(cl_inlet_bank *self, const cl_inlet_models *models, double reading,
                        int even, double centreburst_weight, double *evidence);

/* `belief` is the probability of hypothesis 0. The deviations include the spread between the
 * filters, and a relative error of `mixing_doubt` in the cell's time constant.
 * Costs O(lag) for each filter that carries weight. */
cl_inlet_estimate cl_inlet_mix(cl_inlet_bank *self, double belief, double mixing_doubt);

/* The paper's own model, as functions for a cl_model. `species` points to their number, a size_t.
 * x: the inlet, the cell and the cell before for each species, then the flow.
 * u: the turnover at unit flow, and the share of a reading that comes from the scan's end.
 * z: each species' reading, then the flow. */
void cl_inlet_paper_transition(void *species, const double *x, const double *u, double *out);
void cl_inlet_paper_measure(void *species, const double *x, const double *u, double *out);

#endif
