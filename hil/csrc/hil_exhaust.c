#include "hil_exhaust.h"

#include <math.h>

#define PI 3.14159265358979323846
#define DEGREE (PI / 180.0)
#define TICK 1e-4
#define TICKS_PER_READING 10

#define GAS_CONSTANT 287.0
#define GAMMA 1.34
#define VALVE_OPENS (137.0 * DEGREE) /* just after hil_crank has renewed the charge */
#define VALVE_CLOSES (372.0 * DEGREE)
#define VALVE_AREA 0.11 /* effective, at full lift, over the piston's */

static double at_least(double value, double least) {
    return value > least ? value : least;
}

/* The sum of four uniform numbers from a linear congruential generator, with a variance of 1. */
static double noise(hil_exhaust *self) {
    double sum = -2.0;
    for (int draw = 0; draw < 4; draw++) {
        self->chance = self->chance * 6364136223846793005u + 1442695040888963407u;
        sum += (double)(self->chance >> 11) / 9007199254740992.0;
    }
    return sum * sqrt(3.0);
}

/* Through a nozzle, per unit of area: an ellipse that is close to Saint-Venant's law. */
static double flux(double pressure, double density, double downstream) {
    double ratio = at_least(downstream / pressure, 0.5);
    return ratio < 1.0 ? sqrt(1.8 * pressure * density * ratio * (1.0 - ratio)) : 0.0;
}

static void stir(double *fraction, double held, double entering, double mass) {
    *fraction += (entering - *fraction) * mass / (held + mass);
}

/* The mass that leaves a cylinder in this tick. What stays expands adiabatically. */
static double expel(hil_port *port, const hil_crank *engine, double angle, double downstream) {
    double area = PI / 4.0 * engine->bore * engine->bore;
    int point = (int)(angle * (HIL_SLIDER_POINTS / (2.0 * PI)) + 0.5) % HIL_SLIDER_POINTS;
    double clearance = engine->stroke / (engine->compression_ratio - 1.0);
    double volume = area * (engine->travel[point] + clearance);
    if (!port->open) {
        port->open = 1;
        port->mass = port->charge.mass * (1.0 + clearance / engine->stroke); /* with the residual */
        port->first_density = port->mass / volume;
    }
    if (port->mass <= 0.0) return 0.0;
    double density = port->mass / volume;
    double pressure = port->charge.pressure * pow(density / port->first_density, GAMMA);
    double through = (angle - VALVE_OPENS) / (VALVE_CLOSES - VALVE_OPENS);
    double lift = 1.0 - at_least(1.0 - 6.0 * through * (1.0 - through), 0.0);
    double mass = TICK * VALVE_AREA * area * lift * flux(pressure, density, downstream);
    double to_equal = at_least(port->mass * (1.0 - downstream / pressure) / GAMMA, 0.0);
    mass = mass < to_equal ? mass : to_equal;
    port->mass -= mass;
    return mass;
}

static void fill_collector(hil_exhaust *self, const hil_crank *engine, double angle,
                           double density) {
    for (int index = 0; index < engine->cylinders; index++) {
        hil_port *port = self->port + index;
        double own = angle - engine->cylinder[index].tdc;
        own += own < 0.0 ? 4.0 * PI : 0.0;
        if (own < VALVE_OPENS || own > VALVE_CLOSES) {
            port->open = 0;
            continue;
        }
        if (!port->open) port->charge = engine->cylinder[index].exhaust;
        double mass = expel(port, engine, own, self->pressure);
        double length = 0.6 + 0.8 * fabs((2.0 * index + 1.0) / engine->cylinders - 1.0);
        stir(&port->runner, density * length * self->runner_volume, port->charge.burned_fraction,
             mass);
        stir(&self->collector, density * self->collector_volume, port->runner, mass);
        self->mass += mass;
    }
}

/* Moves the plug on by so many cells, and returns the gas that is then at the sensor. */
static double push_plug(hil_exhaust *self, double cells) {
    double place = self->plug_place + (cells < HIL_PLUG_CELLS ? cells : HIL_PLUG_CELLS);
    for (int cell = (int)self->plug_place + 1; cell <= (int)place; cell++)
        self->plug[cell % HIL_PLUG_CELLS] = self->housing;
    self->plug_place = place < HIL_PLUG_CELLS ? place : place - HIL_PLUG_CELLS;
    return self->plug[((int)place + 1) % HIL_PLUG_CELLS];
}

static void sense(hil_exhaust *self, double gas) {
    int64_t dead = (int64_t)(self->dead_time / TICK + 0.5) % HIL_DEAD_TICKS;
    self->waiting[(self->ticks + dead) % HIL_DEAD_TICKS] = gas;
    stir(&self->diffused, self->first_lag, self->waiting[self->ticks % HIL_DEAD_TICKS], TICK);
    stir(&self->sensed, self->second_lag, self->diffused, TICK);
    if (self->ticks % TICKS_PER_READING || self->reading_count == HIL_MOST_READINGS) return;
    if (!self->reading_count) self->first_reading = self->ticks / TICKS_PER_READING;
    self->readings[self->reading_count++] = self->sensed + self->noise * noise(self);
}

static void begin(hil_exhaust *self, const hil_crank *engine, double mass) {
    double gas = 0.0;
    for (int index = 0; index < engine->cylinders; index++)
        gas += engine->cylinder[index].exhaust.burned_fraction / engine->cylinders;
    for (int index = 0; index < engine->cylinders; index++) self->port[index].runner = gas;
    for (int cell = 0; cell < HIL_PLUG_CELLS; cell++) self->plug[cell] = gas;
    for (int tick = 0; tick < HIL_DEAD_TICKS; tick++) self->waiting[tick] = gas;
    self->collector = self->housing = self->diffused = self->sensed = gas;
    self->mass = mass;
    self->ticks = (int64_t)(engine->time / TICK + 1e-3);
}

void hil_exhaust_follow(hil_exhaust *self, const hil_crank *engine) {
    double volume = self->collector_volume + engine->cylinders * self->runner_volume;
    double heat = GAS_CONSTANT * self->temperature, mean_density = self->mean_pressure / heat;
    if (self->mass <= 0.0) begin(self, engine, mean_density * volume);

    /* The outlet is as wide as it must be for the mean flow at the mean pressure. */
    double turbine_flow = at_least(self->turbine_flow, 1e-6);
    double flow = turbine_flow + at_least(self->egr_flow, 0.0);
    double back = fmin(self->back_pressure, 0.98 * self->mean_pressure);
    double outlet = flow / flux(self->mean_pressure, mean_density, back);
    double cooled = 1.0 - 0.65 * (1.0 - pow(back / self->mean_pressure, (GAMMA - 1.0) / GAMMA));
    double pipe_density = back / (heat * cooled);
    double cells_per_mass = HIL_PLUG_CELLS / (pipe_density * self->pipe_volume);

    double speed =
        (engine->crank_angle - self->last_angle) / at_least(engine->time - self->last_time, 1e-9);
    int64_t last_tick = (int64_t)(engine->time / TICK + 1e-3);
    self->reading_count = 0;
    while (self->ticks < last_tick) {
        self->ticks++;
        double angle = self->last_angle + speed * ((double)self->ticks * TICK - self->last_time);
        double density = self->mass / volume;
        self->pressure = density * heat;
        fill_collector(self, engine, angle - 4.0 * PI * floor(angle / (4.0 * PI)), density);
        double drained = TICK * outlet * flux(self->pressure, density, back);
        drained = drained < 0.5 * self->mass ? drained : 0.5 * self->mass;
        self->mass -= drained;
        double passed = drained * turbine_flow / flow;
        stir(&self->housing, pipe_density * self->housing_volume, self->collector, passed);
        sense(self, push_plug(self, passed * cells_per_mass));
    }
    self->last_time = engine->time;
    self->last_angle = engine->crank_angle;
}
