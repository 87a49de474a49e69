import json
import tomllib

import numpy as np
import pytest

import hil
import rt
from benchmarks.accuracy import analytes, catalyst, ftir
from benchmarks.speed.catalyst import write_table
from rt.core.shipped import EXAMPLES_FOLDER as EXAMPLES


def table(path, heading, columns):
    np.savetxt(path, np.column_stack(columns), "%.12g", ",", header=heading, comments="")
    return path


@pytest.mark.parametrize(
    "name",
    [
        "ftir_spline",
        "analytes_mixture",
        "catalyst_drive",
        "back_pressure_step",
        "back_pressure_trip",
    ],
)
def test_the_scenario_passes(name):
    result = hil.run_scenario(EXAMPLES / f"{name}.toml", signals=())
    assert result.passed, result.checks


@pytest.mark.parametrize("rate", ["sample", "10 ms", "1 s"])
def test_the_ftir_sees_each_scan_of_a_table_once_at_any_rate(tmp_path, rate):
    scans = ftir.record(40, seed=0)
    columns = scans.times, scans.readings, scans.readings, scans.flows
    path = table(tmp_path / "scans.csv", "time,c2h2,ch4,flow", columns)
    run = rt.replay(EXAMPLES / "ftir.toml", path, [f"blocks.ftir.rate='{rate}'"])
    expected = ftir.estimate(scans, ftir.Ftir(species="methane", first_scan="forward"))[-1, 0]
    assert run.signals["inlet_concentration"].values[-1] == pytest.approx(expected, abs=0.1)


def test_the_ftir_counts_the_scans_of_a_gap_and_of_a_missing_flow(tmp_path):
    scans = ftir.record(50, seed=0)
    scans.flows[30] = np.nan
    columns = np.delete([scans.times, *[scans.readings] * 2, scans.flows], range(10, 17), axis=1)
    run = rt.replay(
        EXAMPLES / "ftir.toml", table(tmp_path / "a.csv", "time,c2h2,ch4,flow", columns)
    )
    assert run.summary["dropped"]["ftir: lost scans"] == 8
    assert run.signals["scan_direction"].values[-1] == 1


def test_analytes_replay_from_a_table(tmp_path):
    """The gap makes the inputs stale, and its time must still count."""
    columns = np.delete(np.transpose(list(analytes.readings(0))), range(24, 31), axis=1)
    path = table(tmp_path / "counter.csv", "time,frequency,exposed", columns)
    run = rt.replay(EXAMPLES / "analytes.toml", path)
    assert run.signals["toluene_concentration"].values[-1] == pytest.approx(500, rel=0.03)


def test_the_back_pressure_app_replays_from_a_table_and_its_noise_is_fitted(tmp_path, crankloop):
    rng, count = np.random.default_rng(0), 1500
    truth = 6000 * (1 + np.cumsum(rng.normal(0, 0.01 * 0.1**0.5, count)))
    readings, valve = truth + rng.normal(0, 500, count), np.full(count, 55.0)
    heading = "time,BackPressure.Left,BackPressure.Right,ValveEcho.Left,ValveEcho.Right"
    columns = np.arange(count) / 10, readings, readings, valve, valve
    path = table(tmp_path / "log.csv", heading, columns)
    outcome = crankloop("fit", EXAMPLES / "back_pressure.toml", path, "--out", "fitted.toml")
    assert outcome.status == 0, outcome.err
    fitted = tomllib.loads((tmp_path / "fitted.toml").read_text())["blocks"]["left_observer"]
    assert fitted["measurement_noise"] == pytest.approx(500, rel=0.06)
    assert fitted["process_noise"] == pytest.approx(0.01, rel=0.5)


def test_q_and_r_of_the_kalman_filter_are_fitted(tmp_path, crankloop):
    rng = np.random.default_rng(1)
    readings = np.cumsum(rng.normal(0, 30 * 0.1**0.5, 3000)) + rng.normal(0, 20, 3000)
    table(tmp_path / "log.csv", "time,p [mmH2O]", (np.arange(3000) / 10, readings))
    (tmp_path / "app.toml").write_text(
        'step = "100 ms"\ninputs.measurement = { column = "p", unit = "mmH2O" }\n'
        '[blocks.smooth]\ntype = "control.kalman"\n'
    )
    assert crankloop("fit", "app.toml", "log.csv", "--out", "new.toml").status == 0
    fitted = tomllib.loads((tmp_path / "new.toml").read_text())["blocks"]["smooth"]
    assert fitted["measurement_noise"] == pytest.approx(20, rel=0.06)
    assert fitted["process_noise"] == pytest.approx(30, rel=0.12)


def test_the_catalysts_constants_are_fitted_from_a_table(tmp_path, crankloop):
    path = write_table(tmp_path / "drive.csv", catalyst.drive("mid_life", 1, 320).sensors)
    changes = [
        "inputs.brick_thermocouple='ExhaustHeat.BrickTemperature'",
        "blocks.brick.exotherm=90",
    ]
    changes += ["blocks.catalyst.release_equilibrium=1000"]
    flags = [word for change in changes for word in ("--set", change)]
    outcome = crankloop("fit", EXAMPLES / "catalyst.toml", path, "--out", "new.toml", *flags)
    assert outcome.status == 0, outcome.err
    fitted = tomllib.loads((tmp_path / "new.toml").read_text())["blocks"]
    assert fitted["catalyst"]["first_capacity"] == pytest.approx(35, rel=0.15)
    assert 120 < fitted["catalyst"]["release_equilibrium"] < 450  # the plant has 230
    assert fitted["brick"]["exotherm"] == pytest.approx(170, rel=0.15)
    assert "do not determine" in outcome.out


def test_the_sensor_study_takes_a_trace(tmp_path, crankloop):
    (tmp_path / "trace.csv").write_text("time,speed\n0,0\n15,60\n25,60\n35,0\n60,0\n")
    refused = crankloop("sensor-study", "trace.csv")
    assert refused.status == 2 and "--unit" in refused.err
    outcome = crankloop("sensor-study", "trace.csv", "--unit", "km/h", "--out", "study")
    assert outcome.status == 0 and "switch 1" in outcome.out
    cases = json.loads((tmp_path / "study" / "summary.json").read_text())["cases"]
    assert [max(case["information"], key=case["information"].get) for case in cases] == [
        "wideband"
    ] * 3
