#include "cl_robust.h"

#include <math.h>
#include <string.h>

#include "cl_filter.h"

#define OPEN CL_ROBUST_MAX_OPEN
#define LIMIT 3.8 /* standard deviations, where the noise is well known */
#define LEAST_FREEDOM 3.0
#define UNCHECKED 1e-4 /* a row that the others predict this badly cannot be judged */

size_t cl_robust_work_size(size_t states) {
    return cl_filter_work_size(states, 1) + OPEN * OPEN + states;
}

static double dot(const double *a, const double *b, size_t n) {
    double sum = 0;
    for (size_t k = 0; k < n; k++) sum += a[k] * b[k];
    return sum;
}

static int is_rejected(const cl_robust *self, size_t row) {
    const size_t first_open = self->rows - self->open;
    return row >= first_open && self->rejected[row - first_open];
}

static cl_status filter_rows(cl_robust *self, double *work) {
    const size_t n = self->states;
    double R, innovation, variance;
    uint8_t verdict;
    cl_filter filter = {.method = CL_FILTER_LINEAR,
                        .states = n,
                        .measurements = 1,
                        .x = self->x,
                        .P = self->P,
                        .R = {&R, 1},
                        .work = work,
                        .innovation = &innovation,
                        .innovation_variance = &variance,
                        .verdicts = &verdict};
    memset(self->x, 0, n * sizeof *self->x);
    memset(self->P, 0, n * n * sizeof *self->P);
    for (size_t k = 0; k < n; k++) self->P[k * n + k] = self->prior[k];
    for (size_t row = 0; row < self->rows; row++) {
        if (is_rejected(self, row)) continue;
        R = 1 / self->counts[row];
        filter.H = (cl_matrices){self->H + row * n, 1};
        const cl_status status = cl_filter_update(&filter, &self->z[row], NULL);
        if (status != CL_OK) return status;
    }
    self->squares = self->freedom = 0;
    for (size_t row = 0; row < self->rows; row++) {
        const double residual = self->z[row] - dot(self->H + row * n, self->x, n);
        self->residuals[row] = residual * sqrt(self->counts[row]);
        if (is_rejected(self, row)) continue;
        self->squares += self->residuals[row] * self->residuals[row];
        self->freedom += 1;
    }
    for (size_t k = 0; k < n; k++) {
        if (!(self->prior[k] > 0)) continue;
        self->squares += self->x[k] * self->x[k] / self->prior[k];
        self->freedom -= 1 - self->P[k * n + k] / self->prior[k];
    }
    return isfinite(self->squares) ? CL_OK : CL_NOT_FINITE;
}

/* M = I - H P H' over the open rows: the covariance of their residuals. */
static void residual_covariance(const cl_robust *self, double *M, double *PH) {
    const size_t n = self->states;
    const double *H = self->H + (self->rows - self->open) * n;
    for (size_t i = 0; i < self->open; i++) {
        for (size_t k = 0; k < n; k++) PH[k] = dot(self->P + k * n, H + i * n, n);
        for (size_t j = 0; j <= i; j++)
            M[i * OPEN + j] = M[j * OPEN + i] = (i == j) - dot(H + j * n, PH, n);
    }
}

/* The stronger of the pair of rows whose removal would help most. Two spikes side by side can
 * pull the fit so far that a good row looks worse than either. Returns `open` if there is none. */
static size_t worst_row(const double *M, const double *r, size_t open) {
    size_t worst = open;
    double most = 0, its_own = 0;
    for (size_t i = 0; i < open; i++) {
        if (M[i * OPEN + i] < UNCHECKED) continue;
        const double inverse = 1 / M[i * OPEN + i], own = r[i] * r[i] * inverse;
        double second = 0;
        for (size_t j = 0; j < open; j++) {
            const double share = M[i * OPEN + j] * inverse;
            const double left = M[j * OPEN + j] - share * M[i * OPEN + j];
            const double residual = r[j] - share * r[i];
            if (left >= UNCHECKED && residual * residual > second * left)
                second = residual * residual / left;
        }
        const double tie = 1e-9 * most;
        if (own + second > most + tie || (own + second > most - tie && own > its_own)) {
            worst = i;
            most = own + second;
            its_own = own;
        }
    }
    return worst;
}

/* Takes a row out of the fit, or puts it back, by sweeping M; `sign` is 1 or -1. */
static void sweep(double *M, double *r, size_t open, size_t row, double sign) {
    double column[OPEN];
    const double inverse = 1 / M[row * OPEN + row], residual = r[row];
    memcpy(column, M + row * OPEN, open * sizeof *M);
    for (size_t i = 0; i < open; i++) {
        r[i] -= column[i] * inverse * residual;
        for (size_t j = 0; j < open; j++) M[i * OPEN + j] -= column[i] * inverse * column[j];
    }
    for (size_t i = 0; i < open; i++)
        M[i * OPEN + row] = M[row * OPEN + i] = sign * column[i] * inverse;
    M[row * OPEN + row] = -inverse;
    r[row] = sign * residual * inverse;
}

/* The drop in the squares that marks a spike. A noise that few rows vouch for asks for more. */
static double significant(const cl_robust *self, double squares, double freedom) {
    if (self->noise > 0) return LIMIT * LIMIT * self->noise * self->noise;
    const double limit = LIMIT * (1 + 7 / freedom);
    return limit * limit * fmax(squares, 1e-12 * self->squares) / freedom;
}

static size_t screen(cl_robust *self, double *M) {
    const size_t open = self->open;
    const double least_freedom = self->noise > 0 ? 1.0 : LEAST_FREEDOM;
    size_t order[OPEN], removed = 0, spikes = 0;
    double r[OPEN], squares = self->squares, bar = 0;
    memcpy(r, self->residuals + self->rows - open, open * sizeof *r);
    while (3 * removed < open && self->freedom - (double)removed - 1 >= least_freedom) {
        const size_t row = worst_row(M, r, open);
        if (row == open) break;
        const double drop = r[row] * r[row] / M[row * OPEN + row];
        squares -= drop;
        sweep(M, r, open, row, 1);
        order[removed++] = row;
        const double needed = significant(self, squares, self->freedom - (double)removed);
        if (drop > needed) {
            spikes = removed;
            bar = needed;
        }
    }
    while (removed > spikes) sweep(M, r, open, order[--removed], -1);
    /* A good row that went early, for a spike's fault, comes back. */
    for (size_t k = 0; k < spikes; k++) {
        const size_t row = order[k];
        if (r[row] * r[row] < -M[row * OPEN + row] * bar / 2)
            sweep(M, r, open, row, -1);
        else
            self->rejected[row] = 1;
    }
    return spikes;
}

cl_status cl_robust_fit(cl_robust *self, double *work) {
    if (!self->states || self->open > self->rows || self->open > OPEN) return CL_BAD_ARGUMENT;
    double *M = work + cl_filter_work_size(self->states, 1);
    memset(self->rejected, 0, self->open);
    const cl_status status = filter_rows(self, work);
    if (status != CL_OK) return status;
    residual_covariance(self, M, M + OPEN * OPEN);
    return screen(self, M) ? filter_rows(self, work) : CL_OK;
}
