#include "cl_manifold.h"

#include <math.h>

#define TWO_PI 6.28318530717958647692
#define GAS_CONSTANT 287.05
#define HEAT_CAPACITY_RATIO 1.4
#define LOWEST_PRESSURE 1e3 /* these two keep a dead sensor from dividing by zero */
#define LOWEST_TEMPERATURE 150.0

#define LONGEST_HOLD 0.5 /* s; a reading that stands for longer is steady, not slow */
#define NOISE_MEMORY 2.0 /* s */
#define SLOPE_NOISE                                                                                \
    0.015 /* of the aspirated flow: what the storage term may add to the estimate                  \
           */

#define UNSEATING 0.005    /* of the valve's travel, over which the flow fades in */
#define CAPACITY_LAG 0.3   /* s */
#define TELLING_AREA 0.03  /* a valve that is less open says little about its capacity */
#define FIRST_CAPACITY 3.0 /* times the aspirated flow, until the valve has been open */

#define LARGEST_ERROR 0.2
#define FIRST_VARIANCE (0.02 * 0.02)
#define FIRST_UNREST (0.1 * 0.1) /* nothing is known at first of how the signals move */
#define MISMATCH_NOISE 4e-4      /* what 0.1 K leaves between the balances, times sqrt(s) */
#define MODEL_NOISE 0.01         /* of the aspirated flow, times sqrt(s) */
#define THERMOMETER_LAG 0.5      /* s; a bound, not a model */
#define FLOW_METER_LAG 0.2       /* s; likewise */
#define MOTION_LAG 0.5           /* s */

static double clip(double value, double low, double high) {
    return fmin(fmax(value, low), high);
}

static double square(double value) {
    return value * value;
}

/* How far a first-order lag moves in `dt`. */
static double lag_share(double dt, double time_constant) {
    return time_constant > 0.0 ? -expm1(-dt / time_constant) : 1.0;
}

/* While successive jumps agree in sign, the level runs on at the lesser of their slopes, less one
 * step of the sensor's resolution. Jumps that undo each other are noise. */
static void take_jump(cl_pressure_trend *self, double reading) {
    double jump = reading - self->reading, undone = 0.0;
    self->resolution = fmin(self->resolution, fabs(jump));
    double slope = (fabs(jump) - self->resolution) / self->held;
    if (jump * self->jump > 0.0) {
        self->trend = copysign(fmin(slope, self->jump_slope), jump);
    } else {
        self->trend = 0.0;
        undone = fmin(square(jump), square(self->jump));
    }
    self->payout_time = fmin(self->held, LONGEST_HOLD);
    self->noise_variance +=
        lag_share(self->payout_time, NOISE_MEMORY) * (undone - self->noise_variance);
    self->owed += jump;
    self->reading = reading;
    self->jump = jump;
    self->jump_slope = slope;
    self->held = 0.0;
}

/* A jump after a hold is what the pressure gained during the hold, not an impulse. It is paid out
 * as a slope over as long again, so no mass is lost, and smoothed as far as the noise calls for.
 * A clean reading that changes at every step passes through unchanged. */
static void follow_pressure(cl_pressure_trend *self, double reading, double flush_time, double dt) {
    if (dt <= 0.0) return;
    self->held += dt;
    if (reading != self->reading) take_jump(self, reading);
    double left = self->payout_time - self->held;
    double paid = left > dt ? self->owed * dt / left : self->owed;
    self->owed -= paid;
    double noise = sqrt(self->noise_variance) / reading;
    double smoothing = fmin(flush_time * noise / SLOPE_NOISE, LONGEST_HOLD);
    self->slope += lag_share(dt, smoothing) * (paid / dt - self->slope);
    /* Once the next jump is overdue, the level returns to the reading. */
    double ahead = fmax(fmin(self->held, 2.0 * self->payout_time - self->held), 0.0);
    self->level = fmax(reading + self->trend * ahead, LOWEST_PRESSURE);
}

/* How fast a positive quantity changes, relative to itself, with its noise smoothed away. */
static double follow_motion(cl_motion *self, double value, double dt) {
    if (self->recent == 0.0) self->recent = self->earlier = value;
    self->recent += lag_share(dt, 0.2 * MOTION_LAG) * (value - self->recent);
    double change = lag_share(dt, MOTION_LAG) * (self->recent - self->earlier);
    self->earlier += change;
    return dt > 0.0 ? change / (self->earlier * dt) : 0.0;
}

/* A scalar Kalman filter on mismatch = sensitivity * (true error - estimate). The sensitivity is
 * small when the recirculated gas is hardly hotter than the manifold, and sensors lag while there
 * is `unrest`. In both cases the estimate slows down. */
static void learn_efficiency(cl_efficiency_filter *self, double mismatch, double sensitivity,
                             double unrest, double time_constant, double dt) {
    if (self->variance == 0.0) {
        self->variance = FIRST_VARIANCE;
        self->unrest = FIRST_UNREST;
    }
    self->unrest = fmax(unrest, self->unrest * (1.0 - lag_share(dt, MOTION_LAG)));
    /* Noise densities: over a step of dt, the mismatch has a variance of noise / dt. */
    double noise = square(MISMATCH_NOISE) + square(MODEL_NOISE * sensitivity) + self->unrest;
    double drift = square(MODEL_NOISE / time_constant);
    double variance = fmin(self->variance + drift * dt, FIRST_VARIANCE);
    double spread = noise + variance * square(sensitivity) * dt;
    double gain = variance * sensitivity * dt / spread;
    self->error = clip(self->error + gain * mismatch, -LARGEST_ERROR, LARGEST_ERROR);
    self->variance = variance * noise / spread;
}

/* The flows of one step, in kg/s, and their temperatures. */
typedef struct {
    double swept, stored, air, unseated;
    double temperature, air_temperature, egr_temperature;
} flows;

/* The EGR flow that closes the energy balance. The manifold's temperature cancels in it, so that
 * sensor's lag does not reach the flow. Moves the efficiency until the mass balance agrees. */
static double balance_energy(cl_manifold *self, const flows *now, double by_mass, double dt) {
    double heat_out = (self->aspirated_flow + now->stored / HEAT_CAPACITY_RATIO) * now->temperature;
    double by_energy = (heat_out - now->air * now->air_temperature) / now->egr_temperature;
    if (now->swept <= 0.0) return by_energy;

    cl_efficiency_filter *filter = &self->efficiency;
    double sensitivity = 1.0 - now->unseated * now->temperature / now->egr_temperature;
    double fresh = clip(now->air / fmax(self->aspirated_flow, 1e-9), 0.0, 1.0);
    double inflow = now->egr_temperature + fresh * (now->air_temperature - now->egr_temperature);
    double heating = fabs(follow_motion(&filter->inflow, inflow, dt));
    double warming = fabs(follow_motion(&filter->manifold, now->temperature, dt));
    double rising = follow_motion(&filter->flow, now->swept, dt);
    double unrest = square(THERMOMETER_LAG * fmax(heating, warming)) +
                    square(FLOW_METER_LAG * rising * sensitivity);
    /* With the valve shut, the mass balance alone must close. */
    double mismatch = (now->unseated * by_energy - by_mass) / now->swept;
    learn_efficiency(filter, mismatch, sensitivity, unrest, self->adaptation_time, dt);
    return by_energy;
}

/* The balance and the area pass through the same critically damped filter, which is the error
 * dynamics of the thesis's observer with its gains scaled to one bandwidth. What the area has
 * moved since is added through the capacity, so the estimate does not lag the valve. */
static double filter_egr_flow(cl_manifold *self, double balance, double area, double dt) {
    cl_egr_filter *egr = &self->egr;
    double pressure = self->pressure.level, aspirated = self->aspirated_flow;
    double share = self->has_flow ? lag_share(dt, 1.0 / (TWO_PI * self->bandwidth)) : 1.0;
    for (int stage = 0; stage < 2; stage++) {
        egr->balance[stage] += share * ((stage ? egr->balance[0] : balance) - egr->balance[stage]);
        egr->area[stage] += share * ((stage ? egr->area[0] : area) - egr->area[stage]);
    }
    if (aspirated <= 0.0) return 0.0;

    double flow = fmax(egr->balance[1], 0.0), seen = egr->area[1];
    if (!self->has_flow || egr->conductance == 0.0) {
        double capacity = seen > TELLING_AREA ? flow / seen : FIRST_CAPACITY * aspirated;
        egr->conductance = capacity / pressure;
    }
    double surprise = flow / pressure - egr->conductance * seen;
    double weight = seen / (square(seen) + square(TELLING_AREA));
    egr->conductance += lag_share(dt, CAPACITY_LAG) * weight * surprise;
    self->egr_capacity = egr->conductance * pressure;
    /* Opening the valve lowers the drop across it: only the turbine's share can be won over. */
    double lead = self->egr_capacity * fmax(1.0 - flow / aspirated, 0.0) * (area - seen);
    return clip(flow + lead, 0.0, fmax(flow, aspirated));
}

cl_status cl_manifold_advance(cl_manifold *self, double dt, double swept_rate, double efficiency,
                              double pressure, double temperature, double air_flow, double position,
                              double area, double exhaust, double air_temperature,
                              double egr_temperature) {
    if (!(dt >= 0.0 && self->volume > 0.0 && self->bandwidth > 0.0)) return CL_BAD_ARGUMENT;
    if (!isfinite(dt + swept_rate + efficiency + pressure + temperature + air_flow + position +
                  area + exhaust + air_temperature + egr_temperature))
        return CL_NOT_FINITE;

    cl_manifold next = *self;
    pressure = fmax(pressure, LOWEST_PRESSURE);
    if (!next.has_pressure)
        next.pressure =
            (cl_pressure_trend){.level = pressure, .reading = pressure, .resolution = HUGE_VAL};
    follow_pressure(&next.pressure, pressure, next.volume / fmax(swept_rate, 1e-9), dt);

    temperature = fmax(temperature, LOWEST_TEMPERATURE);
    double density = next.pressure.level / (GAS_CONSTANT * temperature);
    flows now = {.swept = fmax(swept_rate, 0.0) * density,
                 .stored = next.volume * next.pressure.slope / (GAS_CONSTANT * temperature),
                 .air = fmax(air_flow, 0.0),
                 .unseated = clip((position - next.shut_below) / UNSEATING, 0.0, 1.0),
                 .temperature = temperature,
                 .air_temperature = fmax(air_temperature, LOWEST_TEMPERATURE),
                 .egr_temperature = fmax(egr_temperature, LOWEST_TEMPERATURE)};
    next.aspirated_flow = fmax(efficiency + next.efficiency.error, 0.0) * now.swept;
    double balance = next.aspirated_flow + now.stored - now.air;
    if (next.adaptation_time > 0.0) balance = balance_energy(&next, &now, balance, dt);
    next.egr_flow = now.unseated * filter_egr_flow(&next, balance, now.unseated * area, dt);

    double inflow = now.air + next.egr_flow;
    if (inflow > 0.0) {
        /* With no history, the best guess is the steady state. */
        double share = next.has_flow ? lag_share(dt, density * next.volume / inflow) : 1.0;
        double steady = clip(exhaust, 0.0, 1.0) * next.egr_flow / inflow;
        next.burned_gas_rate += share * (steady - next.burned_gas_rate);
    }
    next.has_pressure = next.has_flow = 1;

    if (!isfinite(next.egr.balance[1] + next.egr.conductance + next.burned_gas_rate +
                  next.efficiency.variance + next.pressure.noise_variance))
        return CL_NOT_FINITE;
    *self = next;
    return CL_OK;
}
