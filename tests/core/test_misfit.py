import math

import numpy as np
import pytest

import rt
from rt.app.load import load_app
from rt.core.misfit import MISFIT, SETTLING, TRACKING, ResidualWatch

APP = """step = "100 ms"
inputs.reading = { column = "reading", unit = "1" }
blocks.level.type = "level.py:Level"
"""
BLOCK = """
from rt import Block, Input
from rt.core.misfit import ResidualWatch, status_output

class Level(Block):
    reading = Input("1")
    level_status = status_output()

    def start(self):
        self.watch = ResidualWatch(1.0, "the level is not zero")

    def step(self, dt):
        self.watch.add(self.reading, dt)
        self.level_status = self.watch.status
"""


def fed(residuals, watch=None):
    watch = watch or ResidualWatch(2.0, "cause")
    for residual in residuals:
        watch.add(residual, 0.1)
    return watch


def test_noise_of_the_expected_size_and_a_spike_are_no_misfit():
    watch = fed([*np.random.default_rng(0).normal(size=5000), math.inf, math.nan, 0.0])
    assert (watch.status, watch.widening, watch.warning()) == (TRACKING, 1.0, "")


def test_nothing_is_judged_before_the_memory_is_full():
    assert fed([50.0] * 15).status == SETTLING


def test_a_misfit_widens_by_the_residuals_size_and_ends_only_well_below_the_limit():
    watch = fed([20.0] * 200)
    assert (watch.status, watch.widening) == (MISFIT, pytest.approx(20, rel=0.01))
    assert fed([2.5] * 200, watch).misfit
    assert not fed([1.0] * 200, watch).misfit
    assert watch.warning().endswith("of 60.0 s: cause")


def test_a_declared_misfit_lasts_for_the_memory_and_keeps_its_cause():
    watch = fed([0.0] * 50)
    watch.declare("a stuck valve")
    assert fed([0.0] * 15, watch).misfit
    assert not fed([0.0] * 10, watch).misfit
    assert "a stuck valve" in watch.warning()


def test_a_run_warns_once_however_often_the_model_fails(crankloop, tmp_path):
    readings = np.tile(np.repeat([0.0, 8.0], 100), 3)
    table = np.c_[np.arange(600) / 10, readings]
    np.savetxt("log.csv", table, delimiter=",", header="time,reading", comments="")
    (tmp_path / "app.toml").write_text(APP)
    (tmp_path / "level.py").write_text(BLOCK)
    outcome = crankloop("replay", "app.toml", "log.csv", "--out", "run")
    assert outcome.err.count("the block 'level': its model did not fit the data") == 1
    status = rt.load_run("run").signals["level_status"].values
    assert np.count_nonzero(np.diff(status == MISFIT)) == 5


def test_a_status_gives_way_to_a_signal_of_its_name(tmp_path):
    (tmp_path / "app.toml").write_text(
        APP + 'inputs.level_status = { column = "mine", unit = "1" }\n'
    )
    (tmp_path / "level.py").write_text(BLOCK)
    assert load_app(tmp_path / "app.toml").tasks[0].writes[0].signals == ("level.level_status",)
