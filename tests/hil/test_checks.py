"""Measures against closed forms and NumPy, however the samples are cut into batches."""

import math

import numpy as np
import pytest

import hil
from hil.judge.meter import Meter, NewSamples
from hil.scenario.file_schema import MeasureTable
from rt.config.tables import validate
from rt.core.rows import SignalInfo

SIGNALS = {name: SignalInfo(name, "degC") for name in ("y", "r", "gate")}
TIME = np.arange(10_000) / 1000


def measure(keys, batch=700, **signals):
    meter = Meter(validate(MeasureTable, {"signal": "y", **keys}), SIGNALS, "range")
    stamps = np.arange(10_000) * 1_000_000
    for start in range(0, 10_000, batch):
        part = slice(start, start + batch)
        samples = {
            name: NewSamples(stamps[part], values[part], values[start - 1] if start else math.nan)
            for name, values in signals.items()
        }
        meter.take(samples, min(start + batch, 10_000) * 1_000_000)
    return meter


@pytest.mark.parametrize("batch", [333, 10_000])
@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("min", np.min),
        ("max", np.max),
        ("max_abs", lambda x: np.abs(x).max()),
        ("peak_to_peak", np.ptp),
        ("mean", np.mean),
        ("mean_abs", lambda x: np.abs(x).mean()),
        ("rms", lambda x: np.sqrt(np.mean(x**2))),
        ("std", np.std),
        ("iae", lambda x: np.abs(x).sum() / 1000),
        ("final", lambda x: x[-1]),
    ],
)
def test_statistics_equal_numpys_within_windows_and_a_condition(name, function, batch):
    y, r, gate = np.random.default_rng(1).normal(size=(3, 10_000))
    keys = {"measure": name, "minus": "r", "during": [[1, 2], [5, 9]]}
    keys |= {"when": {"signal": "gate", "above": -0.5}, "unit": "degF"}
    chosen = (((TIME >= 1) & (TIME < 2)) | ((TIME >= 5) & (TIME < 9))) & (gate > -0.5)
    expected = function(1.8 * (y - r)[chosen])
    assert measure(keys, batch, y=y, r=r, gate=gate).figure == pytest.approx(expected)


def second_order_step(time, damping=0.5):
    ringing = 10 * math.sqrt(1 - damping**2)
    time = np.maximum(time, 0)
    wave = np.cos(ringing * time) + 10 * damping / ringing * np.sin(ringing * time)
    return 1 - np.exp(-10 * damping * time) * wave


def test_overshoot_is_that_of_a_second_order_system_and_lag_does_not_count():
    share = math.exp(-math.pi * 0.5 / math.sqrt(0.75))
    r = 5 + 1.0 * (TIME >= 1) - 3.0 * (TIME >= 5)
    y = 5 + second_order_step(TIME - 1) - 3 * second_order_step(TIME - 5)
    noisy = r + np.random.default_rng(0).uniform(-1e-3, 1e-3, 10_000)
    keys = {"measure": "overshoot", "minus": "r"}
    assert measure(keys, y=y, r=noisy).figure == pytest.approx(3 * share, abs=2e-3)
    assert measure(keys | {"during": [0, 5]}, y=y, r=r).figure == pytest.approx(share, abs=1e-4)
    lagging = 5 + 3 * np.expm1(-np.maximum(TIME - 5, 0)) - np.expm1(-np.maximum(TIME - 1, 0))
    assert measure(keys, y=lagging, r=r).figure == 0
    fixed = {"measure": "overshoot", "minus": 1}
    assert measure(fixed, y=second_order_step(TIME)).figure == pytest.approx(share, abs=1e-4)


def test_settling_is_that_of_a_first_order_lag_or_never():
    y = np.exp(-np.maximum(TIME - 2, 0))
    keys = {"measure": "settling", "band": 0.05}
    assert measure(keys | {"during": [2, 9]}, y=y).figure == pytest.approx(math.log(20), abs=1e-3)
    assert measure(keys | {"during": [2, 4]}, y=y).figure == math.inf


def test_a_gap_leaves_no_figure_unless_it_is_allowed_or_before_the_first_value():
    late, holed = np.where(TIME < 1, np.nan, 2.0), np.where(abs(TIME - 3.5) <= 0.5, np.nan, 2.0)
    assert measure({"measure": "mean"}, y=late).figure == pytest.approx(2)
    assert (
        measure({"measure": "mean", "during": [0.5, 2]}, y=late).flaw == "y has no value at 0.5 s"
    )
    assert measure({"measure": "mean"}, y=holed).flaw == "y has no value at 3 s"
    assert measure({"measure": "mean", "allow_nan": True}, y=holed).figure == pytest.approx(2)


@pytest.mark.parametrize(
    ("check", "passed", "words"),
    [
        ('signal = "plant.heat", at_least = "0 °C", at_most = "41 °C"', True, "273.1 K at 0 s"),
        (
            'signal = "plant.heat", minus = "setpoint", during = [1, 2], at_most = "0.1 °C"',
            True,
            "",
        ),
        ('signal = "plant.heat", minus = "setpoint", at_least = "-39 °C"', False, "-40 K at 0 s"),
        ('signal = "supervisor.state", during = [1, 1.5], equals = "controlling"', True, "'contr"),
        ('signal = "supervisor.state", equals = "tripped"', False, "wanted 'tripped'"),
        ('signal = "setpoint", during = [1, "end"], at_most = 99', True, "40 degC"),
        ('signal = "setpoint", during = [3, "end"], at_most = 99', False, "run ended before"),
        ('signal = "setpoint", during = [1, 4], at_most = 99', False, "run ended before"),
        (
            'signal = "setpoint", when = { signal = "command", below = -1 }, equals = 40',
            False,
            "never",
        ),
        ('safe_within = "1 s", of = 0', False, "did not trip"),
    ],
)
def test_verdicts_say_what_was_found(scenario, check, passed, words):
    result = hil.run_scenario(scenario(f"checks = [{{ {check} }}]"), signals=())
    assert (result.passed, result.checks[0].passed) == (passed, passed)
    assert words in result.checks[0].detail


def test_a_controller_that_never_takes_control_fails(scenario):
    result = hil.run_scenario(scenario('faults = [{ type = "silence", bus = "rig" }]'))
    assert (result.passed, result.checks[0].detail) == (
        False,
        "some output never had a valid value",
    )


@pytest.mark.parametrize("batch", [333, 10_000])
def test_travel_sums_the_moves_within_its_windows(batch):
    y = np.random.default_rng(2).normal(size=10_000)
    meter = measure({"measure": "travel", "during": [[1, 2], [5, 9]], "unit": "degF"}, batch, y=y)
    moves = np.abs(np.diff(y[1000:2000])).sum() + np.abs(np.diff(y[5000:9000])).sum()
    assert meter.figure == pytest.approx(1.8 * moves)


def sine(hertz, amplitude):
    return amplitude * np.sin(2 * np.pi * hertz * TIME)


@pytest.mark.parametrize("batch", [333, 10_000])
@pytest.mark.parametrize(
    ("y", "amplitude", "tolerance"),
    [
        (sine(0.6, 3), 3, 0.001),
        (np.round(sine(4, 3)), 3, 0.001),
        (50 * (TIME > 2) + sine(4, 0.5) * (TIME > 6) * (TIME < 7.5), 0.5, 0.001),
        (sine(1, 3) + np.random.default_rng(3).normal(0, 0.1, 10_000), 3.2, 0.15),
        (np.floor(TIME) + 20 * (TIME > 3) * (TIME < 4), 0, 0),
        (sine(2, 5) * (TIME < 1.6), 0, 0),
        (np.interp(TIME, np.cumsum([0, *[0.2, 0.3, 1.5] * 4]), [0, 1] * 6 + [0]), 0, 0),
    ],
    ids=["sine", "coarse", "ripple", "noisy", "steps", "three cycles", "uneven"],
)
def test_oscillation_is_the_amplitude_that_is_kept_up(y, amplitude, tolerance, batch):
    figure = measure({"measure": "oscillation"}, batch, y=y).figure
    assert figure == pytest.approx(amplitude, abs=tolerance)


def test_the_oscillation_of_noise_is_about_its_standard_deviation():
    noise = np.random.default_rng(4).normal(size=10_000)
    assert 0.7 < measure({"measure": "oscillation"}, y=noise).figure < 2
