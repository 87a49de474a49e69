/* The Riccati solver on the vector path, with code of its own for each small size. */
#include "riccati_parts.h"
#include "../common/vector_path.h"

#if VECTOR_PATH_BUILT
#define USE_AVX2
#include "riccati_steps.h"

#define SWEEP(name, n, m)                                                                          \
    OUTLINE sweep_end name(const cl_riccati *self, const riccati_problem *problem,                 \
                           bool may_meet) {                                                        \
        return sweep(self, problem, may_meet, n, m);                                               \
    }

SWEEP(sweep_4, 4, self->inputs)
SWEEP(sweep_5, 5, self->inputs)
SWEEP(sweep_6, 6, self->inputs)
SWEEP(sweep_6_1, 6, 1)
SWEEP(sweep_6_2, 6, 2)

OUTLINE int double_4(const cl_riccati *self) {
    return double_up(self, 4);
}
OUTLINE int double_5(const cl_riccati *self) {
    return double_up(self, 5);
}
OUTLINE int double_6(const cl_riccati *self) {
    return double_up(self, 6);
}

cl_status cl_riccati_avx2(cl_riccati *self, const riccati_problem *problem) {
    const size_t m = self->inputs;
    switch (self->states) {
    case 4: return solve_from_guess(self, problem, sweep_4, double_4);
    case 5: return solve_from_guess(self, problem, sweep_5, double_5);
    case 6:
        return solve_from_guess(self, problem,
                                m == 1   ? sweep_6_1
                                : m == 2 ? sweep_6_2
                                         : sweep_6,
                                double_6);
    default: return solve_from_guess(self, problem, sweep_any, double_any);
    }
}
#endif
