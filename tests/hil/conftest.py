"""A small bench whose answers are known in closed form: a first-order heater under a PI loop."""

import pytest

DBC = """
BO_ 16 Reading: 8 ECU
 SG_ Count : 8|4@1+ (1,0) [0|0] "" C
 SG_ Heat : 16|16@1- (0.01,0) [0|0] "degC" C
 SG_ Wanted : 32|16@1- (0.01,0) [0|0] "degC" C
BO_ 32 Drive: 8 C
 SG_ Power : 16|16@1+ (0.01,0) [0|100] "%" ECU
BA_DEF_ BO_ "GenMsgCycleTime" INT 0 1000;
BA_DEF_DEF_ "GenMsgCycleTime" 10;
"""
APP = """
step = "5 ms"
[bus.rig]
dbc = "rig.dbc"
[messages.Reading]
protection = "e2e1"
data_id = 16
[inputs]
measurement = { from = "Reading.Heat", timeout = "35 ms", high = 150 }
setpoint = "Reading.Wanted"
[blocks.loop]
type = "control.pi"
rate = "10 ms"
kp = 2
ki = 10
low = 0
high = 100
[outputs]
"Drive.Power" = { from = "command", safe = 0 }
"""
PLANT = """
import math, random
from hil import Plant, PlantInput
from rt import Output, Param

class Heater(Plant):
    power = PlantInput("1", default=0.0)
    heat = Output("K")
    chance = Output("1")
    lag = Param(0.2, "s", low=0.01)
    breaks_at = Param(1e9, "s")

    def start(self):
        self.heat, self.chance = 273.15, random.Random(self.seed).random()

    def step(self, dt):
        if self.time > self.breaks_at * 1e9:
            raise ArithmeticError("melted")
        self.heat += (273.15 + 100 * self.power - self.heat) * -math.expm1(-dt / self.lag)
"""
BASE = """
app = "app.toml"
duration = "2 s"
[plant]
type = "heater.py:Heater"
[stimulus]
wanted = "40 degC"
[sensors]
"Reading.Heat" = "heat"
"Reading.Wanted" = "wanted"
[actuators]
power = "Drive.Power"
"""


@pytest.fixture
def scenario(tmp_path):
    """Writes a scenario that extends the heater's, and returns its path."""
    for name, text in {
        "rig.dbc": DBC,
        "app.toml": APP,
        "heater.py": PLANT,
        "base.toml": BASE,
    }.items():
        (tmp_path / name).write_text(text)

    def write(text="", name="test.toml", app=""):
        if app:
            (tmp_path / "app.toml").write_text(APP + app)
        (tmp_path / name).write_text(f'extends = "base.toml"\n{text}', encoding="utf-8")
        return tmp_path / name

    return write
