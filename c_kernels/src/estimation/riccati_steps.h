/* The Riccati solver, for either path.
 *
 * Sweeping back over one period from a guess X gives H, along with the closed loop's monodromy
 * matrix M and a Gramian G. From X + D the same sweep would give H + M' D (I + G D)^-1 M. So the
 * guess's error D solves D = (H - X) + M' D (I + G D)^-1 M, the form that doubling takes. */
#ifndef RICCATI_STEPS_H
#define RICCATI_STEPS_H

#include <float.h>

#include "../common/lanes.h"
#include "riccati_parts.h"

#define MOST_SWEEPS 8
#define MOST_DOUBLINGS 48
#define GOAL 1e-11       /* relative error at which corrections stop */
#define WORST_ERROR 1e-6 /* beyond this, corrections that stall are a failure */
#define DIED_OUT 1e-15   /* squared norm of a power of M that no longer adds to D */
#define VANISHED 1e-200  /* squared norm at which M is taken as zero, before it turns denormal */
#define SAME 2e-14       /* relative gap at which two sweeps have met */

/* The work area; cl_riccati_work_size counts it. */
typedef struct {
    double *guess, *H, *G, *Mt, *M, *D, *a, *b, *c, *d; /* n by n */
    double *BX, *K, *BMt, *V, *S;                       /* m by n; S is m by m */
} riccati_work;

INLINE riccati_work lay_out(double *memory, size_t n, size_t m) {
    const size_t square = n * padded(n), flat = m * padded(n);
    double *next = aligned(memory);
    riccati_work work;
    work.guess = take(&next, square);
    work.H = take(&next, square);
    work.G = take(&next, square);
    work.Mt = take(&next, square);
    work.M = take(&next, square);
    work.D = take(&next, square);
    work.a = take(&next, square);
    work.b = take(&next, square);
    work.c = take(&next, square);
    work.d = take(&next, square);
    work.BX = take(&next, flat);
    work.K = take(&next, flat);
    work.BMt = take(&next, flat);
    work.V = take(&next, flat);
    work.S = next;
    return work;
}

INLINE void swap_rows(double *matrix, size_t i, size_t j, size_t n) {
    for (size_t k = 0; k < padded(n); k += LANES) {
        const lanes held = load(matrix + i * padded(n) + k);
        store(matrix + i * padded(n) + k, load(matrix + j * padded(n) + k));
        store(matrix + j * padded(n) + k, held);
    }
}

/* Y = W^-1 Y and Z = W^-1 Z, by Gauss-Jordan elimination with row pivoting. W is `size` square, and
 * Y and Z have n columns. False if W is singular. */
INLINE bool solve(double *restrict W, double *restrict Y, double *restrict Z, size_t size,
                  size_t n) {
    const size_t w = padded(n), v = padded(size);
    for (size_t j = 0; j < size; j++) {
        size_t best = j;
        /* Swapping only for a much larger pivot keeps the branch predictable. */
        double largest = 4 * fabs(W[j * v + j]);
        for (size_t i = j + 1; i < size; i++)
            if (fabs(W[i * v + j]) > largest) largest = fabs(W[i * v + j]), best = i;
        if (!(largest > 0)) return false;
        if (best != j) {
            swap_rows(W, j, best, size);
            swap_rows(Y, j, best, n);
            swap_rows(Z, j, best, n);
        }
        const double inverse = 1 / W[j * v + j];
        scale(W + j * v, inverse, W + j * v, 1, size);
        scale(Y + j * w, inverse, Y + j * w, 1, n);
        scale(Z + j * w, inverse, Z + j * w, 1, n);
        for (size_t i = 0; i < size; i++) {
            if (i == j) continue;
            const double factor = -W[i * v + j];
            add_scaled(W + i * v, W + i * v, factor, W + j * v, 1, size);
            add_scaled(Y + i * w, Y + i * w, factor, Y + j * w, 1, n);
            add_scaled(Z + i * w, Z + i * w, factor, Z + j * w, 1, n);
        }
    }
    return true;
}

/* Takes H from step k + 1 back to k, in Joseph's form: an error in K enters only squared.
 * With `folds`, M and G follow. */
INLINE bool step_back(const riccati_work *work, const riccati_problem *problem, size_t k,
                      bool folds, size_t n, size_t m) {
    const size_t w = padded(n), v = padded(m);
    const double *B = problem->B + k * n * m, *R = problem->R + k * m * m;
    double *loop = work->a, *half = work->b, *sum = work->c, *RK = work->BX;
    pad(loop, by_rows(problem->A + k * n * n, n), n, n);
    multiply(work->BX, transposed(B, m), work->H, m, n, n);
    multiply(work->K, by_rows(work->BX, w), loop, m, n, n);
    for (size_t i = 0; i < m; i++)
        for (size_t j = 0; j < m; j += LANES) {
            lanes row = gather(R + i * m + j, 1, m - j);
            for (size_t l = 0; l < n; l++)
                row =
                    multiply_add(spread(work->BX[i * w + l]), gather(B + l * m + j, 1, m - j), row);
            store(work->S + i * v + j, row);
        }
    if (folds) multiply(work->BMt, transposed(B, m), work->Mt, m, n, n);
    copy(work->V, work->BMt, m, n);
    if (!solve(work->S, work->K, work->V, m, n)) return false;

    subtract_product(loop, loop, by_rows(B, m), work->K, n, m, n);
    multiply(RK, by_rows(R, m), work->K, m, m, n);
    pad(sum, by_rows(problem->Q + k * n * n, n), n, n);
    add_product(sum, sum, transposed(work->K, w), RK, n, m, n);
    multiply(half, by_rows(work->H, w), loop, n, n, n);
    add_product(sum, sum, transposed(loop, w), half, n, n, n);
    symmetrise(work->H, sum, n);
    if (folds) {
        add_product(work->G, work->G, transposed(work->BMt, w), work->V, n, m, n);
        multiply(half, transposed(loop, w), work->Mt, n, n, n);
        copy(work->Mt, half, n, n);
    }
    return true;
}

/* The largest element of E beside the diagonal of X, which no scaling of the states changes. */
OUTLINE double scaled_size(const double *E, const double *X, double *weights, size_t n) {
    const size_t w = padded(n);
    double top = 0, largest = 0;
    for (size_t i = 0; i < n; i++) top += fabs(X[i * w + i]);
    for (size_t i = 0; i < n; i++)
        weights[i] = 1 / sqrt(fabs(X[i * w + i]) + DBL_EPSILON * DBL_EPSILON * top + DBL_MIN);
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j <= i; j++) {
            const double size = fabs(E[i * w + j]) * weights[i] * weights[j];
            largest = size > largest ? size : largest;
        }
    return largest;
}

OUTLINE double relative_size(const double *E, const double *X, size_t n) {
    double error = 0, size = DBL_MIN;
    for (size_t i = 0; i < n * padded(n); i++) {
        error = fabs(E[i]) > error ? fabs(E[i]) : error;
        size = fabs(X[i]) > size ? fabs(X[i]) : size;
    }
    return error / size;
}

OUTLINE bool has_met(const double *H, const double *earlier, double *gap, double *spare, size_t n) {
    pad(gap, by_rows(earlier, n), n, n);
    add_scaled(gap, gap, -1, H, n, n);
    return all_finite(gap, n, n) && scaled_size(gap, H, spare, n) <= SAME;
}

typedef enum { SWEPT, MET, SINGULAR } sweep_end;

/* Fills X from the guess. With `may_meet` it stops where it meets the sweep before, since all that
 * follows would repeat that one. */
INLINE sweep_end sweep(const cl_riccati *self, const riccati_problem *problem, bool may_meet,
                       size_t n, size_t m) {
    const riccati_work laid_out = lay_out(self->work, n, m), *work = &laid_out;
    bool folds = true;
    copy(work->H, work->guess, n, n);
    clear(work->G, n, n);
    clear(work->Mt, n, n);
    for (size_t i = 0; i < n; i++) work->Mt[i * padded(n) + i] = 1;
    for (size_t k = self->period; k-- > 0;) {
        double *X = problem->X + k * n * n;
        if (!step_back(work, problem, k, folds, n, m)) return SINGULAR;
        if (may_meet && fabs(work->H[0] - X[0]) <= SAME * fabs(X[0]) &&
            has_met(work->H, X, work->a, work->b, n))
            return MET;
        unpad(X, work->H, n, n);
        if (folds && k % 8 == 7 && sum_of_squares(work->Mt, n, n) < VANISHED) {
            clear(work->Mt, n, n);
            folds = false;
        }
    }
    return SWEPT;
}

/* The structure-preserving doubling algorithm: turns D from H - X into the guess's error.
 * Returns the number of doublings, or -1 if the powers of M do not die out. */
INLINE int double_up(const cl_riccati *self, size_t n) {
    const riccati_work laid_out = lay_out(self->work, n, self->inputs), *work = &laid_out;
    const size_t w = padded(n);
    double *M = work->M, *Mt = work->Mt, *G = work->G, *D = work->D;
    double *W = work->a, *WM = work->b, *WG = work->c, *half = work->d;
    pad(M, transposed(Mt, w), n, n);
    for (int doublings = 0; doublings <= MOST_DOUBLINGS; doublings++) {
        const double size = sum_of_squares(M, n, n);
        if (size <= DIED_OUT) return doublings;
        if (!isfinite(size)) break;
        multiply(W, by_rows(G, w), D, n, n, n);
        for (size_t i = 0; i < n; i++) W[i * w + i] += 1;
        copy(WM, M, n, n);
        copy(WG, G, n, n);
        if (!solve(W, WM, WG, n, n)) break;
        multiply(half, by_rows(D, w), WM, n, n, n);
        add_product(W, D, transposed(M, w), half, n, n, n);
        symmetrise(D, W, n);
        multiply(half, by_rows(WG, w), Mt, n, n, n);
        add_product(G, G, by_rows(M, w), half, n, n, n);
        multiply(M, transposed(Mt, w), WM, n, n, n);
        pad(Mt, transposed(M, w), n, n);
    }
    return -1;
}

/* Whether some power of M has a norm below 1/2. Overwrites M. */
INLINE bool is_stable(double *M, double *spare, size_t n) {
    for (int squarings = 0; squarings <= MOST_DOUBLINGS; squarings++) {
        if (sum_of_squares(M, n, n) < 0.25) return true;
        multiply(spare, by_rows(M, padded(n)), M, n, n, n);
        copy(M, spare, n, n);
    }
    return false;
}

/* The two parts that take the time. The vector path has them for each small size. */
typedef sweep_end (*sweeper)(const cl_riccati *, const riccati_problem *, bool may_meet);
typedef int (*doubler)(const cl_riccati *);

OUTLINE sweep_end sweep_any(const cl_riccati *self, const riccati_problem *problem, bool may_meet) {
    return sweep(self, problem, may_meet, self->states, self->inputs);
}

OUTLINE int double_any(const cl_riccati *self) {
    return double_up(self, self->states);
}

OUTLINE cl_status solve_from_guess(cl_riccati *self, const riccati_problem *problem,
                                   sweeper sweep_once, doubler find_error) {
    const size_t n = self->states;
    const riccati_work work = lay_out(self->work, n, self->inputs);
    double last_correction = INFINITY;
    bool settled = false;
    pad(work.guess, by_rows(problem->X, n), n, n);
    for (int sweeps = 1; sweeps <= MOST_SWEEPS; sweeps++) {
        const bool forgets = sweeps == 2 && self->doublings == 0 && self->period > 1;
        const sweep_end end = sweep_once(self, problem, forgets);
        if (end == MET) {
            self->error = SAME;
            return CL_OK;
        }
        if (end == SINGULAR) return all_finite(work.H, n, n) ? CL_SINGULAR : CL_NO_SOLUTION;
        add_scaled(work.D, work.H, -1, work.guess, n, n);
        if (!all_finite(work.D, n, n)) break;
        if (sweeps > 1 && !settled) {
            /* A residual lives on in the error for as long as the closed loop remembers. */
            const double memory = (double)((uint64_t)1 << self->doublings);
            const double error = memory * scaled_size(work.D, work.H, work.a, n);
            settled = error <= GOAL;
            self->error = error;
        }
        if (settled)
            return self->error <= WORST_ERROR && is_stable(work.Mt, work.a, n) ? CL_OK
                                                                               : CL_NO_SOLUTION;
        self->doublings = find_error(self);
        if (self->doublings < 0) break;
        add_scaled(work.guess, work.guess, 1, work.D, n, n);
        if (sweeps > 1) {
            const double correction = scaled_size(work.D, work.guess, work.a, n);
            self->error = relative_size(work.D, work.guess, n);
            const bool stalled = correction > last_correction / 4 && self->error <= WORST_ERROR;
            settled = correction <= GOAL || stalled || sweeps == MOST_SWEEPS - 1;
            last_correction = correction;
        }
    }
    return CL_NO_SOLUTION;
}

#endif
