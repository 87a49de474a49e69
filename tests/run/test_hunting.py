"""A PI loop on a lag with dead time, whose limit of stability is known."""

import pytest

from hil import run_scenario
from rt.core.shipped import DBC_FOLDER

PLANT = """\
import random
from collections import deque
from hil import Plant, PlantInput
from rt import Output, Param

class Late(Plant):
    '''1 bar per stroke, a lag of 0.2 s and 0.1 s of dead time: stable up to a gain of about 3.6.'''
    vanes = PlantInput("1", default=0.5)
    reading = Output("bar")
    noise = Param(0.002, "bar")

    def start(self):
        self.queue, self.gauss = deque([0.5] * 10), random.Random(self.seed).gauss
        self.pressure = self.reading = 1.5

    def step(self, dt):
        self.queue.append(self.vanes)
        self.pressure += (2.0 - self.queue.popleft() - self.pressure) * dt / 0.2
        self.reading = self.gauss(self.pressure, self.noise)
"""
APP = f"""\
step = "10 ms"
[bus.bench]
dbc = ["{(DBC_FOLDER / "bench.dbc").as_posix()}"]
[inputs]
setpoint = {{ from = "EngineState.ImepDemand" }}
measurement = "AirSensors.IntakePressure"
[blocks.boost]
type = "control.pi"
kp = -1
ki = -3
low = 0
high = 100
[outputs]
"AirCommand.TurbineVanes" = {{ from = "command", safe = 50 }}
"""
SCENARIO = """\
app = "app.toml"
duration = "10 s"
[plant]
type = "plant.py:Late"
[stimulus]
wanted = "1.4 bar"
[sensors]
"EngineState.ImepDemand" = "wanted"
"AirSensors.IntakePressure" = "reading"
[actuators]
vanes = { from = "AirCommand.TurbineVanes" }
"""
SQUARE = 'stimulus.wanted={ unit = "bar", steps = [[0, 1.3], [0.5, 1.7]], repeat = "1 s" }'
_RISING = [[k / 2, 1.1 + 0.04 * k + 0.035 * (-1) ** k] for k in range(21)]
RIPPLE = f'stimulus.wanted={{ unit = "bar", ramps = {_RISING} }}'


@pytest.fixture
def warnings(tmp_path):
    for name, text in {"plant.py": PLANT, "app.toml": APP, "scenario.toml": SCENARIO}.items():
        (tmp_path / name).write_text(text)

    def run(*settings):
        result = run_scenario(tmp_path / "scenario.toml", settings, signals=())
        return [text for text in result.summary["warnings"] if "hunts" in text]

    return run


def test_a_loop_beyond_its_limit_of_stability_is_named_with_its_frequency(warnings):
    [text] = warnings("blocks.boost.kp=-4.5")
    hertz = float(text.split(" at ")[1].split()[0])
    assert "'boost'" in text and hertz == pytest.approx(2.7, rel=0.15)


@pytest.mark.parametrize(
    "settings",
    [
        [],
        [SQUARE],
        [RIPPLE, "blocks.boost.kp=-2"],
        ["plant.noise=0.04"],
        ["blocks.boost.kp=-4.5", 'commands=[{ at = "1 s", trip = "by hand" }]'],
    ],
    ids=[
        "quiet",
        "following a set point",
        "following a ripple on a ramp",
        "noisy",
        "not in control",
    ],
)
def test_what_is_no_hunting_is_not_named(warnings, settings):
    assert not warnings(*settings)
