"""The adapter alone, against can-utils."""

import time

import pytest

from rt.io.can.frames import BRS, ERROR, ESI, EXTENDED, FD, REMOTE
from rt.io.can.netlink import read_link
from rt.io.can.open_adapter import open_adapter
from rt.io.sending import Echo, FrameRefused
from tests.socketcan.peers import until


@pytest.fixture
def opened(ending):
    def open_on(interface, sends=True, **keys):
        adapter = open_adapter({"interface": "socketcan", "channel": interface.name, **keys}, sends)
        ending.callback(adapter.close)
        return adapter

    return open_on


def drain(adapter):
    frames = []
    while batch := adapter.receive():
        frames += batch
    return frames


FRAMES = {
    "123#": (0x123, 0, b""),
    "7FF#0102030405060708": (0x7FF, 0, bytes(range(1, 9))),
    "00000123#AB": (0x123, EXTENDED, b"\xab"),
    "1FFFFFFF##0" + "11" * 12: (0x1FFFFFFF, EXTENDED | FD, b"\x11" * 12),
    "100##1" + "22" * 64: (0x100, FD | BRS, b"\x22" * 64),
}


def test_every_kind_of_frame_from_cansend_is_read(vcan, opened):
    adapter = opened(vcan, fd=True)
    frames = FRAMES | {
        "101#R3": (0x101, REMOTE, bytes(3)),
        "102##2AA": (0x102, FD | ESI, b"\xaa"),
        "20000004#0020000000000000": (4, ERROR, b"\0\x20" + bytes(6)),
    }
    vcan.send(*frames)
    assert [frame[1:] for frame in drain(adapter)] == list(frames.values())
    assert not adapter.replies


def test_candump_hears_what_is_sent_and_each_frame_is_confirmed_once(vcan, opened):
    heard, adapter = vcan.dump(), opened(vcan, fd=True, receive_own_messages=True)
    assert all(adapter.send(*frame) for frame in FRAMES.values())
    assert drain(adapter) == []
    assert list(adapter.replies) == [Echo(*frame) for frame in FRAMES.values()]
    for text in FRAMES:
        frame_id, data = text.split("#", 1)
        # Newer kernels add the flag 4 to every CAN FD frame.
        assert [x.data.replace("#4", "#0").replace("#5", "#1") for x in heard(frame_id)] == [data]


def test_filters_hold_back_other_frames_but_not_our_echo(vcan, opened):
    adapter = opened(vcan, can_filters=[{"can_id": 0x100, "can_mask": 0x7FF}])
    assert adapter.send(0x200, 0, b"\1")
    vcan.send("100#01", "101#01")
    assert [frame.id for frame in drain(adapter)] == [0x100]
    assert list(adapter.replies) == [Echo(0x200, 0, b"\1")]


def test_the_kernels_refusal_of_can_fd_is_no_full_queue(vcan, opened):
    with pytest.raises(FrameRefused, match="CAN FD"):
        opened(vcan).send(0x200, FD, bytes(12))


def test_a_full_queue_is_a_backlog_and_no_loss(cable, opened):
    adapter = opened(cable[0])
    assert adapter.send(0x200, 0, b"")
    until(lambda: not adapter.has_backlog())
    cable[0].jam()
    taken = [adapter.send(0x200, 0, b"") for _ in range(20)]
    assert taken[:10] == [True] * 10
    assert taken[-5:] == [False] * 5
    assert adapter.has_backlog()
    drain(adapter)
    assert len(adapter.replies) <= 3  # the first, and the two that a jam still lets through


def test_frames_that_overflow_the_buffer_are_counted_exactly(vcan, opened):
    adapter = opened(vcan)
    vcan.burst(25_000)
    kept = len(drain(adapter))
    vcan.send("100#")  # the count comes with the next frame
    drain(adapter)
    assert adapter.dropped == 25_000 - kept > 0


@pytest.mark.parametrize("step", [0, -100, 100])
def test_old_frames_keep_their_age_when_the_wall_clock_is_set(vcan, opened, guest, step):
    adapter, spans = opened(vcan), []
    for seconds in (step, 0):
        before = time.monotonic_ns()
        vcan.send("100#")
        spans.append((before, time.monotonic_ns()))
        if seconds:
            time.clock_settime(time.CLOCK_REALTIME, time.time() + seconds)
        time.sleep(0.3)
    times = adapter.clock.place([frame.stamp for frame in drain(adapter)], time.monotonic_ns())
    assert [low <= at <= high for at, (low, high) in zip(times, spans, strict=True)] == [True] * 2
    assert adapter.clock.jumps == bool(step)


def test_nothing_is_taken_without_a_carrier_and_the_socket_outlives_it(cable, opened):
    ours, far = cable
    adapter = opened(ours)
    far.set("down")
    until(lambda: adapter.receive() or adapter.outage)
    assert not adapter.send(0x200, 0, b"")
    with pytest.raises(OSError, match="no carrier"):
        opened(ours)
    far.set("up")
    until(lambda: adapter.receive() or not adapter.outage)
    heard = far.dump()
    assert adapter.send(0x200, 0, b"\5")
    assert [frame.data for frame in heard("200")] == ["05"]


def test_the_link_is_read_as_ip_set_it(controllers):
    controllers[0].restart("bitrate 125000 listen-only on restart-ms 100")
    link = read_link("can0")
    assert (link.bitrate, link.listen_only, link.restarts) == (125_000, True, True)
    assert (link.running, link.fd, link.loopback, link.bus_off) == (True, False, False, False)


@pytest.mark.parametrize(
    ("settings", "keys", "words"),
    [
        ("listen-only on", {"sends": True}, "listen-only mode"),
        ("loopback on", {"sends": True}, "loopback mode"),
        ("listen-only off", {"listen_only": True}, "listen_only = true.*listen-only off"),
        ("listen-only on", {"listen_only": False}, "listen_only = false.*listen-only on"),
        ("bitrate 250000", {"bitrate": 500_000}, "bitrate = 500000.*250000"),
    ],
)
def test_an_interface_that_disagrees_is_refused(controllers, opened, settings, keys, words):
    controllers[0].restart(settings)
    with pytest.raises(OSError, match=words):
        opened(controllers[0], **{"sends": False} | keys)


def test_a_listen_only_interface_can_be_listened_to(controllers, opened):
    controllers[0].restart("listen-only on")
    adapter = opened(controllers[0], sends=False, listen_only=True, bitrate=500_000)
    controllers[1].send("100#01")
    assert [frame.id for frame in until(adapter.receive)] == [0x100]
