/* The exhaust of hil_crank.h, from the valves to an oxygen sensor behind the turbine.
 *
 * Each cylinder blows down and is then swept out, through a valve that opens gradually, into a
 * runner of its own. The runners join in a collector, which the turbine and the EGR valve drain.
 * The turbine's share is stirred in its housing, and then travels as a plug. The sensor has a dead
 * time, two lags and white noise. The means of the manifold's state are inputs.
 *
 * Units are SI. The caller owns the struct: zero it, write the settings and inputs, and call
 * hil_exhaust_follow after each hil_crank_advance. */
#ifndef HIL_EXHAUST_H
#define HIL_EXHAUST_H

#include <stdint.h>

#include "hil_crank.h"

#define HIL_PLUG_CELLS 128
#define HIL_DEAD_TICKS 256
#define HIL_MOST_READINGS 1024

typedef struct {
    int open;
    hil_charge charge;
    double mass, first_density;
    double runner; /* burned fraction */
} hil_port;

typedef struct {
    /* Settings */
    double collector_volume, runner_volume; /* runners are from 0.6 to 1.4 times this */
    double housing_volume, pipe_volume;
    double dead_time; /* up to 25 ms */
    double first_lag, second_lag;
    double noise;    /* of each reading */
    uint64_t chance; /* the seed, then the generator's state */

    /* Inputs: means over a cycle */
    double mean_pressure, temperature, back_pressure;
    double turbine_flow, egr_flow;

    /* States. From `collector` on they are burned fractions. */
    hil_port port[HIL_MOST_CYLINDERS];
    int64_t ticks; /* of 0.1 ms */
    double last_time, last_angle;
    double mass, plug_place;
    double collector, housing;
    double plug[HIL_PLUG_CELLS];
    double waiting[HIL_DEAD_TICKS];
    double diffused, sensed;

    /* Results */
    double pressure;
    int reading_count;     /* of the last call; more than HIL_MOST_READINGS are left out */
    int64_t first_reading; /* its time in ms on the engine's clock; the others follow at 1 kHz */
    double readings[HIL_MOST_READINGS];
} hil_exhaust;

/* Catches up with the engine. The first call fills the exhaust with the cylinders' mean gas. */
void hil_exhaust_follow(hil_exhaust *self, const hil_crank *engine);

#endif
