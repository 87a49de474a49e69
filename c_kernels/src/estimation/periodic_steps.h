/* The periodic-input observer, for either path. Its rows are not padded. */
#ifndef PERIODIC_STEPS_H
#define PERIODIC_STEPS_H

#include <string.h>

#include "cl_covariance.h"
#include "../common/lanes.h"
#include "periodic_parts.h"

INLINE void add_row(double *restrict c, double factor, const double *restrict row, size_t size) {
    size_t j = 0;
    for (; j + LANES <= size; j += LANES)
        store(c + j, multiply_add(spread(factor), load(row + j), load(c + j)));
    for (; j < size; j++) c[j] += factor * row[j];
}

INLINE double long_dot(const double *a, const double *b, size_t size) {
    lanes even = spread(0), odd = spread(0);
    double rest = 0;
    size_t j = 0;
    for (; j + 2 * LANES <= size; j += 2 * LANES) {
        even = multiply_add(load(a + j), load(b + j), even);
        odd = multiply_add(load(a + j + LANES), load(b + j + LANES), odd);
    }
    if (j + LANES <= size) even = multiply_add(load(a + j), load(b + j), even), j += LANES;
    for (; j < size; j++) rest += a[j] * b[j];
    return total(even + odd) + rest;
}

INLINE cl_status observe(cl_periodic *self, const periodic_rows *rows, size_t n, size_t p) {
    const size_t d = self->coefficients, inputs = self->inputs;
    double *c = aligned(self->work), *x = c + d, *next = x + n, *error = next + n;
    size_t phase = self->phase;
    memcpy(c, self->c, d * sizeof *c);
    memcpy(x, self->x, n * sizeof *x);
    for (size_t row = 0; row < rows->count; row++) {
        for (size_t i = 0; i < p; i++) {
            const double y = rows->Y[row * p + i];
            error[i] = isnan(y) ? 0 : y - dot(self->C + (phase * p + i) * n, x, n);
            add_row(c, error[i], self->Kt + (phase * p + i) * d, d);
        }
        for (size_t i = 0; i < n; i++) {
            const size_t at = phase * n + i;
            double known = dot(self->F + at * n, x, n) + dot(self->L + at * p, error, p);
            if (inputs) known += dot(self->B + at * inputs, rows->U + row * inputs, inputs);
            next[i] = known + long_dot(self->G + at * d, c, d);
        }
        double *const spent = x;
        x = next;
        next = spent;
        if (rows->history) memcpy(rows->history + row * d, c, d * sizeof *c);
        if (++phase == self->period) phase = 0;
    }
    if (cl_check_finite(x, n) != CL_OK || cl_check_finite(c, d) != CL_OK) return CL_NOT_FINITE;
    memcpy(self->c, c, d * sizeof *c);
    memcpy(self->x, x, n * sizeof *x);
    self->phase = phase;
    return CL_OK;
}

#endif
