"""A live run ends with a summary, even if that is huge, or its loop or its recorder fails."""

import shutil

import pytest

from rt.app.load import load_app
from rt.live import system
from rt.live.loop import Loop
from rt.live.service import Service
from rt.live.session import run_live
from rt.record.open_run import open_run

BLOCK = """
import numpy as np
from rt import Block, Output
class Mine(Block):
    "Has much to say."
    level = Output("1", "none")
    def step(self, dt):
        self.level = 1.0
    def results(self):
        return {"long": {np.int64(1): ["x" * %d] * 1000}}
"""
APP = """step = "5 ms"
live = { priority = 0, lock_memory = false }
blocks.mine.type = "mine.py:Mine"
"""


def run(folder, size=1, services=()):
    (folder / "mine.py").write_text(BLOCK % size)
    (folder / "app.toml").write_text(APP)
    app, out = load_app(folder / "app.toml"), folder / "run"
    return run_live(app, out=out, armed=False, duration=20_000_000, services=services, quiet=True)


def test_a_summary_that_is_larger_than_the_rings_arrives_whole(tmp_path):
    outcome = run(tmp_path, size=9000)
    assert not outcome.failed
    assert outcome.summary["blocks"]["mine"]["results"] == {"long": {"1": ["x" * 9000] * 1000}}


def test_a_loop_that_fails_is_a_failed_run_and_no_bad_input(tmp_path, monkeypatch):
    monkeypatch.delenv("CRANKLOOP_TRACEBACK")
    monkeypatch.setattr(Loop, "stop", lambda self: 1 / 0)
    outcome = run(tmp_path)
    assert outcome.failed
    assert "the loop failed: ZeroDivisionError" in open_run(outcome.folder).summary["failures"][0]


@pytest.mark.skipif(not system.FORKS, reason="the recorder must inherit the patch")
def test_a_recorder_that_fails_in_a_deleted_folder_still_gives_a_verdict(
    tmp_path, monkeypatch, capfd
):
    class Deleting(Service):
        def finish(self):
            shutil.rmtree(tmp_path / "run")
            return {}

    monkeypatch.delenv("CRANKLOOP_TRACEBACK")
    monkeypatch.setattr("rt.record.recorder.Recorder.close", lambda *_: 1 / 0)
    outcome = run(tmp_path, services=[Deleting()])
    assert outcome.failed and "could not be completed" in outcome.summary["checks"][-1]["detail"]
    assert "Traceback" not in capfd.readouterr().err
