#include "cl_planner.h"

#include <math.h>

#define CLEAN_EXHAUST 0.02 /* burned fraction below which recirculating changes nothing */
#define LEAST_MARGIN 0.25  /* of a step: nearer to a limit, a feasible cubic is needlessly slow */

static double clip(double value, double low, double high) {
    return fmin(fmax(value, low), high);
}

void cl_trajectory_aim(cl_trajectory *self, double target, double duration) {
    double distance = target - self->value;
    self->target = target;
    self->remaining = fmax(self->remaining, duration);
    if (distance * self->slope > 0.0)
        self->remaining = fmin(self->remaining, 3.0 * distance / self->slope);
}

void cl_trajectory_advance(cl_trajectory *self, double dt) {
    double span = self->remaining;
    if (dt >= span) {
        *self = (cl_trajectory){.value = self->target, .target = self->target};
        return;
    }
    double s = dt / span, distance = self->target - self->value, run = self->slope * span;
    self->value += s * (distance * s * (3.0 - 2.0 * s) + run * (1.0 - s) * (1.0 - s));
    self->slope = (1.0 - s) * (6.0 * distance * s + run * (1.0 - 3.0 * s)) / span;
    self->remaining = span - dt;
}

/* With sinh(x) = 2 time_constant / duration and y = exp(x), the input peaks at
 * (3 y + 1 / y^3 + 4) / 8 of the distance. Newton's method inverts that from above. */
double cl_shortest_step(double distance, double margin, double time_constant) {
    double excess = 8.0 * fmin(margin / fabs(distance), 1e6);
    double y = 1.0 + sqrt(excess / 6.0) + excess / 3.0;
    for (int round = 0; round < 3; round++) {
        double cube = 1.0 / (y * y * y);
        y -= (3.0 * y + cube - 4.0 - excess) / (3.0 - 3.0 * cube / y);
    }
    return 4.0 * time_constant / (y - 1.0 / y);
}

static double least_slack(cl_flows flows, double lowest, double highest, double share) {
    double total = flows.air + flows.egr;
    return fmin(fmin(total - lowest, highest - total), fmin(flows.egr, share * total - flows.egr));
}

/* The set is a trapezium, so a point outside is nearest to one of its four edges. */
cl_flows cl_project_flows(double air, double egr, double lowest, double highest, double share) {
    cl_flows best = {air, egr};
    if (least_slack(best, lowest, highest, share) >= 0.0) return best;
    double fresh = 1.0 - share;
    double along = (air * fresh + egr * share) / (fresh * fresh + share * share);
    along = clip(along, lowest, highest);
    double at_lowest = clip((egr - air + lowest) / 2.0, 0.0, share * lowest);
    double at_highest = clip((egr - air + highest) / 2.0, 0.0, share * highest);
    const cl_flows edges[] = {{clip(air, lowest, highest), 0.0},
                              {along * fresh, along * share},
                              {lowest - at_lowest, at_lowest},
                              {highest - at_highest, at_highest}};
    double least = HUGE_VAL;
    for (int k = 0; k < 4; k++) {
        double distance = hypot(edges[k].air - air, edges[k].egr - egr);
        if (distance < least) {
            least = distance;
            best = edges[k];
        }
    }
    return best;
}

void cl_planner_rest(cl_planner *self, double pressure, double burned_gas_rate) {
    pressure = clip(pressure, self->lowest_pressure, self->highest_pressure);
    burned_gas_rate = clip(burned_gas_rate, 0.0, 1.0);
    self->pressure = (cl_trajectory){.value = pressure, .target = pressure};
    self->burned_gas = (cl_trajectory){.value = burned_gas_rate, .target = burned_gas_rate};
    self->air_flow = self->egr_flow = self->margin = 0.0;
    self->products_seen = NAN;
}

/* What a change of fuel has added to the exhaust, and the sensor has yet to show. */
static double unseen_products(cl_planner *self, double products, double dt) {
    if (!isfinite(products + self->products_seen) || self->exhaust_lag <= 0.0) {
        self->products_seen = products;
        return 0.0;
    }
    self->products_seen -= expm1(-dt / self->exhaust_lag) * (products - self->products_seen);
    return products - self->products_seen;
}

static void move_pressure(cl_planner *self, double setpoint, double flush_time, double dt) {
    cl_trajectory *plan = &self->pressure;
    double before = plan->value, given = self->pressure_time;
    double target = clip(setpoint, self->lowest_pressure, self->highest_pressure);
    if (target != plan->target) {
        /* A smooth step's slope peaks at 1.5 times its mean. */
        double change = fabs(target - plan->target) / fmin(target, before);
        double shortest = 1.5 * change * flush_time / self->filling_share;
        cl_trajectory_aim(plan, target, given > 0.0 ? given : fmax(shortest, self->shortest_time));
    }
    cl_trajectory_advance(plan, dt);
    /* A set point that moves by many small steps must not outrun the turbocharger either. */
    double steepest = self->filling_share * before / flush_time;
    if (given <= 0.0 && fabs(plan->slope) > steepest) {
        plan->slope = clip(plan->slope, -steepest, steepest);
        plan->value = clip(plan->value, before - steepest * dt, before + steepest * dt);
        cl_trajectory_aim(plan, target, self->shortest_time);
    }
}

static void aim_burned_gas(cl_planner *self, double setpoint, double flush_time, double exhaust) {
    cl_trajectory *plan = &self->burned_gas;
    double target = clip(setpoint, 0.0, self->misfire_limit), change = target - plan->target;
    if (change == 0.0) return;
    /* What is recirculated comes round again, so the exhaust will have risen by as much. */
    double exhaust_then = fmin(exhaust + target - plan->value, 1.0);
    double highest = fmin(self->misfire_limit, self->highest_egr_share * exhaust_then);
    double margin = change > 0.0 ? highest - target : target, duration = self->shortest_time;
    /* With too little margin, the plan runs along the limit instead. */
    if (margin >= LEAST_MARGIN * fabs(change))
        duration = fmax(cl_shortest_step(change, margin, flush_time), duration);
    cl_trajectory_aim(plan, target, self->burned_gas_time > 0.0 ? self->burned_gas_time : duration);
}

cl_status cl_planner_advance(cl_planner *self, double dt, double pressure_setpoint,
                             double burned_gas_setpoint, double pumped, double per_pascal,
                             double exhaust, double products) {
    if (!isfinite(dt + pressure_setpoint + burned_gas_setpoint + pumped + per_pascal + exhaust))
        return CL_NOT_FINITE;
    if (dt < 0.0 || pumped <= 0.0 || per_pascal <= 0.0 || self->volume <= 0.0)
        return CL_BAD_ARGUMENT;

    cl_trajectory *pressure = &self->pressure, *rate = &self->burned_gas;
    double flush_time = self->volume / pumped, rate_before = rate->value;
    exhaust = clip(exhaust + unseen_products(self, products, dt), CLEAN_EXHAUST, 1.0);
    double share = fmin(self->highest_egr_share, self->misfire_limit / exhaust);
    if (exhaust == CLEAN_EXHAUST) share = 0.0;
    move_pressure(self, pressure_setpoint, flush_time, dt);
    aim_burned_gas(self, burned_gas_setpoint, flush_time, exhaust);
    cl_trajectory_advance(rate, dt);

    /* The model, inverted: (4.24) of the thesis. */
    double steady = per_pascal * pumped, mass = per_pascal * pressure->value * self->volume;
    double total = steady * (pressure->value + flush_time * pressure->slope);
    double wanted = (rate->value * total + mass * rate->slope) / exhaust;
    /* Where an automatic cubic is too steep, it takes longer, and the pressure keeps its plan. */
    double egr = self->burned_gas_time > 0.0 ? wanted : clip(wanted, 0.0, share * total);
    double lowest = steady * self->lowest_pressure, highest = steady * self->highest_pressure;
    cl_flows flows = cl_project_flows(total - egr, egr, lowest, highest, share);
    self->air_flow = flows.air;
    self->egr_flow = flows.egr;
    self->margin = least_slack(flows, lowest, highest, share);

    if (flows.egr != wanted) {
        /* The plan goes where the feasible flows lead, and is replanned from there. */
        double inflow = flows.air + flows.egr, settled = exhaust * flows.egr / inflow;
        rate->value = settled + (rate_before - settled) * exp(-dt * inflow / mass);
        rate->slope = (settled - rate->value) * inflow / mass;
        cl_trajectory_aim(rate, rate->target, self->shortest_time);
    }
    return CL_OK;
}
