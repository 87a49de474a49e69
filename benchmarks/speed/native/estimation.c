/* A user's loop in C over single steps, and a model for the unscented filter. */
#include <math.h>

#include "cl_filter.h"

typedef cl_status (*step_function)(cl_filter *, const double *, const double *);

void step_through(step_function step, cl_filter *filter, const double *Z, size_t count) {
    for (size_t row = 0; row < count; row++) step(filter, Z + row * filter->measurements, NULL);
}

/* Two coupled Duffing oscillators, seen through a range and one position. */
void transition(void *context, const double *x, const double *u, double *out) {
    const double dt = 0.01, pull = 0.5 * (x[2] - x[0]);
    (void)context, (void)u;
    out[0] = x[0] + dt * x[1];
    out[1] = x[1] + dt * (pull - x[0] - x[0] * x[0] * x[0] - 0.2 * x[1]);
    out[2] = x[2] + dt * x[3];
    out[3] = x[3] + dt * (-pull - x[2] - x[2] * x[2] * x[2] - 0.2 * x[3]);
}

void measure(void *context, const double *x, const double *u, double *out) {
    (void)context, (void)u;
    out[0] = sqrt(1 + (x[0] + 3) * (x[0] + 3));
    out[1] = x[2];
}
