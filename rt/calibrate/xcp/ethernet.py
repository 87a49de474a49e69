"""XCP on TCP and UDP. Each packet follows a header of its length and a counter."""

import contextlib
import select
import socket
import struct
import threading
import time
from collections.abc import Sequence

from rt.calibrate.xcp.session import Session, Slave
from rt.io.xcp.codes import Code

HEADER = struct.Struct("<HH")
MAX_MASTERS = 8
BACKLOG_BYTES = 2 << 20
"""What may wait for a slow master on TCP, before its samples are dropped."""
_DATAGRAM_BYTES = 1472
_POLL_SECONDS = 0.05
_MALFORMED = "XCP packets with a wrong length"


class _Framer:
    """The counter also counts dropped packets, so that a master can see the gap."""

    def __init__(self) -> None:
        self._counter = 0

    def frame(self, packets: Sequence[bytes]) -> list[bytes]:
        first, self._counter = self._counter, self._counter + len(packets)
        return [
            HEADER.pack(len(packet), counter & 0xFFFF) + packet
            for counter, packet in enumerate(packets, first)
        ]


def take_packets(stream: bytearray, longest: int) -> tuple[list[bytes], bool]:
    """Removes the whole packets from `stream`. The flag is False if what follows cannot be XCP."""
    packets: list[bytes] = []
    while len(stream) >= HEADER.size:
        size, _ = HEADER.unpack_from(stream)
        if not 0 < size <= longest:
            return packets, False
        end = HEADER.size + size
        if len(stream) < end:
            break
        packets.append(bytes(stream[HEADER.size : end]))
        del stream[:end]
    return packets, True


class _Connection:
    def __init__(self, slave: Slave, peer: socket.socket) -> None:
        self.session = Session(slave, self)
        self.last_heard = time.monotonic()
        self.open = True
        self._slave = slave
        self._peer = peer
        self._framer = _Framer()
        self._waiting = bytearray()
        self._lock = threading.RLock()

    def reply(self, packets: Sequence[bytes]) -> None:
        with self._lock:
            self._waiting += b"".join(self._framer.frame(packets))
            self.flush()

    def offer(self, packets: Sequence[bytes]) -> bool:
        with self._lock:
            framed = self._framer.frame(packets)
            if room := len(self._waiting) < BACKLOG_BYTES:
                self._waiting += b"".join(framed)
            return room

    def flush(self) -> None:
        with self._lock:
            try:
                if self._waiting:
                    del self._waiting[: self._peer.send(self._waiting)]
            except BlockingIOError:
                pass
            except OSError:
                self.open = False

    def serve(self) -> None:
        stream = bytearray()
        with contextlib.suppress(OSError):
            self._peer.setblocking(False)
            self._peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._peer.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            while self.open:
                # A master that asks and never reads is not listened to until it does.
                reading = [self._peer] if len(self._waiting) < 2 * BACKLOG_BYTES else []
                writing = [self._peer] if self._waiting or not reading else []
                readable, _, _ = select.select(reading, writing, [], _POLL_SECONDS)
                self.flush()
                if readable:
                    self._read(stream)
        self.open = False
        self.session.end()
        with self._lock:
            self._peer.close()

    def _read(self, stream: bytearray) -> None:
        data = self._peer.recv(4096)
        stream += data
        self.last_heard = time.monotonic()
        packets, well_formed = take_packets(stream, self._slave.sizes.max_cto)
        for packet in packets:
            self.session.receive(packet)
        # Hanging up also ends a web page's attempt to pass XCP inside an HTTP request.
        if not well_formed:
            self._slave.dropped[_MALFORMED] += 1
        if not (data and well_formed):
            self.open = False


class TcpTransport:
    """Each connection has a session of its own, so one that hangs keeps no master out."""

    def __init__(self, slave: Slave, server: socket.socket) -> None:
        self._slave = slave
        self._server = server
        self._connections: dict[_Connection, threading.Thread] = {}
        self._open = True
        self._thread = threading.Thread(target=self._accept, name="xcp", daemon=True)
        self._thread.start()

    @property
    def sessions(self) -> list[Session]:
        return [connection.session for connection in self._connections if connection.open]

    def close(self) -> None:
        self._open = False
        self._thread.join(1)
        self._server.close()
        for connection in self._connections:
            connection.open = False
        for thread in self._connections.values():
            thread.join(0.2)

    def _accept(self) -> None:
        self._server.settimeout(_POLL_SECONDS)
        while self._open:
            try:
                peer, _ = self._server.accept()
            except OSError as error:
                time.sleep(0 if isinstance(error, TimeoutError) else _POLL_SECONDS)
                continue
            kept = {other: thread for other, thread in self._connections.items() if other.open}
            if len(kept) >= MAX_MASTERS:
                idlest = min(kept, key=lambda other: (other.session.daq.running, other.last_heard))
                idlest.open = False
            connection = _Connection(self._slave, peer)
            thread = threading.Thread(target=connection.serve, name="xcp master", daemon=True)
            self._connections = kept | {connection: thread}
            thread.start()


class UdpTransport:
    """Serves the master that connected last, since UDP cannot tell that the one before has gone."""

    def __init__(self, slave: Slave, server: socket.socket) -> None:
        self._slave = slave
        self._server = server
        self._session = Session(slave, self)
        self.sessions = [self._session]
        self._master: tuple[str, int] | None = None
        self._framer = _Framer()
        self._datagram = b""
        self._lock = threading.RLock()
        self._open = True
        server.setblocking(False)
        self._thread = threading.Thread(target=self._serve, name="xcp", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._open = False
        self._thread.join(1)
        self._session.end()
        self._server.close()

    def reply(self, packets: Sequence[bytes]) -> None:
        with self._lock:
            self.flush()
            self.offer(packets)
            self.flush()

    def offer(self, packets: Sequence[bytes]) -> bool:
        with self._lock:
            for framed in self._framer.frame(packets):
                if len(self._datagram) + len(framed) > _DATAGRAM_BYTES:
                    self.flush()
                self._datagram += framed
        return True

    def flush(self) -> None:
        with self._lock:
            datagram, self._datagram = self._datagram, b""
            try:
                if datagram and self._master:
                    self._server.sendto(datagram, self._master)
            except OSError:
                self._slave.dropped["XCP datagrams that could not be sent"] += 1

    def _serve(self) -> None:
        while self._open:
            # Windows reports here that an earlier datagram found nobody listening.
            with contextlib.suppress(OSError):
                if select.select([self._server], [], [], _POLL_SECONDS)[0]:
                    self._receive(*self._server.recvfrom(65535))

    def _receive(self, datagram: bytes, sender: tuple[str, int]) -> None:
        rest = bytearray(datagram)
        packets, _ = take_packets(rest, self._slave.sizes.max_cto)
        if rest:
            self._slave.dropped[_MALFORMED] += 1
        for packet in packets:
            if packet[0] == Code.CONNECT and sender != self._master:
                self._session.end()
                self._master = sender
            if sender == self._master:
                self._session.receive(packet)
            else:
                self._slave.dropped["XCP packets from a sender that had not connected"] += 1
