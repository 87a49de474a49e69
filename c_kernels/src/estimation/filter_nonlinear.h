/* The extended and unscented filters, for either path. */
#ifndef FILTER_NONLINEAR_H
#define FILTER_NONLINEAR_H

#include "cl_covariance.h"
#include "filter_steps.h"

INLINE void predict_extended(const cl_filter *self, const filter_work *work, const double *u,
                             size_t n) {
    double *F = work->rest;
    clear(work->prior_x, 1, n);
    cl_model_evaluate(self, TRANSITION, work->x, u, work->prior_x);
    cl_model_jacobian(self, TRANSITION, work->x, u, work->P, padded(n) + 1, F);
    pad(work->Ft, transposed(F, n), n, n);
    propagate(work, F, n);
}

INLINE bool update_extended(cl_filter *self, const filter_work *work, const double *R,
                            const double *z, const double *u, size_t n, size_t m) {
    double *H = work->rest;
    cl_model_evaluate(self, MEASURE, work->prior_x, u, work->y);
    cl_model_jacobian(self, MEASURE, work->prior_x, u, work->prior_P, padded(n) + 1, H);
    if (cl_check_finite(work->y, m) != CL_OK) return false;
    for (size_t i = 0; i < m; i++) work->y[i] = z[i] - work->y[i];
    correct(self, work, H, R, z, n, m);
    return true;
}

/* 2 n + 1 sigma points: the mean, then n above it, then n below. */
typedef struct {
    size_t count;
    double reach;         /* of the outer points, in deviations */
    double weight;        /* of each outer point */
    double centre_weight; /* in covariances */
    double *offsets;      /* padded: from the mean */
    double *points, *weighted;
    double *outputs, *weighted_outputs; /* not padded: a row of m per point */
} sigma_points;

INLINE sigma_points lay_out_points(const cl_filter *self, const filter_work *work, size_t n,
                                   size_t m) {
    const double alpha_squared = self->alpha * self->alpha;
    const double reach_squared = alpha_squared * ((double)n + self->kappa);
    double *next = work->rest;
    sigma_points sigma;
    sigma.count = 2 * n + 1;
    sigma.reach = sqrt(reach_squared);
    sigma.weight = 0.5 / reach_squared;
    sigma.centre_weight = 2 - (double)(2 * n) * sigma.weight - alpha_squared + self->beta;
    sigma.offsets = take(&next, sigma.count * padded(n));
    sigma.points = take(&next, sigma.count * padded(n));
    sigma.weighted = take(&next, sigma.count * padded(n));
    sigma.outputs = take(&next, sigma.count * m);
    sigma.weighted_outputs = next;
    return sigma;
}

INLINE void draw(const sigma_points *sigma, const double *x, const double *P, size_t n) {
    const size_t w = padded(n);
    double *above = sigma->offsets + w;
    clear(sigma->offsets, n + 1, n);
    covariance_root(above, P, n, w);
    scale(above, sigma->reach, above, n, n);
    scale(above + n * w, -1, above, n, n);
    for (size_t i = 0; i < sigma->count; i++)
        add_scaled(sigma->points + i * w, x, 1, sigma->offsets + i * w, 1, n);
}

INLINE void weigh(const sigma_points *sigma, const double *deviations, size_t n) {
    scale(sigma->weighted, sigma->centre_weight, deviations, 1, n);
    scale(sigma->weighted + padded(n), sigma->weight, deviations + padded(n), 2 * n, n);
}

/* The model at each point, into rows of `row_length`. Without bounds it is called directly. */
OUTLINE void evaluate_points(const cl_filter *self, model_part part, const double *points,
                             const double *u, double *out, size_t row_length) {
    const cl_model *model = &self->model;
    const cl_model_function function = part == TRANSITION ? model->transition : model->measure;
    const size_t n = self->states, w = padded(n);
    for (size_t i = 0; i <= 2 * n; i++) {
        if (model->low)
            cl_model_evaluate(self, part, points + i * w, u, out + i * row_length);
        else
            function(model->context, points + i * w, u, out + i * row_length);
    }
}

INLINE void predict_unscented(const cl_filter *self, const filter_work *work,
                              const sigma_points *sigma, const double *u, size_t n) {
    const size_t w = padded(n), count = sigma->count;
    double *images = sigma->weighted, *deviations = sigma->points, *mean = work->prior_x;
    draw(sigma, work->x, work->P, n);
    copy(images, sigma->points, count, n);
    evaluate_points(self, TRANSITION, sigma->points, u, images, w);
    /* Summing differences from the centre keeps the digits that a small alpha would cancel. */
    for (size_t j = 0; j < w; j += LANES) {
        const lanes centre = load(images + j);
        lanes sum = spread(0);
        for (size_t i = 1; i <= n; i++)
            sum += (load(images + i * w + j) - centre) + (load(images + (n + i) * w + j) - centre);
        store(mean + j, multiply_add(spread(sigma->weight), sum, centre));
    }
    for (size_t i = 0; i < count; i++)
        add_scaled(deviations + i * w, images + i * w, -1, mean, 1, n);
    weigh(sigma, deviations, n);
    add_product(work->prior_P, work->Q, transposed(deviations, w), sigma->weighted, n, count, n);
    if (self->history.capacity)
        multiply(work->cross, transposed(sigma->offsets, w), sigma->weighted, n, count, n);
}

/* Turns the outputs into deviations from their mean, and fills in y and S. */
INLINE bool spread_of_outputs(const filter_work *work, const sigma_points *sigma, const double *R,
                              const double *z, size_t n, size_t m) {
    double *outputs = sigma->outputs;
    for (size_t j = 0; j < m; j++) {
        const double centre = outputs[j];
        double *weighted = sigma->weighted_outputs + j * sigma->count, sum = 0;
        for (size_t i = 1; i <= n; i++)
            sum += (outputs[i * m + j] - centre) + (outputs[(n + i) * m + j] - centre);
        const double mean = centre + sigma->weight * sum;
        if (!isfinite(mean)) return false;
        work->y[j] = z[j] - mean;
        for (size_t i = 0; i < sigma->count; i++) {
            outputs[i * m + j] -= mean;
            weighted[i] = (i ? sigma->weight : sigma->centre_weight) * outputs[i * m + j];
        }
        for (size_t k = 0; k <= j; k++) {
            double covariance = R[j * m + k];
            for (size_t i = 0; i < sigma->count; i++)
                covariance += weighted[i] * outputs[i * m + k];
            work->S[j * m + k] = covariance;
        }
    }
    return true;
}

/* The points are drawn anew, so that they carry Q. The new P is the spread of the corrected points
 * plus K' R K: Joseph's form, with no subtraction to lose positivity in. */
INLINE bool update_unscented(cl_filter *self, const filter_work *work, const sigma_points *sigma,
                             const double *R, const double *z, const double *u, size_t n,
                             size_t m) {
    const size_t w = padded(n), count = sigma->count;
    double *offsets = sigma->offsets, *RK = work->HP;
    draw(sigma, work->prior_x, work->prior_P, n);
    evaluate_points(self, MEASURE, sigma->points, u, sigma->outputs, m);
    if (!spread_of_outputs(work, sigma, R, z, n, m)) return false;
    multiply(work->HP, by_rows(sigma->weighted_outputs, count), offsets, m, count, n);
    apply_gain(self, work, z, n, m);
    subtract_product(offsets, offsets, by_rows(sigma->outputs, m), work->K, count, m, n);
    weigh(sigma, offsets, n);
    multiply(work->spare, transposed(offsets, w), sigma->weighted, n, count, n);
    multiply(RK, by_rows(R, m), work->K, m, m, n);
    add_product(work->spare, work->spare, transposed(work->K, w), RK, n, m, n);
    symmetrise(work->P, work->spare, n);
    return true;
}

INLINE cl_status run_nonlinear(cl_filter *self, cl_filter_batch *batch, bool predicts, size_t n,
                               size_t m) {
    const filter_work work = lay_out(self, n, m);
    const bool unscented = self->method == CL_FILTER_UNSCENTED;
    const sigma_points sigma = unscented ? lay_out_points(self, &work, n, m) : (sigma_points){0};
    size_t row = 0;
    begin_batch(self, &work, predicts, n);
    cl_model_clip(&self->model, predicts ? work.x : work.prior_x, n);
    for (; row < batch->count; row++) {
        const size_t phase = phase_of(self, row, predicts);
        const double *u = self->inputs ? batch->U + row * self->inputs : NULL;
        if (predicts) {
            if (row == 0 || self->Q.period > 1)
                pad(work.Q, by_rows(matrix_at(self->Q, phase, n * n), n), n, n);
            if (unscented)
                predict_unscented(self, &work, &sigma, u, n);
            else
                predict_extended(self, &work, u, n);
            if (!all_finite(work.prior_x, 1, n)) break;
            cl_model_clip(&self->model, work.prior_x, n);
            remember(self, &work, n);
        }
        if (batch->Z) {
            const double *R = matrix_at(self->R, phase, m * m), *z = batch->Z + row * m;
            if (!(unscented ? update_unscented(self, &work, &sigma, R, z, u, n, m)
                            : update_extended(self, &work, R, z, u, n, m)))
                break;
            cl_model_project(&self->model, work.x, work.P, n, padded(n));
        } else {
            accept_prior(&work, n);
        }
        if (!end_row(self, &work, batch, row, n, m)) break;
    }
    return end_batch(self, &work, batch, row, predicts, n);
}

#endif
