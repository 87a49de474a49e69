"""A bus's port on a stand-in for a SocketCAN socket. `make test-can` has the real kernel."""

import errno
import socket
import struct
from collections import deque
from types import SimpleNamespace

import pytest

from rt.io.bus.device import Bus
from rt.io.can.frames import FD, FRAME_STRUCT
from rt.io.can.netlink import LinkStatus
from rt.io.can.socketcan import SocketCanAdapter
from rt.io.device import Use
from rt.io.sending import Echo, FrameRefused
from rt.live.gateway.port import Inbox, Port
from rt.live.ipc import shared as sh

ERROR_BIT, OUR_OWN, SAME_COMPUTER = 0x20000000, 0x804, 0x4


class Kernel:
    """Both the socket and the watch on its link, which are always ready."""

    def __init__(self, ready):
        self.fileno, self.link, self.waiting = ready.fileno, LinkStatus(), deque()
        self.send_error = None

    def arrive(self, word, data=b"", origin=0, dropped=0):
        ancillary = [(1, 40, struct.pack("=I", dropped))] if dropped else []
        packet = struct.pack("=IB3x8s", word, len(data), data)
        self.waiting.append((packet, ancillary, origin, None))

    def recvmsg(self, *_):
        if not self.waiting:
            raise BlockingIOError
        return self.waiting.popleft()

    def send(self, *_):
        if self.send_error:
            raise OSError(self.send_error, "refused")

    def read(self):
        return self.link

    def setsockopt(self, *_):
        pass


@pytest.fixture
def rig(monkeypatch):
    device = Bus("rig", 0, {"interface": "socketcan"}, None)
    shared = sh.Shared([device])
    near, far = socket.socketpair()
    far.send(b"ready")
    kernel, now = Kernel(near), [10**9]
    bus = SimpleNamespace(socket=kernel, channel="can0", filters=None)
    adapter = SocketCanAdapter(bus, kernel, echoes=True, error_frames=True)
    monkeypatch.setattr("rt.io.bus.connection.open_adapter", lambda *_: adapter)
    host = SimpleNamespace(now=lambda: now[0])
    port = Port(device, Use({}), Inbox(shared), host, {(0x200, False)})
    port.step()

    def read(after_ms=1):
        now[0] += after_ms * sh.MS
        port.step()
        return [frame[1] for frame in FRAME_STRUCT.iter_unpack(shared.frames.read())]

    with near, far:
        yield SimpleNamespace(kernel=kernel, adapter=adapter, port=port, read=read)
    shared.close()


def test_only_our_own_socket_gives_an_echo_and_drops_are_counted(rig):
    rig.kernel.arrive(0x200, b"\1", OUR_OWN)
    rig.kernel.arrive(0x200, b"\2", SAME_COMPUTER, dropped=7)
    assert rig.read() == [0x200]
    assert list(rig.adapter.replies) == [Echo(0x200, 0, b"\1")]
    assert (rig.port.counts[sh.RIVAL], rig.port.counts[sh.DROPPED]) == (1, 7)


@pytest.mark.parametrize(
    ("classes", "data", "problem"),
    [
        (0x204, b"\0\x08", sh.ERROR_WARNINGS),
        (0x204, b"\0\x10", sh.ERROR_PASSIVE),
        (0x004, b"\0\x01", sh.CONTROLLER_OVERFLOW),
        (0x0A0, b"", sh.NO_ACK),
        (0x088, b"\0\0\x80\x19", sh.NO_ACK),
    ],
)
def test_an_error_frame_is_counted_under_its_class(rig, classes, data, problem):
    rig.kernel.arrive(ERROR_BIT | classes, data)
    rig.read()
    counted = [at for at in range(sh.DAMAGED, sh.RIVAL) if rig.port.counts[at]]
    assert (counted, rig.port.failure) == ([sh.ERROR_FRAMES, problem], "")


def test_bus_off_lasts_until_the_link_runs_again_on_the_same_socket(rig):
    rig.kernel.arrive(ERROR_BIT | 0x40)
    rig.read()
    rig.kernel.link = LinkStatus(running=False, bus_off=True)
    rig.read(after_ms=5000)
    assert "bus-off" in rig.port.failure
    assert rig.port.transmitter is None
    assert not rig.adapter.send(0x200, 0, b"")
    rig.kernel.link = LinkStatus()
    rig.read()
    assert rig.port.transmitter and not rig.port.failure
    assert [rig.port.counts[at] for at in (sh.CONNECTED, sh.BUS_OFF, sh.LOST)] == [1, 1, 0]


def test_a_bus_off_that_is_mended_at_once_can_send_but_still_shows_as_a_failure(rig):
    rig.kernel.arrive(ERROR_BIT | 0x40)
    rig.read()
    rig.read(after_ms=5 * sh.BEAT_PERIOD // sh.MS)
    assert rig.port.transmitter and rig.port.failure
    rig.read(after_ms=100)
    assert not rig.port.failure


def test_an_interface_that_goes_down_must_be_opened_again(rig):
    rig.kernel.link = LinkStatus(up=False)
    rig.read()
    rig.read()
    assert "can0 is down" in rig.port.failure
    assert (rig.port.transmitter, rig.port.counts[sh.LOST]) == (None, 1)


def test_the_kernels_errors_tell_a_full_queue_from_a_refusal_and_a_loss(rig):
    rig.kernel.send_error = errno.ENOBUFS
    assert not rig.adapter.send(0x200, 0, b"")
    for rig.kernel.send_error, kind in ((errno.EINVAL, FrameRefused), (errno.ENXIO, OSError)):
        with pytest.raises(kind):
            rig.adapter.send(0x200, FD, b"")


def test_packets_that_a_connection_misses_are_counted_once(rig):
    rig.read()
    rig.port.transmitter.lost_packets = 3
    rig.read(), rig.read()
    assert rig.port.counts[sh.LOST_PACKETS] == 3
