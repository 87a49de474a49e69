/* Motion planning for a diesel's intake manifold, after section 4.6 of Chauvin's thesis: smooth
 * steps of the pressure and the burned gas rate, and the feasible flows that would follow them.
 * SI units throughout. Every call costs O(1) and allocates nothing. */
#ifndef CL_PLANNER_H
#define CL_PLANNER_H

#include "cl_status.h"

/* A cubic from the present value and slope to rest at the target, `remaining` seconds from now. */
typedef struct {
    double value, slope, target, remaining;
} cl_trajectory;

/* Replans. A step under way keeps its time of arrival if that is later, and no step is so long
 * that it would pass its target and come back. */
void cl_trajectory_aim(cl_trajectory *self, double target, double duration);
void cl_trajectory_advance(cl_trajectory *self, double dt);

/* The shortest cubic over `distance` that a first-order lag can follow, when its input may pass
 * the target by `margin`, which must be positive. */
double cl_shortest_step(double distance, double margin, double time_constant);

typedef struct {
    double air, egr;
} cl_flows;

/* The nearest flows with lowest <= air + egr <= highest and 0 <= egr <= share * (air + egr). */
cl_flows cl_project_flows(double air, double egr, double lowest, double highest, double share);

/* The caller owns the struct: zero it, fill in the settings, and call cl_planner_rest. */
typedef struct {
    /* Settings, which may change between calls. airpath.planner describes each. */
    double volume, misfire_limit, highest_egr_share, lowest_pressure, highest_pressure;
    double filling_share, exhaust_lag, shortest_time;
    double pressure_time, burned_gas_time; /* 0 for automatic */

    /* Results */
    cl_trajectory pressure, burned_gas;
    double air_flow, egr_flow;
    double margin; /* the least slack of the four limits, as a flow */

    double products_seen; /* NaN until there has been a value */
} cl_planner;

/* Puts the plan at rest in the given state, with no flow. */
void cl_planner_rest(cl_planner *self, double pressure, double burned_gas_rate);

/* Advances the plan by `dt`. `pumped` is the volume of gas that the cylinders draw in a second,
 * `per_pascal` that gas's density over its pressure, `exhaust` the measured burned fraction of the
 * exhaust, and `products` what the present fuel adds to that fraction, or NaN if it is not known.
 * Returns CL_BAD_ARGUMENT if `dt` is negative or `pumped`, `per_pascal` or the volume is not
 * positive, and CL_NOT_FINITE if another input is not finite; either leaves `self` as it was. */
cl_status cl_planner_advance(cl_planner *self, double dt, double pressure_setpoint,
                             double burned_gas_setpoint, double pumped, double per_pascal,
                             double exhaust, double products);

#endif
