/* Each cylinder's equivalence ratio, from one oxygen sensor behind the turbine (Chauvin's thesis,
 * chapter 5).
 *
 * A cylinder expels gas whose burned fraction is level + (level - intake's) * deviation, in a pulse
 * of fixed shape. The pulses mix in the manifold, travel to the sensor, and pass its two lags. The
 * delay is met by running the model at an earlier crank angle. One of two observers follows the
 * level and the deviations within a cycle or two. Their harmonics are then averaged, each by what
 * the sensor can tell of it, and the average starts afresh when they have clearly changed.
 *
 * Cylinders are in firing order from cylinder 1, and fire evenly. A place is a count of 6 degree
 * samples from its firing TDC. Units are SI. The caller owns the structs, zeroes them, and writes
 * the design and the settings. Nothing is allocated. */
#ifndef CL_AFR_H
#define CL_AFR_H

#include <stddef.h>

#include "cl_status.h"

#define CL_AFR_CYLINDERS 12
#define CL_AFR_HARMONICS 6 /* half of the cylinders */
#define CL_AFR_STATES 16   /* four more than the cylinders */
#define CL_AFR_PLACES 120
#define CL_AFR_QUARTER 30

typedef struct {
    double re, im;
} cl_afr_phasor;

/* What holds for a stretch of samples. */
typedef struct {
    int cylinders;
    double place;  /* at which the gas of the next sample left the manifold, from 0 to below 120 */
    double mixing; /* share of the manifold's gas that is renewed in a sample */
    double first_lag, second_lag; /* of the sensor, in samples */
    double intake_burned_fraction;
    double noise; /* variance of a sample */
} cl_afr_path;

/* Sums over the samples, which the caller clears. */
typedef struct {
    double level, squared_innovation;
    double deviation[CL_AFR_CYLINDERS];
} cl_afr_sums;

/* A Fourier observer inverts the sensor, and the observer (5.8) inverts the mixing. */
typedef struct {
    /* Design. The tables are by place, with the first row again at the end, and by cylinder. */
    double pulse[CL_AFR_PLACES + 1][CL_AFR_CYLINDERS]; /* the harmonics that tell cylinders apart */
    double correction[CL_AFR_PLACES + 1][CL_AFR_CYLINDERS];
    double tracking, level_gain, slope_gain;
    cl_afr_phasor turn[CL_AFR_HARMONICS], gain[CL_AFR_HARMONICS];

    /* States */
    double level, slope;
    cl_afr_phasor harmonic[CL_AFR_HARMONICS]; /* of the reading */
    double ripple;                            /* in the manifold */
    double deviation[CL_AFR_CYLINDERS];
} cl_afr_nonlinear;

/* The states are the reading, the sensor's first lag, the manifold, the level and the deviations.
 */
typedef struct {
    /* Design */
    double pulse[CL_AFR_PLACES + 1][CL_AFR_CYLINDERS]; /* the mean of a row's sum is 1 */
    double level_drift, deviation_drift;               /* variances added in a sample */

    /* States. The covariance is packed for the number of cylinders. */
    double state[CL_AFR_STATES];
    double covariance[CL_AFR_STATES * CL_AFR_STATES];
} cl_afr_kalman;

typedef struct {
    /* Design */
    int use_kalman;
    cl_afr_nonlinear nonlinear;
    cl_afr_kalman kalman;
    cl_afr_phasor root[CL_AFR_CYLINDERS]; /* exp(2 pi i slot / cylinders) */
    double pulse_power[CL_AFR_HARMONICS]; /* squared harmonics of the pulse, over its mean */
    cl_afr_path path;                     /* the caller writes `cylinders` */

    /* Settings */
    double slowest; /* rpm */
    double manifold_volume, pipe_volume;
    double dispersion; /* deviation of the time in the pipe, over its mean */
    double first_lag, second_lag;
    double sensor_noise, sensor_period; /* without noise, a constant reading is not called stuck */
    double heating; /* of the gas, in K for each unit of burned fraction that the cylinder adds */
    double stoichiometric_ratio;
    double average_cycles;

    /* Inputs, read four times in a cycle */
    double aspirated_flow, turbine_flow;
    double intake_temperature, intake_burned_fraction;
    double exhaust_pressure;
    double exhaust_temperature; /* NaN has it worked out from `heating` */
    double dead_time;
    double fuel; /* only warns of a step of load; may be NaN */

    /* States. Zeroing `samples` starts afresh. */
    int samples, quarters, place, unchanged, suspicion;
    double speed_sum, last_reading, readings[CL_AFR_QUARTER];
    cl_afr_sums sums;
    double recent_speed[4], recent_level[4], recent_fuel[4];
    double smear; /* that deviation, in samples */
    double unrest, innovation_variance;
    cl_afr_phasor average[CL_AFR_HARMONICS];
    double weight[CL_AFR_HARMONICS]; /* the inverse of the average's variance */
    double jitter[CL_AFR_HARMONICS]; /* the usual power of the observer less the average */

    /* Results, NaN for the first three cycles. `changes` counts their renewals. */
    double equivalence_ratio[CL_AFR_CYLINDERS];
    double uncertainty; /* standard deviation of a cylinder's share of the mean */
    double delay;
    unsigned changes;

    /* Sums over `heard` quarters, which the caller may clear: of the observer's harmonics before
     * they are averaged, and of the variance that one cycle leaves in them. */
    cl_afr_phasor heard_harmonics[CL_AFR_HARMONICS];
    double heard_variances[CL_AFR_HARMONICS];
    unsigned heard;
} cl_afr;

/* Both observers start from a steady reading, and advance over `count` finite readings.
 * A sample costs O(cylinders) in the nonlinear observer, and O(cylinders^2) in the Kalman filter.
 * Advancing returns CL_BAD_ARGUMENT if the path's cylinders or place are out of range. */
void cl_afr_nonlinear_reset(cl_afr_nonlinear *self, double reading);
cl_status cl_afr_nonlinear_advance(cl_afr_nonlinear *self, cl_afr_path *path, const double *reading,
                                   size_t count, cl_afr_sums *sums);
void cl_afr_kalman_reset(cl_afr_kalman *self, double reading);
cl_status cl_afr_kalman_advance(cl_afr_kalman *self, cl_afr_path *path, const double *reading,
                                size_t count, cl_afr_sums *sums);

/* Advances the whole over `count` samples of speed (rpm), angle (degrees) and burned fraction.
 * A NaN, a slow engine, a jump of the angle, a reading that is out of range or stuck for half a
 * cycle, or inputs that make no sense, start it afresh with results of NaN; it then goes on with
 * the other samples, and returns CL_NOT_FINITE. Returns CL_BAD_ARGUMENT unless there are 1 to 12
 * cylinders. */
cl_status cl_afr_advance(cl_afr *self, const double *speed, const double *angle,
                         const double *reading, size_t count);

#endif
