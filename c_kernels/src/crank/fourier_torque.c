#include <string.h>

#include "fourier_torque_steps.h"
#include "../common/vector_path.h"

void cl_fourier_torque_reset(cl_fourier_torque *self, double energy) {
    memset(self->now, 0, sizeof self->now);
    memset(self->before, 0, sizeof self->before);
    self->level = self->energy = energy;
    self->slope = self->torque = 0.0;
}

void cl_fourier_torque_advance(cl_fourier_torque *self, double *energy, size_t count,
                               double *torque) {
#if VECTOR_PATH_BUILT
    if (VECTOR_PATH_RUNS) {
        cl_fourier_torque_avx2(self, energy, count, torque);
        return;
    }
#endif
    advance(self, energy, count, torque);
}
