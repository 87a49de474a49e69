/* The Riccati solver's entry point, its first guesses and the plain path. */
#include <string.h>

#include "cl_covariance.h"
#include "riccati_steps.h"
#include "../common/vector_path.h"

size_t cl_riccati_work_size(size_t states, size_t inputs) {
    return MOST_LANES + (10 * states + 4 * inputs) * widest(states) + inputs * widest(inputs);
}

static cl_status correct_guess(cl_riccati *self, const riccati_problem *problem) {
#if VECTOR_PATH_BUILT
    if (!self->plain && VECTOR_PATH_RUNS) return cl_riccati_avx2(self, problem);
#endif
    return solve_from_guess(self, problem, sweep_any, double_any);
}

/* Most matrices repeat the one before or are symmetric to the bit, which is cheaper to see. */
static cl_status check_symmetric(const double *matrices, size_t n, size_t count) {
    for (const double *M = matrices; M < matrices + count * n * n; M += n * n) {
        if (M > matrices && memcmp(M, M - n * n, n * n * sizeof *M) == 0) continue;
        bool exact = true;
        for (size_t i = 1; i < n; i++)
            for (size_t j = 0; j < i; j++) exact &= M[i * n + j] == M[j * n + i];
        const cl_status status = exact ? CL_OK : cl_check_symmetric(M, n, 1);
        if (status != CL_OK) return status;
    }
    return CL_OK;
}

static bool is_finite(const riccati_problem *problem, size_t n, size_t m, size_t period) {
    return cl_check_finite(problem->A, period * n * n) == CL_OK &&
           cl_check_finite(problem->B, period * n * m) == CL_OK &&
           cl_check_finite(problem->Q, period * n * n) == CL_OK &&
           cl_check_finite(problem->R, period * m * m) == CL_OK;
}

static double magnitude(const double *values, size_t count) {
    double sum = 0;
    for (size_t i = 0; i < count; i++) sum += fabs(values[i]);
    return sum;
}

/* From zero, an unstable mode that Q does not see stays unseen, and a singular R stops the first
 * step. A positive definite guess has neither fault. It is sized like the costs. */
static void guess_positive(const riccati_problem *problem, size_t n, size_t m, size_t period) {
    const double reach = magnitude(problem->B, period * n * m) / (double)period;
    const double effort = magnitude(problem->R, period * m * m) / (double)period / (reach * reach);
    double usual = magnitude(problem->Q, period * n * n) / (double)period;
    if (isfinite(effort)) usual += effort;
    memset(problem->X, 0, n * n * sizeof(double));
    for (size_t i = 0; i < n; i++) {
        const double own = fabs(problem->Q[i * n + i]);
        problem->X[i * n + i] = own > 0 ? own : usual > 0 ? usual : 1;
    }
}

cl_status cl_riccati_solve(cl_riccati *self, const double *A, const double *B, const double *Q,
                           const double *R, double *X) {
    const size_t n = self->states, m = self->inputs, period = self->period;
    const riccati_problem problem = {A, B, Q, R, X};
    if (!n || !m || !period) return CL_BAD_ARGUMENT;
    cl_status status = check_symmetric(Q, n, period);
    if (status == CL_OK) status = check_symmetric(R, m, period);
    if (status != CL_OK) return status;

    if (!self->warm) memset(X, 0, n * n * sizeof *X);
    status = correct_guess(self, &problem);
    if (status == CL_OK) return status;
    /* A NaN or an infinity always spoils the first sweep, so only a failure needs this search. */
    if (!is_finite(&problem, n, m, period)) return CL_NOT_FINITE;
    if (self->warm) return status;
    guess_positive(&problem, n, m, period);
    return correct_guess(self, &problem);
}
