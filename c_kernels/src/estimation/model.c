/* A nonlinear model's bounds and derivatives. */
#include <math.h>
#include <string.h>

#include "cl_covariance.h"
#include "filter_parts.h"

/* The cube root of DBL_EPSILON, which balances the two errors of a central difference. */
#define DIFFERENCE_STEP 6e-6

static size_t outputs_of(const cl_filter *self, model_part part) {
    return part == TRANSITION ? self->states : self->measurements;
}

static double clipped(const cl_model *model, size_t i, double value) {
    return value < model->low[i] ? model->low[i] : value > model->high[i] ? model->high[i] : value;
}

static bool within(const cl_model *model, const double *x, size_t n) {
    for (size_t i = 0; model->low && i < n; i++)
        if (x[i] < model->low[i] || x[i] > model->high[i]) return false;
    return true;
}

void cl_model_clip(const cl_model *model, double *x, size_t n) {
    for (size_t i = 0; model->low && i < n; i++) x[i] = clipped(model, i, x[i]);
}

void cl_model_project(const cl_model *model, double *x, const double *P, size_t n,
                      size_t row_length) {
    if (within(model, x, n)) return;
    for (size_t i = 0; i < n; i++) {
        const double *row = P + i * row_length;
        const double bound = clipped(model, i, x[i]);
        if (bound == x[i] || !(row[i] > 0)) continue;
        const double pull = (bound - x[i]) / row[i];
        for (size_t j = 0; j < n; j++) x[j] += pull * row[j];
        x[i] = bound;
    }
    cl_model_clip(model, x, n);
}

static void call(const cl_filter *self, model_part part, const double *x, const double *u,
                 double *out) {
    const cl_model *model = &self->model;
    if (part == TRANSITION) memcpy(out, x, self->states * sizeof *x);
    (part == TRANSITION ? model->transition : model->measure)(model->context, x, u, out);
}

/* Clipping sigma points instead would shrink the covariance at every step spent near a bound. */
void cl_model_evaluate(const cl_filter *self, model_part part, const double *x, const double *u,
                       double *out) {
    const cl_model *model = &self->model;
    const size_t n = self->states;
    if (within(model, x, n)) {
        call(self, part, x, u, out);
        return;
    }
    double *edge = self->work, *inside = edge + n, *out_inside = inside + n;
    double reach = 1;
    for (size_t i = 0; i < n; i++) {
        edge[i] = clipped(model, i, x[i]);
        const double beyond = fabs(x[i] - edge[i]), room = (model->high[i] - model->low[i]) / 2;
        if (reach * beyond > room) reach = room / beyond;
    }
    for (size_t i = 0; i < n; i++) inside[i] = edge[i] + reach * (edge[i] - x[i]);
    call(self, part, edge, u, out);
    call(self, part, inside, u, out_inside);
    for (size_t i = 0; i < outputs_of(self, part); i++) out[i] += (out[i] - out_inside[i]) / reach;
}

static void differentiate(const cl_filter *self, model_part part, const double *x, const double *u,
                          const double *variances, size_t stride, double *jacobian) {
    const size_t n = self->states, outputs = outputs_of(self, part);
    double *moved = self->work + 2 * n + outputs, *above = moved + n, *below = above + outputs;
    memcpy(moved, x, n * sizeof *x);
    for (size_t j = 0; j < n; j++) {
        /* A vague prior says nothing of a state's scale, so the deviation counts only up to 1. */
        const double variance = variances[j * stride];
        const double floor = variance > 0 && variance < 1 ? sqrt(variance) : 1;
        const double step = DIFFERENCE_STEP * (fabs(x[j]) > floor ? fabs(x[j]) : floor);
        const double up = x[j] + step, down = x[j] - step;
        moved[j] = up;
        cl_model_evaluate(self, part, moved, u, above);
        moved[j] = down;
        cl_model_evaluate(self, part, moved, u, below);
        moved[j] = x[j];
        for (size_t i = 0; i < outputs; i++)
            jacobian[i * n + j] = (above[i] - below[i]) / (up - down);
    }
}

void cl_model_jacobian(const cl_filter *self, model_part part, const double *x, const double *u,
                       const double *variances, size_t stride, double *jacobian) {
    const cl_model *model = &self->model;
    const cl_model_function given =
        part == TRANSITION ? model->transition_jacobian : model->measure_jacobian;
    const size_t n = self->states;
    if (!given) {
        differentiate(self, part, x, u, variances, stride, jacobian);
        return;
    }
    memset(jacobian, 0, outputs_of(self, part) * n * sizeof *jacobian);
    for (size_t i = 0; part == TRANSITION && i < n; i++) jacobian[i * n + i] = 1;
    given(model->context, x, u, jacobian);
}

static cl_status linearise(const cl_filter *self, model_part part, const double *x, const double *u,
                           double *value, double *jacobian) {
    const size_t n = self->states, outputs = outputs_of(self, part);
    if (self->method == CL_FILTER_LINEAR || !within(&self->model, x, n)) return CL_BAD_ARGUMENT;
    call(self, part, x, u, value);
    cl_model_jacobian(self, part, x, u, self->P, n + 1, jacobian);
    if (cl_check_finite(value, outputs) != CL_OK) return CL_NOT_FINITE;
    if (part == TRANSITION) cl_model_clip(&self->model, value, n);
    return cl_check_finite(jacobian, outputs * n);
}

cl_status cl_filter_linearise_transition(const cl_filter *self, const double *x, const double *u,
                                         double *next, double *F) {
    return linearise(self, TRANSITION, x, u, next, F);
}

cl_status cl_filter_linearise_measure(const cl_filter *self, const double *x, const double *u,
                                      double *z, double *H) {
    return linearise(self, MEASURE, x, u, z, H);
}
