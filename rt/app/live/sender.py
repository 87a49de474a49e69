"""Hands frames to one adapter, on a thread of its own, since a driver may block."""

import threading
import time
from collections import deque
from typing import NamedTuple

from rt.app.live import shared as sh
from rt.app.live.histogram import Histogram
from rt.app.live.ports import BusPort
from rt.io.encoder import Encoder
from rt.io.frames import FRAME_STRUCT

_RETRY_S = 0.001
_MOST_SERVICE_FRAMES = 4096
_LONGEST_WAIT_IN_ADAPTER = 10 * sh.MS


class Outgoing(NamedTuple):
    frame: bytes
    expires: int  # monotonic ns
    sensed: int = 0  # monotonic ns of the input that it answers, or 0


class WireCounter:
    """Keeps a message's rolling counter unbroken across dropped frames and changes of sender."""

    def __init__(self, encoder: Encoder) -> None:
        self.last_sent = b""
        self._encoder = encoder

    def seal(self, frame: bytes) -> bytes:
        if not self.last_sent:
            return frame
        self._encoder.follow(self.last_sent)
        return self._encoder.reseal(frame)


class Sender:
    """Keeps only the newest frame of each command, and sends those before a service's frames."""

    def __init__(self, port: BusPort, latency: Histogram) -> None:
        self.port = port
        self._first_refusal = self._last_refusal = self._sending_since = 0  # monotonic ns, or 0
        self._latency = latency
        self._commands: dict[WireCounter, Outgoing] = {}
        self._service_frames: deque[Outgoing] = deque()
        self._changed = threading.Condition(threading.Lock())
        threading.Thread(target=self._serve, daemon=True).start()

    @property
    def idle(self) -> bool:
        return not (self._commands or self._service_frames or self.port.in_use.locked())

    def jam(self, now: int) -> int:
        """For how long the adapter has refused every frame, or its driver has blocked."""
        since, first = self._sending_since, self._first_refusal
        return max(since and now - since, first and self._last_refusal - first)

    def command(self, message: WireCounter, outgoing: Outgoing) -> None:
        with self._changed:
            if message in self._commands:
                self.port.count_problem(sh.STALE)
            self._commands[message] = outgoing
            self._changed.notify()

    def service_frame(self, outgoing: Outgoing) -> None:
        with self._changed:
            if len(self._service_frames) < _MOST_SERVICE_FRAMES:
                self._service_frames.append(outgoing)
                self._changed.notify()
            else:
                self.port.count_problem(sh.STALE)

    def _serve(self) -> None:
        while True:
            with self._changed:
                while not (self._commands or self._service_frames):
                    self._changed.wait()
                message = next(iter(self._commands), None)
                outgoing = (
                    self._service_frames[0] if message is None else self._commands.pop(message)
                )
            done = self._send(message, outgoing)
            if message is None and done:
                self._service_frames.popleft()
            elif not done:
                if message is not None:
                    self._retry(message, outgoing)
                time.sleep(_RETRY_S)

    def _retry(self, message: WireCounter, outgoing: Outgoing) -> None:
        with self._changed:
            if self._commands.setdefault(message, outgoing) is not outgoing:
                self.port.count_problem(sh.STALE)

    def _send(self, message: WireCounter | None, outgoing: Outgoing) -> bool:
        """False if it is worth another try."""
        port, now = self.port, time.monotonic_ns()
        frame = message.seal(outgoing.frame) if message else outgoing.frame
        _, frame_id, flags, _, length, data = FRAME_STRUCT.unpack(frame)
        with port.in_use:
            adapter = port.adapter
            if adapter is None or now > outgoing.expires:
                port.count_problem(sh.STALE)
                return True
            self._sending_since = now
            try:
                sent = adapter.send(frame_id, flags, data[:length])
            except Exception as error:
                port.send_failure = error if isinstance(error, OSError) else OSError(str(error))
                return False
            finally:
                self._sending_since = 0
            if not sent:
                self._last_refusal = now
                if not self._first_refusal:
                    self._first_refusal = now
                    port.count_problem(sh.QUEUE_FULL)
                elif now - self._first_refusal > _LONGEST_WAIT_IN_ADAPTER:
                    adapter.discard_unsent()
                return False
        self._first_refusal = 0
        if message:
            message.last_sent = frame
        port.counts[sh.SENT] += 1
        port.counts[sh.SENDING_NS] += port.wire_time(flags, length)
        if outgoing.sensed:
            self._latency.add(time.monotonic_ns() - outgoing.sensed)
        return True
