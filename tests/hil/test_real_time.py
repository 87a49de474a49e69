"""The ECU in a process of its own. Nothing here depends on how quick the machine is."""

import json
import re
import shlex
import signal
import threading
import time
from contextlib import closing

import can
import pytest
import serial

from hil.ecu.server import EcuServer
from hil.run.load import load_scenario
from rt.io.serial.edge_stream import EdgeStreamParser
from rt.record.open_run import open_run
from tests.live.bench import gone, helper, until

pytestmark = pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs pseudo-terminals")

METER = """
[inputs.probe]
column = "t"
timeout = "never"
[instrument.meter]
columns = ["t [degC]"]
period = "100 ms"
poll = "READ?\\r"
"""
PATIENT = """
serial.meter.columns = { t = "wanted" }
[set]
"inputs.measurement.timeout" = "500 ms"
"inputs.setpoint" = { from = "Reading.Wanted", timeout = "500 ms" }
"live.watchdog" = "2 s"
"live.consecutive_overruns" = 1000
"""


def test_a_fault_in_real_time_ends_in_the_safe_state(scenario, launch, crankloop, tmp_path):
    text = """duration = "3 s"
        faults = [{ type = "checksum", message = "Reading", at = "1 s" }]
        commands = [{ at = 0.1, set = { "loop.kp" = 1 } }]
        checks = [
            { safe_within = "1.9 s" },
            { signal = "plant.heat", measure = "max", at_least = "20 degC" },
            { signal = "probe", equals = 40 },
        ]"""
    path = scenario(text + PATIENT, app=METER)
    status, text = launch("hil", "run", path, "--realtime", "--out", "run").ended()
    assert status == 0, text
    run = open_run(tmp_path / "run")
    assert [check["passed"] for check in run.summary["checks"][:4]] == [True] * 4
    assert "timed out" in run.summary["trips"][0]["reason"]
    assert run.summary["parameters"]["loop.kp"] == 1
    assert run.summary["dropped"]["Reading: frames with a wrong checksum"] > 50
    assert run.signals["plant.power"].read()[1][-1] == 0
    assert crankloop("replay", "run").status == 0


def test_the_command_that_the_ecu_prints_controls_it(scenario, launch, tmp_path):
    ecu = launch("hil", "ecu", scenario(PATIENT, app=METER))
    assert re.fullmatch(r"bus rig: slcan on /dev/\S+\n", ecu.says("bus rig"))
    _, *command = shlex.split(ecu.says("crankloop run"))
    status, text = launch(*command, "--duration", 1, "--out", "run").ended()
    assert status == 0, text
    assert open_run(tmp_path / "run").signals["measurement"].read()[1].max() > 5
    assert json.loads((tmp_path / "run/summary.json").read_text())["state"] == "stopped"
    assert ecu.ended(signal.SIGINT)[0] == 0


def test_the_ecu_does_not_outlive_a_killed_run(scenario, launch):
    run = launch("hil", "run", scenario('duration = "1 h"' + PATIENT, app=METER), "--realtime")
    run.says("Controlling")
    ecu, *others = (helper(run, name) for name in ("ecu", "gate", "rec"))
    for each in (run, *others):
        each.send_signal(signal.SIGKILL)
    until(lambda: gone(ecu))


@pytest.fixture
def serving():
    """Serves a scenario from a thread of this process."""
    done, threads = threading.Event(), []

    def serve(path, adapters, *overrides):
        server = EcuServer(load_scenario(path, overrides), adapters)

        def work():
            with closing(server):
                server.serve(time.monotonic_ns(), lambda now: not done.is_set())

        threads.append(threading.Thread(target=work))
        threads[-1].start()
        return server

    yield serve
    done.set()
    for thread in threads:
        thread.join()


def heats_up(bus):
    bus.send(can.Message(arbitration_id=32, is_extended_id=False, data=b"\0\0\x10\x27\0\0\0\0"))
    frames = (bus.recv(20) for _ in range(2000))
    return any(int.from_bytes(frame.data[2:4], "little") > 3000 for frame in frames)


def test_the_ecu_serves_any_python_can_bus(scenario, serving):
    options = {"interface": "virtual", "channel": "heater"}
    with can.Bus(**options) as bus:
        serving(scenario(), {"rig": options})
        assert heats_up(bus)


def test_without_pseudo_terminals_it_serves_on_loopback(scenario, serving, monkeypatch):
    monkeypatch.delattr("os.openpty")
    server = serving(scenario(PATIENT, app=METER), {})
    with can.Bus(
        server.keys["bus.rig.channel"], server.keys["bus.rig.interface"], sleep_after_open=0
    ) as bus:
        assert heats_up(bus)
    with serial.serial_for_url(server.keys["instrument.meter.port"], timeout=20) as port:
        port.write(b"READ?\r")
        assert port.readline() == b"40.0\r\n"


def test_teeth_come_on_a_serial_port_if_the_app_names_one(serving):
    server = serving("crank_bench", {}, "crank.port=COM3")
    assert f"crank.port={server.keys['crank.port']}" in server.overrides
    parser = EdgeStreamParser()
    with serial.Serial(server.keys["crank.port"], timeout=20) as port:
        frames, _ = parser.feed(port.read(1000), 0)
    assert (len(frames) > 0, parser.damaged) == (True, 0)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--interface", "virtual"], "needs both"),
        (["--interface", "slcan", "--channel", "no-such-port"], "cannot be opened"),
        (["--duration", "soon"], "--duration"),
    ],
)
def test_the_ecu_refuses_bad_flags(scenario, crankloop, flags, words):
    outcome = crankloop("hil", "ecu", scenario(), *flags)
    assert (outcome.status, words in outcome.err) == (2, True)
