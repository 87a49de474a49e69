"""The simulated diesel shows the behaviour that section 3.2 of the thesis measured."""

import math
import tomllib

import numpy as np
import pytest

from hil.plants.diesel import Diesel
from hil.plants.vehicle import Vehicle
from rt.app.engine import read_engine
from rt.core.shipped import EXAMPLES_FOLDER


def settled(egr, vanes, fuel=15e-6, speed=1500.0, **settings):
    engine = Diesel(**settings)
    engine.engine_speed, engine.fuel = speed, fuel
    engine.egr_command, engine.turbine_command = egr, vanes
    engine.start()
    engine.step(7.0)
    return engine


def response(engine, name):
    """How a value moves over 5 s, beside where it would have drifted anyway."""
    before, moved = getattr(engine, name), []
    for _ in range(500):
        engine.step(0.01)
        moved.append(getattr(engine, name) / before - 1)
    return np.array(moved)


def test_closing_the_vanes_first_lowers_the_air_flow_and_then_raises_it():
    engine = settled(egr=0.1, vanes=0.5)
    engine.turbine_command = 0.2
    air = response(engine, "air_flow")
    assert air[:50].min() < -0.05 and air[-1] > 0.03


def test_opening_the_valve_first_raises_the_pressure_and_then_lowers_it():
    engine = settled(egr=0.05, vanes=0.1)
    engine.egr_command = 0.3
    pressure = response(engine, "intake_pressure")
    assert pressure[:30].max() > 0.004 and pressure[-1] < -0.1


def test_the_vanes_effect_on_the_air_flow_changes_sign_with_the_valve_wide_open():
    air = {v: settled(1.0, v, fuel=2e-5, speed=2500).air_flow for v in (0.2, 0.35, 0.5, 0.7)}
    assert air[0.35] > 1.2 * air[0.2] and air[0.7] < 0.8 * air[0.5]


def test_with_the_valve_shut_the_vanes_act_as_a_wastegate():
    air = [settled(0.0, vanes).air_flow for vanes in (0.1, 0.4, 1.0)]
    assert air == sorted(air, reverse=True)


def test_opening_the_valve_lowers_both_steady_pressure_and_air_flow():
    engines = [settled(egr, 0.15) for egr in (0.0, 0.15, 0.4)]
    for name in ("intake_pressure", "air_flow"):
        values = [getattr(engine, name) for engine in engines]
        assert values == sorted(values, reverse=True)


def test_mass_burned_gas_and_energy_are_conserved():
    e = settled(0.3, 0.15)
    e.step(20.0)
    fuel_flow = 15e-6 * 50
    assert e.air_flow + e.egr_flow == pytest.approx(e.aspirated_flow, rel=1e-3)
    assert e.model.turbine_flow == pytest.approx(e.air_flow + fuel_flow, rel=1e-3)
    products = e.exhaust_burned_fraction * e.model.turbine_flow
    assert products == pytest.approx(15.5 * fuel_flow, rel=2e-3)
    mixed = (e.air_flow * e.air_temperature + e.egr_flow * e.egr_temperature) / e.aspirated_flow
    assert e.intake_temperature == pytest.approx(mixed, abs=0.2)


def test_the_valve_is_limited_in_rate_and_its_sensor_is_noisy_but_repeatable():
    first, second = settled(0.0, 0.5), settled(0.0, 0.5)
    for engine in (first, second):
        engine.egr_command = 1.0
        engine.step(0.1)
    assert first.egr_position == pytest.approx(0.5, abs=0.01)
    assert first.egr_position_sensor == second.egr_position_sensor != first.egr_position


@pytest.mark.parametrize("speed", [0.0, 200.0, 5000.0, math.nan])
def test_no_input_breaks_the_model(speed):
    rng = np.random.default_rng(1)
    engine = settled(0.0, 1.0, speed=speed)
    for _ in range(40):
        engine.egr_command, engine.turbine_command = rng.choice([-1.0, 0.0, 2.0, math.nan], 2)
        engine.fuel = rng.choice([0.0, 6e-5, math.nan])
        engine.step(0.2)
        assert 2e4 < engine.intake_pressure < 1e6 and 0.0 <= engine.burned_gas_rate <= 1.0


def test_the_apps_efficiency_map_is_up_to_three_percent_off():
    table = tomllib.loads((EXAMPLES_FOLDER / "airpath.toml").read_text())["engine"]
    believed = read_engine(table)["volumetric_efficiency"]
    points = [(0.5, 0.2, 6e-6, 850), (0.6, 0.2, 6e-6, 1500), (0.05, 0.2, 4e-5, 1500)]
    errors = [
        believed(e.engine_speed, e.intake_pressure) / e.volumetric_efficiency - 1
        for e in (settled(*point) for point in [*points, (0.2, 0.45, 3e-5, 3000)])
    ]
    assert 0.025 < max(errors) <= 0.03 and -0.03 <= min(errors) < -0.01


def test_the_driver_follows_a_trace_through_the_gears():
    car = Vehicle()
    car.turbine_command = 0.3
    car.start()
    errors, gears = [], set()
    for time in np.arange(0, 40, 0.02):
        car.target_speed = float(np.interp(time, [1, 20, 25, 38], [0, 14, 14, 0]))
        car.fuel = car.imep_demand * 2.9e-11
        car.step(0.02)
        errors.append(car.vehicle_speed - car.target_speed)
        gears.add(car.gear)
    assert np.abs(errors).max() < 2.5 / 3.6 and gears >= {0, 1, 2, 3}
    assert (car.vehicle_speed, round(car.engine_speed)) == (0, 850)
