/* Checks of matrices. All matrices in the estimation kernels are dense and row-major. */
#ifndef CL_COVARIANCE_H
#define CL_COVARIANCE_H

#include <stddef.h>

#include "cl_status.h"

/* CL_OK, or CL_NOT_FINITE if one of `count` values is NaN or infinite. */
cl_status cl_check_finite(const double *values, size_t count);

/* Checks `count` matrices of n by n. Returns CL_NOT_FINITE, or CL_NOT_SYMMETRIC if an element
 * differs from its mirror by more than rounding explains. */
cl_status cl_check_symmetric(const double *matrices, size_t n, size_t count);

/* The same, then CL_NOT_POSITIVE if one is indefinite beyond rounding. A singular matrix passes.
 * `work` holds n * n doubles. Costs O(count * n^3). */
cl_status cl_check_covariance(const double *matrices, size_t n, size_t count, double *work);

#endif
