"""The wire of a device that is reached through one of the app's CAN buses."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Self

from rt.io.device import Carrier
from rt.live.gateway.delivery import Outgoing
from rt.live.gateway.sender import Sender
from rt.live.host import Host
from rt.live.ipc.shared import MS

# The frame may carry a command, so it waits no longer than the shortest-lived of those.
_FRAME_LIFE = 20 * MS
_LONGEST_READ = 2 * MS


class CarriedWire:
    """Reads packed frames, and writes one at a time. It is lost whenever its bus is."""

    def __init__(self, carrier: Carrier, sender: Sender, host: Host) -> None:
        self._carrier, self._sender, self._bus, self._host = carrier, sender, sender.port, host
        self._arrived: deque[bytes] = deque()
        self._has_arrived, self._is_open = threading.Event(), False
        self._bus.taps.append(self._tap)

    def open(self) -> Self:
        self._bus.tried.wait()
        self._check_bus()
        self._arrived.clear()
        self._is_open = True
        return self

    def _tap(self, frames: bytes) -> None:
        if self._is_open and (heard := self._carrier.heard(frames)):
            self._arrived.append(heard)
            self._has_arrived.set()

    def read(self) -> bytes:
        self._check_bus()
        if not self._arrived:
            self._host.wait_for(self._has_arrived, _LONGEST_READ)
        self._has_arrived.clear()
        return b"".join(self._arrived.popleft() for _ in range(len(self._arrived)))

    def write(self, data: bytes, on_sent: Callable[[], None] | None = None) -> bool:
        self._check_bus()
        expires = self._host.now() + _FRAME_LIFE
        self._sender.carried_frame(Outgoing(self._carrier.admit(data), expires, on_sent=on_sent))
        return True

    def close(self) -> None:
        self._is_open = False

    def _check_bus(self) -> None:
        if failure := self._bus.failure:
            raise ConnectionError(f"{self._bus.title} is not connected: {failure}")
