/* A mean-value model of a 12.7 L six-cylinder truck diesel with EGR and a variable turbine.
 *
 * The equations and constants are those of J. Wahlstrom and L. Eriksson, "Modelling diesel engines
 * with a variable-geometry turbocharger and exhaust gas recirculation by optimization of model
 * parameters for capturing non-linear system dynamics", Proc. IMechE D 225(7), 2011, who identified
 * them on a real engine for 500 to 2000 rpm and up to 250 mg per stroke. They are not to be tuned.
 *
 * States: pressure and burned gas of both manifolds, the turbocharger's speed, the residual gas,
 * and the actuators. The intake is isothermal, and nothing flows backwards through the valve.
 * Units are SI, but for the engine speed in rpm. The caller owns the struct, may write the settings
 * and inputs between two calls, and applies the actuators' dead times. */
#ifndef HIL_TRUCK_H
#define HIL_TRUCK_H

typedef struct {
    /* Settings: factors on the published engine, and the longest step of the integration */
    double inertia_scale, egr_area_scale, turbine_area_scale, volume_scale, filling_scale;
    double substep;

    /* Inputs. The commands span each actuator's useful travel. */
    double engine_speed, fuel;
    double egr_command;     /* 0 shut, 1 where the valve's area peaks */
    double turbine_command; /* 0 vanes closed, 1 open */

    /* States */
    double intake_pressure, exhaust_pressure, burned_gas_rate, exhaust_burned_fraction;
    double shaft_speed; /* of the turbocharger, in rad/s */
    double residual_share, charge_temperature;
    double valve_fast, valve_slow, turbine_position;

    /* Results of the last call */
    double egr_position, intake_temperature, exhaust_temperature;
    double air_flow, egr_flow, aspirated_flow, volumetric_efficiency;
    double equivalence_ratio, imep, torque;
} hil_truck;

/* The published engine, with ambient air in both manifolds and the actuators where given. */
void hil_truck_init(hil_truck *self, double egr_position, double turbine_position);

/* Advances by `duration` seconds with the inputs held. Inputs outside the model's range are
 * clipped, and NaN counts as the lowest value. Allocates nothing. */
void hil_truck_advance(hil_truck *self, double duration);

#endif
