/* The stabilising solution of the discrete Riccati equation, periodic or not:
 *
 *   X[k] = Q[k] + A[k]' X[k+1] (A[k] - B[k] K[k]),     X[period] = X[0],
 *   K[k] = (R[k] + B[k]' X[k+1] B[k])^-1 B[k]' X[k+1] A[k].
 *
 * One sweep folds the period into a single equation for the error of a guess. Doubling solves that
 * one, covering 2^j periods in j steps. The next sweep checks the result, and corrects it in the
 * same way if need be. Neither A nor R is inverted, and Q and R may be indefinite. */
#ifndef CL_RICCATI_H
#define CL_RICCATI_H

#include <stdbool.h>
#include <stddef.h>

#include "cl_status.h"

typedef struct {
    size_t states, inputs;
    size_t period; /* 1 for the algebraic equation */
    bool warm;     /* starts from the guess in X[0] */
    bool plain;    /* keeps to the plain path */
    double *work;  /* cl_riccati_work_size() doubles; holds nothing between calls */

    double error;  /* out: an estimate of the relative error of X[0] */
    int doublings; /* out: the closed loop dies out within 2^doublings periods */
} cl_riccati;

size_t cl_riccati_work_size(size_t states, size_t inputs);

/* A, B, Q, R and X each hold `period` matrices. Costs O((period + doublings) * states^3), with at
 * most 16 sweeps and 48 doublings after each.
 * Returns CL_BAD_ARGUMENT for a size of zero, CL_NOT_FINITE, CL_NOT_SYMMETRIC for Q or R,
 * CL_SINGULAR if R + B' X B is, and CL_NO_SOLUTION if it finds no stabilising solution to six
 * digits. X is then undefined. */
cl_status cl_riccati_solve(cl_riccati *self, const double *A, const double *B, const double *Q,
                           const double *R, double *X);

#endif
