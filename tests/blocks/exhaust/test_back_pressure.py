import math

import numpy as np
import pytest

from benchmarks.accuracy.back_pressure import loop, mean_trial, trial
from hil.plants.exhaust_stack import ExhaustStack
from rt.blocks.control.dead_band import DeadBand
from rt.blocks.control.filters import Kalman, MovingAverage
from rt.blocks.control.limit import Limit
from rt.blocks.exhaust.back_pressure import BackPressureObserver
from rt.core.errors import Trip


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
