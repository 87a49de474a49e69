import numpy as np
import pytest

import hil
from rt.record.open_run import open_run

BLOCK = """
from rt import Block, Input, Kernel, Output


class Doubler(Block):
    crank_angle = Input("deg", per="sample")
    twice = Output("deg", per="sample")
    kernel = Kernel("doubler.c")

    def step(self, dt):
        doubles = self.kernel.doubles
        self.kernel.lib.scale(doubles(self.crank_angle), doubles(self.twice), len(self.twice))
"""
HEADER = """#include <stddef.h>
#include "cl_status.h"
cl_status scale(const double *in, double *out, size_t count);
"""
SOURCE = """#include "doubler.h"
#include "factor.h"
cl_status scale(const double *in, double *out, size_t count) {
    for (size_t i = 0; i < count; i++) out[i] = FACTOR * in[i];
    return CL_OK;
}
"""
APP = """
[inputs]
engine_speed = "Sensors.Speed"
[blocks.doubler]
type = "doubler.py:Doubler"
"""


@pytest.fixture
def app(write_app, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    for name, text in {"doubler.py": BLOCK, "doubler.h": HEADER, "doubler.c": SOURCE}.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "factor.h").write_text("#define FACTOR 2.0\n")
    return write_app(APP)


def test_a_users_kernel_is_compiled_run_and_kept_with_the_run(crankloop, app, capture, tmp_path):
    assert crankloop("replay", app, capture(seconds=0.05), "--out", "run").status == 0
    assert open_run("run").signals["twice"].read()[1][:70].tolist() == [*np.arange(1, 71) * 12.0]
    for name in ("doubler.c", "doubler.h", "factor.h"):
        (tmp_path / name).unlink()
    assert crankloop("replay", "run").status == 0


def test_a_fault_in_the_c_names_its_line(crankloop, app, tmp_path):
    (tmp_path / "doubler.c").write_text(SOURCE.replace("CL_OK", "CL_OKAY"))
    outcome = crankloop("check", app)
    assert outcome.status == 2
    assert "doubler.c does not compile: doubler.c:5:" in outcome.err
    assert outcome.err.count("\n") == 1


def test_the_example_kernel_agrees_with_numpy(crankloop, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert crankloop("init", "--example", "own_kernel").status == 0
    signals = hil.run_scenario("scenario.toml", ["duration=1"]).signals
    speeds, swings = (signals[name].values for name in ("crank_speed", "speed_swing"))
    speeds = speeds[np.isfinite(speeds)]
    cycles = speeds[: len(speeds) // 120 * 120].reshape(-1, 120)
    assert set(swings[np.isfinite(swings)]) == set(np.ptp(cycles, axis=1))
    assert len(cycles) > 8
