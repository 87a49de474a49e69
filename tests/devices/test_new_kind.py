"""A new kind of device is its own module and one line, on a wire of its own or on a CAN bus."""

import time
from itertools import groupby
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import hil
from hil.ecu.server import EcuServer
from hil.run.load import load_scenario
from rt.app.device_kinds import DEVICE_KINDS
from rt.app.load import load_app
from rt.core.errors import InputError
from rt.core.samples import SAMPLE_STRUCT
from rt.io.can.frames import pack_frame
from rt.io.device import GatedWire, RunContext
from rt.live.ipc import shared as sh
from rt.live.ipc.shared import MS
from rt.live.recorder.sent_record import SentRecord
from rt.record.open_run import open_run
from rt.run.controller import Controller
from tests.devices.dyno import ANSWER, BROADCAST, MESSAGE, QUESTION, SERIAL_NUMBER, Dyno
from tests.live.bench import DBC
from tests.live.fakes import GatewayRig
from tests.live.test_sent_record import NoDisk

APP = """step = "5 ms"
[bus.rig]
dbc = "tiny.dbc"
[dyno.brake]
period = "10 ms"
[inputs]
torque = "brake:Torque"
wanted = "150 %"
[blocks.guard]
type = "control.limit"
wire = { measurement = "torque" }
high = "900 N*m"
persistence = "20 ms"
[outputs]
"brake:Load" = { from = "wanted", safe = 7, high = 60 }
"""
SCENARIO = """app = "app.toml"
duration = "1 s"
[plant]
type = "plant.py:Brake"
[sensors]
"brake:Torque" = "torque"
[actuators]
load = "brake:Load"
[[checks]]
signal = "torque"
during = ["0.1 s", "0.4 s"]
equals = "120 N*m"
[[checks]]
safe_within = "60 ms"
of = "0.5 s"
[[faults]]
at = "0.5 s"
type = "offset"
signal = "brake:Torque"
by = "1000 N*m"
"""
PLANT = """from hil import Plant, PlantInput
from rt import Output

class Brake(Plant):
    load = PlantInput("%", "of the brake")
    torque = Output("N*m", "on the shaft")

    def start(self):
        self.load = self.torque = 0.0

    def step(self, dt):
        self.torque = 2 * self.load
"""
ON_BUS = "dyno.brake.bus=rig"
either_way = pytest.mark.parametrize("way", [[], [ON_BUS]], ids=["own wire", "on a bus"])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setitem(DEVICE_KINDS, "dyno", "tests.devices.dyno:Dyno")
    monkeypatch.chdir(tmp_path)
    files = {"app.toml": APP, "scenario.toml": SCENARIO, "plant.py": PLANT, "tiny.dbc": DBC}
    for name, text in files.items():
        Path(name).write_text(text)


def test_check_shows_it_like_any_other(crankloop):
    result = crankloop("check", "app.toml")
    rows = [line.split() for line in result.out.splitlines()]
    assert result.status == 0
    assert ["brake:Load", "wanted", "10", "ms", "7", "0", "to", "60", "%", "brake"] in rows
    assert any(row[:2] == ["torque", "brake:Torque"] for row in rows)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("inputs.torque=brake:Torq", "inputs.torque: .*did you mean 'Torque'"),
        ("inputs.torque=break:Torque", "no device 'break'; did you mean 'brake'"),
        ("dyno.brake.perod=1", "dyno.brake: .*did you mean 'period'"),
        ("dyn.brake.period=1", "did you mean 'dyno'"),
        ("dyno.brake.bus=rug", "no bus 'rug'"),
        ('outputs."brake:Load".safe=101', "outside what brake:Load can carry"),
        ("instrument.brake.columns=['a']", "instrument brake has this name already"),
    ],
)
def test_a_mistake_is_named(override, cause):
    with pytest.raises(InputError, match=cause):
        load_app("app.toml", [override])


def test_an_output_may_not_use_the_identifier_of_a_device_on_its_bus():
    Path("tiny.dbc").write_text(DBC.replace("512", str(QUESTION)))
    with pytest.raises(InputError, match="0x7E0, which dyno brake sends too"):
        load_app("app.toml", [ON_BUS, 'outputs."Command.Valve"={value=1, safe=0}'])


def test_a_source_that_is_on_the_bus_is_decoded_in_the_tick():
    controller = Controller(load_app("app.toml", [ON_BUS, "inputs.n=brake:Speed"]), armed=False)
    controller.tick(0, pack_frame(0, BROADCAST, b"\x0c"))
    assert controller.value("n") == 1200


class Bench:
    """The gateway on the test's clock, and a dynamometer that is also its own wire."""

    def __init__(self, monkeypatch, overrides, armed=True):
        monkeypatch.setattr(Dyno, "open_wire", lambda _: self)
        self.heard, self._said, self._frames_seen, self._is_jammed = [], b"", 0, False
        self.answers = True
        self.rig = rig = GatewayRig(load_app("app.toml", overrides), armed=armed)
        (self.port,) = rig.other_ports
        rig.port.tried.set()
        rig.host.meanwhile += [self._serve_bus, self.port.step]
        rig.idle(5 * MS)

    def jam(self, is_jammed=True):
        self._is_jammed, self.rig.adapter.mode = is_jammed, "full" if is_jammed else "ok"

    def _answer(self, data):
        letter, value = MESSAGE.unpack(data)
        self.heard.append((letter, value))
        answer = MESSAGE.pack(letter, SERIAL_NUMBER if letter == b"I" else 120)
        return answer if self.answers and letter != b"W" else b""

    def _serve_bus(self):
        wire = self.rig.adapter.wire
        for _, _, data in wire[self._frames_seen :]:
            if answer := self._answer(data):
                self.rig.port.taps[0](pack_frame(0, ANSWER, answer))
        self._frames_seen = len(wire)

    def write(self, data, on_sent=None):
        if self._is_jammed and on_sent:
            return False
        self._said += self._answer(data)
        if on_sent:
            on_sent()
        return True

    def read(self):
        said, self._said = self._said, b""
        return said

    def close(self):
        pass

    @property
    def loads(self):
        return [value for letter, value in self.heard if letter == b"W"]


@pytest.fixture
def make_bench(monkeypatch):
    made = []

    def make(overrides, **options):
        made.append(Bench(monkeypatch, overrides, **options))
        return made[-1]

    yield make
    for bench in made:
        bench.rig.shared.close()


@either_way
def test_the_gate_drops_old_commands_and_sends_the_safe_values(make_bench, way):
    bench = make_bench(way)
    rig, disk = bench.rig, NoDisk()
    record = SentRecord(rig.setup, rig.shared, disk)
    rig.control(40, 30 * MS)
    rig.command(41, age=21 * MS)
    rig.idle(5 * MS)
    assert (bench.loads, bench.port.counts[sh.STALE]) == ([40] * 3, 1)
    assert {x[1] for x in SAMPLE_STRUCT.iter_unpack(rig.shared.samples.read())} == {120}
    rig.run(100 * MS)
    assert "watchdog" in rig.trips[0] and bench.loads[3:] == [7] * 3
    bench.port.counts[sh.SAFE_OWED] = 1
    rig.end()
    record.take()
    assert bench.loads[3:] == [7] * 6 and not bench.port.counts[sh.SAFE_OWED]
    assert disk.rows == [[load] for load in bench.loads]


@either_way
def test_a_command_that_waits_in_a_jam_is_neither_sent_late_nor_counted(make_bench, way):
    bench = make_bench(way)
    bench.jam()
    bench.rig.control(40, 10 * MS)
    bench.rig.idle(25 * MS)
    bench.jam(False)
    bench.rig.control(50, 10 * MS)
    assert (bench.loads, bench.port.counts[sh.SENT]) == ([50], 1)
    bench.jam()
    bench.rig.end()
    assert bench.port.counts[sh.SAFE_OWED] == 1
    assert "THE SAFE VALUES OF brake:load WERE NOT SENT on dyno brake" in bench.rig.notices[-1]


@either_way
def test_a_device_that_falls_silent_trips_the_run_and_is_opened_again(make_bench, way):
    bench = make_bench(way)
    bench.answers = False
    bench.rig.control(40, 120 * MS)
    assert bench.rig.trips == ["dyno brake was lost (it does not answer)"]
    bench.answers = True
    bench.rig.idle(150 * MS)
    assert not bench.port.failure and bench.loads[-1] == 7


def test_a_new_gateway_does_not_wait_for_a_dialogue(monkeypatch):
    monkeypatch.setattr(Dyno, "open_wire", lambda _: Mock(read=bytes))
    rig = GatewayRig(load_app("app.toml"))
    assert rig.gateway.open_ports() and not rig.other_ports[0].tried.is_set()
    rig.shared.close()


def test_a_device_is_lost_with_its_bus(make_bench):
    bench = make_bench([ON_BUS])
    bench.rig.port.unplug()
    bench.rig.idle(5 * MS)
    assert bench.rig.trips == ["dyno brake was lost (bus rig is not connected: No such device)"]


@either_way
def test_without_arm_only_requests_to_read_leave(make_bench, way):
    bench = make_bench(way, armed=False)
    bench.rig.control(40, 30 * MS)
    with pytest.raises(PermissionError):
        bench.port.transmitter.send(0, 0, bytes(8))
    bench.rig.end()
    assert {letter for letter, _ in bench.heard} == {b"I", b"R"}


def test_an_identifier_that_the_device_has_not_declared_is_refused(make_bench):
    with pytest.raises(PermissionError, match="0x200"):
        make_bench([ON_BUS]).port.open_wire().write(pack_frame(0, 0x200, b""))


@either_way
def test_a_device_with_a_veto_is_never_written_to(make_bench, way):
    bench = make_bench([*way, "dyno.brake.serial_number=43"])
    rig = bench.rig
    rig.control(40, 30 * MS)
    assert rig.trips == ["dyno brake must not be written to (its serial number is 42)"]
    rig.words[sh.EPOCH] = 0
    assert not rig.gateway.open_ports()
    error = "dyno brake cannot be armed: its serial number is 42"
    assert rig.shared.faults.collect() == [{"error": error}]
    rig.end()
    assert not bench.loads


@either_way
def test_a_scenario_runs_against_its_twin_and_replays_exactly(crankloop, way):
    result = hil.run_scenario("scenario.toml", way, out="run")
    assert result.passed, result.summary["checks"]
    run = open_run("run")
    loads = np.concatenate(list(run.frames("brake")))["data"][:, :8].copy().view("<f8").ravel()
    assert [load for load, _ in groupby(loads)][-2:] == [60, 7]
    assert set(np.concatenate(list(run.frames()))["id"]) == ({ANSWER} if way else set())
    assert crankloop("replay", "run").status == 0
    assert crankloop("replay", "run", "--set", 'outputs."brake:Load".high=50').status == 1


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        (["dyno.brake.serial_number=43"], "dyno brake must not be written to"),
        (['faults=[{type="silence", instrument="brake"}]'], "dyno brake was lost"),
        ([ON_BUS, 'faults=[{type="silence", bus="rig"}]'], "dyno brake was lost"),
    ],
)
def test_lockstep_trips_as_the_gateway_does(overrides, reason):
    result = hil.run_scenario("scenario.toml", overrides)
    assert result.summary["trips"][0]["reason"].startswith(reason)
    assert not result.signals["plant.load"].values.any()


def test_its_twin_serves_a_port_of_the_computer():
    server = EcuServer(load_scenario("scenario.toml"), {})
    app = load_app("app.toml", server.overrides)
    dyno = app.devices[-1]
    wire = GatedWire(dyno, dyno.open_wire(), armed=True)
    connection = wire.open(RunContext(app.use_of(dyno, armed=True), lambda: 0, lambda: 0, print))
    connection.send(0, 0, app.outputs[0].sink.pack([25]))

    def go_on(now):
        connection.read()
        return now < 20_000 * MS and not (connection.is_ready and server.ecu.plant.torque)

    server.serve(time.monotonic_ns(), go_on)
    wire.close()
    server.close()
    assert connection.is_ready and server.ecu.plant.torque == 50
