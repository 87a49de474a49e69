/* What the Riccati solver's files share. None of it is public. */
#ifndef RICCATI_PARTS_H
#define RICCATI_PARTS_H

#include "cl_riccati.h"

typedef struct {
    const double *A, *B, *Q, *R;
    double *X;
} riccati_problem;

/* Corrects the guess in X[0] until it is the stabilising solution. */
cl_status cl_riccati_avx2(cl_riccati *self, const riccati_problem *problem);

#endif
