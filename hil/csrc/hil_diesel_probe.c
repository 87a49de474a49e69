#include "hil_diesel_probe.h"

#include <math.h>

#define PI 3.14159265358979323846

typedef struct {
    double *reading;
    double truth, lag, noise, relative_noise;
} sensor;

/* SplitMix64, scaled to (0, 1]. */
static double draw_uniform(uint64_t *state) {
    uint64_t bits = *state += 0x9E3779B97F4A7C15u;
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9u;
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBu;
    return (double)(((bits ^ (bits >> 31)) >> 11) + 1) / 9007199254740992.0;
}

static double draw_normal(uint64_t *state) {
    double radius = sqrt(-2.0 * log(draw_uniform(state)));
    return radius * cos(2.0 * PI * draw_uniform(state));
}

static void copy_truth(hil_diesel_values *to, const hil_diesel *engine) {
    to->intake_pressure = engine->intake_pressure;
    to->intake_temperature = engine->intake.temperature;
    to->burned_gas_rate = engine->intake.burned_fraction;
    to->exhaust_pressure = engine->exhaust_pressure;
    to->exhaust_temperature = engine->exhaust.temperature;
    to->exhaust_burned_fraction = engine->exhaust.burned_fraction;
    to->air_temperature = engine->air_temperature;
    to->egr_temperature = engine->egr_temperature;
    to->air_flow = engine->air_flow;
    to->egr_flow = engine->egr_flow;
    to->aspirated_flow = engine->aspirated_flow;
    to->volumetric_efficiency = engine->volumetric_efficiency;
    to->equivalence_ratio = engine->equivalence_ratio;
    to->imep = engine->imep;
    to->torque = engine->torque;
    to->turbo_speed = engine->turbo_speed * 30.0 / PI;
    to->egr_position = engine->egr_position;
    to->turbine_position = engine->turbine_position;
}

void hil_diesel_read(hil_diesel_probe *self, const hil_diesel *engine, double elapsed) {
    hil_diesel_values *v = &self->values;
    copy_truth(v, engine);
    const sensor sensors[HIL_DIESEL_SENSORS] = {
        {&v->engine_speed_sensor, fmax(engine->engine_speed, 0.0), 0.005, 0.0, 0.001},
        {&v->intake_pressure_sensor, v->intake_pressure, 0.01, 150.0, 0.0},
        {&v->air_flow_sensor, v->air_flow, 0.02, 5e-5, 0.01},
        {&v->exhaust_burned_fraction_sensor, v->exhaust_burned_fraction, 0.06, 0.003, 0.0},
        {&v->exhaust_pressure_sensor, v->exhaust_pressure, 0.02, 500.0, 0.0},
        {&v->intake_temperature_sensor, v->intake_temperature, 0.4, 0.15, 0.0},
        {&v->air_temperature_sensor, v->air_temperature, 0.4, 0.15, 0.0},
        {&v->egr_temperature_sensor, v->egr_temperature, 0.4, 0.15, 0.0},
        {&v->egr_position_sensor, v->egr_position, 0.003, 0.0, 0.003},
        {&v->turbine_position_sensor, v->turbine_position, 0.003, 0.001, 0.0},
    };
    for (int k = 0; k < HIL_DIESEL_SENSORS; k++) {
        const sensor *each = &sensors[k];
        double value = each->truth;
        if (elapsed > 0.0) {
            /* Exact if the true value moved along a straight line since the last call. */
            double behind = each->lag * (each->truth - self->last[k]) / elapsed;
            value +=
                (self->lagged[k] - self->last[k] + behind) * exp(-elapsed / each->lag) - behind;
        }
        self->last[k] = each->truth;
        self->lagged[k] = value;
        double noise = self->noise_scale * (each->noise + each->relative_noise * value);
        *each->reading = fmax(value + noise * draw_normal(&self->chance), 0.0);
    }
}
