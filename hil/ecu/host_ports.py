"""Where the simulated ECU meets another process: serial ports of its own, and CAN buses."""

import os
import socket
import sys
import threading
from collections import Counter, deque
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Protocol

from rt.core.errors import InputError
from rt.io.can.frames import FRAME_STRUCT, pack_frame
from rt.io.can.slcan import RawFrame, SlcanParser, format_line
from rt.io.sending import FrameRefused
from rt.io.serial import edge_stream

_READ_SIZE = 65536


class HostPort(Protocol):
    """A twin's end of a wire. No call waits. A port for frames reads and writes them packed."""

    @property
    def port(self) -> Any:
        """What `select` can wait on, or None."""

    @property
    def lost(self) -> Counter[str]: ...

    def read(self, now: int) -> bytes: ...

    def write(self, data: bytes, /) -> object: ...

    def close(self) -> None: ...


class PseudoTerminal:
    """A pseudo-terminal, which a client opens as a serial port by its `address`."""

    def __init__(self) -> None:
        self._own, self._far = os.openpty()
        # The far end stays open here too, so that clients may come and go.
        if sys.platform != "win32":
            import tty

            tty.setraw(self._far)
        os.set_blocking(self._own, False)
        self.address = os.ttyname(self._far)

    def fileno(self) -> int:
        return self._own

    def read(self) -> bytes:
        return os.read(self._own, _READ_SIZE)

    def write(self, data: bytes) -> int:
        return os.write(self._own, data)

    def close(self) -> None:
        os.close(self._own)
        os.close(self._far)


class Loopback:
    """For systems without pseudo-terminals: pyserial opens the `address` as it does a port."""

    def __init__(self) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setblocking(False)
        self._client: socket.socket | None = None
        self.address = f"socket://127.0.0.1:{self._listener.getsockname()[1]}"

    def fileno(self) -> int:
        return (self._client or self._listener).fileno()

    def read(self) -> bytes:
        if self._client is None:
            self._client = self._listener.accept()[0]
            self._client.setblocking(False)
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        data = b""
        with suppress(ConnectionError):
            data = self._client.recv(_READ_SIZE)
        if not data:
            self._client.close()
            self._client = None
        return data

    def write(self, data: bytes) -> int:
        return self._client.send(data) if self._client else 0

    def close(self) -> None:
        for each in filter(None, (self._client, self._listener)):
            each.close()


class SerialWriter:
    """Never waits. A line is written whole or not at all."""

    def __init__(self, port: PseudoTerminal | Loopback | None = None) -> None:
        self.port = port or (PseudoTerminal() if hasattr(os, "openpty") else Loopback())
        self.address = self.port.address
        self.lost: Counter[str] = Counter()
        self._rest = b""

    def close(self) -> None:
        self.port.close()

    def read(self, now: int) -> bytes:
        try:
            return self.port.read()
        except BlockingIOError:
            return b""

    def write(self, lines: bytes) -> bool:
        """False if the client is not reading."""
        self._rest = self._rest[self._write(self._rest) :]
        written = 0 if self._rest else self._write(lines)
        self._rest = lines[written:] if written else self._rest
        return written > 0

    def forget_unsent(self) -> None:
        self._rest = b""

    def _write(self, data: bytes) -> int:
        try:
            return self.port.write(data) if data else 0
        except (BlockingIOError, ConnectionError):
            return 0


def _packed(frames: list[RawFrame], now: int, channel: int) -> bytes:
    return b"".join(pack_frame(now, each.id, each.data, each.flags, channel) for each in frames)


class SlcanBus:
    """Acts as an slcan adapter: it passes frames on from the command O until C."""

    def __init__(self, channel: int) -> None:
        self.channel = channel
        self.lost: Counter[str] = Counter()
        self._wire = SerialWriter()
        self.port: PseudoTerminal | Loopback | None = self._wire.port
        self.options = {"interface": "slcan", "channel": self._wire.port.address}
        self._parser = SlcanParser()
        self._pending = b""
        self._is_open = False

    def read(self, now: int) -> bytes:
        if not (data := self._wire.read(now)):
            return b""
        *lines, rest = (self._pending + data).split(b"\r")
        self._pending = rest[:256]
        for line in lines:
            if line in (b"O", b"L", b"C"):
                self._is_open = line != b"C"
                self._wire.forget_unsent()
        frames = self._parser.feed(data)
        self.lost["damaged slcan lines"] = self._parser.damaged
        return _packed(frames, now, self.channel)

    def write(self, packed: bytes) -> None:
        frames = _unpacked(packed)
        lines = b"".join(format_line(*frame) for frame in frames)
        if self._is_open and not self._wire.write(lines):
            self.lost["frames that the client did not read in time"] += len(frames)

    def close(self) -> None:
        self._wire.port.close()


class ToothPort(SerialWriter):
    """The serial stream of teeth that an app's `[crank]` may name."""

    def read(self, now: int) -> bytes:
        super().read(now)  # nothing is ever sent to it
        return b""

    def write(self, frames: bytes) -> bool:
        messages = (edge_stream.frame_message(id_, data) for id_, _, data in _unpacked(frames))
        return super().write(b"".join(messages))


class AdapterBus:
    """Any python-can interface."""

    port = None

    def __init__(self, channel: int, options: Mapping[str, Any]) -> None:
        from rt.io.can.open_adapter import open_adapter

        self.channel, self.options = channel, dict(options)
        self.lost: Counter[str] = Counter()
        try:
            self._adapter = open_adapter(options)
        except OSError as error:
            raise self._lost(error, "cannot be opened") from None
        self._arrived: deque[list[RawFrame] | OSError] = deque()
        self._closing = threading.Event()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _lost(self, error: Exception, what: str) -> InputError:
        place = " ".join(str(self.options.get(key, "")) for key in ("interface", "channel"))
        return InputError(f"the bus {place.strip()} {what}: {error}")

    def _read(self) -> None:
        try:
            while not self._closing.is_set():
                if frames := self._adapter.receive():
                    self._arrived.append(frames)
        except OSError as error:
            self._arrived.append(error)

    def read(self, now: int) -> bytes:
        frames = b""
        while self._arrived:
            if isinstance(batch := self._arrived.popleft(), OSError):
                raise self._lost(batch, "was lost")
            frames += _packed(batch, now, self.channel)
        return frames

    def write(self, packed: bytes) -> None:
        frames = _unpacked(packed)
        try:
            refused = sum(not self._adapter.send(*frame) for frame in frames)
        except OSError as error:
            raise self._lost(error, "was lost") from None
        except FrameRefused as error:
            raise self._lost(error, "refused a frame") from None
        self.lost["frames that the adapter had no room for"] += refused

    def close(self) -> None:
        self._closing.set()
        self._reader.join(1.0)
        self._adapter.close()


def _unpacked(frames: bytes) -> list[tuple[int, int, bytes]]:
    """As (identifier, flags, data)."""
    unpacked = FRAME_STRUCT.iter_unpack(frames)
    return [(frame_id, flags, data[:length]) for _, frame_id, flags, _, length, data in unpacked]


def by_channel(frames: bytes) -> dict[int, bytes]:
    sorted_out: dict[int, list[bytes]] = {}
    for frame in FRAME_STRUCT.iter_unpack(frames):
        sorted_out.setdefault(frame[3], []).append(FRAME_STRUCT.pack(*frame))
    return {channel: b"".join(own) for channel, own in sorted_out.items()}
