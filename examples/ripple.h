/* How far the crank speed swings within each engine cycle. */
#ifndef RIPPLE_H
#define RIPPLE_H

#include <stddef.h>

#include "cl_status.h"

/* Start with all zeros. */
typedef struct {
    double low, high; /* of the cycle so far, rpm */
    int samples;      /* of the cycle so far */
    int cycles;       /* completed */
    double swing;     /* of the last whole cycle, rpm */
} ripple;

/* Takes `count` crank samples of speed, in rpm. Costs O(count) and allocates nothing.
 * Returns CL_NOT_FINITE, leaving `self` as it was, if a sample is NaN or infinite. */
cl_status ripple_advance(ripple *self, const double *speed, size_t count);

#endif
