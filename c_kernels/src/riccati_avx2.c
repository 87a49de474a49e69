/* The Riccati solver on the vector path, with code of its own for each small size. */
#include "riccati_parts.h"
#include "vector_path.h"

#if VECTOR_PATH_BUILT
#define USE_AVX2
#include "riccati_steps.h"

#define SWEEP(name, n, m)                                                             \
    OUTLINE sweep_end name(const cl_riccati *self, const riccati_problem *problem,    \
                           bool may_meet) {                                           \
        return sweep(self, problem, may_meet, n, m);                                  \
    }

#define SIZED(n)              \
    SWEEP(sweep_##n##_1, n, 1) \
    SWEEP(sweep_##n##_2, n, 2) \
    OUTLINE int double_##n(const cl_riccati *self) { return double_up(self, n); }

SIZED(4)
SIZED(5)
SIZED(6)
SWEEP(sweep_6_3, 6, 3)

cl_status cl_riccati_avx2(cl_riccati *self, const riccati_problem *problem) {
    const size_t m = self->inputs;
#define SOLVE(n, otherwise)                                                                       \
    solve_from_guess(self, problem, m == 1 ? sweep_##n##_1 : m == 2 ? sweep_##n##_2 : otherwise, \
                     double_##n)
    switch (self->states) {
    case 4: return SOLVE(4, sweep_any);
    case 5: return SOLVE(5, sweep_any);
    case 6: return SOLVE(6, m == 3 ? sweep_6_3 : sweep_any);
    default: return solve_from_guess(self, problem, sweep_any, double_any);
    }
}
#endif
