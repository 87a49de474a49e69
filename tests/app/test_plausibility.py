"""Mistakes that no single file shows: they would give a wrong number, or none, without a word."""

from pathlib import Path

import numpy as np
import pytest

from rt.app.load import load_app
from rt.app.plausibility import Plausibility
from rt.core.observer import Rows
from rt.core.rows import pack_rows
from rt.record.open_run import open_run

OBSERVER = """step = "10 ms"
[engine]
displacement = "2 L"
manifold_volume = "3 L"
volumetric_efficiency = 0.9
[inputs]
engine_speed = { value = 1500 }
intake_pressure = { column = "p", unit = "kPa" }
intake_temperature = { column = "t", unit = "degC" }
air_flow = { column = "air", unit = "kg/h" }
egr_position = { column = "egr", unit = "%" }
exhaust_burned_fraction = { value = 0.6 }
[blocks.observer]
type = "airpath.isothermal_observer"
"""

OWN = """from rt import Block, Input, Output, Param
class Mine(Block):
    p = Input("kPa")
    total = Output("kPa")
    gain = Param(1.0)
    def start(self):
        self.total = 0.0
    def step(self, dt):
        self.total += self.gain * self.p
"""
OWN_APP = 'step = "10 ms"\ninputs.p.column = "p"\n[blocks.mine]\ntype = "mine.py:Mine"\n'


@pytest.fixture
def replay(crankloop):
    def run(app, pressures=(120, 121, 122), block=""):
        rows = [f"{place / 10},{value},40,70,30\n" for place, value in enumerate(pressures)]
        Path("log.csv").write_text("".join(["time,p,t,air,egr\n", *rows]))
        Path("app.toml").write_text(app)
        Path("mine.py").write_text(block)
        return crankloop("replay", "app.toml", "log.csv", "--out", "run")

    return run


@pytest.mark.parametrize(
    ("right", "wrong", "told"),
    [
        ('"kPa"', '"Pa"', "log.csv: inputs.intake_pressure: column 'p' gives 120 to 122 Pa, but"),
        ('"degC"', '"K"', "column 't' gives 40 K, but"),
        ('"kg/h"', '"kg/s"', "column 'air' gives 70 kg/s, but"),
        (', unit = "%"', "", "column 'egr' gives 30, but the block 'observer' takes -0.25 to 1.25"),
        ("0.6", "60", "app.toml: inputs.exhaust_burned_fraction: constant 60"),
    ],
)
def test_an_input_in_the_wrong_unit_is_refused(replay, right, wrong, told):
    outcome = replay(OBSERVER.replace(right, wrong))
    assert outcome.status == 2 and told in outcome.err and not Path("run").exists()


def test_an_input_that_is_implausible_for_a_while_gets_a_warning(replay):
    outcome = replay(OBSERVER, (120, 0, 122))
    assert outcome.status == 0 and "gives 0 Pa in 1 of 3 samples" in outcome.err


def test_an_output_that_never_gets_a_number_is_named(replay):
    outcome = replay(OWN_APP, block=OWN.replace("self.total = 0.0", "pass"))
    assert outcome.status == 0 and "never gave a number in total" in outcome.err


@pytest.mark.parametrize(
    ("body", "setting"), [("self.total = 0.0", ""), ("super().__init__()", "gain = 2")]
)
def test_an_init_that_loses_the_settings_is_pointed_to_start(replay, body, setting):
    block = OWN.replace("start", "__init__").replace("self.total = 0.0", body)
    outcome = replay(OWN_APP + setting, block=block)
    assert outcome.status == 2 and "write start(self)" in outcome.err


def test_a_constant_set_point_leaves_the_rate_sample_to_the_measurement(replay):
    inputs = 'inputs = { setpoint.value = 125, measurement.column = "p" }'
    block = 'blocks.pi = { type = "control.pi", rate = "sample", kp = 2, ki = 0 }'
    assert replay(f'step = "10 ms"\n{inputs}\n{block}\n').status == 0
    assert open_run(Path("run")).signals["command"].read()[1].tolist() == [10, 8, 6]


def test_each_readers_range_counts_and_the_first_stray_is_told_at_once(tmp_path):
    ranged = OWN.replace('Input("kPa")', 'Input("kPa", plausible=(0, 200))')
    (tmp_path / "mine.py").write_text(ranged + ranged.replace("Mine", "Wide").replace("200", "900"))
    wide = '[blocks.wide]\ntype = "mine.py:Wide"\nwire.total = "other"\n'
    (tmp_path / "app.toml").write_text(OWN_APP + wide)
    app, told = load_app(tmp_path / "app.toml"), []
    plausibility = Plausibility(app, told.append)
    for second, value in enumerate([200.0, 500.0, 600.0]):
        plausibility.rows(
            Rows(app.layout, pack_rows(1, np.array([second * 10**9]), np.array([[value]])))
        )
        assert len(told) == (second > 0)
    assert told[0].startswith("by 1.0 s, inputs.p: column 'p' gives 500 kPa in 1 of 2 samples")
    assert "500 to 600 kPa in 2 of 3" in plausibility.finish()["warnings"][0]
    assert plausibility.finish()["failures"] == []
