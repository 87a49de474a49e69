#include <string.h>

#include "cl_afr.h"

#define LEAST_RISE 0.03 /* of the burned fraction; with less fuel, a share of it means nothing */
#define DEVIATION_LEAK (1.0 / (100.0 * CL_AFR_PLACES)) /* bounds what the sensor cannot see */

#ifdef __GNUC__
#define SIZED static inline __attribute__((always_inline)) /* unrolled for a literal size */
#else
#define SIZED static inline
#endif

enum { READING, LAGGED, MANIFOLD, LEVEL, DEVIATIONS };

static int is_valid(const cl_afr_path *path) {
    return path->cylinders >= 1 && path->cylinders <= CL_AFR_CYLINDERS && path->place >= 0.0 &&
           path->place < CL_AFR_PLACES;
}

static double rise_of(double level, const cl_afr_path *path) {
    double rise = level - path->intake_burned_fraction;
    return rise > LEAST_RISE ? rise : LEAST_RISE;
}

static int next_row(int row) {
    return row + 1 < CL_AFR_PLACES ? row + 1 : 0;
}

static void move_on(cl_afr_path *path, int row, double between) {
    path->place = row + between < CL_AFR_PLACES ? row + between : 0.0;
}

void cl_afr_nonlinear_reset(cl_afr_nonlinear *self, double reading) {
    self->level = reading;
    self->slope = self->ripple = 0.0;
    memset(self->harmonic, 0, sizeof self->harmonic);
    memset(self->deviation, 0, sizeof self->deviation);
}

SIZED void run_nonlinear(cl_afr_nonlinear *restrict self, cl_afr_path *restrict path,
                         const double *restrict reading, size_t count, cl_afr_sums *restrict sums,
                         const int cylinders) {
    const int harmonics = cylinders / 2;
    const double lags = path->first_lag + path->second_lag, lead = lags + 1.0 / path->mixing;
    cl_afr_phasor inverse[CL_AFR_HARMONICS];
    for (int k = 0; k < harmonics; k++) {
        double frequency = (k + 1) * (6.283185307179586 / CL_AFR_PLACES);
        inverse[k].re = 1.0 - frequency * frequency * path->first_lag * path->second_lag;
        inverse[k].im = frequency * lags;
    }
    const double mixing = path->mixing / (1.0 + 0.5 * path->mixing);
    const double drive = mixing * rise_of(self->level, path), learning = 1.0 / drive;
    int row = (int)path->place;
    const double between = path->place - row;
    for (size_t sample = 0; sample < count; sample++, row = next_row(row)) {
        double innovation = reading[sample] - self->level, ripple = 0.0;
        for (int k = 0; k < harmonics; k++) innovation -= self->harmonic[k].re;
        self->level += self->slope + self->level_gain * innovation;
        self->slope += self->slope_gain * innovation;
        for (int k = 0; k < harmonics; k++) {
            cl_afr_phasor old = self->harmonic[k], turn = self->turn[k];
            ripple += inverse[k].re * old.re - inverse[k].im * old.im;
            self->harmonic[k].re =
                turn.re * old.re - turn.im * old.im + self->gain[k].re * innovation;
            self->harmonic[k].im =
                turn.re * old.im + turn.im * old.re + self->gain[k].im * innovation;
        }

        const double *pulse = self->pulse[row], *next = self->pulse[row + 1];
        double inflow = 0.0;
        for (int slot = 0; slot < cylinders; slot++)
            inflow += (pulse[slot] + between * (next[slot] - pulse[slot])) * self->deviation[slot];
        double expected = (1.0 - mixing) * self->ripple + drive * inflow, error = ripple - expected;
        self->ripple = expected + self->tracking * error;
        for (int slot = 0; slot < cylinders; slot++) {
            self->deviation[slot] += self->correction[row][slot] * learning * error;
            sums->deviation[slot] += self->deviation[slot];
        }
        sums->level += self->level + lead * self->slope;
        sums->squared_innovation += innovation * innovation;
    }
    move_on(path, row, between);
}

cl_status cl_afr_nonlinear_advance(cl_afr_nonlinear *self, cl_afr_path *path, const double *reading,
                                   size_t count, cl_afr_sums *sums) {
    if (!is_valid(path)) return CL_BAD_ARGUMENT;
    if (path->cylinders == 4)
        run_nonlinear(self, path, reading, count, sums, 4);
    else
        run_nonlinear(self, path, reading, count, sums, path->cylinders);
    return CL_OK;
}

void cl_afr_kalman_reset(cl_afr_kalman *self, double reading) {
    memset(self->state, 0, sizeof self->state);
    memset(self->covariance, 0, sizeof self->covariance);
    for (int index = READING; index < DEVIATIONS; index++) self->state[index] = reading;
}

/* The first three rows of the Jacobian, times a column. Each stage takes the new value of the one
 * before it, which runs half a sample ahead for each lag. */
SIZED void propagate(double *column, int stride, const double *mixed, double first, double second,
                     const int states) {
    double change = 0.0;
    for (int index = MANIFOLD; index < states; index++)
        change += mixed[index] * column[index * stride];
    column[MANIFOLD * stride] += change;
    column[LAGGED * stride] += first * (column[MANIFOLD * stride] - column[LAGGED * stride]);
    column[READING * stride] += second * (column[LAGGED * stride] - column[READING * stride]);
}

/* The deviations add up to zero, and so does their noise. It is added once for a stretch. */
SIZED void let_drift(cl_afr_kalman *self, double samples, const int states) {
    double kept = 1.0 / (1.0 + samples * DEVIATION_LEAK), drift = samples * self->deviation_drift;
    for (int row = DEVIATIONS; row < states; row++) {
        self->state[row] *= kept;
        for (int column = 0; column < states; column++) {
            self->covariance[row * states + column] *= kept;
            self->covariance[column * states + row] *= kept;
        }
    }
    for (int row = DEVIATIONS; row < states; row++)
        for (int column = DEVIATIONS; column < states; column++)
            self->covariance[row * states + column] +=
                drift * ((row == column) - 1.0 / (states - DEVIATIONS));
}

SIZED void run_kalman(cl_afr_kalman *restrict self, cl_afr_path *restrict path,
                      const double *restrict reading, size_t count, cl_afr_sums *restrict sums,
                      const int cylinders) {
    const int states = cylinders + DEVIATIONS;
    const double first = 1.0 / (path->first_lag + 0.5), second = 1.0 / (path->second_lag + 0.5);
    const double mixing = path->mixing / (1.0 + 0.5 * path->mixing);
    double *x = self->state, *P = self->covariance;
    int row = (int)path->place;
    const double between = path->place - row;
    let_drift(self, (double)count, states);
    for (size_t sample = 0; sample < count; sample++, row = next_row(row)) {
        const double *pulse = self->pulse[row], *next = self->pulse[row + 1];
        double mixed[CL_AFR_STATES], spread[CL_AFR_STATES];
        double rise = rise_of(x[LEVEL], path), renewed = 0.0, uneven = 0.0;
        for (int slot = 0; slot < cylinders; slot++) {
            double share = mixing * (pulse[slot] + between * (next[slot] - pulse[slot]));
            mixed[DEVIATIONS + slot] = share * rise;
            renewed += share;
            uneven += share * x[DEVIATIONS + slot];
        }
        mixed[MANIFOLD] = -renewed;
        mixed[LEVEL] = renewed + uneven;
        x[MANIFOLD] += renewed * (x[LEVEL] - x[MANIFOLD]) + rise * uneven;
        x[LAGGED] += first * (x[MANIFOLD] - x[LAGGED]);
        x[READING] += second * (x[LAGGED] - x[READING]);

        /* P = A P A' + Q, of which only three rows and columns differ from P. */
        for (int column = 0; column < states; column++)
            propagate(P + column, states, mixed, first, second, states);
        for (int top = READING; top < LEVEL; top++)
            propagate(P + top * states, 1, mixed, first, second, states);
        P[LAGGED * states + READING] = P[READING * states + LAGGED];
        P[MANIFOLD * states + READING] = P[READING * states + MANIFOLD];
        P[MANIFOLD * states + LAGGED] = P[LAGGED * states + MANIFOLD];
        for (int top = READING; top < LEVEL; top++)
            for (int other = LEVEL; other < states; other++)
                P[other * states + top] = P[top * states + other];
        P[LEVEL * states + LEVEL] += self->level_drift;

        double innovation = reading[sample] - x[READING], trust = 1.0 / (P[0] + path->noise);
        for (int index = 0; index < states; index++) spread[index] = P[index];
        for (int index = 0; index < states; index++) {
            x[index] += spread[index] * (trust * innovation);
            for (int column = 0; column < states; column++)
                P[index * states + column] -= spread[index] * spread[column] * trust;
        }
        for (int slot = 0; slot < cylinders; slot++) sums->deviation[slot] += x[DEVIATIONS + slot];
        sums->level += x[LEVEL];
        sums->squared_innovation += innovation * innovation;
    }
    move_on(path, row, between);
}

cl_status cl_afr_kalman_advance(cl_afr_kalman *self, cl_afr_path *path, const double *reading,
                                size_t count, cl_afr_sums *sums) {
    if (!is_valid(path)) return CL_BAD_ARGUMENT;
    if (path->cylinders == 4)
        run_kalman(self, path, reading, count, sums, 4);
    else
        run_kalman(self, path, reading, count, sums, path->cylinders);
    return CL_OK;
}
