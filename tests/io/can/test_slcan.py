import os
import random
import select
import tty

import can
import pytest

from rt.io.can.frames import BRS, EXTENDED, FD, REMOTE
from rt.io.can.open_adapter import open_adapter
from rt.io.can.slcan import SlcanParser, format_line


def random_message(rng):
    extended, kind = rng.random() < 0.5, rng.choice(["data", "remote", "fd", "brs"])
    length = rng.choice([0, 3, 8, 12, 48, 64] if kind in ("fd", "brs") else range(9))
    return can.Message(
        arbitration_id=rng.getrandbits(29 if extended else 11),
        is_extended_id=extended,
        is_remote_frame=kind == "remote",
        is_fd=kind in ("fd", "brs"),
        bitrate_switch=kind == "brs",
        dlc=length,
        data=None if kind == "remote" else rng.randbytes(length),
    )


def test_lines_are_those_of_python_cans_driver_both_ways():
    rng = random.Random(1)
    with can.Bus("loop://", "slcan", sleep_after_open=0) as peer:
        port = peer.serialPortOrig
        peer.flush()
        port.timeout = 10
        port.flush = lambda: None  # the loopback's waits for a reader
        for message in (random_message(rng) for _ in range(200)):
            peer.send(message)
            line = port.read(port.in_waiting)
            (frame,) = SlcanParser().feed(line)
            assert frame.id == message.arbitration_id
            assert frame.data == (bytes(message.dlc) if message.is_remote_frame else message.data)
            flags = [bool(frame.flags & flag) for flag in (EXTENDED, REMOTE, FD, BRS)]
            assert flags == [
                message.is_extended_id,
                message.is_remote_frame,
                message.is_fd,
                message.bitrate_switch,
            ]
            assert format_line(frame.id, frame.flags, frame.data) == line


@pytest.mark.parametrize(
    "line",
    [
        b"t1232AB",  # lost bytes
        b"t1232ABC",
        b"t1232ABCDEF",
        b"t1232ABCD0102",  # a damaged length, which looks like a time stamp
        b"t1232ABt1232ABCD",  # a lost line end
        b"t12G2ABCD",
        b"t8232ABCD",  # more than 11 bits
        b"t1232\xff\xfeCD",
        b"t1232 BCD",
        b"\x00\x80",
        b"t" * 100_000,
    ],
    ids=lambda line: repr(line[:20]),
)
def test_a_damaged_line_is_counted_and_the_next_is_read(line):
    parser = SlcanParser()
    frames = parser.feed(b"t00110A\r" + line) + parser.feed(b"\rt00210B\r")
    assert [(frame.id, frame.data) for frame in frames] == [(1, b"\x0a"), (2, b"\x0b")]
    assert parser.damaged == 1


def test_an_adapters_replies_are_no_damage_and_its_refusals_are_counted():
    parser = SlcanParser()
    frames = [f for byte in b"\rz\rV1013\r\at00110A\r\nZ\r" for f in parser.feed(bytes([byte]))]
    assert (len(frames), parser.damaged, parser.refused) == (1, 0, 1)


def test_time_stamps_run_on_past_their_wrap_at_a_minute():
    frames = SlcanParser().feed(b"t0010EA5E\rt00100003\r")
    assert frames[1].stamp - frames[0].stamp == 5_000_000


def test_a_port_that_takes_nothing_refuses_at_once_and_no_line_is_cut():
    master, slave = os.openpty()
    tty.setraw(master)
    adapter = open_adapter({"interface": "slcan", "channel": os.ttyname(slave)})
    with pytest.raises(OSError, match="in use"):
        open_adapter({"interface": "slcan", "channel": os.ttyname(slave)})
    sent = 0
    while adapter.send(0x123, 0, sent.to_bytes(8)):
        sent += 1
    wire = b""
    for _ in range(2):
        while select.select([master], [], [], 0.05)[0]:
            wire += os.read(master, 1 << 16)
        assert adapter.send(0x124, 0, b"")
    parser = SlcanParser()
    numbers = [int.from_bytes(frame.data) for frame in parser.feed(wire) if frame.id == 0x123]
    assert (numbers, parser.damaged) == (list(range(sent)), 0)

    os.close(master)
    with pytest.raises(OSError, match=r"unplugged|Input/output"):
        adapter.receive()
    adapter.close()
    os.close(slave)
