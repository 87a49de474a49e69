/* The linear filter on the vector path, with code of its own for each small size. */
#include "filter_parts.h"
#include "../common/vector_path.h"

#if VECTOR_PATH_BUILT
#define USE_AVX2
#include "filter_linear.h"

#define SIZED(name, n, m)                                                                          \
    OUTLINE cl_status name(cl_filter *self, cl_filter_batch *batch, bool predicts) {               \
        return run_linear(self, batch, predicts, n, m);                                            \
    }

SIZED(run_1_1, 1, 1)
SIZED(run_2_1, 2, 1)
SIZED(run_3, 3, self->measurements)
SIZED(run_4, 4, self->measurements)
SIZED(run_5, 5, self->measurements)
SIZED(run_6, 6, self->measurements)
SIZED(run_6_2, 6, 2)
SIZED(run_any, self->states, self->measurements)

cl_status cl_linear_avx2(cl_filter *self, cl_filter_batch *batch, bool predicts) {
    const size_t m = self->measurements;
    switch (self->states) {
    case 1: return (m == 1 ? run_1_1 : run_any)(self, batch, predicts);
    case 2: return (m == 1 ? run_2_1 : run_any)(self, batch, predicts);
    case 3: return run_3(self, batch, predicts);
    case 4: return run_4(self, batch, predicts);
    case 5: return run_5(self, batch, predicts);
    case 6: return (m == 2 ? run_6_2 : run_6)(self, batch, predicts);
    default: return run_any(self, batch, predicts);
    }
}
#endif
