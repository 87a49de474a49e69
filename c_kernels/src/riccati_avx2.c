/* The Riccati solver on the vector path, with code of its own for each small size. */
#include "riccati_parts.h"
#include "vector_path.h"

#if VECTOR_PATH_BUILT
#define USE_AVX2
#include "riccati_steps.h"

#define SIZED(name, n)                                                         \
    OUTLINE cl_status name(cl_riccati *self, const riccati_problem *problem) { \
        return solve_from_guess(self, problem, n, self->inputs);               \
    }

SIZED(solve_5, 5)
SIZED(solve_6, 6)
SIZED(solve_any, self->states)

cl_status cl_riccati_avx2(cl_riccati *self, const riccati_problem *problem) {
    switch (self->states) {
    case 5: return solve_5(self, problem);
    case 6: return solve_6(self, problem);
    default: return solve_any(self, problem);
    }
}
#endif
