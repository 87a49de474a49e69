/* A Kalman filter of constant states over a table of measurements, which leaves out the spikes.
 *
 * Variances are in units of one measurement's, which need not be known. The last rows are open to
 * doubt. They are taken out one by one, the worst first, and the last removal that is significant
 * decides how many stay out; so spikes cannot hide each other by swelling the noise. */
#ifndef CL_ROBUST_H
#define CL_ROBUST_H

#include <stddef.h>
#include <stdint.h>

#include "cl_status.h"

#define CL_ROBUST_MAX_OPEN 48

typedef struct {
    size_t rows, states, open;
    const double *H;      /* rows by states */
    const double *z;      /* one a row */
    const double *counts; /* how many measurements a row is the mean of; 1 for the open ones */
    const double *prior;  /* each state's variance around zero */
    double noise;         /* standard deviation of a measurement; 0 if it is not known */
    /* Results. */
    double *x, *P;
    double *residuals; /* one a row, times the root of its count */
    uint8_t *rejected; /* one for each open row */
    double squares;    /* of the residuals that count, and of the states against their prior */
    double freedom;    /* the degrees of freedom of that sum */
} cl_robust;

size_t cl_robust_work_size(size_t states);

/* Costs O(rows * states^2 + open^3). Returns CL_BAD_ARGUMENT if `open` is over `rows` or
 * CL_ROBUST_MAX_OPEN, and CL_NOT_FINITE if the data are; the results are then undefined. */
cl_status cl_robust_fit(cl_robust *self, double *work);

#endif
