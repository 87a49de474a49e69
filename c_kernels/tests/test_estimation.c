/* The estimation kernels under the sanitizers. Every buffer has exactly the size that its header
 * asks for, at every size and on both paths, so that a stray access is caught. */
#undef NDEBUG
#include <assert.h>
#include <math.h>
#include <stdlib.h>

#include "cl_covariance.h"
#include "cl_filter.h"
#include "cl_periodic.h"
#include "cl_riccati.h"

enum { STEPS = 12, PERIOD = 3, MOST_BUFFERS = 64 };

static void *buffers[MOST_BUFFERS];
static size_t buffer_count;

static void *bytes(size_t size) {
    assert(buffer_count < MOST_BUFFERS);
    return buffers[buffer_count++] = malloc(size);
}

static void free_all(void) {
    while (buffer_count) free(buffers[--buffer_count]);
}

static double *filled(size_t count, double value) {
    double *values = bytes(count * sizeof *values);
    for (size_t i = 0; i < count; i++) values[i] = value;
    return values;
}

/* NaN shows wherever a kernel reads what it has not written. */
static double *unwritten(size_t count) {
    return filled(count, NAN);
}

static double *scattered(size_t count, double size) {
    double *values = unwritten(count);
    for (size_t i = 0; i < count; i++) values[i] = size * (2.0 * rand() / RAND_MAX - 1);
    return values;
}

static double *diagonal(size_t n, size_t count, double value) {
    double *values = filled(count * n * n, 0);
    for (size_t i = 0; i < count * n; i++) values[i * n + i % n] = value;
    return values;
}

static void assert_close(const double *a, const double *b, size_t count, double tolerance) {
    for (size_t i = 0; i < count; i++) assert(fabs(a[i] - b[i]) <= tolerance * (1 + fabs(b[i])));
}

typedef struct {
    size_t n, m;
    const double *F, *B, *H;
} linear_model;

static void apply(const double *M, const double *x, size_t rows, size_t n, double *out) {
    for (size_t i = 0; i < rows; i++) {
        out[i] = 0;
        for (size_t j = 0; j < n; j++) out[i] += M[i * n + j] * x[j];
    }
}

static void transition(void *context, const double *x, const double *u, double *out) {
    const linear_model *model = context;
    apply(model->F, x, model->n, model->n, out);
    for (size_t i = 0; i < model->n; i++) out[i] += model->B[i] * u[0];
}

static void measure(void *context, const double *x, const double *u, double *out) {
    const linear_model *model = context;
    (void)u;
    apply(model->H, x, model->m, model->n, out);
}

static cl_filter new_filter(linear_model *model, cl_filter_method method, bool plain) {
    const size_t n = model->n, m = model->m;
    const cl_filter filter = {
        .method = method,
        .states = n,
        .measurements = m,
        .inputs = 1,
        .plain = plain,
        .x = filled(n, 0),
        .P = diagonal(n, 1, 1e4),
        .Q = {diagonal(n, PERIOD, 0.1), PERIOD},
        .R = {diagonal(m, 1, 1), 1},
        .F = {model->F, 1},
        .B = {model->B, 1},
        .H = {model->H, 1},
        .model = {.transition = transition,
                  .measure = measure,
                  .context = model,
                  .low = filled(n, -100),
                  .high = filled(n, 100)},
        .alpha = 1,
        .beta = 2,
        .gate = 50,
        .history = {unwritten(cl_history_size(n, STEPS - 1)), STEPS - 1, 0, 0},
        .work = unwritten(cl_filter_work_size(n, m)),
        .innovation = unwritten(m),
        .innovation_variance = unwritten(m),
        .verdicts = bytes(m),
    };
    assert(cl_filter_check(&filter) == CL_OK);
    return filter;
}

/* The first sigma points lie beyond the bounds, where a linear model must still be exact. */
static void filters_agree_on_a_linear_model(size_t n, size_t m, bool plain) {
    linear_model model = {n, m, scattered(n * n, 1 / sqrt(n)), scattered(n, 1),
                          scattered(m * n, 1)};
    double *Z = scattered(STEPS * m, 1), *U = scattered(STEPS, 1), *smoothed[3];
    Z[2 * m] = NAN;
    Z[5 * m] = 1e6;
    for (int method = 0; method < 3; method++) {
        cl_filter filter = new_filter(&model, (cl_filter_method)method, plain);
        cl_filter_batch batch = {
            STEPS, Z, U, unwritten(STEPS * n), unwritten(STEPS * n * n), bytes(STEPS * m), 0};
        assert(cl_filter_run(&filter, &batch) == CL_OK && batch.done == STEPS);
        assert(batch.verdicts[2 * m] == CL_MEASUREMENT_MISSING);
        assert(batch.verdicts[5 * m] == CL_MEASUREMENT_REJECTED);
        assert(cl_check_covariance(batch.P, n, STEPS, unwritten(n * n)) == CL_OK);
        assert(cl_filter_smooth(&filter, STEPS + 1, 3, batch.X, batch.P) == CL_BAD_ARGUMENT);
        assert(cl_filter_smooth(&filter, STEPS, 3, batch.X, batch.P) == CL_OK);
        smoothed[method] = batch.X;
        assert_close(batch.X, smoothed[0], STEPS * n, 1e-6);

        double *past = unwritten(n);
        assert(cl_filter_look_back(&filter, 3, past, NULL) == CL_OK);
        assert_close(past, batch.X + (STEPS - 4) * n, n, 1e-12);
        assert(cl_filter_predict(&filter, U) == CL_OK && cl_filter_update(&filter, Z, U) == CL_OK);
        assert(cl_filter_step(&filter, Z, NULL) == CL_BAD_ARGUMENT);
        const double before = filter.x[0], not_a_number = NAN;
        assert(cl_filter_step(&filter, Z, &not_a_number) == CL_NOT_FINITE && filter.x[0] == before);
    }
    free_all();
}

/* With A = 2 I, Q = 0 and B = R = I, the solution is 3 I. */
static void riccati_escapes_the_zero_solution(size_t n, size_t period, bool plain) {
    cl_riccati solver = {.states = n,
                         .inputs = n,
                         .period = period,
                         .plain = plain,
                         .work = unwritten(cl_riccati_work_size(n, n))};
    const double *I = diagonal(n, period, 1), *zero = diagonal(n, period, 0);
    double *X = unwritten(period * n * n);
    assert(cl_riccati_solve(&solver, diagonal(n, period, 2), I, zero, I, X) == CL_OK);
    assert_close(X, diagonal(n, period, 3), period * n * n, 1e-12);
    assert(cl_riccati_solve(&solver, I, I, zero, I, X) == CL_NO_SOLUTION);
    assert(cl_riccati_solve(&solver, I, zero, I, zero, X) == CL_SINGULAR);
    assert(cl_riccati_solve(&solver, unwritten(period * n * n), I, I, I, X) == CL_NOT_FINITE);
    free_all();
}

static void riccati_paths_agree(size_t n, size_t m, size_t period) {
    const double *A = scattered(period * n * n, 1.5 / sqrt(n)), *B = scattered(period * n * m, 1);
    double *X[2];
    for (int plain = 0; plain < 2; plain++) {
        cl_riccati solver = {.states = n,
                             .inputs = m,
                             .period = period,
                             .plain = plain,
                             .work = unwritten(cl_riccati_work_size(n, m))};
        X[plain] = unwritten(period * n * n);
        assert(cl_riccati_solve(&solver, A, B, diagonal(n, period, 1), diagonal(m, period, 1),
                                X[plain]) == CL_OK);
    }
    assert_close(X[0], X[1], period * n * n, 1e-8);
    free_all();
}

static void observer_paths_agree(size_t n, size_t p, size_t d) {
    cl_periodic observer = {
        .states = n,
        .measurements = p,
        .inputs = 1,
        .coefficients = d,
        .period = PERIOD,
        .F = scattered(PERIOD * n * n, 0.2),
        .G = scattered(PERIOD * n * d, 0.2),
        .B = scattered(PERIOD * n, 1),
        .C = scattered(PERIOD * p * n, 1),
        .L = scattered(PERIOD * n * p, 0.2),
        .Kt = scattered(PERIOD * p * d, 0.2),
        .work = unwritten(cl_periodic_work_size(n, p, d)),
    };
    double *Y = scattered(STEPS * p, 1), *U = scattered(STEPS, 1), *history[2];
    Y[p] = NAN;
    for (int plain = 0; plain < 2; plain++) {
        observer.plain = plain;
        observer.x = filled(n, 0);
        observer.c = filled(d, 0);
        history[plain] = unwritten(STEPS * d);
        assert(cl_periodic_advance(&observer, Y, U, STEPS, history[plain]) == CL_OK);
    }
    assert_close(history[0], history[1], STEPS * d, 1e-12);
    observer.phase = PERIOD;
    assert(cl_periodic_advance(&observer, Y, U, STEPS, NULL) == CL_BAD_ARGUMENT);
    free_all();
}

int main(void) {
    srand(1);
    for (size_t n = 1; n <= 13; n++) {
        for (int plain = 0; plain < 2; plain++) {
            riccati_escapes_the_zero_solution(n, 1, plain);
            riccati_escapes_the_zero_solution(n, PERIOD, plain);
        }
        for (size_t m = 1; m <= 9; m += m < 3 ? 1 : 3) {
            filters_agree_on_a_linear_model(n, m, false);
            filters_agree_on_a_linear_model(n, m, true);
            riccati_paths_agree(n, m, 1);
            riccati_paths_agree(n, m, 40);
            observer_paths_agree(n, m, 2 * n + m);
        }
    }
    return 0;
}
