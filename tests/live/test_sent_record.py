"""What a live run's folder says was sent. A stored run is never made again; add one instead."""

import shutil
from pathlib import Path

import pytest

import rt
from rt.app.load import load_app
from rt.live.ipc import shared as sh
from rt.live.ipc.shared import MS
from rt.live.recorder.disk import DiskWriter
from rt.live.recorder.sent_record import SentRecord
from rt.record.open_run import open_run
from rt.record.recorder import Recorder
from rt.run.recorded_run import Run
from rt.run.summary import summarise
from tests.live.fakes import START, GatewayRig

STORED = Path(__file__).with_name("stored")


def exported_commands(crankloop):
    assert crankloop("export", "run", "--out", "frames.log").status == 0
    lines = [line.split() for line in Path("frames.log").read_text().splitlines()]
    return [(int(line[2][4:6], 16), line[-1]) for line in lines if line[2].startswith("200#")]


# Format 2 holds what the ECU heard. Format 1 holds what the loop made, of two messages with one
# identifier, which its release let through.
@pytest.mark.parametrize(
    ("name", "values"), [("format_1", [40] * 40 + [7] * 2), ("format_2", [40] * 19 + [7] * 4)]
)
def test_a_stored_live_run_replays_and_exports(crankloop, name, values):
    shutil.copytree(STORED / name, "run")
    assert crankloop("replay", "run").status == 0
    assert exported_commands(crankloop) == [(value, "T") for value in values]


def test_a_command_that_was_dropped_is_commanded_but_not_sent_and_the_run_replays(
    make_rig, crankloop
):
    rig = make_rig("silent", "inputs.level={value=30, unit='1'}")
    run = Run(rig.app, Path("run"), "live", True)
    run._recorder.abandon()
    disk = DiskWriter(Recorder(run.folder), lambda: 0)
    record = SentRecord(rig.setup, rig.shared, disk)
    for tick in range(20):
        now = tick * 5 * MS
        rig.adapter.mode = "refuse" if 4 <= tick < 12 else "ok"
        head = sh.COMMAND_HEAD.pack(START + now, START + now, 0, 0, rig.words[sh.STATE])
        rig.shared.commands.put(head + run.controller.tick(now))
        disk.add(*run.controller.drain(), 1)
        rig.idle(5 * MS)
        record.take()
    rig.end()
    record.take()
    disk.finish()
    disk.recorder.close(summarise(run.controller), report=False)

    assert rig.values == [60] * 6 + [7] * 3
    assert exported_commands(crankloop) == [(value, "T") for value in rig.values]
    times, values = open_run("run").signals["sent.Command.Valve"].read()
    assert values.tolist() == rig.values
    assert times == pytest.approx([(time - START) / 1e9 for time, *_ in rig.adapter.wire])
    assert len(rt.load_run("run").signals["Command.Valve"][0]) == 10
    assert crankloop("replay", "run").status == 0


class NoDisk:
    def __init__(self):
        self.rows = []

    def add_group(self, signals, name):
        return 0

    def add(self, entries, rows, ticks):
        pass

    def record(self, group, times, values):
        self.rows += values


def test_the_recorder_waits_for_the_gateway_until_it_is_done_or_silent_for_a_second(rig):
    record = SentRecord(rig.setup, rig.shared, NoDisk())
    rig.idle(MS)
    now = rig.host.time
    assert all(record.gateway_is_sending(now + late * MS) for late in range(1000))
    assert not record.gateway_is_sending(now + 1000 * MS)
    rig.idle(1001 * MS)
    assert record.gateway_is_sending(rig.host.time)
    rig.end()
    assert not record.gateway_is_sending(rig.host.time)


def test_a_sent_frame_that_the_recorder_has_no_room_for_is_counted(rig):
    assert rig.shared.sent_frames.write(bytes(4 << 20))
    rig.control(1, 20 * MS)
    assert (rig.values, rig.words[sh.UNRECORDED_FRAMES]) == ([1, 1], 2)


def test_a_j1939_message_from_another_address_has_its_sent_values(tmp_path):
    (tmp_path / "t.dbc").write_text(
        'VERSION ""\nBU_: Ecu Pc\nBO_ 2565865470 Request: 8 Pc\n'
        ' SG_ Speed : 8|16@1+ (0.125,0) [0|8031.875] "rpm" Ecu\n'
        'BA_DEF_ "ProtocolType" STRING;\nBA_ "ProtocolType" "J1939";\n'
    )
    (tmp_path / "app.toml").write_text(
        'step = "10 ms"\n[bus.truck]\ndbc = ["t.dbc"]\n'
        '[messages.Request]\nperiod = "10 ms"\nsource_address = 3\ndestination_address = 0\n'
        '[outputs]\n"Request.Speed" = { value = 900, safe = 600 }\n'
    )
    rig, disk = GatewayRig(load_app(tmp_path / "app.toml")), NoDisk()
    record = SentRecord(rig.setup, rig.shared, disk)
    rig.control(900.125, 10 * MS)
    rig.end()
    record.take()
    rig.shared.close()
    assert {frame_id for _, frame_id, _ in rig.adapter.wire} == {0x18EF0003}
    assert disk.rows == [[900.125], [600], [600], [600]]
