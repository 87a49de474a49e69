/* The extended and unscented filters on the vector path, with code of their own for small sizes. */
#include "filter_parts.h"
#include "../common/vector_path.h"

#if VECTOR_PATH_BUILT
#define USE_AVX2
#include "filter_nonlinear.h"

#define SIZED(name, n)                                                                             \
    OUTLINE cl_status name(cl_filter *self, cl_filter_batch *batch, bool predicts) {               \
        return run_nonlinear(self, batch, predicts, n, self->measurements);                        \
    }

SIZED(run_3, 3)
SIZED(run_4, 4)
SIZED(run_any, self->states)

cl_status cl_nonlinear_avx2(cl_filter *self, cl_filter_batch *batch, bool predicts) {
    switch (self->states) {
    case 3: return run_3(self, batch, predicts);
    case 4: return run_4(self, batch, predicts);
    default: return run_any(self, batch, predicts);
    }
}
#endif
