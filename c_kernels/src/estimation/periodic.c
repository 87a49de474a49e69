/* The periodic-input observer's entry point and its plain path. */
#include "periodic_steps.h"
#include "../common/vector_path.h"

size_t cl_periodic_work_size(size_t states, size_t measurements, size_t coefficients) {
    return MOST_LANES + coefficients + 2 * states + measurements;
}

cl_status cl_periodic_advance(cl_periodic *self, const double *Y, const double *U, size_t count,
                              double *history) {
    const periodic_rows rows = {Y, U, count, history};
    if (!self->states || !self->measurements || !self->coefficients ||
        self->phase >= self->period || (self->inputs && count && !U))
        return CL_BAD_ARGUMENT;
#if VECTOR_PATH_BUILT
    if (!self->plain && VECTOR_PATH_RUNS) return cl_periodic_avx2(self, &rows);
#endif
    return observe(self, &rows, self->states, self->measurements);
}
