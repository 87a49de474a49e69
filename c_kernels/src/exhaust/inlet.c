#include "cl_inlet.h"

#include <math.h>
#include <string.h>

#define N CL_INLET_STATES
#define PER_HYPOTHESIS (CL_INLET_SHAPES * CL_INLET_STRENGTHS)
#define FADING 0.98
#define MEAN_WANDER 0.003 /* variance a radian, beside that of the excess */
#define RESOLUTION 1e-7   /* of a reading; keeps the noise of a constant one above zero */
#define LEAST_WEIGHT 1e-5
#define LARGEST 1e100

enum { MEAN, EXCESS, SLOPE, DRIVE, CELL, CELL_BEFORE };

/* A low-pass of white noise; its bandwidth is in radians a scan. */
typedef struct {
    int order;
    double bandwidth, damping;
} shape;

static const shape SHAPES[CL_INLET_SHAPES] = {
    {1, 0.1, 0},                    /* steps */
    {2, 0.1, 0.7},   {2, 0.4, 0.7}, /* ramps and corners */
    {3, 0.12, 0.4},  {3, 0.3, 0.4},   {3, 0.55, 0.4},  {3, 0.9, 0.4},   {3, 1.4, 0.4},  /* curves */
    {2, 0.6, 0.08},  {2, 0.95, 0.08}, {2, 1.25, 0.08}, {2, 1.57, 0.08}, {2, 1.9, 0.08}, /* waves */
    {3, 0.045, 0.4}, {3, 0.015, 0.4}, /* slow curves */
};

/* Variances of the excess, over the reading's. */
static const double STRENGTHS[CL_INLET_STRENGTHS] = {0.03, 0.6, 8, 80, 700, 6e3, 6e4, 8e5, 2e7};

/* out = A B, or A B' */
static void product(double *out, const double *A, const double *B, int transposed) {
    double result[N * N] = {0};
    for (size_t i = 0; i < N; i++)
        for (size_t k = 0; k < N; k++)
            for (size_t j = 0; j < N; j++)
                result[i * N + j] += A[i * N + k] * B[transposed ? j * N + k : k * N + j];
    memcpy(out, result, sizeof result);
}

/* dx = A x dt + noise of intensity G, scaled so that the excess has a variance of 1. */
static void describe(const shape *of, double turnover, double *A, double *G) {
    const double w = of->bandwidth, z = of->damping;
    if (of->order == 1) {
        A[EXCESS * N + EXCESS] = -w;
        G[EXCESS * N + EXCESS] = 2 * w;
    } else {
        A[EXCESS * N + SLOPE] = w;
        A[SLOPE * N + EXCESS] = -w;
        A[SLOPE * N + SLOPE] = -2 * z * w;
    }
    if (of->order == 2) G[SLOPE * N + SLOPE] = 4 * z * w;
    if (of->order == 3) {
        A[SLOPE * N + DRIVE] = w;
        A[DRIVE * N + DRIVE] = -w;
        G[DRIVE * N + DRIVE] = 8 * z * w * (1 + z) / (1 + 2 * z);
    }
    G[MEAN * N + MEAN] = MEAN_WANDER * w;
    A[CELL * N + MEAN] = A[CELL * N + EXCESS] = turnover;
    A[CELL * N + CELL] = -turnover;
}

/* F and Q over a short step by their series, then doubled up to one scan. */
static void discretise(const shape *of, double turnover, double *F, double *Q) {
    double A[N * N] = {0}, power[N * N] = {0}, term[N * N] = {0}, half[N * N];
    const int doublings = 5 + (int)log2(1 + turnover);
    const double step = ldexp(1.0, -doublings);
    describe(of, turnover, A, term);
    for (size_t i = 0; i < N; i++) power[i * N + i] = 1;
    for (size_t i = 0; i < N * N; i++) {
        F[i] = power[i];
        Q[i] = term[i] *= step;
    }
    for (int k = 1; k <= 7; k++) {
        product(power, A, power, 0);
        product(half, A, term, 0);
        for (size_t i = 0; i < N * N; i++) {
            F[i] += power[i] *= step / k;
            Q[i] += term[i] = (half[i] + half[i % N * N + i / N]) * step / (k + 1);
        }
    }
    for (int k = 0; k < doublings; k++) {
        product(half, F, Q, 0);
        product(half, half, F, 1);
        for (size_t i = 0; i < N * N; i++) Q[i] += half[i];
        product(F, F, F, 0);
    }
    F[CELL_BEFORE * N + CELL_BEFORE] = 0;
    F[CELL_BEFORE * N + CELL] = 1;
}

cl_status cl_inlet_discretise(cl_inlet_models *models, double turnover) {
    if (!(turnover > 0 && isfinite(turnover))) return CL_BAD_ARGUMENT;
    for (size_t k = 0; k < CL_INLET_SHAPES; k++)
        discretise(&SHAPES[k], turnover, models->F[k], models->Q[k]);
    return CL_OK;
}

static cl_inlet_filter *filter_at(cl_inlet_bank *self, size_t hypothesis, size_t k) {
    return &self->filters[hypothesis][k / CL_INLET_STRENGTHS][k % CL_INLET_STRENGTHS];
}

size_t cl_inlet_memory_size(size_t lag) {
    return cl_filter_work_size(N, 1) + 2 * PER_HYPOTHESIS * cl_history_size(N, lag);
}

void cl_inlet_init(cl_inlet_bank *self, size_t lag, double *memory) {
    memset(self, 0, sizeof *self);
    self->work = memory;
    memory += cl_filter_work_size(N, 1);
    for (size_t hypothesis = 0; hypothesis < 2; hypothesis++)
        for (size_t k = 0; k < PER_HYPOTHESIS; k++, memory += cl_history_size(N, lag)) {
            filter_at(self, hypothesis, k)->history = (cl_history){memory, lag, 0, 0};
            filter_at(self, hypothesis, k)->weight = 1.0 / PER_HYPOTHESIS;
        }
}

cl_status cl_inlet_restart(cl_inlet_bank *self, double reading) {
    if (!(fabs(reading) < LARGEST)) return CL_NOT_FINITE;
    for (size_t hypothesis = 0; hypothesis < 2; hypothesis++)
        for (size_t k = 0; k < PER_HYPOTHESIS; k++) {
            cl_inlet_filter *filter = filter_at(self, hypothesis, k);
            const double strength = STRENGTHS[k % CL_INLET_STRENGTHS];
            memset(filter->x, 0, sizeof filter->x);
            memset(filter->P, 0, sizeof filter->P);
            filter->x[MEAN] = filter->x[CELL] = filter->x[CELL_BEFORE] = reading;
            for (int state = MEAN; state <= SHAPES[k / CL_INLET_STRENGTHS].order; state++)
                filter->P[state * N + state] = strength;
            filter->P[MEAN * N + MEAN] += 1;
            filter->P[CELL * N + CELL] = 1 + strength / 100;
            filter->history.count = 0;
        }
    return CL_OK;
}

static cl_filter engine_for(const cl_inlet_bank *self, cl_inlet_filter *filter) {
    cl_filter engine = {.method = CL_FILTER_LINEAR, .states = N, .measurements = 1};
    engine.x = filter->x;
    engine.P = filter->P;
    engine.history = filter->history;
    engine.work = self->work;
    return engine;
}

/* Sets the weights of one hypothesis, with each filter's noise integrated out, and returns the log
 * of their sum before they were scaled to 1. */
static double weigh(cl_inlet_bank *self, size_t hypothesis) {
    double best = -INFINITY, sum = 0;
    for (size_t k = 0; k < PER_HYPOTHESIS; k++) {
        cl_inlet_filter *filter = filter_at(self, hypothesis, k);
        filter->weight = -0.5 * (self->count * log(filter->squares + 1e-300) + filter->logs);
        best = fmax(best, filter->weight);
    }
    for (size_t k = 0; k < PER_HYPOTHESIS; k++) {
        double *weight = &filter_at(self, hypothesis, k)->weight;
        sum += *weight = *weight > best - 40 ? exp(*weight - best) : 0.0;
    }
    for (size_t k = 0; k < PER_HYPOTHESIS; k++) filter_at(self, hypothesis, k)->weight /= sum;
    return best + log(sum);
}

static void fade(cl_inlet_bank *self) {
    self->count *= FADING;
    for (size_t hypothesis = 0; hypothesis < 2; hypothesis++)
        for (size_t k = 0; k < PER_HYPOTHESIS; k++) {
            filter_at(self, hypothesis, k)->squares *= FADING;
            filter_at(self, hypothesis, k)->logs *= FADING;
        }
}

static void step_filter(cl_inlet_bank *self, cl_inlet_filter *filter, const double *F,
                        const double *Q, const double *H, double reading) {
    const double unit = 1;
    double innovation, variance;
    uint8_t verdict;
    cl_filter engine = engine_for(self, filter);
    engine.F = (cl_matrices){F, 1};
    engine.Q = (cl_matrices){Q, 1};
    engine.H = (cl_matrices){H, 1};
    engine.R = (cl_matrices){&unit, 1};
    engine.innovation = &innovation;
    engine.innovation_variance = &variance;
    engine.verdicts = &verdict;
    if (cl_filter_step(&engine, &reading, NULL) == CL_OK && !isnan(reading)) {
        const double least = RESOLUTION * fabs(reading) + 1e-30;
        filter->squares += innovation * innovation / variance + least * least;
        filter->logs += log(variance);
    }
    filter->history = engine.history;
}

cl_status cl_inlet_scan(cl_inlet_bank *self, const cl_inlet_models *models, double reading,
                        int even, double centreburst_weight, double *evidence) {
    if (fabs(reading) >= LARGEST) return CL_NOT_FINITE;
    *evidence = 0;
    if (!isnan(reading)) {
        fade(self);
        *evidence = weigh(self, 1) - weigh(self, 0);
    }
    for (size_t k = 0; k < PER_HYPOTHESIS; k++) {
        const size_t kind = k / CL_INLET_STRENGTHS;
        double Q[N * N], H[N] = {0};
        for (size_t i = 0; i < N * N; i++)
            Q[i] = models->Q[kind][i] * STRENGTHS[k % CL_INLET_STRENGTHS];
        for (size_t hypothesis = 0; hypothesis < 2; hypothesis++) {
            const int forward = (even != 0) == (hypothesis == 0);
            H[CELL_BEFORE] = forward ? centreburst_weight : 1 - centreburst_weight;
            H[CELL] = 1 - H[CELL_BEFORE];
            step_filter(self, filter_at(self, hypothesis, k), models->F[kind], Q, H, reading);
        }
    }
    if (!isnan(reading)) {
        self->count += 1;
        *evidence += weigh(self, 0) - weigh(self, 1);
    }
    return CL_OK;
}

/* The weighted mean and variance of a mixture, gathered one part at a time. */
typedef struct {
    double weight, mean, scatter;
} blend;

static void add_part(blend *into, double weight, const double *x, const double *P, double noise,
                     double mixing_doubt) {
    const double inlet = x[MEAN] + x[EXCESS], step = inlet - into->mean;
    const double own = P[MEAN * N + MEAN] + 2 * P[MEAN * N + EXCESS] + P[EXCESS * N + EXCESS];
    /* The inlet leads the cell by its time constant times its slope. */
    const double unmixed = mixing_doubt * (inlet - x[CELL]);
    into->weight += weight;
    into->mean += step * weight / into->weight;
    into->scatter +=
        weight * (noise * fmax(own, 0.0) + unmixed * unmixed + step * (inlet - into->mean));
}

cl_inlet_estimate cl_inlet_mix(cl_inlet_bank *self, double belief, double mixing_doubt) {
    blend now = {0, 0, 0}, earlier = {0, 0, 0};
    for (size_t hypothesis = 0; hypothesis < 2; hypothesis++)
        for (size_t k = 0; k < PER_HYPOTHESIS; k++) {
            cl_inlet_filter *filter = filter_at(self, hypothesis, k);
            const double weight = filter->weight * (hypothesis ? 1 - belief : belief);
            if (!(weight >= LEAST_WEIGHT)) continue;
            const double noise = filter->squares / fmax(self->count - 2, 1.0);
            const cl_filter engine = engine_for(self, filter);
            double x[N], P[N * N];
            cl_filter_look_back(&engine, engine.history.count, x, P);
            add_part(&now, weight, filter->x, filter->P, noise, mixing_doubt);
            add_part(&earlier, weight, x, P, noise, mixing_doubt);
        }
    return (cl_inlet_estimate){now.mean, sqrt(now.scatter / now.weight), earlier.mean,
                               sqrt(earlier.scatter / earlier.weight)};
}

void cl_inlet_paper_transition(void *species, const double *x, const double *u, double *out) {
    const size_t count = *(const size_t *)species;
    const double kept = exp(-u[0] * fmax(x[3 * count], 0.0));
    for (size_t k = 0; k < 3 * count; k += 3) {
        out[k + 1] = x[k] + (x[k + 1] - x[k]) * kept;
        out[k + 2] = x[k + 1];
    }
}

void cl_inlet_paper_measure(void *species, const double *x, const double *u, double *out) {
    const size_t count = *(const size_t *)species;
    for (size_t k = 0; k < count; k++) out[k] = u[1] * x[3 * k + 1] + (1 - u[1]) * x[3 * k + 2];
    out[count] = x[3 * count];
}
