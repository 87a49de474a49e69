#ifndef COVARIANCE_ROOT_H
#define COVARIANCE_ROOT_H

#include "../common/lanes.h"

/* What is left of a variance, as a share of the whole, when it is only rounding. */
#define ROUNDING_SHARE 4e-15

/* An upper triangular U with U' U = P, both with rows of w doubles. P may be singular, or
 * indefinite by rounding: a direction with no variance left gets a row of zeros, and no element
 * takes more variance than its state has left. Writes only the upper triangle. */
INLINE void covariance_root(double *restrict U, const double *restrict P, size_t n, size_t w) {
    for (size_t i = 0; i < n; i++) U[i * w + i] = P[i * w + i];
    for (size_t j = 0; j < n; j++) {
        const double pivot = U[j * w + j];
        const bool spent = pivot <= ROUNDING_SHARE * fabs(P[j * w + j]);
        const double root = spent ? 0 : sqrt(pivot), inverse = spent ? 0 : root * (1 / pivot);
        U[j * w + j] = root;
        for (size_t i = j + 1; i < n; i++) {
            const double left = U[i * w + i];
            double element = P[j * w + i];
            for (size_t k = 0; k < j; k++) element -= U[k * w + j] * U[k * w + i];
            element *= inverse;
            if (element * element > left) element = left > 0 ? copysign(sqrt(left), element) : 0;
            U[j * w + i] = element;
            U[i * w + i] = left - element * element;
        }
    }
}

#endif
