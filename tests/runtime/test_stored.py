"""Run folders as each stored format wrote them. Never regenerate one: add one for a new format."""

import shutil
from pathlib import Path

import pytest

import rt

STORED = sorted(Path(__file__).with_name("stored").iterdir())


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
def test_a_stored_run_opens_replays_and_runs_again(crankloop, folder):
    shutil.copytree(folder, "run")
    time, pressure, unit = rt.load_run("run").signals["measurement"]
    assert (len(time), time[-1], pressure[-1], unit) == (31, 0.3, pytest.approx(152.4), "kPa")
    assert crankloop("replay", "run").status == 0
    assert crankloop("report", "run").err == ""
    assert Path("run/report.html").is_file()
    assert crankloop("hil", "run", "run/scenario.toml", "--set", "duration=5 s").status == 0
