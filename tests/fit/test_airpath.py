"""`crankloop fit` on tables from an engine whose efficiency, volume and valve are known."""

import math

import numpy as np
import pytest

from benchmarks.accuracy.air_path import truck_errors
from rt.app.load import load_app
from rt.core.shipped import DBC_FOLDER, EXAMPLES_FOLDER

APP = """\
# My engine.
step = "20 ms"

[engine]
displacement = "5 L"
manifold_volume = "20 L"  # a guess
volumetric_efficiency = 0.8  # from the brochure

[inputs]
engine_speed = { column = "speed", unit = "rpm" }
intake_pressure = { column = "pressure", unit = "Pa" }
intake_temperature = "320 K"
air_flow = { column = "air", unit = "kg/s" }
egr_position = { column = "valve", unit = "1" }
exhaust_burned_fraction = 0.5
{more}
# The observer.
[blocks.observer]
type = "airpath.isothermal_observer"
"""
REFERENCE = 'venturi = { column = "egr", unit = "kg/s" }\n'


def efficiency(speed, pressure):
    return 0.92 - 0.05 * ((speed - 1500) / 1000) ** 2 + 0.03 * (pressure / 1e5 - 1.5)


def area(position):
    return position**2


def write_table(path, shut=False, seconds=60, steady=False, air_scale=1.0):
    """The flows follow from a chosen pressure, by the isothermal balance of a 12 L manifold."""
    time, noise = np.arange(0, seconds, 0.02), np.random.default_rng(1).normal
    swing = 0.0 if steady else 1.0
    speed = 1400 + swing * 500 * np.sin(0.31 * time)
    pressure = 1.5e5 + swing * 0.35e5 * np.sin(1.3 * time)
    valve = 0 * time if shut else 0.5 + 0.3 * np.sin(0.83 * time)
    egr = 3e-7 * pressure * area(valve)
    volume = efficiency(speed, pressure) * 5e-3 * speed / 120
    air = (volume * pressure + 12e-3 * np.gradient(pressure, time)) / (287.05 * 320) - egr
    air *= air_scale * noise(1, 0.01, len(time))
    columns = [time, speed, pressure + noise(0, 200, len(time)), air, valve, egr]
    head = "time,speed,pressure,air,valve,egr"
    np.savetxt(path, np.column_stack(columns), "%.7g", ",", header=head, comments="")
    return speed, pressure


@pytest.fixture
def fit(crankloop, tmp_path):
    def run(*arguments, more="", out="new.toml"):
        (tmp_path / "app.toml").write_text(APP.replace("{more}", more))
        return crankloop("fit", "app.toml", *arguments, "--out", out)

    return run


@pytest.mark.parametrize("more", ["", REFERENCE], ids=["valve shut", "reference"])
def test_the_efficiency_and_the_volume_are_recovered_and_the_map_has_no_cliff(fit, tmp_path, more):
    speed, pressure = write_table(tmp_path / "a.csv", shut=not more)
    outcome = fit("a.csv", more=more)
    assert outcome.status == 0 and "not fitted" in outcome.out
    app = load_app(tmp_path / "new.toml")
    fitted = app.facts["volumetric_efficiency"]
    assert np.vectorize(fitted)(speed, pressure) == pytest.approx(efficiency(speed, pressure), 0.01)
    # Beyond the data the map runs on smoothly, and does not fall back to the prior of 0.8.
    assert max(np.abs(np.diff(fitted.values, axis=axis)).max() for axis in (0, 1)) < 0.025
    assert fitted(1400, 2.6e5) == pytest.approx(efficiency(1400, 2.6e5), abs=0.02)
    assert app.facts["manifold_volume"] == pytest.approx(12e-3, rel=0.05)
    curve = app.parameters["observer.egr_area"].value
    assert curve(0.3) / curve(0.7) == pytest.approx(area(3 / 7) if more else 3 / 7, rel=0.05)
    assert curve(1.0) == 1.0
    for comment in ("# My engine.", "# a guess", "# from the brochure", "# The observer."):
        assert comment in app.text


def test_a_steady_capture_gives_one_point_and_no_volume(fit, tmp_path):
    write_table(tmp_path / "a.csv", shut=True, seconds=20, steady=True)
    assert "Manifold volume: left at its prior 20 L" in fit("a.csv").out
    facts = load_app(tmp_path / "new.toml").facts
    assert facts["volumetric_efficiency"](1400, 1.5e5) == pytest.approx(0.9195, rel=0.002)
    assert facts["manifold_volume"] == pytest.approx(0.02)


def test_with_the_valve_open_and_no_reference_nothing_changes(fit, tmp_path):
    write_table(tmp_path / "a.csv", seconds=10)
    outcome = fit("a.csv", "--reference", "none", more=REFERENCE)
    assert outcome.status == 1 and "Nothing was fitted" in outcome.out
    assert (tmp_path / "new.toml").read_text() == (tmp_path / "app.toml").read_text()


def test_two_captures_that_both_start_at_zero_are_separate_trials(fit, tmp_path):
    write_table(tmp_path / "a.csv", seconds=10)
    write_table(tmp_path / "b.csv", shut=True, seconds=10, steady=True)
    assert "the 8 s with the valve shut" in fit("a.csv", "b.csv").out


def test_what_comes_after_until_is_not_fitted(fit, tmp_path):
    write_table(tmp_path / "a.csv", shut=True, seconds=20)
    assert "Errors after 8 s" in fit("a.csv", "--until", "8").out
    fitted = load_app(tmp_path / "new.toml").facts["volumetric_efficiency"]
    assert 1000.0 not in fitted.x.points  # the speed comes there only later


def test_the_new_file_finds_its_dbc_and_its_blocks_from_another_folder(fit, tmp_path):
    write_table(tmp_path / "a.csv", shut=True, seconds=8)
    (tmp_path / "own.dbc").write_bytes((DBC_FOLDER / "bench.dbc").read_bytes())
    (tmp_path / "mine.py").write_text(
        "from rt import Block, Output\nclass One(Block):\n"
        "    one = Output('1')\n    def step(self, dt):\n        self.one = 1.0\n"
    )
    more = '[bus.a]\ndbc = ["own.dbc", "j1939.dbc"]\n[blocks.one]\ntype = "mine.py:One"\n'
    assert fit("a.csv", more=more, out="far/away/new.toml").status == 0
    files = load_app(tmp_path / "far/away/new.toml").files
    assert set(files) == {"../../own.dbc", "j1939.dbc", "../../mine.py"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["thin.csv"], "which no engine has"),
        (["thin.csv", "--reference", "egr"], "has no signal 'egr'"),
        (["thin.csv", "--reference", "engine_speed"], "cannot be converted"),
        (["thin.csv", "--until", "-1"], "above zero"),
        (["missing.csv"], "missing.csv"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(fit, tmp_path, arguments, cause):
    write_table(tmp_path / "thin.csv", shut=True, seconds=8, air_scale=0.1)
    outcome = fit(*arguments)
    assert outcome.status == 2 and cause in outcome.err
    assert not list(tmp_path.glob("*new.toml"))


def test_the_app_itself_is_never_overwritten(fit, tmp_path):
    write_table(tmp_path / "a.csv", shut=True, seconds=8)
    assert "also an input" in fit("a.csv", out="app.toml").err


def test_fitted_on_a_minute_of_the_real_truck_the_observer_beats_the_static_balance(
    crankloop, shared_data, tmp_path
):
    lines = (shared_data / "can" / "truck-drive.log").read_text().splitlines(keepends=True)
    times = np.array([float(line[1 : line.index(")")]) for line in lines])
    (tmp_path / "minute.log").write_text("".join(lines[: np.searchsorted(times, times[0] + 60)]))
    text = (EXAMPLES_FOLDER / "truck.toml").read_text()
    reference = 'egr_flow_reference = "EGF1.EgrMassFlow"\n'
    (tmp_path / "app.toml").write_text(text.replace(reference, ""))
    assert "EGF1.EgrMassFlow" in crankloop("fit", "app.toml", "minute.log", "--out", "new.toml").out
    new = tmp_path / "new.toml"
    new.write_text(new.read_text().replace("[inputs]\n", f"[inputs]\n{reference}"))
    error, _ = truck_errors(new, tmp_path / "run", 60.0)
    assert math.isfinite(error) and error < 11.5  # the static balance has 12.1
