"""Serial ports that carry measurements: an instrument's lines, or a framed stream."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Protocol

import serial

from rt.io.serial.lines import LineParser
from rt.io.serial.ports import claimed, hasten

# An instrument that is quiet for this long after the port opens is between two lines. USB
# adapters hold bytes back for up to 16 ms.
_QUIET_NS = 25_000_000
_READ_TIMEOUT_S = 0.01
_LARGEST_READ = 4096


class Parser(Protocol):
    damaged: int

    def feed(self, data: bytes, now: int) -> tuple[bytes, bytes]:
        """Takes the bytes that arrived at `now`, and gives packed frames and packed samples."""


@dataclass(frozen=True)
class Stream:
    """A serial port and how to read it."""

    name: str
    port: str
    baudrate: int
    parser: Callable[[], Parser]
    framing: str = "8N1"
    rtscts: bool = False
    poll: bytes = b""  # the only bytes ever written to the port
    period: int | None = None  # ns between polls
    silence: int | None = None  # ns without a byte, after which the port counts as lost


class StreamPort:
    """An open stream. Raises OSError once the port is lost."""

    def __init__(self, stream: Stream) -> None:
        self.parser = stream.parser()
        self._stream = stream
        with ExitStack() as opened:
            opened.enter_context(claimed(stream.port))
            self._serial = serial.serial_for_url(
                stream.port,
                baudrate=stream.baudrate,
                bytesize=int(stream.framing[0]),
                parity=stream.framing[1],
                stopbits=int(stream.framing[2]),
                rtscts=stream.rtscts,
                timeout=_READ_TIMEOUT_S,
                write_timeout=0.5,
            )
            opened.callback(self._serial.close)
            hasten(self._serial)
            self.close = opened.pop_all().close
        self._opened = self._heard = self._next_poll = time.monotonic_ns()
        self._in_step = bool(stream.poll)

    def read(self) -> bytes:
        """Polls if that is due, and waits a few milliseconds at most for bytes."""
        stream, now = self._stream, time.monotonic_ns()
        if stream.poll and stream.period and now >= self._next_poll:
            self._next_poll += ((now - self._next_poll) // stream.period + 1) * stream.period
            self._serial.write(stream.poll)
        data = self._serial.read(1)
        if not data:
            self._in_step |= now - self._opened > _QUIET_NS
            if stream.silence and now - self._heard > stream.silence:
                raise TimeoutError(f"it sent nothing for {stream.silence / 1e9:g} s")
            return b""
        self._heard = now
        if not self._in_step and isinstance(self.parser, LineParser):
            self.parser.joined_midway()
        self._in_step = True
        # A socket's `in_waiting` says only whether there is anything.
        while len(data) < _LARGEST_READ and (waiting := self._serial.in_waiting):
            data += self._serial.read(waiting)
        return data
