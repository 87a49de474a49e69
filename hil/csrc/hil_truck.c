#include "hil_truck.h"

#include <math.h>

#define PI 3.14159265358979323846

#define AIR_R 287.0
#define AIR_CP 1011.0
#define AIR_EXPONENT (AIR_R / AIR_CP) /* (gamma - 1) / gamma */
#define EXHAUST_R 286.0
#define EXHAUST_CP 1332.0
#define AMBIENT_PRESSURE 101111.34
#define AMBIENT_TEMPERATURE 298.46362
#define INTAKE_TEMPERATURE 300.61857
#define STOICHIOMETRIC_RATIO 14.57
#define HEATING_VALUE 42.9e6

#define CYLINDERS 6.0
#define DISPLACEMENT 12.74e-3
#define COMPRESSION_RATIO 17.0
#define INTAKE_VOLUME 22e-3
#define EXHAUST_VOLUME 20e-3
#define WHEEL_RADIUS 0.04 /* of the compressor and of the turbine */
#define TURBO_INERTIA 2e-4

#define NUDGE 50.0 /* Pa, for the slope of a flow over a pressure */

static double clip(double value, double low, double high) {
    return value > low ? (value < high ? value : high) : low;
}

static double square(double value) {
    return value * value;
}

static double parabola(double x, double second, double first, double constant) {
    return constant + x * (first + x * second);
}

static double follow(double value, double target, double lag, double step) {
    return target + (value - target) * exp(-step / lag);
}

/* The isentropic work on a kilogram of air. */
static double compressor_head(double pressure) {
    double ratio = fmax(pressure / AMBIENT_PRESSURE, 1.0);
    return AIR_CP * AMBIENT_TEMPERATURE * (pow(ratio, AIR_EXPONENT) - 1.0);
}

/* The coefficients of head and of flow lie on an ellipse, whose axes move with the speed. */
static double compressor_flow(double head, double shaft_speed) {
    double tip_speed = shaft_speed * WHEEL_RADIUS;
    double on_head = fmax(parabola(shaft_speed, 1.0882051e-8, -1.7319760e-4, 1.0286165), 0.0);
    double on_flow = fmax(parabola(shaft_speed, -1.4297783e-8, -1.5498814e-3, 29.646172), 0.1);
    double left = 1.0 - on_head * square(2.0 * head / square(tip_speed));
    double density = AMBIENT_PRESSURE / (AIR_R * AMBIENT_TEMPERATURE);
    double flow = density * PI * square(WHEEL_RADIUS) * tip_speed * sqrt(fmax(left, 0.0) / on_flow);
    return fmax(flow, 1e-4);
}

static double compressor_efficiency(double pressure, double flow) {
    double lift = pow(fmax(pressure / AMBIENT_PRESSURE - 1.0, 0.0), 0.27075947) - 1.0455177;
    double surplus = flow - 0.27533757;
    double loss =
        3.0918978 * square(surplus) - 4.9646403 * surplus * lift + 2.1478560 * square(lift);
    return fmax(0.73636079 - loss, 0.2);
}

static double turbine_ratio(double pressure) {
    return fmin(AMBIENT_PRESSURE / pressure, 0.9999);
}

static double turbine_flow(const hil_truck *self, double pressure) {
    double percent = 20.0 + 80.0 * self->turbine_position;
    double opening = 1.9479627 * sqrt(1.0 - square((percent - 117.14475) / 126.87194)) - 0.77631189;
    double area = self->turbine_area_scale * 8.4557673e-4 * opening;
    double choking = 1.0 - pow(turbine_ratio(pressure), 2.8901927);
    return area * pressure * sqrt(choking / (EXHAUST_R * self->exhaust_temperature));
}

/* The shaft's work from a kilogram of exhaust. The efficiency is a parabola in the blade speed
 * ratio. Its published width has an infinite slope at 2769 rad/s, which a ramp replaces. */
static double turbine_work(const hil_truck *self) {
    double expansion = 1.0 - pow(turbine_ratio(self->exhaust_pressure), EXHAUST_R / EXHAUST_CP);
    double ideal = EXHAUST_CP * self->exhaust_temperature * expansion;
    double best = 0.97552032, above = self->shaft_speed - 2769.2092, ramp = 27.692092;
    double blade = fmin(self->shaft_speed * WHEEL_RADIUS / sqrt(2.0 * ideal), 2.0 * best);
    double width = 1.3563441 * pow(fmax(above, ramp), 0.010000099) * clip(above / ramp, 0.0, 1.0);
    return ideal * fmax(0.81800273 - width * square(blade - best), 0.2);
}

static double valve_flow(const hil_truck *self) {
    double widest = 4e-4 * square(0.017780612) / (4.0 * 1.1104238e-4);
    double area = self->egr_area_scale * widest * (1.0 - square(1.0 - self->egr_position));
    double ratio = clip(self->intake_pressure / self->exhaust_pressure, 0.65000405, 1.0);
    double choking = 1.0 - square((ratio - 0.65000405) / (1.0 - 0.65000405));
    return area * self->exhaust_pressure * choking / sqrt(EXHAUST_R * self->exhaust_temperature);
}

/* One pass of the ideal cycle, which burns at constant pressure, and then the pipes' heat loss.
 * The residual gas carries over, so successive steps are the paper's fixed-point iteration. */
static void burn(hil_truck *self, double fuel_flow) {
    double flow = self->aspirated_flow + fuel_flow;
    double heating = pow(COMPRESSION_RATIO, AIR_R / (AIR_CP - AIR_R));
    double heat = fuel_flow * HEATING_VALUE / flow * (1.0 - self->residual_share);
    double swelling = 1.0 + heat / (AIR_CP * self->charge_temperature * heating);
    double ratio = self->exhaust_pressure / self->intake_pressure;
    double blowdown = pow(ratio, AIR_EXPONENT);
    double port = fmin(1.1015295 * blowdown * swelling * self->charge_temperature, 1500.0);
    self->residual_share = fmin(ratio / (blowdown * swelling * COMPRESSION_RATIO), 1.0);
    self->charge_temperature =
        fmax(INTAKE_TEMPERATURE + self->residual_share * (port - INTAKE_TEMPERATURE), 273.0);
    double pipes = 96.275460 * 2.0 * PI * 0.1; /* W/K: two of 0.1 m by 1 m */
    self->exhaust_temperature = follow(port, AMBIENT_TEMPERATURE, flow * EXHAUST_CP, pipes);
}

static void move_actuators(hil_truck *self, double step) {
    double valve = clip(self->egr_command, 0.0, 1.0), vanes = clip(self->turbine_command, 0.0, 1.0);
    self->valve_fast = follow(self->valve_fast, valve, 0.05, step);
    self->valve_slow = follow(self->valve_slow, valve, 0.13, step);
    self->egr_position = clip(1.8 * self->valve_fast - 0.8 * self->valve_slow, 0.0, 1.0);
    self->turbine_position = follow(self->turbine_position, vanes, 0.025, step);
}

static void take_step(hil_truck *self, double speed, double fuel_flow, double step) {
    double intake = self->intake_pressure, exhaust = self->exhaust_pressure;
    move_actuators(self, step);
    self->volumetric_efficiency = self->filling_scale * (1.1497021 - 2.0816620e-4 * sqrt(intake) -
                                                         3.4465158e-3 * sqrt(speed));
    double density = intake / (AIR_R * INTAKE_TEMPERATURE);
    self->aspirated_flow = self->volumetric_efficiency * density * DISPLACEMENT * speed / 120.0;
    burn(self, fuel_flow);

    double head = compressor_head(intake), spent = turbine_flow(self, exhaust);
    double air = self->air_flow = compressor_flow(head, self->shaft_speed);
    double egr = self->egr_flow = valve_flow(self), out = self->aspirated_flow + fuel_flow;
    double power = spent * turbine_work(self) - air * head / compressor_efficiency(intake, air);

    double intake_mass = density * INTAKE_VOLUME * self->volume_scale;
    double exhaust_mass =
        exhaust * EXHAUST_VOLUME * self->volume_scale / (EXHAUST_R * self->exhaust_temperature);
    double before = self->burned_gas_rate, after = self->exhaust_burned_fraction;
    double products = self->aspirated_flow * before + (1.0 + STOICHIOMETRIC_RATIO) * fuel_flow;
    self->burned_gas_rate += step * (egr * after - (air + egr) * before) / intake_mass;
    self->exhaust_burned_fraction += step * (fmin(products, out) - out * after) / exhaust_mass;

    /* Near no flow, both machines are too steep for an explicit step. */
    double air_slope =
        (air - compressor_flow(compressor_head(intake + NUDGE), self->shaft_speed)) / NUDGE;
    double spent_slope = (turbine_flow(self, exhaust + NUDGE) - spent) / NUDGE;
    self->intake_pressure +=
        (air + egr - self->aspirated_flow) / (intake_mass / (intake * step) + air_slope);
    self->exhaust_pressure += (out - egr - spent) / (exhaust_mass / (exhaust * step) + spent_slope);
    double gained = 2.0 * step * power / (TURBO_INERTIA * self->inertia_scale);
    self->shaft_speed = sqrt(fmax(square(self->shaft_speed) + gained, square(100.0)));
}

void hil_truck_init(hil_truck *self, double egr_position, double turbine_position) {
    *self = (hil_truck){.substep = 2.5e-3, .intake_temperature = INTAKE_TEMPERATURE};
    self->inertia_scale = self->egr_area_scale = self->turbine_area_scale = 1.0;
    self->volume_scale = self->filling_scale = 1.0;
    self->intake_pressure = self->exhaust_pressure = AMBIENT_PRESSURE;
    self->shaft_speed = 50000.0 * PI / 30.0;
    self->charge_temperature = INTAKE_TEMPERATURE;
    self->egr_command = self->valve_fast = self->valve_slow = clip(egr_position, 0.0, 1.0);
    self->turbine_command = self->turbine_position = clip(turbine_position, 0.0, 1.0);
}

void hil_truck_advance(hil_truck *self, double duration) {
    double speed = clip(self->engine_speed, 500.0, 2000.0), fuel = clip(self->fuel, 0.0, 250e-6);
    double fuel_flow = fuel * CYLINDERS * speed / 120.0;
    long steps = (long)ceil(clip(duration, 0.0, 3600.0) / fmax(self->substep, 1e-6) - 1e-6);
    for (long done = 0; done < steps; done++)
        take_step(self, speed, fuel_flow, duration / (double)steps);

    double fresh = fmax(self->aspirated_flow * (1.0 - self->burned_gas_rate), 1e-9);
    self->equivalence_ratio = STOICHIOMETRIC_RATIO * fuel_flow / fresh;
    double indicated = 0.68935630 * (1.0 - pow(COMPRESSION_RATIO, -0.35));
    double burned = fuel / fmax(self->equivalence_ratio, 1.0);
    self->imep = indicated * burned * HEATING_VALUE * CYLINDERS / DISPLACEMENT;
    double friction = parabola(speed / 1000.0, 97272.276, -67688.303, 59818.913);
    double pumping = self->exhaust_pressure - self->intake_pressure;
    self->torque = (self->imep - pumping - friction) * DISPLACEMENT / (4.0 * PI);
}
