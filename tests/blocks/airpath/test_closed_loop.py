"""The example apps against the simulated diesel, over CAN frames, and over the real truck."""

import numpy as np
import pytest

from hil import run_scenario
from rt.core.shipped import EXAMPLES_FOLDER as EXAMPLES
from rt.fit.recordings import read_run
from rt.offline.replay import replay_captures


def held(*settings, duration=6):
    settings = [*settings, f"duration={duration} s", "plant.step=10 ms"]
    return run_scenario(EXAMPLES / "diesel_bench.toml", settings)


def mean(result, name, start, end=np.inf):
    time, values, _ = result.signals[name]
    return values[(time >= start) & (time < end)].mean()


@pytest.mark.parametrize("name", ["torque_steps", "ece"])
def test_the_scenario_passes_with_at_most_half_the_error_of_decentralised_pi(name):
    # The whole cycle is in the accuracy benchmark; its worst overshoot comes within 140 s.
    short = ["duration=140 s"] if name == "ece" else []
    ours = run_scenario(EXAMPLES / f"{name}.toml", short, signals=())
    plain = run_scenario(EXAMPLES / f"{name}_baseline.toml", short, signals=())
    assert ours.passed and plain.passed, (ours, plain)
    assert ours.metrics["burned_gas_error"] <= plain.metrics["burned_gas_error"] / 2


def test_the_adiabatic_observer_removes_most_of_the_offset_of_a_wrong_map():
    offsets = []
    for kind in ("isothermal", "adiabatic"):
        observer = f"blocks.observer.type=airpath.{kind}_observer"
        result = held(observer, "engine.volumetric_efficiency=0.937", duration=20)
        offsets.append(
            mean(result, "burned_gas_rate", 17) - mean(result, "plant.burned_gas_rate", 17)
        )
    assert offsets[0] > 0.015 and abs(offsets[1]) < offsets[0] / 4


def test_the_isothermal_estimate_is_within_two_points_where_the_map_is_worst():
    result = held("blocks.observer.type=airpath.isothermal_observer", "stimulus.imep_demand=4 bar")
    truth = mean(result, "plant.burned_gas_rate", 5)
    assert mean(result, "burned_gas_rate", 5) == pytest.approx(truth, abs=0.02) and truth > 0.4


def test_fuel_cut_off_and_a_stop_shut_the_valve_and_control_returns_after_them():
    result = held(
        'stimulus.imep_demand={ unit = "bar", steps = [[0, 5], [2, 0], [4, 5]] }',
        "stimulus.engine_speed={ ramps = [[6, 1500], [7, 0], [9, 0], [10, 1500]] }",
        duration=14,
    )
    assert result.passed
    for start in (3.5, 8.5):
        assert mean(result, "plant.egr_position", start, start + 0.5) < 0.002
        assert mean(result, "fuel", start, start + 0.5) == 0
    assert mean(result, "plant.turbine_position", 8.5, 9) > 0.99
    assert mean(result, "plant.burned_gas_rate", 13.5) == pytest.approx(0.35, abs=0.02)


def test_the_observer_is_within_20_kg_per_hour_of_a_real_trucks_ecu(shared_data, tmp_path):
    capture = shared_data / "can" / "truck-drive.log"
    folder, _ = replay_captures(
        EXAMPLES / "truck.toml", [capture], out=tmp_path / "r", report=False
    )
    run, times = read_run(folder), np.arange(5, 99.9, 0.01)
    ours, ecu = (run.signal(x, "kg/h").held(times) for x in ("egr_flow", "egr_flow_reference"))
    assert np.sqrt(np.mean((ours - ecu) ** 2)) < 20


@pytest.mark.parametrize("app", ["airpath.toml", "airpath_baseline.toml"])
def test_re_arming_takes_over_from_where_the_actuators_stand(app):
    commands = 'commands=[{ at = "3 s", trip = "by hand" }, { at = "8 s", arm = true }]'
    result = held(f"app={app}", "stimulus.imep_demand=5 bar", commands, duration=16)
    for name, safe in (("AirCommand.EgrValve", 0), ("AirCommand.TurbineVanes", 100)):
        time, values, _ = result.signals[name]
        assert values[time > 8][0] == pytest.approx(safe, abs=10)
    assert mean(result, "plant.burned_gas_rate", 15) == pytest.approx(0.35, abs=0.03)
