"""A run ends with its verdict, whatever its blocks say and whatever happens to its folder."""

import errno
import json
import os
import shutil
import sys
from collections import deque
from types import SimpleNamespace

import pytest

from rt.app.load import load_app
from rt.cli.terminal import console, print_table
from rt.core.errors import InputError
from rt.live.recorder.status_line import StatusLine
from rt.record.open_run import open_run
from rt.run.recorded_run import Run

BLOCK = """
import numpy as np
from rt import Block, Output
ITSELF = []
ITSELF += [ITSELF, ITSELF]
class Mine(Block):
    "Has findings."
    level = Output("1", "none")
    def step(self, dt):
        self.level = 1.0
    def results(self):
        return %s
    def files(self):
        return %s
"""
NOT_UTF8 = "pr\udcfcf.csv"


def load(folder, results="{}", files="{}"):
    (folder / "mine.py").write_text(BLOCK % (results, files))
    (folder / "app.toml").write_text('step = "5 ms"\n[blocks.mine]\ntype = "mine.py:Mine"\n')
    return load_app(folder / "app.toml")


def start(app, out):
    run = Run(app, out, "hil", armed=True)
    run.controller.tick(0)
    return run


def test_results_of_any_type_and_text_reach_the_summary_and_the_page(tmp_path):
    results = r'{"n": {np.int64(2): np.float32("inf")}, "name": "<b>\udcfc", "warnings": "one"}'
    start(load(tmp_path, results), tmp_path / "run").finish()
    summary = json.loads((tmp_path / "run/summary.json").read_text("utf-8"))
    assert summary["blocks"]["mine"]["results"] == {"n": {"2": None}, "name": r"<b>\xfc"}
    assert summary["passed"] and summary["warnings"] == ["one"]
    assert r"&lt;b&gt;\xfc" in (tmp_path / "run/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("results", "files", "words"),
    [
        ('{"x": ITSELF}', "{}", "nested too deeply"),
        ('{"tables": [{"rows": []}]}', "{}", "'tables' must be a list of tables"),
        ('{"charts": 3}', "{}", "'charts' must be a list"),
        ("None", "{}", "TypeError"),
        ("{}", '{"a.bin": b"1"}', "'a.bin' must"),
        ("{}", '{"..": "text"}', "'..' must"),
    ],
)
def test_findings_that_cannot_be_kept_are_their_blocks_failure(tmp_path, results, files, words):
    summary = start(load(tmp_path, results, files), tmp_path / "run").finish(report=False)
    assert not summary["passed"] and words in summary["failures"][0]
    assert open_run(tmp_path / "run").summary["finished"]


def test_a_deleted_folder_fails_the_run_and_keeps_its_trips(tmp_path):
    run = start(load(tmp_path), tmp_path / "run")
    run.controller.command({"trip": "the button"})
    shutil.rmtree(run.folder)
    summary = run.finish()
    assert not summary["passed"] and "moved or deleted" in summary["checks"][0]["detail"]
    assert summary["trips"][0]["reason"] == "the button"


def test_a_renamed_folder_stays_usable_and_the_run_that_took_its_name_untouched(tmp_path):
    first = start(app := load(tmp_path), tmp_path / "run")
    first.folder.rename(tmp_path / "kept")
    second = start(app, tmp_path / "run")
    assert not first.finish()["passed"]
    assert second.finish(report=False)["passed"] and open_run(second.folder).summary["passed"]
    assert open_run(tmp_path / "kept").signals["level"].read()[1].tolist() == [1.0]


@pytest.mark.parametrize("exists", [False, True])
def test_a_failed_write_at_the_start_leaves_nothing_behind(tmp_path, monkeypatch, exists):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    app, out = load(tmp_path), tmp_path / "run"
    if exists:
        out.mkdir()
    monkeypatch.setattr("rt.record.files.write_summary", full)
    with pytest.raises(InputError, match=r"run: the run folder cannot be written \(No space"):
        start(app, out)
    assert out.exists() == exists and not list(out.glob("*"))


def test_nor_does_one_of_a_scenarios_copy(crankloop, monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("hil.scenario.scenario.save_table", full)
    outcome = crankloop("hil", "run", "back_pressure_step", "--out", "run")
    assert outcome.status == 2 and "No space" in outcome.err and not (tmp_path / "run").exists()


def test_a_summary_that_is_nested_too_deeply_is_damaged(crankloop, tmp_path):
    (tmp_path / "summary.json").write_text("[" * 100_000)
    outcome = crankloop("report", tmp_path)
    assert outcome.status == 2 and "summary.json: it is damaged" in outcome.err


def test_the_terminal_obeys_nothing_in_users_text(capsys):
    console.print(text := f"\x1b[2J\x9b[red]\u202e{NOT_UTF8}")
    print_table(["name"], [[text]])
    assert capsys.readouterr().out.count(r"\x1b[2J\x9b[red]\u202epr\xfcf.csv") == 2


def test_nor_in_an_error(crankloop):
    outcome = crankloop("check", f"\x1b[2J{NOT_UTF8}")
    assert outcome.status == 2 and r"\x1b[2Jpr\xfcf.csv" in outcome.err


@pytest.mark.skipif(sys.platform != "linux", reason="needs a file name that is not UTF-8")
def test_nor_in_a_sweeps_table(crankloop, tmp_path):
    (tmp_path / "=pr\udcfcf.toml").write_text('extends = "back_pressure_step.toml"\nduration = 0.1')
    crankloop("sweep", "=pr\udcfcf.toml", "--jobs", 1, "--out", "swept")
    assert r"'=pr\xfcf" in (tmp_path / "swept/results.csv").read_text("utf-8")


def test_a_value_that_no_file_can_hold_is_bad_input(crankloop, tmp_path):
    title = f"title={NOT_UTF8}"
    outcome = crankloop("hil", "run", "back_pressure_step", "--set", title, "--out", "run")
    assert outcome.status == 2 and "cannot be stored as utf-8" in outcome.err
    assert not (tmp_path / "run").exists()


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot tell that a pipe is full")
@pytest.mark.parametrize("reader", ["gone", "asleep"])
def test_a_trip_is_announced_when_nobody_reads_the_status(capsys, monkeypatch, reader):
    reading, writing = os.pipe()
    if reader == "gone":
        os.close(reading)
    else:
        os.set_blocking(writing, False)
        os.write(writing, bytes(1 << 21))
        os.set_blocking(writing, True)
    with os.fdopen(writing, "w") as out, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", out)
        notices = deque([("Controlling", False), ("tripped", True)])
        display = StatusLine(SimpleNamespace(unread=notices), quiet=True)
        display.finish()
        display._thread.join(10)
    assert capsys.readouterr().err == "warning: tripped\n"
    if reader == "asleep":
        os.close(reading)
