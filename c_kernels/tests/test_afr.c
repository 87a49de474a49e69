/* Runs both air/fuel observers over sound and senseless samples, for the sanitizers to watch. */
#undef NDEBUG
#include <assert.h>
#include <math.h>
#include <stdlib.h>

#include "cl_afr.h"

static cl_afr chain;

/* With even pulses and no harmonics, the observers can tell the level alone. */
static void set_up(int cylinders, int use_kalman) {
    static const cl_afr nothing;
    chain = nothing;
    chain.path.cylinders = cylinders;
    chain.use_kalman = use_kalman;
    for (int slot = 0; slot < cylinders; slot++) {
        chain.root[slot].re = cos(6.283185307179586 * slot / cylinders);
        chain.root[slot].im = sin(6.283185307179586 * slot / cylinders);
        chain.pulse_power[slot / 2] = 0.5;
        for (int place = 0; place <= CL_AFR_PLACES; place++)
            chain.kalman.pulse[place][slot] = 1.0 / cylinders;
    }
    chain.nonlinear.level_gain = 0.1;
    chain.kalman.level_drift = chain.kalman.deviation_drift = 1e-7;
    chain.slowest = 400.0;
    chain.manifold_volume = 2e-3;
    chain.pipe_volume = 5e-4;
    chain.first_lag = chain.second_lag = 0.02;
    chain.sensor_period = 1e-3;
    chain.stoichiometric_ratio = 14.5;
    chain.average_cycles = 16.0;
    chain.aspirated_flow = chain.turbine_flow = 0.03;
    chain.exhaust_pressure = 1.2e5;
    chain.exhaust_temperature = 700.0;
}

static cl_status advance(double speed, double angle, double reading) {
    return cl_afr_advance(&chain, &speed, &angle, &reading, 1);
}

static void test_a_steady_reading_gives_its_ratio(void) {
    const double ratio = 0.6, burned = ratio * 15.5 / (14.5 + ratio);
    for (int sample = 0; sample < 6 * CL_AFR_PLACES; sample++)
        assert(advance(1500.0, 6.0 * (sample % CL_AFR_PLACES), burned) == CL_OK);
    for (int slot = 0; slot < chain.path.cylinders; slot++)
        assert(fabs(chain.equivalence_ratio[slot] - ratio) < 1e-6);
}

static void test_nonsense(void) {
    const double wild[] = {NAN, INFINITY, -INFINITY, -1e300, 1e300};
    double *inputs[] = {&chain.aspirated_flow, &chain.dead_time};
    for (int which = 0; which < 5; which++) {
        assert(advance(wild[which], 0.0, 0.5) == CL_NOT_FINITE);
        assert(advance(1500.0, wild[which], 0.5) == CL_NOT_FINITE);
        assert(advance(1500.0, 0.0, wild[which]) == CL_NOT_FINITE);
        for (int input = 0; input < 2; input++) {
            double sound = *inputs[input];
            *inputs[input] = wild[which];
            assert(advance(1500.0, 0.0, 0.5) == CL_NOT_FINITE);
            *inputs[input] = sound;
        }
        assert(isnan(chain.equivalence_ratio[0]));
    }
}

int main(void) {
    assert(advance(1500.0, 0.0, 0.5) == CL_BAD_ARGUMENT);
    for (int cylinders = 1; cylinders <= CL_AFR_CYLINDERS; cylinders++)
        for (int use_kalman = 0; use_kalman < 2; use_kalman++) {
            set_up(cylinders, use_kalman);
            test_a_steady_reading_gives_its_ratio();
            test_nonsense();
            test_a_steady_reading_gives_its_ratio();
        }
    return EXIT_SUCCESS;
}
