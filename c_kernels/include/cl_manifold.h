/* Observes the EGR flow and the burned gas rate of a diesel's intake manifold, after section 4.5
 * of Chauvin's thesis. SI units throughout.
 *
 * The EGR flow is what the manifold's balance lacks. The isothermal observer balances mass. The
 * adiabatic one balances energy, and learns the efficiency map's error from the mass balance.
 * Every filter is integrated exactly, so any step is stable.
 *
 * The caller owns the struct: zero it, fill in the settings, and change them at any time. */
#ifndef CL_MANIFOLD_H
#define CL_MANIFOLD_H

#include "cl_status.h"

/* A coarse, noisy or slowly updated pressure reading, as a level and a slope. */
typedef struct {
    double level, slope;
    double reading, held, jump, jump_slope, resolution, noise_variance;
    double owed, payout_time, trend;
} cl_pressure_trend;

/* flow = capacity * area, where the capacity stands for the unmeasured exhaust side. */
typedef struct {
    double balance[2], area[2]; /* after one stage of the filter, and after both */
    double conductance;         /* the capacity per pascal */
} cl_egr_filter;

typedef struct {
    double recent, earlier;
} cl_motion;

typedef struct {
    double error, variance, unrest;
    cl_motion inflow, manifold, flow;
} cl_efficiency_filter;

typedef struct {
    /* Settings */
    double volume;          /* of the manifold */
    double bandwidth;       /* of the EGR flow's estimate, in Hz */
    double shut_below;      /* position up to which the valve passes nothing */
    double adaptation_time; /* of the efficiency's error; 0 makes the observer isothermal */

    /* Results; the efficiency's error is efficiency.error */
    double egr_flow, egr_capacity, aspirated_flow, burned_gas_rate;

    /* States. After a gap in the inputs, clear a flag to start that part afresh. */
    int has_pressure, has_flow;
    cl_pressure_trend pressure;
    cl_egr_filter egr;
    cl_efficiency_filter efficiency;
} cl_manifold;

/* Advances by `dt`, which may be zero. `swept_rate` is the volume that the pistons sweep in a
 * second, `efficiency` the map's value, `area` the valve's relative area at `position`, and
 * `exhaust` the exhaust's burned fraction. The isothermal observer ignores the last two
 * temperatures. Readings outside what is physical are clipped. Costs O(1) and allocates nothing.
 * Returns CL_BAD_ARGUMENT for a negative `dt` or a volume or bandwidth that is not positive, and
 * CL_NOT_FINITE if an input or a result is not; either leaves `self` as it was. */
cl_status cl_manifold_advance(cl_manifold *self, double dt, double swept_rate, double efficiency,
                              double pressure, double temperature, double air_flow, double position,
                              double area, double exhaust, double air_temperature,
                              double egr_temperature);

#endif
