/* A nonlinear model in discrete time: x <- transition(x, u), z = measure(x, u). */
#ifndef CL_MODEL_H
#define CL_MODEL_H

#include <stddef.h>

/* Writes its result to `out`, which overlaps no argument. To report a failure, write a NaN.
 * A step's length, where it varies, travels in `u`. */
typedef void (*cl_model_function)(void *context, const double *x, const double *u, double *out);

typedef struct {
    /* `out` holds a copy of x on entry. So a parameter to be estimated is a state that the
     * function leaves alone. */
    cl_model_function transition;
    cl_model_function measure;
    /* Row-major, a row per output. NULL takes central differences. On entry `out` holds the
     * identity for the transition, and zeros for the measurement. */
    cl_model_function transition_jacobian;
    cl_model_function measure_jacobian;
    void *context;
    /* Bounds on each state, with low < high, infinite where there is none; or both NULL.
     * Estimates stay within them, and the functions are never called outside them. */
    const double *low;
    const double *high;
} cl_model;

#endif
