/* The Fourier torque observer on the vector path. */
#include "cl_torque.h"
#include "../common/vector_path.h"

#if VECTOR_PATH_BUILT
#define USE_AVX2
#include "fourier_torque_steps.h"

TARGET void cl_fourier_torque_avx2(cl_fourier_torque *self, double *energy, size_t count,
                                   double *torque) {
    advance(self, energy, count, torque);
}
#endif
