"""Tooth logs through the command line."""

import json
from pathlib import Path

import numpy as np
import pytest

from rt.crank.wheel import parse_wheel
from rt.record.open_run import open_run
from tests.crank.wheels import firing, time_of, tooth_angles

APP = 'step = "5 ms"\n[crank]\nwheel = "36-2-1"\ncolumn = "Channel 0"\n'


def replay(crankloop, log, app=APP, *more):
    Path("app.toml").write_text(app)
    return crankloop("replay", "app.toml", log, "--out", "run", *more)


def signal(name):
    return open_run(Path("run")).signals[name].read()


def write_log(rpm=3000.0, turns=8):
    """A dense log, with the teeth on falling edges and a sensor that reads the time in ms."""
    edges = time_of(tooth_angles(parse_wheel("36-2-1"), turns), firing(rpm, 0.01)) / 1e9
    rows = sorted([(time, 0) for time in edges] + [(time + 1e-4, 1) for time in edges])
    lines = (f"{time:.9f},{5 * level},{1e3 * time:.6f}\n" for time, level in rows)
    Path("log.csv").write_text("Time [s],Channel 0,Probe\n" + "".join(lines))
    return "log.csv"


@pytest.mark.parametrize("edge", ["rising", "falling"])
@pytest.mark.parametrize(("name", "glitches"), [("running", 0), ("running-doubled-edge", 1)])
def test_the_real_logs_keep_sync_and_show_order_2(crankloop, shared_data, name, glitches, edge):
    log = shared_data / "crank" / f"4b11-{name}.csv"
    assert replay(crankloop, log, f'{APP}edge = "{edge}"\n').status == 0
    speeds = signal("engine_speed")[1]
    assert (speeds.min(), speeds.max()) == pytest.approx((1398.5, 1438.7), abs=0.3)
    summary = json.loads(Path("run/summary.json").read_text())
    counts = [summary["crank"][key] for key in ("glitches", "lost_teeth", "sync_losses", "stalls")]
    assert counts == [glitches, 0, 0, 0]
    chart = summary["charts"][0]
    assert chart["x"][np.argmax(chart["series"]["crank_speed"])] == 2


def test_a_column_is_sampled_at_the_crank_samples_and_the_run_replays_exactly(crankloop):
    more = 'edge = "falling"\nthreshold = 2.5\nsensors.probe = { column = "Probe", unit = "ms" }\n'
    assert replay(crankloop, write_log(), APP + more).status == 0
    times, values = signal("probe")
    assert len(times) > 300
    assert np.ptp(values - 1e3 * times) < 1e-4
    assert np.isfinite(signal("engine_speed")[1]).all()
    assert crankloop("replay", "run").status == 0


def test_a_wheel_that_does_not_fit_gets_the_pattern_that_was_seen(crankloop):
    outcome = replay(crankloop, write_log(), APP, "--set", "crank.wheel=60-2")
    assert outcome.status == 2
    assert "17 teeth, 1 missing, 16 teeth, 2 missing" in " ".join(outcome.err.split())


def test_a_column_that_never_crosses_the_threshold_is_told_the_cure(crankloop):
    outcome = replay(crankloop, write_log(), APP, "--set", "crank.threshold=12")
    assert outcome.status == 2 and "set threshold between its two levels" in outcome.err


@pytest.mark.parametrize(
    ("line", "told"),
    [
        ('message = "CrankEdges"', "cannot go with column"),
        ('edge = "up"', "crank.edge"),
        ('cam_colum = "x"', "cam_column"),
        ('gap_to_tdc = "3 ms"', "crank.gap_to_tdc"),
        ("gap_to_tdc = nan", "crank.gap_to_tdc"),
        ('learn_when_zero = "fuel"', "inertia"),
        ('sensors.probe = { column = "Probe" }', "needs a unit"),
        ('sensors.crank_speed = { column = "Probe", unit = "V" }', "name of its own"),
        ('tooth_errors = "newer.toml"', "upgrade"),
        ('tooth_errors = "other.toml"', "another wheel"),
    ],
)
def test_a_mistake_in_the_table_is_one_sentence(crankloop, line, told):
    Path("newer.toml").write_text("format = 2\n")
    Path("other.toml").write_text("angles = [0, 90]\nerrors = [0, 0]\n")
    Path("app.toml").write_text(f"{APP}{line}\n")
    outcome = crankloop("check", "app.toml")
    assert outcome.status == 2
    assert told in " ".join(outcome.err.split())
