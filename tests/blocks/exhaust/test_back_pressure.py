import math
import tomllib

import numpy as np
import pytest

from benchmarks.accuracy.back_pressure import loop, mean_trial, trial
from benchmarks.accuracy.back_pressure_family import WRONG, closed_loop
from hil import run_scenario
from hil.plants.exhaust_stack import ExhaustStack
from rt.app.load import load_app
from rt.blocks.control.dead_band import DeadBand
from rt.blocks.control.filters import Kalman, MovingAverage
from rt.blocks.control.limit import Limit
from rt.blocks.exhaust.back_pressure import BackPressureControl, BackPressureObserver
from rt.core.errors import Trip
from rt.core.misfit import MISFIT
from rt.core.shipped import EXAMPLES_FOLDER


def through(block, values, reads="measurement", writes="filtered"):
    block.start()
    found = []
    for value in values:
        setattr(block, reads, float(value))
        block.step(0.1)
        found.append(getattr(block, writes))
    return np.array(found)


def test_the_moving_average_looks_only_back():
    values = np.random.default_rng(0).normal(size=100)
    expected = np.convolve(values, np.ones(30) / 30, "valid")
    assert through(MovingAverage(), values)[29:] == pytest.approx(expected)


def test_the_papers_noises_give_the_textbook_gain():
    block = Kalman(measurement_noise=math.sqrt(1e-4), process_noise=math.sqrt(4e-6 / 0.1))
    assert through(block, [0] * 100 + [1])[-1] == pytest.approx(0.181, abs=5e-4)


def test_the_kalman_filter_measures_its_noise_and_is_honest():
    rng = np.random.default_rng(1)
    truth = 5e4 + np.cumsum(rng.normal(0, 0.2 * 70, 3000))
    readings = truth + rng.normal(0, 70, 3000)
    error = through(Kalman(), readings) - truth
    scores = (error / through(Kalman(), readings, writes="filtered_std"))[100:]
    assert scores.std() == pytest.approx(1, abs=0.15)


def test_the_adaptive_gain_follows_a_step_sooner_at_the_same_noise():
    readings = np.random.default_rng(2).normal(size=400) + 5 * (np.arange(400) >= 300)
    fixed, adaptive = (
        through(Kalman(process_noise=0.1, adaptive=flag), readings) for flag in (False, True)
    )
    assert adaptive[:300] == pytest.approx(fixed[:300])
    assert adaptive[310] > 4 and fixed[310] < 2


def test_play_is_taken_up_on_a_turn_but_not_on_noise():
    commands = [0.5, 0.4, 0.401, 0.4, 0.45]
    led = through(DeadBand(play=0.02), commands, "command", "compensated_command")
    assert led == pytest.approx([0.5, 0.39, 0.39, 0.39, 0.46])


def test_a_limit_trips_on_a_lasting_excess_and_not_on_a_spike():
    assert through(Limit(high=10.0), [0, 20, 0, 20, 0], writes="exceeded").sum() == 2
    with pytest.raises(Trip, match="too high: 20 against a limit of 10"):
        through(Limit(high=10.0, reason="too high"), [0, 20, 20, 0, 20, 20], writes="exceeded")


def test_the_observers_loop_settles_in_half_the_time_with_no_more_travel_and_no_hunting():
    ours, theirs = (
        mean_trial(name, range(6), seconds=60) for name in ("observer", "moving average")
    )
    assert ours.settling < theirs.settling / 2
    assert ours.travel <= theirs.travel and ours.turns < 0.5


@pytest.mark.parametrize("valve", [{"dead_band": 0.0}, {"dead_band": 0.04}, {"stroke_time": 14.0}])
def test_the_loop_settles_on_a_valve_unlike_its_settings(valve):
    assert trial(loop("observer"), 0, 80, **valve).settling < 60


def test_the_observers_deviation_is_honest_while_the_valve_moves():
    scores = []
    for seed in range(8):
        plant, observer = ExhaustStack(seed=seed), BackPressureObserver(play=0.016)
        plant.start()
        observer.start()
        for step in range(300):
            plant.left_command = observer.valve_command = (1.0, 0.55, 0.62)[min(step // 60, 2)]
            plant.step(0.1)
            observer.back_pressure = plant.left_sensor
            observer.step(0.1)
            error = observer.filtered_pressure - plant.left_pressure
            scores.append(error / observer.filtered_pressure_std)
    assert 0.6 < np.sqrt(np.nanmean(np.square(scores))) < 1.4


@pytest.mark.parametrize("wrong", ["a stroke 50% slower", "both 50% longer"])
def test_the_overshoot_is_under_a_tenth_with_the_timing_half_wrong(wrong):
    assert max(closed_loop(seed, *WRONG[wrong])[0].overshoot for seed in range(3)) < 0.1


def test_a_stuck_valve_is_a_misfit():
    controller = loop("observer")
    trial(controller, 0, 30, stroke_time=1e6)
    assert controller.observer.watch.misfit and "stuck" in controller.observer.watch.warning()


@pytest.mark.parametrize(("pressure", "moves"), [(3000.0, 0), (9000.0, 1)])
def test_during_a_misfit_the_loop_may_open_the_valve_but_not_shut_it(pressure, moves):
    control = BackPressureControl()
    control.start()
    control.pressure_setpoint, control.coming_pressure_std, control.valve_gain = 6000.0, 30.0, 8.0
    before = through(control, [3000] * 30, "coming_pressure", "valve_demand")[-1]
    control.pressure_status, control.coming_pressure = MISFIT, pressure
    control.step(0.1)
    assert np.sign(control.valve_demand - before) == moves


def test_each_loop_reads_the_status_of_its_own_observer():
    tasks = {task.name: task for task in load_app(EXAMPLES_FOLDER / "back_pressure.toml").tasks}
    found = [
        {x.signals for x in (*loop.reads, *observer.writes) if x.port == "pressure_status"}
        for loop, observer in (
            (tasks[f"{x}_loop"], tasks[f"{x}_observer"]) for x in ("left", "right")
        )
    ]
    assert len(found[0]) == len(found[1]) == 1 and found[0] != found[1]


def test_a_slow_valve_trips_nothing_and_its_stroke_time_is_fitted(crankloop, tmp_path):
    changes = ["plant.stroke_time=16.5", "duration=25 s", "checks=[]"]
    assert not run_scenario("back_pressure_step", changes, out="run").summary["trips"]
    outcome = crankloop("fit", EXAMPLES_FOLDER / "back_pressure.toml", "run", "--out", "new.toml")
    assert outcome.status == 0
    fitted = tomllib.loads((tmp_path / "new.toml").read_text())["blocks"]["left_observer"]
    assert float(str(fitted["stroke_time"]).removesuffix(" s")) == pytest.approx(16.5, rel=0.15)
