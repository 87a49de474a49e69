/* A mean-value model of a 2.2 L four-cylinder diesel with cooled high-pressure EGR and a variable
 * turbine. The bore, stroke and layout are those of Chauvin's thesis; the maps are ours.
 *
 * States: mass, energy and burned gas of both manifolds, the turbocharger's speed, the exhaust
 * wall's and the EGR cooler's temperature, the gas in the EGR pipe, and both actuators.
 * Units are SI, but for the engine speed in rpm. The caller owns the struct, and may write the
 * settings and the inputs between two calls. */
#ifndef HIL_DIESEL_H
#define HIL_DIESEL_H

#define HIL_EGR_PIPE_CELLS 8

typedef struct {
    double mass, temperature, burned_fraction;
} hil_manifold;

typedef struct {
    /* Settings */
    double ambient_pressure, ambient_temperature, coolant_temperature;
    double intake_volume;
    double efficiency_scale; /* multiplies the volumetric efficiency */
    double egr_area_scale;   /* multiplies the EGR valve's area: below 1 for a fouled valve */

    /* Inputs */
    double engine_speed;
    double fuel;            /* per stroke, the mean over the cylinders */
    double egr_command;     /* 0 shut, 1 open */
    double turbine_command; /* 0 vanes closed, 1 open */

    /* States */
    hil_manifold intake, exhaust;
    double turbo_speed;   /* rad/s */
    double back_pressure; /* behind the turbine, from the particle filter and the silencer */
    double egr_position, turbine_position;
    double exhaust_wall_temperature, egr_temperature, air_temperature;
    double egr_pipe[HIL_EGR_PIPE_CELLS]; /* burned fraction, from the exhaust to the intake */

    /* Results of the last call */
    double intake_pressure, exhaust_pressure;
    double air_flow, egr_flow, aspirated_flow, turbine_flow;
    double volumetric_efficiency;
    double trapped_mass;      /* per stroke */
    double equivalence_ratio; /* fuel over what the trapped fresh air can burn */
    double imep;              /* gross */
    double torque;            /* at the flywheel, after pumping and friction */
} hil_diesel;

/* Default settings, and a warm engine at rest with both manifolds full of ambient air. */
void hil_diesel_init(hil_diesel *self);

/* Advances by `duration` seconds with the inputs held, in equal steps of at most 0.2 ms.
 * Inputs outside their range are clipped, and NaN counts as zero. Allocates nothing. */
void hil_diesel_advance(hil_diesel *self, double duration);

/* The true volumetric efficiency before `efficiency_scale`. */
double hil_diesel_efficiency(double engine_speed, double intake_pressure, double exhaust_pressure);

/* The mean effective pressure that friction takes. */
double hil_diesel_friction(double engine_speed);

#endif
