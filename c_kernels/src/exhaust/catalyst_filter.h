/* One of the catalyst's extended Kalman filters. */
#ifndef CATALYST_FILTER_H
#define CATALYST_FILTER_H

#include <math.h>
#include <string.h>

#include "cl_catalyst.h"
#include "cl_filter.h"

#define N CL_CATALYST_STATES
#define CELLS CL_STORAGE_CELLS
#define CAPACITY CL_STORAGE_LOG_CAPACITY
#define FRONT_OFFSET CL_STORAGE_INLET_LAMBDA
#define REAR_OFFSET CL_CATALYST_REAR_OFFSET

#define USUAL_STEP 0.01
#define BLIND_NOISE 0.1        /* of a share in 1 s, while the model does not hold */
#define BREAKTHROUGH_DOUBT 0.4 /* relative error of the lambda that gets through the brick */
#define OUTLIER 3.0            /* deviations, beyond which a reading counts for less */
#define SURPRISE_TIME 30.0     /* s */
#define LASTING 0.3            /* s for which an error of the model lasts, as evidence */

/* By state: the deviation at the start, what 1 s adds, and how far from its middle it may go. */
static const double FIRST_DOUBT[N] = {0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.002, 0.002};
static const double WANDER[N] = {0, 0, 0, 0, 0.05, 0.05, 2e-5, 2e-5};
static const double REACH[N] = {0.5, 0.5, 0.5, 6, 2, 2, 0.02, 0.02};

static void forget(cl_catalyst_filter *self, size_t state, double value) {
    for (size_t k = 0; k < N; k++) self->P[state * N + k] = self->P[k * N + state] = 0;
    self->P[state * N + state] = FIRST_DOUBT[state] * FIRST_DOUBT[state];
    self->x[state] = value;
}

/* No state becomes less certain than it was at the start. */
static void add_variance(cl_catalyst_filter *self, size_t state, double variance) {
    double *own = &self->P[state * N + state];
    const double room = FIRST_DOUBT[state] * FIRST_DOUBT[state] - *own;
    if (room > 0) *own += variance < room ? variance : room;
}

static void add_noise(cl_catalyst_filter *self, const cl_catalyst_settings *settings, double dt,
                      int blind, double roughness) {
    for (size_t k = 0; k < N; k++) {
        double noise = k == CAPACITY ? settings->capacity_noise : WANDER[k];
        if (k < CELLS) noise = blind ? BLIND_NOISE : settings->storage_noise[k] * roughness;
        add_variance(self, k, noise * noise * dt);
    }
}

/* The linear kernel carries the covariance, and the correction, along the model's path. */
typedef struct {
    cl_filter kernel;
    double correction[N], innovation, variance;
    uint8_t verdict;
} error_filter;

static void lay_out(error_filter *error, cl_catalyst_filter *self, double *work) {
    static const double no_noise[N * N];
    memset(error, 0, sizeof *error);
    error->kernel.method = CL_FILTER_LINEAR;
    error->kernel.states = N;
    error->kernel.measurements = 1;
    error->kernel.x = error->correction;
    error->kernel.P = self->P;
    error->kernel.Q = (cl_matrices){no_noise, 1};
    error->kernel.work = work;
    error->kernel.innovation = &error->innovation;
    error->kernel.innovation_variance = &error->variance;
    error->kernel.verdicts = &error->verdict;
}

/* Moves the shares and their covariance. Returns the rear reading to expect, or NaN, and writes its
 * derivatives by the new states to `h`. */
static double predict(cl_catalyst_filter *self, const cl_catalyst_settings *settings, double dt,
                      cl_storage_inlet inlet, double *h, double *work) {
    cl_storage_brick brick = settings->brick;
    cl_storage_outlet outlet;
    cl_storage_slopes slopes;
    brick.capacity = exp(self->x[CAPACITY]);
    brick.uptake_rate *= exp(self->x[CL_STORAGE_LOG_UPTAKE]);
    brick.release_rate *= exp(self->x[CL_STORAGE_LOG_RELEASE]);
    inlet.lambda += self->x[FRONT_OFFSET];
    if (cl_storage_step(&brick, &inlet, dt, CELLS, self->x, &outlet, &slopes) != CL_OK) return NAN;

    double F[N * N] = {0};
    error_filter error;
    for (size_t k = CELLS; k < N; k++) F[k * N + k] = 1;
    for (size_t cell = 0; cell < CELLS; cell++)
        memcpy(&F[cell * N], slopes.shares[cell], sizeof slopes.shares[cell]);
    lay_out(&error, self, work);
    error.kernel.F = (cl_matrices){F, 1};
    if (cl_filter_predict(&error.kernel, NULL) != CL_OK) return NAN;

    /* The model's slopes are by the old shares. F is triangular there, so going to the new ones is
     * a back substitution. */
    memcpy(h, slopes.lambda, sizeof slopes.lambda);
    h[REAR_OFFSET] = 1;
    for (size_t cell = CELLS; cell-- > 0;) {
        h[cell] /= F[cell * N + cell];
        for (size_t k = 0; k < N; k++)
            if (k != cell) h[k] -= h[cell] * F[cell * N + k];
    }
    return outlet.lambda + self->x[REAR_OFFSET];
}

static void correct(cl_catalyst_filter *self, const cl_catalyst_settings *settings, double dt,
                    double reading, const double *h, double *work) {
    const double innovation = reading - self->expected;
    const int at_end = fabs(reading - 1) >= settings->downstream_range * (1 - 1e-6);
    if (at_end && innovation * (reading - 1) <= 0) return;

    const double doubt = BREAKTHROUGH_DOUBT * fmin(fabs(self->expected - 1), fabs(reading - 1));
    double noise = settings->lambda_noise * settings->lambda_noise + doubt * doubt, spread = 0;
    for (size_t i = 0; i < N; i++)
        for (size_t j = 0; j < N; j++) spread += h[i] * self->P[i * N + j] * h[j];
    const double squared = innovation * innovation / (spread + noise);
    const double capped = squared < 100 ? squared : 100;
    self->surprise += (capped - self->surprise) * dt / SURPRISE_TIME;
    self->score -= capped / 2 * dt / LASTING;
    if (squared > OUTLIER * OUTLIER) noise *= sqrt(squared) / OUTLIER;
    /* The model's errors last, so more readings a second tell no more. */
    if (dt < USUAL_STEP) noise *= USUAL_STEP / fmax(dt, 1e-6);

    error_filter error;
    lay_out(&error, self, work);
    error.kernel.H = (cl_matrices){h, 1};
    error.kernel.R = (cl_matrices){&noise, 1};
    if (cl_filter_update(&error.kernel, &innovation, NULL) != CL_OK) return;
    const double fresh = log(settings->brick.capacity);
    for (size_t k = 0; k < N; k++) {
        const double middle = k < CELLS ? 0.5 : k == CAPACITY ? fresh : 0.0;
        const double off = self->x[k] + error.correction[k] - middle;
        self->x[k] = middle + (fabs(off) < REACH[k] ? off : copysign(REACH[k], off));
    }
}

#endif
