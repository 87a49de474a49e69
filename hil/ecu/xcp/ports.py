"""Where the twin of an XCP ECU listens on the wall clock: TCP or UDP on 127.0.0.1."""

import socket
from collections import Counter
from contextlib import suppress
from typing import Any

from hil.ecu.host_ports import Loopback, SerialWriter

_LARGEST_READ = 65536


class TcpPort(SerialWriter):
    def __init__(self) -> None:
        super().__init__(Loopback())
        self.address = self.address.replace("socket://", "tcp://")


class UdpPort:
    """It answers whoever spoke last."""

    def __init__(self) -> None:
        self.port = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.port.bind(("127.0.0.1", 0))
        self.port.setblocking(False)
        self.address = f"udp://127.0.0.1:{self.port.getsockname()[1]}"
        self.lost: Counter[str] = Counter()
        self._master: Any = None

    def read(self, now: int) -> bytes:
        with suppress(BlockingIOError, ConnectionError):
            data, self._master = self.port.recvfrom(_LARGEST_READ)
            return data
        return b""

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError, ConnectionError):
            self.port.sendto(data, self._master)

    def close(self) -> None:
        self.port.close()
