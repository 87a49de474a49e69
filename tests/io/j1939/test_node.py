"""Our J1939 node: against can-j1939, frames laid out by hand, and the simulated truck."""

import random
import time
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.ecu.ecu import Ecu
from hil.run.load import load_scenario
from rt.app.load import load_app
from rt.core.errors import InputError
from rt.core.shipped import EXAMPLES_FOLDER
from rt.io.can.frames import EXTENDED, FRAME_STRUCT, pack_frame
from rt.live.ipc import shared as sh
from tests.io.carried import MS, Carried
from tests.live.fakes import GatewayRig

APP = EXAMPLES_FOLDER / "truck_speed_app.toml"
EC1 = bytes(19) + (2000).to_bytes(2, "little") + bytes(18)
WHO_IS_THERE = 0x18EAFFFE, bytes.fromhex("00ee00")
OUR_NAME = bytes.fromhex("2700e0fffffffe7f")
CLAIM, CANNOT_CLAIM, TSC1 = 0x18EEFF27, 0x18EEFFFE, 0x0C000027
TO_US, PACKET, FROM_US = 0x1CEC2700, 0x1CEB2700, 0x1CEC0027


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def node(*overrides, armed=False):
    return Carried(load_app(APP, overrides), armed=armed)


def frames_of(rig, frame_id):
    return [data.hex() for _, each, data in rig.sent if each == frame_id]


@pytest.fixture
def their_node():
    """A node of can-j1939. It has a thread of its own, and the wall clock."""
    j1939, units = pytest.importorskip("j1939"), []

    def make(send, address, name=1, **options):
        unit = j1939.ElectronicControlUnit(
            send_message=lambda frame_id, _, data, **__: send(frame_id, data), **options
        )
        units.append(unit)
        application = j1939.ControllerApplication(j1939.Name(value=name), address, True)
        unit.add_ca(controller_application=application)
        return application, lambda frame_id, data: unit.notify(frame_id, bytearray(data), 0.0)

    yield make
    for unit in units:
        unit.stop()


def test_can_j1939_answers_requests_in_one_frame_and_by_a_connection(their_node):
    Path("own.dbc").write_text(
        'BO_ 2565865214 Private: 39 E\n SG_ Torque : 152|16@1+ (1,0) [0|64255] "Nm" E\n'
    )
    rig = node(
        f"bus.truck.dbc=['j1939.dbc', 'j1939_control.dbc', '{Path.cwd() / 'own.dbc'}']",
        "bus.truck.j1939=true",
        "j1939.tool.requests={HOURS={period='1 s', to=1}, Private={period='1 s', to=1}}",
        "inputs.reference_torque=Private.Torque",
    )
    engine, rig.peer = their_node(rig.say, 1, max_cmdt_packets=4)

    def answer(source, destination, pgn):
        if pgn == 0xFEE5:
            engine.send_pgn(0, 0xFE, 0xE5, 6, [*(24690).to_bytes(4, "little"), *b"\xff" * 4])
        else:
            engine.send_pgn(0, 0xEF, source, 6, list(EC1))

    engine.subscribe_request(answer)
    rig.open().run(351)
    give_up = time.monotonic() + 20
    while len(frames_of(rig, 0x1CEC0127)) < 3 and time.monotonic() < give_up:
        time.sleep(0.001)
        rig.connection.read()
    answers = frames_of(rig, 0x1CEC0127)
    assert answers == ["110401ffff00ef00", "110205ffff00ef00", "13270006ff00ef00"]
    assert (rig.value("engine_hours"), rig.value("reference_torque")) == (1234.5, 2000)
    assert not frames_of(rig, CLAIM)


@pytest.mark.parametrize("armed", [False, True])
def test_an_address_that_a_node_of_can_j1939_holds_is_left_to_it(their_node, armed):
    rig = node("j1939.tool.name=0", armed=armed)
    _, rig.peer = their_node(rig.say, 0x27, name=5)
    rig.open().run(2000)
    assert rig.connection.veto == "the node with the NAME 0x0000000000000005 has its address, 0x27"
    assert [each[1:] for each in rig.sent] == [WHO_IS_THERE]


@pytest.mark.parametrize(("their_name", "is_kept"), [(5, False), (0x7FFE_FFFF_FFFF_FFFF, True)])
def test_the_lower_name_wins_against_a_late_node_of_can_j1939(their_node, their_name, is_kept):
    rig = node("j1939.tool.requests={}", armed=True).open()
    rig.run(549)
    assert not rig.connection.is_ready and frames_of(rig, CLAIM) == [OUR_NAME.hex()]
    rig.run(2)
    assert rig.connection.is_ready
    theirs, rig.peer = their_node(rig.say, 0x27, their_name)
    rig.peer(*WHO_IS_THERE)  # which makes it state its claim
    rig.run(100)
    assert (not rig.connection.veto, theirs.state == theirs.State.CANNOT_CLAIM) == (is_kept,) * 2
    assert rig.sent[-1][1:] == (CLAIM if is_kept else CANNOT_CLAIM, OUR_NAME)


def test_a_reopened_bus_keeps_the_address_or_its_loss():
    rig = node(armed=True).open()
    rig.run(600)
    assert rig.open().connection.is_ready
    rig.say(0x18EA2703, "00ee00")
    rig.run(30)
    assert len(frames_of(rig, CLAIM)) == 2
    rig.say(CLAIM, bytes(8))
    rig.run(1)
    count = len(rig.sent)
    rig.open().run(2000)
    assert "took its address" in rig.connection.veto and len(rig.sent) == count


def test_a_listening_run_falls_silent_when_another_node_uses_the_address():
    rig = node().open()
    rig.run(400)
    rig.say(TSC1, bytes(8))
    count = len(rig.sent)
    rig.run(2000)
    assert rig.connection.veto and len(rig.sent) == count


def offered(rig, *numbers):
    for number in numbers:
        rig.say(PACKET, bytes([number]) + EC1[7 * number - 7 :][:7].ljust(7, b"\xff"))
    rig.run(1)


@pytest.fixture
def connected():
    rig = node("j1939.tool.requests={EC1='60 s'}").open()
    rig.run(310)
    assert frames_of(rig, 0x18EA0027) == ["e3fe00"]
    rig.say(TO_US, "10 2700 06 ff e3fe00")
    rig.run(1)
    return rig


def test_a_lost_packet_is_asked_for_again(connected):
    offered(connected, 1, 2, 4, 5, 6)
    offered(connected, 3, 4, 5)
    connected.run(750)
    offered(connected, 6)
    heads = [data[:6] for data in frames_of(connected, FROM_US)]
    assert heads == ["110601", "110403", "110106", "132700"]
    assert connected.value("reference_torque") == 2000


def test_a_sender_that_stops_is_aborted(connected):
    connected.run(2300)
    assert frames_of(connected, FROM_US)[2:] == ["110601ffffe3fe00", "ff03ffffffe3fe00"]


def test_a_transfer_that_nobody_asked_for_is_refused(connected):
    connected.say(0x1CEC2703, "10 2700 06 ff 00ef00")
    connected.run(1)
    assert frames_of(connected, 0x1CEC0327) == ["ff02ffffff00ef00"]


def test_a_refusal_is_named_and_seldom_tried_again():
    rig = node("j1939.tool.requests={HOURS='100 ms'}")
    rig.peer = lambda *_: rig.say(0x18E8FF00, "01ffffff27e5fe00")
    rig.open().run(5000)
    assert rig.notices == ["asks 0x00 for HOURS, and is refused (not supported)"]
    assert len(frames_of(rig, 0x18EA0027)) == 3


@pytest.mark.parametrize(
    ("frame_id", "data"),
    [(CLAIM, OUR_NAME.hex()), (0x18EA0027, "d3fe00"), (FROM_US, "10270006ffe3fe00"), (TSC1, "01")],
)
def test_without_arm_the_gate_passes_only_the_named_requests(frame_id, data):
    with pytest.raises(PermissionError):
        node().open().gate.write(pack_frame(0, frame_id, bytes.fromhex(data), EXTENDED))


def test_random_frames_never_make_it_send_what_the_gate_refuses():
    rig, chance = node().open(), random.Random(1)
    heads = ["10270006ffe3fe00", "10270006", "10000000ffe3fe00", "ff03ffffffe3fe00", "01", "06"]
    for _ in range(2000):
        data = bytes.fromhex(chance.choice(heads)) + chance.randbytes(8)
        rig.say(
            chance.choice([TO_US, PACKET, 0x18E8FF00, 0x18EAFF00]), data[: chance.randint(0, 8)]
        )
        rig.run(1)
    assert frames_of(rig, FROM_US) and not rig.connection.veto


def test_the_gateway_sends_nothing_from_a_lost_address():
    rig = GatewayRig(load_app(APP))
    rig.port.tried.set()
    rig.host.meanwhile.append(rig.other_ports[0].step)
    rig.idle(600 * MS)
    rig.control(1, 30 * MS)
    rig.port.taps[0](pack_frame(0, CLAIM, bytes(8), EXTENDED))
    rig.idle(5 * MS)
    rig.control(1, 30 * MS)
    (trip,) = rig.trips
    assert (rig.other_ports[0].counts[sh.SENT], rig.other_ports[0].counts[sh.RECEIVED]) == (1, 0)
    assert trip.startswith("j1939 tool cannot send TSC1 (the node with the NAME 0x0000")
    epoch, rig.words[sh.EPOCH] = rig.words[sh.EPOCH], 0
    assert not rig.gateway.open_ports()
    assert rig.shared.faults.collect() == [{"error": trip}]
    rig.words[sh.EPOCH] = epoch
    rig.end()
    sent = [frame_id for _, frame_id, _ in rig.adapter.wire]
    assert sent.count(TSC1) == 3 and sent[-1] == CANNOT_CLAIM
    assert "THE SAFE VALUES OF TSC1 WERE NOT SENT" in rig.notices[-1]
    assert "took its address" in rig.notices[-1]
    rig.shared.close()


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("requests.HOUR=1 s", "requests.HOUR: .*did you mean 'HOURS'"),
        ("requests.HOURS=10 ms", "at least 100 ms"),
        ("requests.65235=1 s", "DM11 erases fault codes"),
        ("requests.0xEF01=1 s", "is not a PGN"),
        ("address=0", "not the address of another node"),
        ("address=254", "j1939.tool.address"),
    ],
)
def test_a_mistake_is_named(key, cause):
    with pytest.raises(InputError, match=cause):
        load_app(APP, [f"j1939.tool.{key}"])


def test_can_j1939_reads_the_simulated_ecus_long_broadcast(their_node):
    heard, ecu = {}, Ecu(load_scenario("truck_speed"))
    tool, notify = their_node(lambda *_: None, 0xF9)
    tool.subscribe(lambda _, pgn, source, time, data: heard.update({pgn: bytes(data)}))
    ecu.start()
    for _, frame_id, _, _, length, data in FRAME_STRUCT.iter_unpack(ecu.advance(400 * MS)):
        notify(frame_id, data[:length])
    assert heard[0xFEE3] == b"\xff" * 19 + (2400).to_bytes(2, "little") + b"\xff" * 18
    assert 0xFEE5 not in heard


def test_the_example_commands_the_trucks_speed_and_replays_exactly(crankloop):
    result = hil.run_scenario("truck_speed", out="run")
    assert result.passed, result.summary["checks"]
    times, torques, _ = result.signals["reference_torque"]
    assert set(torques) == {2400} and np.any((times > 0.5) & (times < 0.8))  # by a connection
    assert crankloop("replay", "run").status == 0


def test_in_lockstep_no_command_leaves_from_an_address_that_is_taken():
    result = hil.run_scenario("truck_speed", ["duration=1 s", "twins.tool.rival={}"])
    assert "has its address" in result.summary["trips"][0]["reason"]
    assert not result.signals["plant.override_mode"].values.any()


def test_in_lockstep_the_engine_times_out_once_the_address_is_lost():
    result = hil.run_scenario("truck_speed", ["duration=1 s", "twins.tool.rival.at=0.7 s"])
    assert "took its address" in result.summary["trips"][0]["reason"]
    times, modes, _ = result.signals["plant.override_mode"]
    assert times[modes == 1][[0, -1]] == pytest.approx([0.56, 0.79], abs=0.02)
