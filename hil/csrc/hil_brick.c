#include "hil_brick.h"

#include <math.h>

#define GAS_CONSTANT 8.314
#define SLICE_VOLUME (0.597e-3 / HIL_BRICK_SLICES)
#define SLICE_HEAT_CAPACITY (290.0 / HIL_BRICK_SLICES) /* J/K */
#define SLICE_HEAT_LOSS (0.5 / HIL_BRICK_SLICES)       /* W/K */
#define AMBIENT 298.0
#define PRESSURE 103e3
#define MOLAR_MASS 0.0289
#define GAS_HEAT 1150.0     /* J/(kg K) */
#define BURNING_HEAT 283e3  /* J per mol of CO */
#define LONGEST_STEP 0.5e-3 /* s */

/* Uptake of O2, then release to CO: Arrhenius factor, activation energy, equilibrium constant. */
#define UPTAKE_FACTOR 6.3e4
#define UPTAKE_ENERGY 63e3
#define UPTAKE_EQUILIBRIUM 1.3e5
#define RELEASE_FACTOR 0.88e6
#define RELEASE_ENERGY 66e3
#define RELEASE_EQUILIBRIUM 230.0

void hil_brick_step(hil_brick *self, double dt, double flow, double gas_temperature,
                    double lambda) {
    const double moles = fmax(flow, 1e-9) / MOLAR_MASS;
    const int steps = (int)ceil(fmin(dt, 1.0) / LONGEST_STEP);
    const double fill = steps ? moles * dt / steps / (self->ceria * SLICE_VOLUME) : 0.0;
    const double engine_monoxide = fmax(0.02, (0.01 + (1 - lambda) * 0.12) / (lambda - 0.5));
    const double engine_oxygen = fmax(0.01, (lambda - 0.5) * 0.02 + (lambda - 1) * 0.12);
    /* A very lean mixture is mostly air: it holds less carbon, and never over 21% of oxygen. */
    const double dilution = 1 / (1 + engine_oxygen / 0.21 - 0.01 / 0.21);
    double uptake[HIL_BRICK_SLICES], release[HIL_BRICK_SLICES], burned[HIL_BRICK_SLICES];

    for (int i = 0; i < HIL_BRICK_SLICES; i++) {
        const double rt = GAS_CONSTANT * self->temperature[i];
        const double contact = self->activity * self->ceria * SLICE_VOLUME * PRESSURE / rt / moles;
        uptake[i] = contact * self->ceria * UPTAKE_FACTOR * exp(-UPTAKE_ENERGY / rt);
        release[i] = contact * RELEASE_FACTOR * exp(-RELEASE_ENERGY / rt);
        burned[i] = 0;
    }
    for (int step = 0; step < steps; step++) {
        const double thinned = lambda > 1.3 ? dilution : 1.0;
        const double carbon = (engine_monoxide + 0.12) * thinned;
        double oxygen = engine_oxygen * thinned, monoxide = engine_monoxide * thinned;
        for (int i = 0; i < HIL_BRICK_SLICES; i++) {
            const double full = self->oxidised[i], empty = 1 - full;
            const double back = release[i] * empty / RELEASE_EQUILIBRIUM;
            const double oxygen_out = (oxygen + uptake[i] * full * full / UPTAKE_EQUILIBRIUM) /
                                      (1 + uptake[i] * empty * empty);
            const double monoxide_out = (monoxide + back * carbon) / (1 + release[i] * full + back);
            const double stored = 2 * (oxygen - oxygen_out) - (monoxide - monoxide_out);
            self->oxidised[i] = fmin(fmax(full + fill * stored, 0.0), 1.0);
            burned[i] += (monoxide - monoxide_out) / steps;
            oxygen = oxygen_out;
            monoxide = monoxide_out;
        }
        self->oxygen = oxygen;
        self->monoxide = monoxide;
        self->dioxide = carbon - monoxide;
    }
    self->mean_oxidised = 0;
    for (int i = 0; i < HIL_BRICK_SLICES; i++) {
        /* The gas leaves each slice at the slice's temperature. */
        const double conductance = moles * MOLAR_MASS * GAS_HEAT + SLICE_HEAT_LOSS;
        const double settled = (moles * MOLAR_MASS * GAS_HEAT * gas_temperature +
                                SLICE_HEAT_LOSS * AMBIENT + BURNING_HEAT * moles * burned[i]) /
                               conductance;
        const double share = dt * conductance / SLICE_HEAT_CAPACITY;
        self->temperature[i] += (settled - self->temperature[i]) * share / (1 + share);
        gas_temperature = self->temperature[i];
        self->mean_oxidised += self->oxidised[i] / HIL_BRICK_SLICES;
    }
}
