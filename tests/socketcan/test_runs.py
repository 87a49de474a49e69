"""Whole runs of `crankloop run`, judged from the wire."""

import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest

from rt.io.can.frames import ERROR, SENT
from rt.record.open_run import open_run
from tests.socketcan.peers import shell, until

DBC = """VERSION ""
BU_: Engine Controller
BO_ 256 Level: 1 Engine
 SG_ Value : 0|8@1+ (1,0) [0|255] "" Controller
BO_ 257 WideLevel: 12 Engine
 SG_ Value : 88|8@1+ (1,0) [0|255] "" Controller
BO_ 512 Demand: 1 Controller
 SG_ Value : 0|8@1+ (1,0) [0|255] "" Engine
BO_ 513 WideDemand: 12 Controller
 SG_ Value : 88|8@1+ (1,0) [0|255] "" Engine
BA_DEF_ BO_ "GenMsgCycleTime" INT 0 1000;
BA_DEF_DEF_ "GenMsgCycleTime" 20;
"""
APP = """step = "20 ms"
[bus.rig]
interface = "socketcan"
channel = "{channel}"
dbc = ["rig.dbc"]
{keys}
[inputs]
level = {{ from = "{reads}.Value", timeout = "30 s" }}
[outputs]
"{sends}.Value" = {{ from = "level", safe = 255 }}
"""
LEVEL, SAFE = "2A", "FF"


@pytest.fixture
def run(launch, tmp_path):
    """Starts an app that passes a level on as its command."""

    def start(interface, *flags, keys="", reads="Level", sends="Demand"):
        (tmp_path / "rig.dbc").write_text(DBC)
        app = APP.format(channel=interface.name, keys=keys, reads=reads, sends=sends)
        (tmp_path / "app.toml").write_text(app)
        return launch("run", "app.toml", "--out", "run", *flags)

    return start


class Recording:
    def __init__(self, tmp_path):
        self.folder = open_run(tmp_path / "run")
        self.bus = self.folder.summary["live"]["buses"]["rig"]
        self.problems = self.bus["problems"]
        self._frames = np.concatenate(list(self.folder.frames()))

    def frames(self, frame_id, kind=0):
        frames = self._frames
        return frames[(frames["id"] == frame_id) & (frames["flags"] & (SENT | ERROR) == kind)]


def controlling(run, ours, far, **options):
    far.repeat("100", LEVEL)
    heard, running = far.dump(), run(ours, "--arm", **options)
    running.says("Controlling")
    until(lambda: LEVEL in [frame.data for frame in heard("200")])
    return running, heard


def test_a_run_on_a_controller_counts_and_records_just_what_the_wire_saw(
    run, controllers, tmp_path
):
    running, heard = controlling(run, *controllers, keys="bitrate = 500000")
    status, text = running.ended(signal.SIGINT)
    recording, wire = Recording(tmp_path), [frame.data for frame in heard("200")]
    assert (status, recording.problems) == (0, {}), text
    assert wire[-3:] == [SAFE] * 3
    assert recording.bus["sent"] == len(wire)
    assert [f"{data[0]:02X}" for data in recording.frames(0x200, SENT)["data"]] == wire


def test_can_fd_goes_both_ways(run, vcan):
    vcan.repeat("101", "00" * 11 + LEVEL, "-b")
    heard = vcan.dump()
    running = run(vcan, "--arm", keys="fd = true", reads="WideLevel", sends="WideDemand")
    until(lambda: any(frame.data[2:] == "00" * 11 + LEVEL for frame in heard("201")), 120)
    assert running.ended(signal.SIGINT)[0] == 0
    assert heard("201")[-1].data[2:] == "00" * 11 + SAFE


@pytest.mark.parametrize(
    ("settings", "options", "words"),
    [
        ("", {"sends": "WideDemand"}, "WideDemand needs CAN FD, but the bus lacks 'fd = true'"),
        ("", {"reads": "WideLevel", "keys": "fd = true"}, "can0 is set up for classic CAN"),
        ("listen-only on", {}, "can0 is in listen-only mode"),
        (None, {}, "can0 is down"),
    ],
    ids=["fd-key", "fd-interface", "listen-only", "down"],
)
def test_a_run_that_could_not_work_never_starts(
    run, controllers, tmp_path, settings, options, words
):
    ours, far = controllers
    ours.set("down") if settings is None else ours.restart(f"bitrate 500000 {settings}")
    heard = far.dump()
    status, text = run(ours, "--arm", **options).ended()
    assert (status, words in text) == (2, True), text
    assert not (heard("200") or heard("201") or (tmp_path / "run").exists())


def test_our_echo_is_not_recorded_twice_and_hides_no_second_master(run, vcan, tmp_path):
    running, heard = controlling(run, vcan, vcan, keys="receive_own_messages = true")
    vcan.send("200#01")
    running.says("the identifier of our own command")
    running.ended(signal.SIGINT)
    recording = Recording(tmp_path)
    assert recording.frames(0x200)["data"][:, 0].tolist() == [1]
    assert len(recording.frames(0x200, SENT)) == len(heard("200")) - 1


def test_error_frames_are_named_and_bus_off_trips_without_losing_a_frame(run, vcan, tmp_path):
    running, heard = controlling(run, vcan, vcan)
    vcan.send(*(f"20000004#00{detail}000000000000" for detail in ("04", "20", "01")))
    vcan.send("20000020#0000000000000000", "20000040#0000000000000000")
    vcan.burst(100, gap_ms=1)
    running.says("connected again")
    status, text = running.ended(signal.SIGINT)
    recording = Recording(tmp_path)
    assert status == 1
    assert "bus-off" in recording.folder.summary["trips"][0]["reason"], text
    assert len(recording.frames(0x300)) == 100
    assert heard("200")[-1].data == SAFE
    expected = {
        "error frames": 5,
        "error warnings from its controller": 1,
        "spells of being error-passive": 1,
        "overflows in its controller": 1,
        "frames that no node acknowledged": 1,
        "times bus-off": 1,
    }
    assert expected.items() <= recording.problems.items()


def test_an_interface_that_stays_bus_off_is_never_called_connected(run, cable, tmp_path):
    ours, far = cable
    running, heard = controlling(run, ours, far)
    far.send("20000040#0000000000000000")
    far.set("down")
    running.says("was lost")
    time.sleep(1.5)
    status, text = running.ended(signal.SIGINT)
    recording = Recording(tmp_path)
    assert (status, recording.bus["connected"]) == (1, False)
    assert "WERE NOT SENT" in text
    # vxcan, unlike a controller, echoes the frames that it drops before we learn of the loss.
    assert abs(recording.bus["sent"] - len(heard("200"))) <= 2


def test_an_interface_that_goes_away_is_connected_only_when_it_is_back(run, vcan, tmp_path):
    running, _ = controlling(run, vcan, vcan)
    vcan.set("down")
    running.says("was lost")
    time.sleep(1)
    shell("ip link del rig")
    time.sleep(0.5)
    shell("ip link add rig up type vcan")
    heard = vcan.dump()
    until(lambda: heard("200"))
    status, text = running.ended(signal.SIGINT)
    assert (status, text.count("connected again")) == (1, 1), text
    assert {frame.data for frame in heard("200")} == {SAFE}
    assert Recording(tmp_path).problems["times lost"] == 1


def test_a_jam_trips_the_run_and_safe_values_that_it_holds_up_are_reported(run, cable):
    running, heard = controlling(run, *cable)
    cable[0].jam()
    running.says("tripped at")
    status, text = running.ended(signal.SIGINT)
    assert (status, "WERE NOT SENT" in text) == (1, True), text
    assert heard("200")[-1].data == LEVEL


def test_final_safe_values_that_only_reach_the_kernels_queue_are_reported(run, cable, tmp_path):
    running, heard = controlling(run, *cable)
    shell(f"tc qdisc replace dev {cable[0].name} root handle 1: tbf rate 8bit burst 32 limit 9999")
    time.sleep(0.1)
    status, text = running.ended(signal.SIGINT)
    assert (status, "WERE NOT SENT" in text, "full transmit" in text) == (1, True, False), text
    assert heard("200")[-1].data == LEVEL
    assert Recording(tmp_path).bus["sent"] == len(heard("200"))


def test_a_killed_loop_leaves_the_safe_values_on_the_wire(run, vcan):
    running, heard = controlling(run, vcan, vcan)
    running.ended(signal.SIGKILL)
    assert [frame.data for frame in heard("200")[-3:]] == [SAFE] * 3


def test_a_stalled_gateway_loses_no_frame_and_keeps_the_kernels_stamps(run, vcan, guest, tmp_path):
    heard, running = vcan.dump(), run(vcan)
    running.says("Listening")
    children = Path(f"/proc/{running.pid}/task/{running.pid}/children").read_text().split()
    (gateway,) = (int(x) for x in children if "gate" in Path(f"/proc/{x}/comm").read_text())
    burst = vcan.start(f"cangen {vcan.name} -I 300 -L 4 -D i -g 0.25 -n 2000")
    time.sleep(0.1)
    os.kill(gateway, signal.SIGSTOP)
    time.sleep(0.2)
    os.kill(gateway, signal.SIGCONT)
    burst.wait()
    time.sleep(0.3)
    running.ended(signal.SIGINT)
    recorded = Recording(tmp_path).frames(0x300)["time"] / 1e9
    stamps = np.array([frame.time for frame in heard("300")])
    assert len(recorded) == len(stamps) == 2000
    assert np.ptp(recorded - (stamps - stamps[0])) < 5e-6  # candump prints microseconds
