"""pyxcp, a real master, on every transport. The controller is real; the test is its clock."""

import math
import struct
import zlib
from contextlib import ExitStack, contextmanager

import can
import pytest
from pyxcp.types import XcpResponseError

from benchmarks.xcp_master import A2l, Samples, connect, read_numbers, write_numbers
from rt.calibrate.options import XcpOnCan, parse_xcp
from rt.calibrate.xcp.server import CanPort, XcpServer
from rt.io.can.frames import EXTENDED, FD, FRAME_STRUCT, pack_frame
from tests.calibrate.rig import DEMAND, until

TRANSPORTS = [
    "tcp://127.0.0.1:0",
    "udp://127.0.0.1:0",
    "can://bench?command=0x7F0&response=0x7F1&load=90",
    "can://bench?command=0x1F000000&response=0x1F000001&fd=1&load=90",
]


@contextmanager
def served(rig, url, folder):
    """Gives the server, its A2L and, on CAN, the master's end of an in-process bus."""
    where, port, master_bus = parse_xcp(url), None, None
    with ExitStack() as stack:
        if isinstance(where, XcpOnCan):
            bus, master_bus = (
                stack.enter_context(can.Bus(str(folder), "virtual")) for _ in range(2)
            )

            def send(frames):
                for _, number, flags, _, size, data in FRAME_STRUCT.iter_unpack(frames):
                    kind = {"is_extended_id": bool(flags & EXTENDED), "is_fd": bool(flags & FD)}
                    bus.send(
                        can.Message(arbitration_id=number, data=data[:size], check=True, **kind)
                    )

            def receive(message):
                server.transport.receive(pack_frame(0, message.arbitration_id, bytes(message.data)))

            port = CanPort(0, 1_000_000, send)
            stack.callback(can.Notifier(bus, [receive], timeout=0.02).stop)
        layout = rig.app.layout
        server = XcpServer(
            where, "app", rig.calibration, layout, rig.now, allow_writes=True, can=port
        )
        stack.callback(server.close)
        (folder / "app.a2l").write_bytes(server.slave.a2l)
        yield server, A2l(folder / "app.a2l"), master_bus


@pytest.mark.parametrize("url", TRANSPORTS)
def test_pyxcp_calibrates(rig, tmp_path, url):
    with served(rig, url, tmp_path) as (_, a2l, bus), connect(a2l, can_bus=bus) as master:
        gain, target = a2l.addresses["boost.gain"], a2l.addresses["boost.target"]
        assert master.identifier(4) == a2l.text
        assert not master.getStatus().sessionStatus.daqRunning
        assert (master.getCalPage(1, 0), master.getCalPage(2, 0)) == (0, 0)

        write_numbers(master, gain, math.pi)
        assert read_numbers(master, gain) == [math.pi]
        assert rig.commands == [{"set": {"boost.gain": math.pi}}]
        with pytest.raises(XcpResponseError, match="ERR_OUT_OF_RANGE"):
            write_numbers(master, gain, 10.5)

        cells_and_axes = [1e5, 2e5, 3e5, 4e5, 5e5, 0, 900, 1900, 2900, 5e4, 3e5]
        write_numbers(master, target, *cells_and_axes)
        assert read_numbers(master, target, 11) == cells_and_axes
        assert rig.value("boost.target")(1900, 3e5) == 4e5
        assert len(rig.commands) == 2

        master.setMta(target, 0)
        assert master.buildChecksum(88).checksum == zlib.crc32(struct.pack("<11d", *cells_and_axes))

        master.setCalPage(0x83, 0, 1)
        assert rig.value("boost.gain") == 2
        assert read_numbers(master, gain) == [2]
        with pytest.raises(XcpResponseError, match="ERR_WRITE_PROTECTED"):
            write_numbers(master, gain, 1)
        master.setCalPage(0x83, 0, 0)
        assert rig.value("boost.gain") == math.pi
        master.copyCalPage(0, 1, 0, 0)
        assert rig.value("boost.gain") == 2
        assert not master.getPageInfo(0, 1).properties.xcp_write_access
        assert master.getSegmentInfo(0, 0, 0, 0).basicInfo == gain
        master.disconnect()


@pytest.mark.parametrize("url", TRANSPORTS)
def test_pyxcp_measures_each_rate_with_the_loops_own_times(rig, tmp_path, url):
    with served(rig, url, tmp_path) as (server, a2l, bus):
        samples = Samples(
            a2l.daq_list("5 ms", ["steps", "demand"]),
            a2l.daq_list("tdc", ["firings", "share_2", "steps"]),
            a2l.daq_list("5 ms", ["steps"], prescaler=10),
        )
        with connect(a2l, samples, bus) as master:
            events = master.getDaqInfo()["channels"]
            assert [(each["name"], each["cycle"]) for each in events[:2]] == [
                ("5 ms", 5),
                ("tdc", 0),
            ]
            samples.setup()
            samples.start()
            for _ in range(50):
                server.feed(rig.tick(4))
            until(lambda: len(samples.rows[0]) == 200)
            samples.stop()
    ticks, firings, tenths = samples.rows
    assert [row for _, row in ticks] == [
        {"steps": step + 1, "demand": pytest.approx(DEMAND)} for step in range(200)
    ]
    assert [stamp - ticks[0][0] for stamp, _ in ticks] == [5_000_000 * step for step in range(200)]
    assert [row["steps"] for _, row in tenths] == list(range(1, 200, 10))
    # Four cylinders at 1500 rpm fire 50 times a second.
    assert [row["firings"] for _, row in firings] in (list(range(1, 50)), list(range(1, 51)))
    assert firings[-1][1]["share_2"] == pytest.approx(-0.2)
    assert firings[-1][1]["steps"] - firings[0][1]["steps"] == pytest.approx(
        4 * len(firings), abs=5
    )
    assert not server.slave.dropped
