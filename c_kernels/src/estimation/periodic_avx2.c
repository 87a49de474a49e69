/* The periodic-input observer on the vector path, with code of its own for the usual sizes. */
#include "periodic_parts.h"
#include "../common/vector_path.h"

#if VECTOR_PATH_BUILT
#define USE_AVX2
#include "periodic_steps.h"

TARGET cl_status cl_periodic_avx2(cl_periodic *self, const periodic_rows *rows) {
    switch (self->measurements == 1 ? self->states : 0) {
    case 1: return observe(self, rows, 1, 1);
    case 2: return observe(self, rows, 2, 1);
    case 3: return observe(self, rows, 3, 1);
    case 4: return observe(self, rows, 4, 1);
    default: return observe(self, rows, self->states, self->measurements);
    }
}
#endif
