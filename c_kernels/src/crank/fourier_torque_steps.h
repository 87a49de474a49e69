/* The Fourier torque observer, written once for the plain and the vector path. */
#include "cl_torque.h"
#include "../common/lanes.h"

#define SAMPLES_PER_RADIAN 9.549296585513721

void cl_fourier_torque_avx2(cl_fourier_torque *self, double *energy, size_t count, double *torque);

INLINE void advance(cl_fourier_torque *self, double *energy, size_t count, double *torque) {
    for (size_t sample = 0; sample < count; sample++) {
        double innovation = energy[sample] - self->energy;
        energy[sample] = self->energy + self->filter_gain * innovation;
        torque[sample] = self->torque;
        self->level += self->slope + self->level_gain * innovation;
        self->slope += self->slope_gain * innovation;
        lanes energies = spread(0.0), torques = spread(0.0);
        for (ptrdiff_t k = 0, end = self->harmonics; k < end; k += LANES) {
            lanes before = load(self->now + k);
            lanes now = multiply_add(load(self->twice_cosine + k), before,
                                     spread(innovation) - load(self->before + k));
            energies += multiply_add(load(self->energy_now + k), now,
                                     load(self->energy_before + k) * before);
            torques += multiply_add(load(self->torque_now + k), now,
                                    load(self->torque_before + k) * before);
            store(self->now + k, now);
            store(self->before + k, before);
        }
        self->energy = self->level + total(energies);
        self->torque = self->slope * SAMPLES_PER_RADIAN + total(torques);
    }
}
