/* Reads the diesel of hil_diesel.h: its true values, and what its sensors make of them.
 * A sensor is a first-order lag and then white noise; its CAN signal's step does the quantising. */
#ifndef HIL_DIESEL_PROBE_H
#define HIL_DIESEL_PROBE_H

#include <stdint.h>

#include "hil_diesel.h"

#define HIL_DIESEL_SENSORS 10

/* Doubles only, each named as its port of the Python plant. SI units, but speeds in rpm. */
typedef struct {
    double intake_pressure, intake_temperature, burned_gas_rate;
    double exhaust_pressure, exhaust_temperature, exhaust_burned_fraction;
    double air_temperature, egr_temperature;
    double air_flow, egr_flow, aspirated_flow;
    double volumetric_efficiency, equivalence_ratio, imep, torque;
    double turbo_speed, egr_position, turbine_position;

    double engine_speed_sensor, intake_pressure_sensor, air_flow_sensor;
    double exhaust_burned_fraction_sensor, exhaust_pressure_sensor;
    double intake_temperature_sensor, air_temperature_sensor, egr_temperature_sensor;
    double egr_position_sensor, turbine_position_sensor;
} hil_diesel_values;

/* Zero it, then set `chance` to a seed and `noise_scale`, where 1 is the usual noise. */
typedef struct {
    hil_diesel_values values;
    uint64_t chance;
    double noise_scale;
    double last[HIL_DIESEL_SENSORS], lagged[HIL_DIESEL_SENSORS];
} hil_diesel_probe;

/* Renews `values`, `elapsed` seconds after the last call. With an `elapsed` of zero, every sensor
 * starts from its true value. */
void hil_diesel_read(hil_diesel_probe *self, const hil_diesel *engine, double elapsed);

#endif
