/* Observer of a linear periodic plant and of the Fourier coefficients c of its unknown input.
 * At each sample, with the tables' matrices for its phase:
 *
 *   e = y - C x;    c += K e;    x = F x + G c + B u + L e.
 *
 * So x is the prediction for the next sample. The caller owns all memory and designs the tables;
 * rt.estimation.PeriodicObserver does that for a plant in continuous time. */
#ifndef CL_PERIODIC_H
#define CL_PERIODIC_H

#include <stdbool.h>
#include <stddef.h>

#include "cl_status.h"

typedef struct {
    size_t states, measurements, inputs, coefficients;
    size_t period;    /* samples; each table holds so many row-major matrices */
    size_t phase;     /* of the next sample */
    const double *F;  /* states by states */
    const double *G;  /* states by coefficients */
    const double *B;  /* states by inputs; NULL without inputs */
    const double *C;  /* measurements by states */
    const double *L;  /* states by measurements */
    const double *Kt; /* measurements by coefficients: K transposed */
    double *x, *c;
    double *work; /* cl_periodic_work_size() doubles; holds nothing between calls */
    bool plain;   /* keeps to the plain path */
} cl_periodic;

size_t cl_periodic_work_size(size_t states, size_t measurements, size_t coefficients);

/* Advances over `count` rows of Y and of U. A NaN in Y skips that measurement. `history`, unless
 * NULL, takes c after each row. Costs O(count * coefficients * (states + measurements)).
 * Returns CL_BAD_ARGUMENT for a size of zero or a phase outside the period, and CL_NOT_FINITE if
 * the result is not finite. */
cl_status cl_periodic_advance(cl_periodic *self, const double *Y, const double *U, size_t count,
                              double *history);

#endif
