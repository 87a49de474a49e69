import math

import numpy as np
import pytest
from pytest import approx
from scipy import signal

from tests.blocks.control.loop_rig import Loop, block, uneven_times

TIMES = np.arange(200) / 100
TABLE = "table = { time = [0, 0.5, 0.8], values = [1, 3, 2] }"


@pytest.fixture
def source(tmp_path):
    return lambda kind, settings="", **units: Loop(
        tmp_path, block(f"source.{kind}", settings), **units
    )


def chirp(method):
    return lambda t: signal.chirp(t, 0.5, 9, 8, method, phi=-90)


CHIRP = "first_frequency = 0.5; last_frequency = 8; duration = 9"
SHAPES = [
    ("step", "before = 2; after = 5; delay = 0.3", lambda t: np.where(t >= 0.3, 5, 2)),
    (
        "ramp",
        "after = 4; delay = 0.205; duration = 1",
        lambda t: np.interp(t, [0.205, 1.205], [0, 4]),
    ),
    ("sine", "offset = 3; amplitude = 2; frequency = 1.5", lambda t: 3 + 2 * np.sin(3 * np.pi * t)),
    ("sine", "duration = 0.7", lambda t: np.sin(math.tau * t) * (t < 0.7)),
    ("square", "frequency = 2; duty = 0.3", lambda t: signal.square(4 * np.pi * t + 1e-9, 0.3)),
    ("chirp", CHIRP, chirp("logarithmic")),
    ("chirp", f'{CHIRP}; sweep = "linear"', chirp("linear")),
    ("table", TABLE, lambda t: np.interp(t, [0, 0.5, 0.8], [1, 3, 2])),
    (
        "table",
        f"{TABLE}; repeat = true; interpolate = false",
        lambda t: np.where((t + 1e-9) % 0.8 < 0.5, 1, 3),
    ),
    (
        "prbs",
        "bits = 4; bit_time = 0.03",
        lambda t: 2.0 * signal.max_len_seq(4)[0][(t / 0.03 + 1e-6).astype(int) % 15] - 1,
    ),
]


@pytest.mark.parametrize(("kind", "settings", "shape"), SHAPES)
def test_a_source_agrees_with_scipy_at_even_and_uneven_steps(source, kind, settings, shape):
    assert source(kind, settings).run("output", 200) == approx(shape(TIMES), abs=1e-9)
    times = uneven_times(150)
    output = source(kind, f'rate = "sample"; {settings}', run="").run("output", times=times, run=1)
    assert output == approx(shape(times), abs=1e-9)


def test_it_is_started_and_stopped_by_a_parameter_a_signal_and_rearming(source):
    ramp = source("ramp", "before = 10; after = 20; running = false", run="")
    assert list(ramp.run("output", 3, run=1)) == [10] * 3
    ramp.set(running=True)
    assert ramp.run("output", 3) == approx([10, 10.1, 10.2])
    output = ramp.run("output", run=[0, 1, 1, math.nan, math.nan, 1])
    assert output == approx([10, 10, 10.1, math.nan, math.nan, 10.2], nan_ok=True)
    ramp.rearm()
    assert ramp.run("output active", 2) == approx(np.array([[10, 1], [10.1, 1]]))


def test_a_new_frequency_keeps_the_phase(source):
    sine = source("sine")
    sine.run("output", 111)
    sine.set(frequency=3)
    assert sine.run("output", 50) == approx(np.sin(math.tau * (1.1 + 3 * TIMES[1:51])))


def test_an_amplitude_is_a_difference(source):
    square = source("square", 'offset = "80 degC"; amplitude = "5 K"')
    assert (square.run("output", 1), square.unit("output")) == ([85], "degC")
    assert source("square", 'offset = "300 K"; amplitude = "5 degC"').run("output", 1) == [305]
