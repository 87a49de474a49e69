"""The wire of a device on TCP or UDP."""

import select
import socket
import threading
from collections.abc import Callable
from contextlib import suppress

_CONNECT_TIMEOUT_S = 2.0
_LONGEST_READ_S = 0.002
_LARGEST_READ = 65536
_RECEIVE_BUFFER = 1 << 20  # for what arrives while this process is held up
# Whatever waits in the kernel leaves late, so little may wait there.
_SEND_BUFFER = 8192
# A device with Nagle's algorithm holds its next packet until we acknowledge. Only Linux has this.
_QUICK_ACK = getattr(socket, "TCP_QUICKACK", 0)


class SocketWire:
    """A UDP socket hears only the address that it talks to. No write waits."""

    def __init__(self, host: str, port: int, *, stream: bool) -> None:
        self._stream, self._unsent, self._writing = stream, b"", threading.Lock()
        if stream:
            self._socket = socket.create_connection((host, port), _CONNECT_TIMEOUT_S)
        else:
            family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
            self._socket = socket.socket(family, kind)
        try:
            if stream:
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
            else:
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
                self._socket.connect(address)
            self._socket.setblocking(False)
        except OSError:
            self._socket.close()
            raise

    def read(self) -> bytes:
        if self._unsent:
            with self._writing:
                self._unsent = self._unsent[self._send(self._unsent) :]
        if not select.select([self._socket], [], [], _LONGEST_READ_S)[0]:
            return b""
        try:
            data = self._socket.recv(_LARGEST_READ)
        except BlockingIOError:
            return b""
        if self._stream and not data:
            raise ConnectionResetError("it closed the connection")
        if self._stream and _QUICK_ACK:
            self._socket.setsockopt(socket.IPPROTO_TCP, _QUICK_ACK, 1)
        return data

    def write(self, data: bytes, on_sent: Callable[[], None] | None = None) -> bool:
        with self._writing:
            if self._unsent or not (count := self._send(data)):
                return False
            self._unsent = data[count:]  # a stream must get the rest, or it loses its framing
        if on_sent and count == len(data):
            on_sent()
        return True

    def _send(self, data: bytes) -> int:
        with suppress(BlockingIOError):
            return self._socket.send(data)
        return 0

    def close(self) -> None:
        self._socket.close()
