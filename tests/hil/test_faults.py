import subprocess
import sys
import tomllib

import numpy as np
import pytest

import hil
from hil.ecu.faults import FAULT_TYPES
from rt import InputError
from rt.core.shipped import EXAMPLES_FOLDER

SUITE = sorted((EXAMPLES_FOLDER / "faults").glob("[!_]*.toml"))


@pytest.fixture
def bench(scenario):
    with hil.Bench(scenario()) as bench:
        bench.wait("995 ms")
        yield bench


@pytest.mark.parametrize(
    ("fault", "counted"),
    [
        ('type = "silence", message = "Reading"', "timed out"),
        ('type = "delay", message = "Reading", by = "0.1 s"', "timed out"),
        ('type = "drop", message = "Reading", every = 1', "timed out"),
        ('type = "shorten", message = "Reading", length = 7', "too short"),
        ('type = "counter", message = "Reading"', "repeated counter"),
        ('type = "counter", message = "Reading", jump = 4', "out of sequence"),
        ('type = "checksum", message = "Reading"', "wrong checksum"),
    ],
)
def test_a_lost_message_makes_the_outputs_safe_at_its_timeout(scenario, fault, counted):
    """The last good frame is at 0.99 s; 35 ms on, the next tick is at 1.03 s."""
    text = f"""faults = [{{ {fault}, at = 1 }}]
        checks = [{{ safe_within = "30 ms" }}, {{ safe_within = "29 ms" }}]"""
    result = hil.run_scenario(scenario(text))
    assert [check.passed for check in result.checks] == [True, False, True]
    assert result.checks[0].value == 0.03
    assert counted in str(result.summary["dropped"])
    time, power, _ = result.signals["plant.power"]
    assert (power[time > 1.03].max(), power[time == 1.02]) == (0, pytest.approx(0.4, abs=0.01))


def test_a_trip_that_no_check_expects_fails_the_scenario(scenario):
    text = """faults = [{ type = "silence", message = "Reading", at = 0.5 }]
        checks = [{ safe_within = "1 s", of = "1 s" }]"""
    result = hil.run_scenario(scenario(text))
    assert [check.passed for check in result.checks] == [False, False]
    assert "tripped at 0.53 s" in result.checks[1].detail


def test_a_short_delay_shifts_the_samples_and_loses_none(bench):
    fault = bench.inject("delay", message="Reading", by="15 ms")
    bench.wait("100 ms")
    bench.clear(fault)
    bench.wait("105 ms")
    time = bench.history("measurement").time
    assert time[99:102] == pytest.approx([0.99, 1.015, 1.025])
    assert (len(time), bench.state, bench.close().summary["dropped"]) == (121, "controlling", {})


def test_drops_follow_their_count_or_their_share(scenario):
    patient = ["inputs.measurement.timeout=9 s", "messages.Reading.max_jump=14", "duration=8 s"]
    for keys, kept in (("every = 4", 601), ("share = 0.3", pytest.approx(560, abs=40))):
        path = scenario(f'faults = [{{ type = "drop", message = "Reading", {keys} }}]')
        assert len(hil.run_scenario(path, patient).signals["measurement"].time) == kept


def test_an_offset_moves_the_true_value_and_breaks_no_counter(bench):
    bench.inject("offset", signal="Reading.Heat", by="9 °F")
    bench.wait(2)
    assert bench.value("plant.heat", "degC") == pytest.approx(35, abs=0.02)
    bench.clear()
    bench.wait(2)
    assert bench.value("plant.heat", "degC") == pytest.approx(40, abs=0.02)
    assert bench.close().summary["dropped"] == {}


def test_noise_has_its_deviation(bench):
    bench.inject("noise", signal="Reading.Heat", std=2)
    bench.wait(10)
    error = bench.history("measurement").values - bench.history("plant.heat", "degC").values
    assert (error[100:].std(), error[100:].mean()) == pytest.approx((2, 0), abs=0.15)


def test_a_stuck_sensor_is_seen_only_outside_its_range(bench):
    bench.inject("stick", signal="Reading.Heat")
    bench.set("wanted", "60 degC")
    bench.wait(1)
    assert (bench.value("measurement"), bench.state) == (pytest.approx(40, abs=0.02), "controlling")
    assert bench.value("plant.heat", "degC") > 95
    bench.inject("stick", signal="Reading.Heat", value=200)
    assert bench.wait_until_safe("50 ms") <= 0.04
    bench.clear()
    bench.wait(1)
    assert bench.is_safe
    bench.arm()
    bench.wait_until(lambda: bench.state == "controlling", "20 ms")


def test_a_stuck_actuator_ignores_its_commands(bench):
    bench.inject("stick_actuator", actuator="power", value="10 %", until="3 s")
    bench.wait(2)
    assert (bench.value("plant.power"), bench.value("Drive.Power")) == (0.1, 100)
    bench.wait(0.02)
    assert bench.value("plant.power") == 1


def test_an_actuator_falls_back_when_its_commands_stop(scenario):
    text = """actuators.power = { from = "Drive.Power", timeout = "50 ms", fallback = "5 %" }
        faults = [{ type = "silence", message = "Drive", at = 1 }]"""
    time, power, _ = hil.run_scenario(scenario(text)).signals["plant.power"]
    assert time[1:][power[1:] == 0.05][0] == 1.04


def test_delayed_commands_reach_the_plant_late(bench):
    bench.inject("delay", message="Drive", by="200 ms")
    bench.set("loop.high", 5)
    assert bench.wait_until(lambda: bench.value("plant.power") == 0.05, 1) == 0.205


def test_the_bench_ramps_and_explains_what_does_not_happen(bench):
    bench.set("wanted", 50, over="1 s")
    bench.wait(0.505)
    assert bench.value("setpoint") == pytest.approx(45.05)
    with pytest.raises(AssertionError, match=r"not within 0\.1 s; the controller is controlling"):
        bench.wait_until_safe(0.1)
    with pytest.raises(InputError, match="the controller drives 'power'"):
        bench.set("power", 1)
    assert np.isfinite(bench.history("command").values).all()


def test_a_users_own_test_gets_the_fixture_and_a_run_folder(scenario, tmp_path, monkeypatch):
    scenario()
    (tmp_path / "test_mine.py").write_text(
        "def test_silence(hil_bench):\n"
        "    bench = hil_bench('test.toml')\n"
        "    bench.wait('1 s')\n"
        "    bench.inject('silence', message='Reading')\n"
        "    bench.wait_until_safe('50 ms')\n"
    )
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    command = [sys.executable, "-m", "pytest", "-p", "hil.pytest_plugin", "--hil-out", "kept"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "1 passed" in done.stdout
    assert (tmp_path / "kept/test_mine-test_silence/report.html").is_file()


@pytest.mark.parametrize("path", SUITE, ids=lambda path: path.stem)
def test_the_shipped_suite_passes(path):
    result = hil.run_scenario(path, signals=())
    assert result.passed, result


def test_the_shipped_suite_has_every_fault():
    tables = [fault for path in SUITE for fault in tomllib.loads(path.read_text())["faults"]]
    assert {fault["type"] for fault in tables} == set(FAULT_TYPES)


@pytest.mark.parametrize("awaited", [True, False])
def test_only_a_trip_that_was_waited_for_passes(awaited):
    with hil.Bench("diesel_bench") as bench:
        bench.wait("0.2 s")
        bench.inject("silence", message="AirSensors")
        (bench.wait_until_safe if awaited else bench.wait)("0.2 s")
    assert bench.close().passed == awaited


def test_a_run_folder_does_not_hide_the_example_of_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hil.run_scenario("diesel_bench", ["duration=0.1"], out="diesel_bench")
    with hil.Bench("diesel_bench") as bench:
        assert bench.time == 0
