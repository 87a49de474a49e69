/* The equations that the three filters share, for either path. Gains are kept transposed, a padded
 * row per measurement. */
#ifndef FILTER_STEPS_H
#define FILTER_STEPS_H

#include "covariance_root.h"
#include "filter_parts.h"
#include "../common/lanes.h"

/* The work area; cl_filter_work_size counts it. A prediction goes from (x, P) to the prior, and an
 * update from the prior back. */
typedef struct {
    double *x, *P, *prior_x, *prior_P;
    double *Ft, *Q, *cross, *spare; /* n by n */
    double *HP, *K;                 /* m by n */
    double *S, *y;                  /* not padded: m by m, and m */
    double *rest;
} filter_work;

INLINE filter_work lay_out(const cl_filter *self, size_t n, size_t m) {
    const size_t w = padded(n);
    double *next = aligned(self->work + model_work_size(n, m));
    filter_work work;
    work.x = take(&next, w);
    work.prior_x = take(&next, w);
    work.P = take(&next, n * w);
    work.prior_P = take(&next, n * w);
    work.Ft = take(&next, n * w);
    work.Q = take(&next, n * w);
    work.cross = take(&next, n * w);
    work.spare = take(&next, n * w);
    work.HP = take(&next, m * w);
    work.K = take(&next, m * w);
    work.S = take(&next, padded(m * m));
    work.y = take(&next, padded(m));
    work.rest = next;
    return work;
}

INLINE const double *matrix_at(cl_matrices matrices, size_t phase, size_t size) {
    return matrices.period > 1 ? matrices.values + phase % matrices.period * size : matrices.values;
}

/* Rebuilds from its root a covariance that rounding has left indefinite. */
OUTLINE void make_positive(double *P, double *root, size_t n) {
    clear(root, n, n);
    covariance_root(root, P, n, padded(n));
    multiply(P, transposed(root, padded(n)), root, n, n, n);
}

/* cross = P F', prior_P = F P F' + Q */
INLINE void propagate(const filter_work *work, const double *F, size_t n) {
    multiply(work->cross, by_rows(work->P, padded(n)), work->Ft, n, n, n);
    add_product(work->prior_P, work->Q, by_rows(F, n), work->cross, n, n, n);
}

INLINE void remember(cl_filter *self, const filter_work *work, size_t n) {
    if (self->history.capacity == 0) return;
    const prediction made = {work->x,       work->P,     work->prior_x,
                             work->prior_P, work->cross, padded(n)};
    cl_history_record(&self->history, &made, n, work->spare);
}

INLINE cl_measurement_verdict judge(double z, double y, double variance, double whole_variance,
                                    double gate) {
    if (!isfinite(z)) return isnan(z) ? CL_MEASUREMENT_MISSING : CL_MEASUREMENT_REJECTED;
    if (variance <= ROUNDING_SHARE * whole_variance) return CL_MEASUREMENT_REDUNDANT;
    if (gate > 0 && y * y > gate * gate * variance) return CL_MEASUREMENT_REJECTED;
    return CL_MEASUREMENT_USED;
}

/* From HP, the innovation y and the lower triangle of its covariance S: K = S^-1 HP and
 * x = prior_x + K' y. S is factored one measurement at a time, so that any one can be left out; its
 * upper triangle takes the multipliers. */
INLINE void apply_gain(cl_filter *self, const filter_work *work, const double *z, size_t n,
                       size_t m) {
    const size_t w = padded(n);
    double *S = work->S, *y = work->y, *K = work->K;
    for (size_t i = 0; i < m; i++) {
        self->innovation[i] = y[i];
        self->innovation_variance[i] = S[i * m + i];
    }
    copy(K, work->HP, m, n);
    copy(work->x, work->prior_x, 1, n);
    for (size_t i = 0; i < m; i++) {
        const cl_measurement_verdict verdict =
            judge(z[i], y[i], S[i * m + i], self->innovation_variance[i], self->gate);
        self->verdicts[i] = (uint8_t)verdict;
        if (verdict != CL_MEASUREMENT_USED) {
            clear(K + i * w, 1, n);
            for (size_t j = i + 1; j < m; j++) S[i * m + j] = 0;
            continue;
        }
        const double inverse = 1 / S[i * m + i];
        for (size_t j = i + 1; j < m; j++) {
            const double multiplier = S[i * m + j] = S[j * m + i] * inverse;
            for (size_t k = i + 1; k <= j; k++) S[j * m + k] -= multiplier * S[k * m + i];
            y[j] -= multiplier * y[i];
            add_scaled(K + j * w, K + j * w, -multiplier, K + i * w, 1, n);
        }
        scale(K + i * w, inverse, K + i * w, 1, n);
        add_scaled(work->x, work->x, y[i], K + i * w, 1, n);
    }
    for (size_t j = m; j-- > 1;)
        for (size_t i = 0; i < j; i++)
            add_scaled(K + i * w, K + i * w, -S[i * m + j], K + j * w, 1, n);
}

/* HP = H P and S = H P H' + R. False if that shows a negative variance. */
INLINE bool project_covariance(const filter_work *work, const double *H, const double *R, size_t n,
                               size_t m) {
    bool positive = true;
    multiply(work->HP, by_rows(H, n), work->prior_P, m, n, n);
    for (size_t i = 0; i < m; i++) {
        for (size_t j = 0; j <= i; j++)
            work->S[i * m + j] = R[i * m + j] + dot(work->HP + i * padded(n), H + j * n, n);
        if (work->S[i * m + i] < R[i * m + i]) positive = false;
    }
    return positive;
}

OUTLINE void project_mended_covariance(filter_work work, const double *H, const double *R, size_t n,
                                       size_t m) {
    make_positive(work.prior_P, work.spare, n);
    project_covariance(&work, H, R, n, m);
}

/* The update, given the innovation y. Joseph's form, P = (I - K' H) P (I - H' K) + K' R K, is taken
 * as T = P - HP' K and P = T - K' (H T - R K), which costs O(m n^2). */
INLINE void correct(cl_filter *self, const filter_work *work, const double *H, const double *R,
                    const double *z, size_t n, size_t m) {
    const size_t w = padded(n);
    double *T = work->spare, *defect = work->HP;
    if (!project_covariance(work, H, R, n, m)) project_mended_covariance(*work, H, R, n, m);
    apply_gain(self, work, z, n, m);
    subtract_product(T, work->prior_P, transposed(work->HP, w), work->K, n, m, n);
    multiply(defect, by_rows(H, n), T, m, n, n);
    subtract_product(defect, defect, by_rows(R, m), work->K, m, m, n);
    subtract_product(T, T, transposed(work->K, w), defect, n, m, n);
    symmetrise(work->P, T, n);
}

INLINE void begin_batch(const cl_filter *self, const filter_work *work, bool predicts, size_t n) {
    pad(predicts ? work->x : work->prior_x, by_rows(self->x, n), 1, n);
    pad(predicts ? work->P : work->prior_P, by_rows(self->P, n), n, n);
}

INLINE void accept_prior(const filter_work *work, size_t n) {
    copy(work->x, work->prior_x, 1, n);
    symmetrise(work->P, work->prior_P, n);
}

/* Checks a row's result and hands it out. */
INLINE bool end_row(const cl_filter *self, const filter_work *work, const cl_filter_batch *batch,
                    size_t row, size_t n, size_t m) {
    double trace = 0, least = 0;
    for (size_t i = 0; i < n; i++) {
        const double variance = work->P[i * padded(n) + i];
        trace += variance;
        least = variance < least ? variance : least;
    }
    if (!isfinite(trace) || !all_finite(work->x, 1, n)) return false;
    if (least < 0) make_positive(work->P, work->spare, n);
    if (batch->X) unpad(batch->X + row * n, work->x, 1, n);
    if (batch->P) unpad(batch->P + row * n * n, work->P, n, n);
    for (size_t i = 0; batch->verdicts && i < m; i++)
        batch->verdicts[row * m + i] = self->verdicts[i];
    return true;
}

INLINE cl_status end_batch(cl_filter *self, const filter_work *work, cl_filter_batch *batch,
                           size_t done, bool predicts, size_t n) {
    batch->done = done;
    if (done < batch->count) {
        self->history.count = 0;
        return CL_NOT_FINITE;
    }
    unpad(self->x, work->x, 1, n);
    unpad(self->P, work->P, n, n);
    if (predicts) self->phase += done;
    return CL_OK;
}

/* The k of a row's matrices. An update alone belongs to the last prediction. */
INLINE size_t phase_of(const cl_filter *self, size_t row, bool predicts) {
    return predicts ? self->phase + row : self->phase - (self->phase > 0);
}

#endif
