"""`crankloop run` in its three processes, seen from the wire and from the run folder."""

import json
import os
import signal
import struct
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np
import psutil
import pytest

from rt.io.can.frames import SENT
from rt.record.files import SPOOL
from rt.record.open_run import open_run
from tests.live.bench import SAFE, Ecu, gone, helper, until, write_app


@pytest.fixture
def start(launch, ecu, tmp_path):
    """Starts an armed run, and waits until it controls."""

    def start(*arguments, watchdog="2 s", timeout="3 s", **options):
        app = write_app(tmp_path, ecu.port, watchdog, timeout)
        run = launch("run", app, "--arm", "--out", "run", *arguments, **options)
        ecu.hears(100)
        return run

    return start


def summary(tmp_path):
    return json.loads((tmp_path / "run" / "summary.json").read_text())


def assert_the_record_is_the_wire(ecu, tmp_path):
    run = open_run(tmp_path / "run")
    until(lambda: len(ecu.commands) >= run.summary["live"]["buses"]["bench"]["sent"])
    frames = np.concatenate(list(run.frames()))
    sent = frames[frames["flags"] & SENT != 0]
    assert [bytes(data[:4]) for data in sent["data"]] == [data for _, data in ecu.commands]
    assert run.signals["sent.Command.Valve"].read()[1].tolist() == ecu.valves
    assert run.summary["live"]["buses"]["bench"]["sent"] == len(ecu.commands)


def phases(ecu):
    """The values on the wire in their order, from the first command on."""
    values = [value for value, _ in groupby(ecu.valves)]
    return values[values[0] == SAFE :]


def test_ctrl_c_ends_with_safe_values_a_whole_folder_and_nothing_left(
    start, ecu, tmp_path, crankloop
):
    run = start()
    children = psutil.Process(run.pid).children()
    assert "/dev/shm" not in Path(f"/proc/{run.pid}/maps").read_text()
    ecu.write(b"\xff\xfe\rt1002F\rt10029A\r")
    ecu.level = 60
    ecu.hears(120)
    os.killpg(run.pid, signal.SIGINT)
    status, text = run.ended()

    assert status == 0
    assert len(children) == 2 and all(map(gone, children))
    until(lambda: ecu.valves[-1] == SAFE)
    assert phases(ecu) == [100, 120, SAFE]
    assert_the_record_is_the_wire(ecu, tmp_path)
    assert not ecu.other_frames
    assert all(data[0] ^ data[1] ^ data[2] == data[3] for _, data in ecu.commands)
    assert "damaged frames or lines" in text
    live = summary(tmp_path)["live"]
    assert live["buses"]["bench"]["problems"]["damaged frames or lines"] >= 3
    assert live["lateness_us"]["p99"] > 0 and live["latency_us"]["p99"] > 0
    assert "Lateness of a tick" in (tmp_path / "run" / "report.html").read_text()
    assert crankloop("replay", "run").status == 0


def test_a_full_disk_does_not_trip_it_but_a_silent_sensor_does_for_good(start, ecu):
    run = start(timeout="1 s", largest_file=4000)
    run.says("unrecorded")
    ecu.hears(100)
    ecu.level = None
    ecu.hears(SAFE)
    ecu.level = 60
    ecu.hears(SAFE, times=10)
    status, text = run.ended(signal.SIGTERM)
    assert (status, phases(ecu)) == (1, [100, SAFE])
    assert "level timed out" in text and "ticks were lost" in text


def test_the_gateway_takes_over_from_a_frozen_loop_and_from_a_dead_one(
    start, ecu, tmp_path, crankloop
):
    run = start(watchdog="0.4 s")
    children = psutil.Process(run.pid).children()
    run.send_signal(signal.SIGSTOP)
    ecu.hears(SAFE)
    run.send_signal(signal.SIGCONT)
    run.says("tripped")
    ecu.hears(SAFE, times=10)
    run.send_signal(signal.SIGKILL)
    ecu.hears(SAFE)
    _, text = run.ended()

    assert phases(ecu) == [100, SAFE]
    assert all((b[2] - a[2]) % 256 == 1 for (_, a), (_, b) in pairwise(ecu.commands))
    until(lambda: all(map(gone, children)))
    assert_the_record_is_the_wire(ecu, tmp_path)
    assert "watchdog" in text
    recorded = summary(tmp_path)
    assert "watchdog" in recorded["trips"][0]["reason"]
    assert recorded["live"]["skipped"] >= 0.4 / 0.005
    assert crankloop("replay", "run").status == 0


def test_a_stop_gets_through_to_a_block_that_never_returns(start, ecu, tmp_path):
    run = start(watchdog="0.3 s")
    ecu.level = 666
    run.says("the loop hangs")
    ecu.hears(SAFE)
    assert phases(ecu) == [100, SAFE]
    assert run.ended(signal.SIGTERM)[0] == 1
    assert summary(tmp_path)["finished"]


def test_a_run_whose_final_safe_values_stay_in_the_computer_fails_aloud(
    start, ecu, tmp_path, crankloop
):
    run = start()
    ecu.jam(True)
    status, text = run.ended(signal.SIGHUP)
    assert (status, phases(ecu)) == (1, [100])
    assert "THE SAFE VALUES OF Command WERE NOT SENT" in text
    assert "FAIL  The final safe values were sent" in text
    assert_the_record_is_the_wire(ecu, tmp_path)
    assert crankloop("replay", "run").status == 0


def test_the_duration_ends_a_run_whose_block_never_returns(launch, ecu, tmp_path):
    app = write_app(tmp_path, ecu.port, watchdog="20 ms")
    hang = 'inputs.level={value=666, unit="1"}'
    status, text = launch("run", app, "--arm", "--duration", 0.01, "--set", hang).ended()
    assert (status, "the loop hangs" in text) == (1, True)
    assert set(until(lambda: ecu.valves)) == {SAFE}


def test_a_block_that_is_too_slow_breaks_the_budget_and_the_safe_values_still_go_out(start, ecu):
    run = start("--set", "live.consecutive_overruns=60")
    ecu.level = 667
    ecu.hears(SAFE, times=5)
    status, text = run.ended(signal.SIGTERM)
    assert status == 1
    assert "live.consecutive_overruns allows 60" in text


def test_control_outlasts_the_recorder_and_safety_outlasts_the_gateway(
    start, ecu, tmp_path, crankloop
):
    run = start()
    ecu.hears(100, times=20)
    helper(run, "rec").kill()
    ecu.hears(100, times=20)
    helper(run, "gate").kill()
    ecu.hears(SAFE)
    status, text = run.ended(signal.SIGINT)
    assert (status, phases(ecu)) == (1, [100, SAFE])
    assert "the gateway died" in text and "the recorder died" in text
    assert crankloop("replay", "run").status == 0


def test_an_adapter_that_comes_back_gets_safe_values_and_a_kill_of_all_is_recovered(
    start, ecu, tmp_path, crankloop
):
    run = start()
    ecu.unplug()
    run.says("tripped")
    ecu.level = 60
    ecu.plug_in()
    ecu.hears(SAFE)
    until(lambda: struct.pack("<d", 60) in (tmp_path / "run" / SPOOL).read_bytes())
    os.killpg(run.pid, signal.SIGKILL)
    assert "was lost" in run.ended()[1]
    assert phases(ecu) == [100, SAFE]
    assert crankloop("replay", "run").status == 0
    assert open_run(tmp_path / "run").signals["level"].read()[1][-1] == 60


SECOND_BUS_AND_INSTRUMENT = """
[bus.second]
interface = "slcan"
channel = "second"
dbc = ["tiny.dbc"]
[inputs.other_level]
from = "Sensor.Level"
bus = "second"
[inputs.gas]
column = "gas"
[instrument.analyser]
port = "analyser"
columns = ["gas [ppm]"]
poll = "t?\\r"
period = "20 ms"
"""


def test_without_arm_it_records_every_port_and_only_polls(launch, ecu, tmp_path):
    app = write_app(tmp_path, ecu.port)
    text = app.read_text().replace('{ from = "', '{ bus = "bench", from = "')
    app.write_text(text + SECOND_BUS_AND_INSTRUMENT)
    second, analyser = Ecu(tmp_path / "second"), Ecu(tmp_path / "analyser")
    second.level, analyser.level = 33, None
    run = launch("run", app, "--out", "run")
    for answer in (b"1.5\r\n", b"2.5\r\n"):
        analyser.other_frames.clear()
        until(lambda: len(analyser.other_frames) > 3)
        analyser.write(answer)
        until(lambda: len(analyser.other_frames) > 8)
        analyser.unplug()
        analyser.plug_in()
    status, _ = run.ended(signal.SIGTERM)
    second.unplug()
    analyser.unplug()

    assert status == 0
    assert not (ecu.commands or ecu.other_frames or second.commands or second.other_frames)
    signals = open_run(tmp_path / "run").signals
    seen = {name: {x for x in signals[name].read()[1] if x == x} for name in signals}
    assert (seen["level"], seen["other_level"], seen["gas"]) == ({50}, {33}, {1.5, 2.5})


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "missing cannot be opened: No such file"),
        (["--set", "bus.bench.interface=slcn"], "did you mean 'slcan'"),
        (["--set", "bus.bench.bitrat=250000"], "did you mean 'bitrate'"),
        (["--set", "bus.bench.listen_only=true"], "cannot send"),
        (["--set", 'live.show=["valv"]'], "did you mean 'valve'"),
        (["--set", "live.cpu=4096"], "no core 4096"),
        (["--set", 'inputs.gas={column="gas"}'], "no [instrument] has the column 'gas'"),
        (["--duration", "0"], "above zero"),
        (["--duration", "soon"], "--duration"),
        (["--out", "."], "never overwritten"),
    ],
)
def test_bad_input_ends_it_before_anything_runs(crankloop, tmp_path, arguments, cause):
    app = write_app(tmp_path, tmp_path / "missing")
    outcome = crankloop("run", app, "--arm", "--out", "run", *arguments)
    assert outcome.status == 2
    assert cause in outcome.err
    assert not (tmp_path / "run").exists()
    assert not [child for child in psutil.Process().children() if "crankloop-" in child.name()]


def test_an_implausible_input_is_announced_while_it_runs_and_fails_the_run(launch, ecu, tmp_path):
    app, block = write_app(tmp_path, ecu.port), tmp_path / "double.py"
    block.write_text(block.read_text().replace('reads")', 'reads", plausible=(0, 9))'))
    run = launch("run", app, "--arm", "--out", "run")
    assert "gives 50, but the block 'double' takes 0 to 9" in run.says("warning: by ")
    assert run.ended(signal.SIGINT)[0] == 1
    assert summary(tmp_path)["failures"] == ["inputs.level was never plausible"]
