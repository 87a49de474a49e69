"""What the Linux kernel knows of a CAN interface: the facts that `ip -details link` shows."""

import socket
import struct
import sys
from contextlib import suppress
from typing import NamedTuple

_HEADER = struct.Struct("=IHHII")  # length, type, flags, sequence, port
_INTERFACE = struct.Struct("=BxHiII")  # family, type, index, flags, changed flags
_ATTRIBUTE = struct.Struct("=HH")  # length, type
_GET_LINK, _ERROR_REPLY, _REQUEST, _LINK_GROUP = 18, 2, 1, 1
_MTU, _LINK_INFO, _KIND, _KINDS_DATA = 4, 18, 1, 2
_BIT_TIMING, _STATE, _MODE, _RESTART_MS, _DATA_BIT_TIMING = 1, 4, 5, 6, 9
_UP, _RUNNING, _CARRIER, _ECHO = 0x1, 0x40, 0x10000, 0x40000
_LOOPBACK_MODE, _LISTEN_ONLY_MODE = 0x1, 0x2
_BUS_OFF_STATE = 3
_FD_MTU = 72
_UNKNOWN_RATE = 0xFFFFFFFF


class LinkStatus(NamedTuple):
    up: bool = True
    running: bool = True  # without a carrier the kernel drops frames, and says nothing
    fd: bool = False
    echoes: bool = True  # its driver does, once a frame has left; else the kernel does, on queueing
    has_controller: bool = False  # a virtual interface has none, and so none of what follows
    bitrate: int | None = None
    data_bitrate: int | None = None
    listen_only: bool = False
    loopback: bool = False
    bus_off: bool = False
    restarts: bool = False


def read_link(name: str) -> LinkStatus:
    """The interface's present state. Raises OSError if there is none of that name."""
    body = _INTERFACE.pack(0, 0, socket.if_nametoindex(name), 0, 0)
    with _route_socket() as route:
        route.settimeout(1.0)
        route.send(_HEADER.pack(_HEADER.size + len(body), _GET_LINK, _REQUEST, 1, 0) + body)
        return parse_link(route.recv(65536))


def parse_link(reply: bytes) -> LinkStatus:
    """Reads the kernel's answer to RTM_GETLINK."""
    length, kind, *_ = _HEADER.unpack_from(reply)
    if kind == _ERROR_REPLY:
        raise OSError("no such interface")
    flags = _INTERFACE.unpack_from(reply, _HEADER.size)[3]
    attributes = _attributes(reply[_HEADER.size + _INTERFACE.size : length])
    info = _attributes(attributes.get(_LINK_INFO, b""))
    has_controller = info.get(_KIND, b"").rstrip(b"\0") == b"can"
    controller = _attributes(info.get(_KINDS_DATA, b"")) if has_controller else {}

    def word(key: int, index: int = 0) -> int:
        return int.from_bytes(controller.get(key, b"")[4 * index : 4 * index + 4], sys.byteorder)

    def rate(key: int) -> int | None:
        return None if word(key) in (0, _UNKNOWN_RATE) else word(key)

    return LinkStatus(
        up=bool(flags & _UP),
        running=bool(flags & _RUNNING and flags & _CARRIER),
        fd=int.from_bytes(attributes.get(_MTU, b""), sys.byteorder) >= _FD_MTU,
        echoes=bool(flags & _ECHO),
        has_controller=has_controller,
        bitrate=rate(_BIT_TIMING),
        data_bitrate=rate(_DATA_BIT_TIMING),
        listen_only=bool(word(_MODE, 1) & _LISTEN_ONLY_MODE),
        loopback=bool(word(_MODE, 1) & _LOOPBACK_MODE),
        bus_off=word(_STATE) == _BUS_OFF_STATE,
        restarts=word(_RESTART_MS) > 0,
    )


def _attributes(data: bytes) -> dict[int, bytes]:
    found, start = {}, 0
    while start + _ATTRIBUTE.size <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, start)
        if length < _ATTRIBUTE.size:
            break
        found[kind & 0x3FFF] = data[start + _ATTRIBUTE.size : start + length]
        start += (length + 3) & ~3
    return found


def _route_socket() -> socket.socket:
    if sys.platform != "linux":
        raise OSError("SocketCAN needs Linux")
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)


class LinkWatch:
    """Turns readable, for `select`, when any interface changes."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._events = _route_socket()
        self._events.setblocking(False)
        self._events.bind((0, _LINK_GROUP))

    def fileno(self) -> int:
        return self._events.fileno()

    def read(self) -> LinkStatus:
        with suppress(OSError):  # none is left, or some were lost; the question below covers both
            while self._events.recv(65536):
                pass
        return read_link(self._name)

    def close(self) -> None:
        self._events.close()
