#include "cl_covariance.h"

#include <float.h>
#include <math.h>
#include <stdbool.h>

/* How far a matrix may stray from symmetric or from positive, beside its own variances. It leaves
 * room for the rounding of a product such as G Q G'. */
#define SLACK 1e-9

cl_status cl_check_finite(const double *values, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (!isfinite(values[i])) return CL_NOT_FINITE;
    return CL_OK;
}

static double largest_magnitude(const double *values, size_t count) {
    double largest = 0;
    for (size_t i = 0; i < count; i++)
        if (fabs(values[i]) > largest) largest = fabs(values[i]);
    return largest;
}

static bool is_symmetric(const double *M, size_t n) {
    const double rounding = 200 * (double)n * DBL_EPSILON * largest_magnitude(M, n * n);
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j < i; j++) {
            const double gap = fabs(M[i * n + j] - M[j * n + i]);
            if (gap > rounding && gap > SLACK * sqrt(fabs(M[i * n + i] * M[j * n + j])))
                return false;
        }
    return true;
}

cl_status cl_check_symmetric(const double *matrices, size_t n, size_t count) {
    if (cl_check_finite(matrices, count * n * n) != CL_OK) return CL_NOT_FINITE;
    for (size_t k = 0; k < count; k++)
        if (!is_symmetric(matrices + k * n * n, n)) return CL_NOT_SYMMETRIC;
    return CL_OK;
}

/* Whether M has a Cholesky factor L once its diagonal is raised by the slack. */
static bool is_positive(const double *M, size_t n, double *L) {
    const double rounding = 4 * DBL_EPSILON * largest_magnitude(M, n * n) + DBL_MIN;
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j <= i; j++) {
            double rest = i == j ? M[i * n + i] * (1 + SLACK) + rounding : M[i * n + j];
            for (size_t k = 0; k < j; k++) rest -= L[i * n + k] * L[j * n + k];
            if (i == j && !(rest > 0)) return false;
            L[i * n + j] = i == j ? sqrt(rest) : rest / L[j * n + j];
        }
    return true;
}

cl_status cl_check_covariance(const double *matrices, size_t n, size_t count, double *work) {
    const cl_status status = cl_check_symmetric(matrices, n, count);
    if (status != CL_OK) return status;
    for (size_t k = 0; k < count; k++)
        if (!is_positive(matrices + k * n * n, n, work)) return CL_NOT_POSITIVE;
    return CL_OK;
}
