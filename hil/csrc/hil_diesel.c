#include "hil_diesel.h"

#include <math.h>
#include <string.h>

#define PI 3.14159265358979323846
#define LONGEST_STEP 200e-6 /* about the time constant of the exhaust manifold with all open */

#define GAS_CONSTANT 287.0
#define INTAKE_GAMMA 1.4
#define INTAKE_CP 1004.5
#define EXHAUST_GAMMA (4.0 / 3.0)
#define EXHAUST_CP 1148.0
#define HEATING_VALUE 42.7e6
#define STOICHIOMETRIC_RATIO 14.5

#define CYLINDERS 4.0
#define DISPLACEMENT (CYLINDERS * PI / 4.0 * 0.087 * 0.087 * 0.092)
#define EXHAUST_VOLUME 3e-3
#define EGR_PIPE_VOLUME 0.8e-3
#define EGR_VALVE_AREA 3.6e-4

#define TURBO_INERTIA 1.1e-5
#define BEARING_DRAG 1.4e-6 /* 150 W at 100,000 rpm */
#define COMPRESSOR_RADIUS 0.0245
#define COMPRESSOR_INLET_AREA 1.0e-3
#define TURBINE_RADIUS 0.021

static double clip(double value, double low, double high) {
    return value > low ? (value < high ? value : high) : low;
}

static double square(double value) {
    return value * value;
}

static double pressure_of(const hil_manifold *gas, double volume) {
    return gas->mass * GAS_CONSTANT * gas->temperature / volume;
}

/* Flow per area through a restriction, choked beyond a ratio of 0.53, and never backwards.
 * Exhaust pulses make the mean flow linear in a small mean drop. */
static double mass_flux(double upstream, double downstream, double temperature) {
    double ratio = fmax(downstream / upstream, 0.53);
    double drop = upstream * (1.0 - ratio);
    if (drop <= 0.0) return 0.0;
    double density = upstream / (GAS_CONSTANT * temperature);
    double expansion = 1.0 - 0.63 * (1.0 - ratio);
    return expansion * drop * sqrt(2.0 * density / sqrt(square(drop) + square(1000.0)));
}

double hil_diesel_efficiency(double engine_speed, double intake_pressure, double exhaust_pressure) {
    double tuning = 0.905 - 0.022 * square((engine_speed - 2200.0) / 1000.0);
    double density = 0.025 * (intake_pressure / 1e5 - 1.0);
    double residual_gas = 0.035 * (exhaust_pressure / intake_pressure - 1.0);
    double resonance = 0.008 * sin(engine_speed / 260.0);
    return clip(tuning + density - residual_gas + resonance, 0.5, 1.0);
}

double hil_diesel_friction(double engine_speed) {
    double thousands = engine_speed / 1000.0;
    return 1e5 * (0.85 + 0.16 * thousands + 0.05 * square(thousands));
}

/* The compressor's map: the head falls with the inlet velocity c as
 * 0.66 U^2 - (0.42 U + 25) c - 1.1 c^2, where U is the tip speed. The terms without U are the
 * filter's and the cooler's losses, which are all that is left when the wheel stands. */
static double compressor_flow(const hil_diesel *self, double tip_speed) {
    double ratio = self->intake_pressure / self->ambient_pressure;
    double head = INTAKE_CP * self->ambient_temperature * (pow(ratio, 2.0 / 7.0) - 1.0);
    double spare = 0.66 * square(tip_speed) - head;
    double slope = 0.42 * tip_speed + 25.0;
    double velocity = 2.0 * spare / (slope + sqrt(square(slope) + 4.4 * fabs(spare)));
    double density = self->ambient_pressure / (GAS_CONSTANT * self->ambient_temperature);
    return density * COMPRESSOR_INLET_AREA * velocity;
}

/* Euler's work per kilogram, for swept-back blades. */
static double compressor_work(double tip_speed, double flow) {
    double velocity = flow / (1.18 * COMPRESSOR_INLET_AREA);
    return fmax(tip_speed * (0.80 * tip_speed - 0.45 * velocity), 0.0);
}

static double turbine_area(double opening) {
    return 1.0e-4 + opening * (2.2e-4 + 3.8e-4 * opening);
}

/* The turbine's map: its efficiency is a parabola in the blade speed ratio, and is best with the
 * vanes a little under half open. Written as a torque, so that a wheel at rest starts. */
static double turbine_torque(const hil_diesel *self) {
    double ratio = fmin(self->back_pressure / self->exhaust_pressure, 1.0);
    double jet = sqrt(2.0 * EXHAUST_CP * self->exhaust.temperature * (1.0 - sqrt(sqrt(ratio))));
    double best = 0.69 - 0.5 * square(self->turbine_position - 0.42);
    double matched_jet = self->turbo_speed * TURBINE_RADIUS / 0.62;
    return self->turbine_flow * best * TURBINE_RADIUS / 0.62 * (jet - 0.5 * matched_jet);
}

static double egr_area(double position) {
    return EGR_VALVE_AREA * position * (1.25 - 0.25 * position * position);
}

static double move_actuator(double position, double command, double lag, double rate, double step) {
    return position + step * clip((clip(command, 0.0, 1.0) - position) / lag, -rate, rate);
}

/* What the cylinders send to the exhaust manifold. */
typedef struct {
    double flow, temperature, burned_fraction;
} outflow;

static outflow run_cylinders(hil_diesel *self) {
    double speed = clip(self->engine_speed, 0.0, 6000.0);
    double strokes = CYLINDERS * speed / 120.0;
    double fuel = speed > 0.0 ? clip(self->fuel, 0.0, 1e-4) : 0.0;
    double density = self->intake.mass / self->intake_volume;
    self->volumetric_efficiency =
        self->efficiency_scale *
        hil_diesel_efficiency(speed, self->intake_pressure, self->exhaust_pressure);
    self->trapped_mass = self->volumetric_efficiency * density * DISPLACEMENT / CYLINDERS;
    self->aspirated_flow = self->trapped_mass * strokes;

    double air = fmax(self->trapped_mass * (1.0 - self->intake.burned_fraction), 1e-9);
    self->equivalence_ratio = fuel * STOICHIOMETRIC_RATIO / air;
    double misfire = clip((self->intake.burned_fraction - 0.58) / 0.12, 0.0, 1.0);
    double burned = fmin(fuel, air / STOICHIOMETRIC_RATIO) * (1.0 - misfire);
    double indicated = 0.46 - 0.045 * square(fmin(self->equivalence_ratio, 1.0)) -
                       0.03 * self->intake.burned_fraction;
    double heat = burned * HEATING_VALUE;
    self->imep = indicated * heat * CYLINDERS / DISPLACEMENT;
    double pumping = self->exhaust_pressure - self->intake_pressure;
    double losses = speed > 0.0 ? pumping + hil_diesel_friction(speed) : 0.0;
    self->torque = (self->imep - losses) * DISPLACEMENT / (4.0 * PI);

    double mass = self->trapped_mass + fuel;
    double to_coolant = 0.14 + 0.08 / (1.0 + speed / 1000.0);
    double kept = heat * (1.0 - indicated - to_coolant) + pumping * DISPLACEMENT / CYLINDERS;
    double products = burned * (1.0 + STOICHIOMETRIC_RATIO);
    outflow out = {mass * strokes, self->intake.temperature + kept / (mass * EXHAUST_CP),
                   (self->trapped_mass * self->intake.burned_fraction + products) / mass};
    return out;
}

/* Mixes `mass` of another gas into a manifold. The flow work is what the gamma stands for. */
static void fill(hil_manifold *gas, double gamma, double mass, double temperature, double burned) {
    gas->mass += mass;
    double share = mass / gas->mass;
    gas->temperature += share * (gamma * temperature - gas->temperature);
    gas->burned_fraction += share * (burned - gas->burned_fraction);
}

static void drain(hil_manifold *gas, double gamma, double mass) {
    fill(gas, gamma, -mass, gas->temperature, gas->burned_fraction);
}

/* The pipe is a chain of cells, so its delay is its content over its flow. */
static void pass_egr(hil_diesel *self, double step) {
    double density = self->intake_pressure / (GAS_CONSTANT * self->egr_temperature);
    double share = step * self->egr_flow * HIL_EGR_PIPE_CELLS / (density * EGR_PIPE_VOLUME);
    for (int cell = HIL_EGR_PIPE_CELLS - 1; cell >= 0; cell--) {
        double before = cell ? self->egr_pipe[cell - 1] : self->exhaust.burned_fraction;
        self->egr_pipe[cell] += fmin(share, 1.0) * (before - self->egr_pipe[cell]);
    }
    double passed = 0.06 + 0.5 * self->egr_flow / (self->egr_flow + 0.12);
    double cooled = self->coolant_temperature +
                    passed * (self->exhaust.temperature - self->coolant_temperature);
    self->egr_temperature += step * (cooled - self->egr_temperature) / 1.5;
}

static void turn_turbo(hil_diesel *self, double step) {
    double tip_speed = self->turbo_speed * COMPRESSOR_RADIUS;
    double work = compressor_work(tip_speed, self->air_flow);
    /* A wheel that passes no air still churns it. */
    double loaded_flow = fmax(self->air_flow, 0.0) + 1.2e-5 * tip_speed;
    double load =
        loaded_flow * work / fmax(self->turbo_speed, 1.0) + BEARING_DRAG * self->turbo_speed;
    double gained = step * (turbine_torque(self) - load) / TURBO_INERTIA;
    self->turbo_speed = fmax(self->turbo_speed + gained, 0.0);

    double cooled = self->ambient_temperature + 6.0 + 0.2 * work / INTAKE_CP;
    self->air_temperature += step * (cooled - self->air_temperature) / 2.0;
}

static void cool_exhaust(hil_diesel *self, double step) {
    double conductance = 0.5 + 90.0 * self->aspirated_flow;
    double to_wall = conductance * (self->exhaust.temperature - self->exhaust_wall_temperature);
    double to_room = 2.5 * (self->exhaust_wall_temperature - self->coolant_temperature);
    self->exhaust.temperature -= step * to_wall * EXHAUST_GAMMA / (self->exhaust.mass * EXHAUST_CP);
    self->exhaust_wall_temperature += step * (to_wall - to_room) / 1500.0;
}

static void take_step(hil_diesel *self, double step) {
    self->egr_position = move_actuator(self->egr_position, self->egr_command, 0.04, 5.0, step);
    self->turbine_position =
        move_actuator(self->turbine_position, self->turbine_command, 0.08, 2.5, step);

    double upstream = self->exhaust_pressure, hot = self->exhaust.temperature;
    self->air_flow = compressor_flow(self, self->turbo_speed * COMPRESSOR_RADIUS);
    self->egr_flow = self->egr_area_scale * egr_area(self->egr_position) *
                     mass_flux(upstream, self->intake_pressure, self->egr_temperature);
    self->turbine_flow =
        turbine_area(self->turbine_position) * (mass_flux(upstream, self->back_pressure, hot) -
                                                mass_flux(self->back_pressure, upstream, hot));
    double line_drop = self->turbine_flow * (0.9e5 + 0.8e6 * fabs(self->turbine_flow));
    self->back_pressure += step * (self->ambient_pressure + line_drop - self->back_pressure) / 0.02;
    outflow out = run_cylinders(self);

    fill(&self->intake, INTAKE_GAMMA, step * fmax(self->air_flow, 0.0), self->air_temperature, 0.0);
    fill(&self->intake, INTAKE_GAMMA, step * self->egr_flow, self->egr_temperature,
         self->egr_pipe[HIL_EGR_PIPE_CELLS - 1]);
    drain(&self->intake, INTAKE_GAMMA, step * (self->aspirated_flow - fmin(self->air_flow, 0.0)));
    fill(&self->exhaust, EXHAUST_GAMMA, step * out.flow, out.temperature, out.burned_fraction);
    drain(&self->exhaust, EXHAUST_GAMMA, step * (self->egr_flow + self->turbine_flow));
    cool_exhaust(self, step);
    pass_egr(self, step);
    turn_turbo(self, step);

    self->intake_pressure = pressure_of(&self->intake, self->intake_volume);
    self->exhaust_pressure = pressure_of(&self->exhaust, EXHAUST_VOLUME);
}

static hil_manifold ambient_air(const hil_diesel *self, double volume, double temperature) {
    hil_manifold gas = {self->ambient_pressure * volume / (GAS_CONSTANT * temperature), temperature,
                        0.0};
    return gas;
}

void hil_diesel_init(hil_diesel *self) {
    memset(self, 0, sizeof *self);
    self->ambient_pressure = self->intake_pressure = self->exhaust_pressure = 101325.0;
    self->back_pressure = self->ambient_pressure;
    self->ambient_temperature = 293.15;
    self->coolant_temperature = self->egr_temperature = 343.15;
    self->intake_volume = 6e-3;
    self->efficiency_scale = self->egr_area_scale = 1.0;
    self->turbine_command = self->turbine_position = 1.0;
    self->air_temperature = self->ambient_temperature + 6.0;
    self->exhaust_wall_temperature = 450.0;
    self->intake = ambient_air(self, self->intake_volume, self->air_temperature);
    self->exhaust = ambient_air(self, EXHAUST_VOLUME, self->exhaust_wall_temperature);
}

void hil_diesel_advance(hil_diesel *self, double duration) {
    long steps = (long)ceil(clip(duration, 0.0, 3600.0) / LONGEST_STEP - 1e-9);
    for (long done = 0; done < steps; done++) take_step(self, duration / (double)steps);
}
