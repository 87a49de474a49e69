#include "ripple.h"

#include <math.h>

enum { SAMPLES_PER_CYCLE = 120 };

cl_status ripple_advance(ripple *self, const double *speed, size_t count) {
    ripple next = *self;
    for (size_t i = 0; i < count; i++) {
        if (!isfinite(speed[i])) return CL_NOT_FINITE;
        if (next.samples == 0 || speed[i] < next.low) next.low = speed[i];
        if (next.samples == 0 || speed[i] > next.high) next.high = speed[i];
        if (++next.samples == SAMPLES_PER_CYCLE) {
            next.swing = next.high - next.low;
            next.samples = 0;
            next.cycles++;
        }
    }
    *self = next;
    return CL_OK;
}
