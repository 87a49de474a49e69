/* An even-firing four-stroke engine at crank resolution, on a dynamometer.
 *
 * Each cylinder is one zone with an ignition delay, premixed and diffusion burns, and wall loss.
 * The cranks and pistons are one inertia, joined by a damped torsion spring to the flywheel, which
 * carries the toothed wheel and the dynamometer. The manifolds are inputs.
 *
 * Units are SI and angles are in radians from cylinder 1's firing TDC. The caller owns the struct:
 * zero it, write the settings and inputs, call hil_crank_start, then change inputs at will. */
#ifndef HIL_CRANK_H
#define HIL_CRANK_H

#include <stdint.h>

#define HIL_MOST_CYLINDERS 12
#define HIL_MOST_TEETH 720
#define HIL_MOST_EDGES 4096
#define HIL_CURVE_POINTS 120
#define HIL_SLIDER_POINTS 1440

#define HIL_EDGE_TOOTH 1
#define HIL_EDGE_CAM 2
#define HIL_EDGE_BACKWARDS 3

/* What a cylinder holds when its exhaust valve opens. */
typedef struct {
    double mass, pressure, temperature;
    double burned_fraction;
    double equivalence_ratio; /* injected fuel over what the trapped fresh air can burn */
} hil_charge;

typedef struct {
    /* Setting */
    double tdc; /* of its firing, from 0 to 4 pi */

    /* Inputs, read when the intake valve closes */
    double fuel;
    double injection_angle; /* from its own TDC; negative is before */
    double misfire_chance;

    /* States */
    double angle; /* from its own firing TDC, from -2 pi to 2 pi */
    int closed, ignited, doomed;
    double pressure, volume, mass, burned_fraction;
    double injected, injection_at, heat, released;
    double delay_done, delay_scale, ignition_at, premixed_share;
    double work, half_burned_at;

    /* Results of its last firing, renewed when the exhaust valve opens */
    hil_charge exhaust;
    double ignition_delay; /* s; NaN after a misfire, as is the phasing */
    double phasing;        /* where half of the heat was released */
    int misfired;
    double imep; /* gross; this and `firings` are renewed at the bottom of the stroke */
    int64_t firings;
} hil_cylinder;

typedef struct {
    double time; /* s */
    int kind;
} hil_edge;

typedef struct {
    /* Settings */
    int cylinders, teeth;
    double bore, stroke, rod_length, compression_ratio, reciprocating_mass;
    double crank_inertia, flywheel_inertia;
    double shaft_frequency; /* Hz, of the two inertias on their spring */
    double shaft_damping;   /* share of critical */
    double scatter;         /* relative deviation of each injection; the delay has thrice that */
    double tooth_angle[HIL_MOST_TEETH]; /* rising, within one turn of the first */
    double cam_angle;                   /* from 0 to 4 pi */
    double edge_jitter;
    uint64_t chance; /* the seed, then the generator's state */

    /* Inputs */
    double speed_setpoint;  /* rad/s */
    double expected_torque; /* the dynamometer's feedforward */
    double friction_torque;
    double intake_pressure, exhaust_pressure, intake_burned_fraction;
    double trapped_mass;

    /* States */
    hil_cylinder cylinder[HIL_MOST_CYLINDERS];
    double time;
    double crank_angle, crank_speed, wheel_angle, wheel_speed; /* the angles do not wrap */
    double reference_speed, feedforward, integral;
    double stiffness, damping;
    int64_t next_tooth, next_cam, next_point;
    double travel[HIL_SLIDER_POINTS + 2], lever[HIL_SLIDER_POINTS + 2]; /* of a piston */
    double bend[HIL_SLIDER_POINTS + 2];

    /* Results */
    double gas_torque;
    double torque_sum[HIL_CURVE_POINTS]; /* gas torque every 6 degrees; the caller may clear */
    double torque_count[HIL_CURVE_POINTS];
    int edge_count;                 /* of the last call; more than HIL_MOST_EDGES are left out */
    hil_edge edges[HIL_MOST_EDGES]; /* in order of time */
} hil_crank;

/* Sets the engine turning at its set point. */
void hil_crank_start(hil_crank *self);

/* Advances by `duration` seconds with the inputs held, in equal steps of at most 50 us and
 * 0.6 degrees. */
void hil_crank_advance(hil_crank *self, double duration);

#endif
