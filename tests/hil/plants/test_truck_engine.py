"""The truck diesel against another transcription of the paper, and against closed forms."""

import runpy

import numpy as np
import pytest

from hil.plants.truck_engine import TruckEngine

COMPARED = (
    *("intake_pressure", "exhaust_pressure", "air_flow", "egr_flow", "burned_gas_rate"),
    *("exhaust_temperature", "turbo_speed", "torque", "egr_position", "turbine_position"),
)
OTHER = {"inertia_scale": 1.5, "egr_area_scale": 0.7, "turbine_area_scale": 1.2}
OTHER |= {"volume_scale": 2.0, "delay_scale": 3.0, "filling_scale": 0.95}


def driven(engine, names, seconds, hold=1.5):
    chance, rows = np.random.default_rng(0), []
    engine.start()
    for _ in range(round(seconds / hold)):
        inputs = chance.uniform((500, 0, 0, 0), (2000, 200e-6, 0.7, 1)).tolist()
        engine.engine_speed, engine.fuel, engine.egr_command, engine.turbine_command = inputs
        for _ in range(round(hold / 0.01)):
            engine.step(0.01)
            rows.append([getattr(engine, name) for name in names])
    return np.array(rows)


@pytest.mark.parametrize("scales", [{}, OTHER], ids=["published", "scaled"])
def test_it_agrees_with_another_transcription_within_a_percent(shared_data, scales):
    peer = runpy.run_path(shared_data.parent / "engines/truck/truck_engine.py")["TruckEngine"]
    ours, theirs = (driven(kind(**scales), COMPARED, 15) for kind in (TruckEngine, peer))
    assert np.all(np.abs(ours - theirs).max(axis=0) < 0.01 * np.abs(theirs).max(axis=0))


@pytest.mark.parametrize(("scale", "valve", "vanes"), [(1, 65, 40), (0.5, 32.5, 20), (0, 0, 0)])
def test_the_actuators_wait_for_their_dead_times(scale, valve, vanes):
    engine = TruckEngine(delay_scale=scale)
    engine.start()
    engine.egr_command, engine.turbine_command, waited = 0.5, 0.5, np.zeros(2)
    for _ in range(200):
        engine.step(0.0005)
        waited += 0.5 * np.array([engine.egr_position == 0, engine.turbine_position == 1])
    assert waited == pytest.approx([valve, vanes], abs=0.6)


def test_in_steady_state_the_exhaust_holds_what_the_fuel_burned():
    engine = TruckEngine()
    engine.fuel, engine.egr_command, engine.turbine_command = 120e-6, 0.3, 0.15
    engine.start()
    engine.step(30.0)
    fuel_flow = 120e-6 * 6 * 1200 / 120
    burned = 15.57 * fuel_flow / (engine.air_flow + fuel_flow)
    assert engine.exhaust_burned_fraction == pytest.approx(burned, rel=1e-3)
    assert engine.burned_gas_rate == pytest.approx(burned * engine.egr_share, rel=1e-3)


def test_no_input_makes_it_leave_the_numbers():
    engine = TruckEngine()
    engine.start()
    for value in (np.nan, -1e9, 1e9, 0.0):
        engine.engine_speed = engine.fuel = engine.egr_command = engine.turbine_command = value
        engine.step(2.0)
        assert np.isfinite([getattr(engine, name) for name in COMPARED]).all()
