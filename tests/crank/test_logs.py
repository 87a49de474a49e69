"""Tooth logs through the command line."""

import json
from pathlib import Path

import numpy as np
import pytest

from rt.app.load import load_app
from rt.core.errors import InputError
from rt.crank.wheel import parse_wheel
from rt.record.open_run import open_run
from rt.run.controller import Controller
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
        ("hysteresis = -1", "0 or more"),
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


def write_voltage(turns=5, noise=0.03):
    """An inductive sensor about 3 V whose swing triples; it falls through that at each tooth."""
    angles = tooth_angles(parse_wheel("36-2-1"), turns)
    edges, times = time_of(angles, 600) / 1e9, np.arange(0.03, 0.1 * turns - 0.01, 1e-4)
    wave = -np.sin(2 * np.pi * np.interp(times, edges, np.arange(len(edges))))
    volts = 3 + (0.3 + 1.2 * times) * wave + np.random.default_rng(1).normal(0, noise, len(times))
    np.savetxt(
        "log.csv", np.c_[times, volts], "%.5f", ",", header="Time [s],Channel 0", comments=""
    )
    return "log.csv"


@pytest.mark.parametrize("keys", ["", "threshold = 3\nhysteresis = 0.25"])
def test_a_noisy_voltage_is_read_with_hysteresis(crankloop, keys):
    outcome = replay(crankloop, write_voltage(), f'{APP}edge = "falling"\n{keys}\n')
    assert outcome.status == 0 and ("was read with" in outcome.err) == ("hysteresis" not in keys)
    assert signal("engine_speed")[1][-60:] == pytest.approx(600, abs=0.5)
    assert json.loads(Path("run/summary.json").read_text())["crank"]["glitches"] == 0
    assert crankloop("replay", "run").status == 0


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("#Firmware: x\nToothTime,Time\nuS,uS\nMARK 000\n", "{us:.0f},{total:.0f}\n"),
        ("Time;ToothTime\nms;ms\n", "{whole};{ms}\n"),
        ("ToothTime [ms]\n", "{ms}\n"),
        ("Tooth,ToothTime\n", "7,{us:.0f}\r\n"),
    ],
)
def test_a_log_of_intervals_is_read_as_teeth(crankloop, head, row):
    edges = time_of(tooth_angles(parse_wheel("36-2-1"), 5), 1400) / 1e3
    rows = (
        row.format(us=us, total=at, whole=int(at / 1e3), ms=f"{us / 1e3:.3f}".replace(".", ","))
        for us, at in zip(np.diff(edges), edges[1:], strict=True)
    )
    Path("log.csv").write_text(head + "".join(rows))
    app = APP.replace("36-2-1", "detect").replace("Channel 0", "ToothTime")
    assert replay(crankloop, "log.csv", app).status == 0
    assert signal("engine_speed")[1] == pytest.approx(1400, abs=1)


@pytest.mark.parametrize(
    ("name", "wheel", "cam", "rpm"),
    [
        ("vq40-cranking.csv", '"3x12-2"', "6 teeth", 240),
        ("nb2-cranking.csv", "[0, 70, 180, 250]", "3 teeth", 937),
    ],
)
def test_real_wheels_that_repeat_are_named_by_their_cams(
    crankloop, shared_data, name, wheel, cam, rpm
):
    log = shared_data / "crank" / name
    told = " ".join(crankloop("inspect", log).out.split())
    assert f"wheel = {wheel}" in told and f"Cam in 'cam': {cam} in each cycle" in told
    app = 'step = "10 ms"\n[crank]\nwheel = "detect"\ncolumn = "crank"\ngap_to_tdc = 60\n'
    refused = replay(crankloop, log, app)
    assert refused.status == 2 and f"or wheel = {wheel}" in " ".join(refused.err.split())
    assert replay(crankloop, log, app + 'cam_column = "cam"\n').status == 0
    assert signal("engine_speed")[1][-1] == pytest.approx(rpm, abs=1)
    assert signal("crank_sync")[1][-1] == 3


def test_an_armed_run_needs_the_wheel_by_name(tmp_path):
    (path := tmp_path / "app.toml").write_text(APP.replace("36-2-1", "detect"))
    with pytest.raises(InputError, match="needs the wheel by name"):
        Controller(load_app(path), armed=True)
