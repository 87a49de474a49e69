"""The gateway's threads: each keeps one port open and read, whatever the port does."""

import threading
import time
from collections.abc import Mapping, Set
from contextlib import suppress
from typing import Any

from rt.core.samples import SAMPLE_STRUCT
from rt.io.can.error_frames import Condition, conditions_of
from rt.io.can.frames import ERROR, EXTENDED, FRAME_STRUCT, REMOTE
from rt.io.can.open_adapter import Adapter, BusOff, cause, open_adapter, wire_seconds
from rt.io.can.slcan import RawFrame
from rt.io.serial.instruments import Stream, StreamPort
from rt.live.ipc import shared as sh
from rt.live.ipc.rings import Ring
from rt.live.ipc.shared import Shared

_RETRY_S = 0.2
# On a busy bus, reading a few frames at a time halves the gateway's load.
_SHORTEST_READ_GAP = 250_000
# A bus-off that the kernel mends at once stays a failure this long, so that the gateway sees it.
_SHORTEST_OUTAGE = 50 * sh.MS
_CONDITION_COUNTS = {
    Condition.WARNING: sh.ERROR_WARNINGS,
    Condition.PASSIVE: sh.ERROR_PASSIVE,
    Condition.NO_ACK: sh.NO_ACK,
    Condition.OVERFLOW: sh.CONTROLLER_OVERFLOW,
}


class Inbox:
    """Lets the gateway's threads take turns at the rings that it writes."""

    def __init__(self, shared: Shared) -> None:
        self.shared = shared
        self._turn = threading.Lock()

    def write(self, ring: Ring, data: bytes) -> bool:
        with self._turn:
            return ring.write(data)

    def notice(self, text: str) -> None:
        with self._turn:
            self.shared.notices.post(text=text)


class Port:
    def __init__(self, title: str, place: str, counts: memoryview, inbox: Inbox) -> None:
        self.title, self.place, self.counts = title, place, counts
        self.failure = ""  # why it is not connected
        self.tried = threading.Event()
        self._inbox, self._shared = inbox, inbox.shared
        self._ending = threading.Event()
        self._seen: dict[int, int] = {}
        self._thread = threading.Thread(target=self._serve, daemon=True)
        counts[sh.CONNECTED] = 0

    def start(self) -> None:
        self._thread.start()

    def end(self) -> None:
        self._ending.set()

    def join(self) -> None:
        self._thread.join(0.5)

    def _open(self) -> None:
        raise NotImplementedError

    def _read(self) -> None:
        raise NotImplementedError

    def _close(self) -> None:
        raise NotImplementedError

    def _serve(self) -> None:
        while not self._ending.is_set():
            try:
                self._open()
            except Exception as error:
                self.failure = cause(error)
                self.tried.set()
            else:
                self._stay_connected()
            self._ending.wait(_RETRY_S)

    def _stay_connected(self) -> None:
        self._seen = {}
        self._mark_connected()
        self.tried.set()
        try:
            while not self._ending.is_set():
                self._read()
        except Exception as error:  # whatever a driver raises, reception must not end unseen
            self._mark_lost(error, "trying to open it again")
        with suppress(Exception):
            self._close()

    def _mark_connected(self) -> None:
        if self.failure:
            self._inbox.notice(f"{self.title} is connected again")
        self.failure = ""
        self.counts[sh.CONNECTED] = 1

    def _mark_lost(self, error: Exception, remedy: str) -> None:
        self.failure = cause(error)
        self.counts[sh.CONNECTED] = 0
        self.counts[sh.BUS_OFF if isinstance(error, BusOff) else sh.LOST] += 1
        self._inbox.notice(f"{self.title} was lost ({self.failure}); {remedy}")

    def _follow_count(self, problem: int, since_opening: int) -> None:
        if more := since_opening - self._seen.get(problem, 0):
            self._seen[problem] = since_opening
            self.count_problem(problem, more)

    def count_problem(self, problem: int, count: int = 1) -> None:
        if not self.counts[problem]:
            self._inbox.notice(f"{self.title} has {sh.PROBLEMS[problem - sh.DAMAGED]}")
        self.counts[problem] += count

    def deliver(self, ring: Ring, packed: bytes, size: int) -> None:
        if packed and not self._inbox.write(ring, packed):
            self.count_problem(sh.OVERFLOW, len(packed) // size)


class SerialPort(Port):
    def __init__(self, stream: Stream, inbox: Inbox) -> None:
        counts = inbox.shared.streams[stream.name].at
        super().__init__(f"instrument {stream.name}", f"the port {stream.port}", counts, inbox)
        self._stream = stream

    def _open(self) -> None:
        self._port = StreamPort(self._stream)

    def _read(self) -> None:
        if data := self._port.read():
            frames, samples = self._port.parser.feed(data, self._shared.now())
            self.deliver(self._shared.frames, frames, FRAME_STRUCT.size)
            self.deliver(self._shared.samples, samples, SAMPLE_STRUCT.size)
            lines = sum(first for *_, first in SAMPLE_STRUCT.iter_unpack(samples))
            self.counts[sh.RECEIVED] += lines + len(frames) // FRAME_STRUCT.size
            self._follow_count(sh.DAMAGED, self._port.parser.damaged)

    def _close(self) -> None:
        self._port.close()


class BusPort(Port):
    """`commands` and `listened` hold (identifier, extended): our outputs', and the services'."""

    def __init__(
        self,
        name: str,
        channel: int,
        options: Mapping[str, Any],
        commands: Set[tuple[int, bool]],
        listened: Set[tuple[int, bool]],
        inbox: Inbox,
    ) -> None:
        place = f"the {options['interface']} channel {options.get('channel', '')}".rstrip()
        super().__init__(f"bus {name}", place, inbox.shared.buses[name].at, inbox)
        self.adapter: Adapter | None = None  # None while nothing can be sent
        self._opened: Adapter | None = None
        self.in_use = threading.Lock()  # held while sending, so that it is not closed meanwhile
        self.send_failure: OSError | None = None
        self._channel, self._options, self._listened = channel, options, listened
        self._commands = commands
        self._watched = {frame_id for frame_id, _ in (*self._commands, *listened)}
        self._wire_times: dict[tuple[int, int], int] = {}
        self._last_read = self._outages = self._outage_began = 0
        self._caveat = ""

    def wire_time(self, flags: int, length: int) -> int:
        """In ns; 0 where the app file gives no bit rate."""
        if (flags, length) not in self._wire_times:
            rate = self._options.get("bitrate")
            fast = self._options.get("data_bitrate") or rate
            known = isinstance(rate, int | float) and isinstance(fast, int | float) and rate > 0
            seconds = wire_seconds(flags, length, rate, fast) if known else 0.0  # type: ignore[arg-type]
            self._wire_times[flags, length] = round(seconds * 1e9)
        return self._wire_times[flags, length]

    def _open(self) -> None:
        self.send_failure, self._outages = None, 0
        sends = bool(self._commands or self._listened)  # a service answers what it listens to
        adapter = self.adapter = self._opened = open_adapter(self._options, sends)
        if adapter.caveat and adapter.caveat != self._caveat:
            self._caveat = adapter.caveat
            self._inbox.notice(f"{self.title} {adapter.caveat}")

    def _read(self) -> None:
        adapter = self._opened
        assert adapter is not None
        if self.send_failure:
            raise self.send_failure
        frames = adapter.receive()
        arrival = time.monotonic_ns()
        stamps = [frame.stamp for frame in frames if frame.stamp is not None]
        times = adapter.clock.place(stamps, arrival)
        if len(stamps) < len(frames):
            times = _with_unstamped(times, frames, arrival)
        if frames:
            self._pass_on(frames, times, arrival)
        if adapter.outages != self._outages or self.failure:
            self._follow_outage(adapter, arrival)
        self._follow_count(sh.CLOCK_JUMPS, adapter.clock.jumps)
        self._follow_count(sh.DROPPED, adapter.dropped)
        self._follow_count(sh.DAMAGED, adapter.damaged)
        self._follow_count(sh.REFUSED, adapter.refused)
        gap, self._last_read = arrival - self._last_read, arrival
        if gap < _SHORTEST_READ_GAP or (len(frames) > 1 and gap < 2 * _SHORTEST_READ_GAP):
            time.sleep(_SHORTEST_READ_GAP / 1e9)

    def _follow_outage(self, adapter: Adapter, now: int) -> None:
        """An adapter that leaves the bus and can come back by itself stays open."""
        self.adapter = None if adapter.outage else adapter
        if adapter.outage and adapter.outages != self._outages:
            self._outages, self._outage_began = adapter.outages, now
            if self.failure:
                self.counts[sh.BUS_OFF if isinstance(adapter.outage, BusOff) else sh.LOST] += 1
            else:
                self._mark_lost(adapter.outage, "waiting for it to come back")
        elif not adapter.outage and now - self._outage_began > _SHORTEST_OUTAGE:
            self._outages = adapter.outages
            self._mark_connected()

    def _pass_on(self, frames: list[RawFrame], times: list[int], arrival: int) -> None:
        epoch = self._shared.words.at[sh.EPOCH] or arrival
        packed, busy = [], 0
        for stamp, (_, frame_id, flags, data) in zip(times, frames, strict=True):
            since = stamp - epoch if stamp > epoch else 0
            packed.append(FRAME_STRUCT.pack(since, frame_id, flags, self._channel, len(data), data))
            busy += self.wire_time(flags, len(data))
            if flags & ERROR:
                self.count_problem(sh.ERROR_FRAMES)
                for condition in conditions_of(frame_id, data) & ~Condition.BUS_OFF:
                    self.count_problem(_CONDITION_COUNTS[condition])
            elif frame_id in self._watched and not flags & REMOTE:
                address = frame_id, bool(flags & EXTENDED)
                if address in self._listened:
                    self._inbox.write(self._shared.service_input, packed[-1])
                if address in self._commands:
                    self.count_problem(sh.RIVAL)
        self.deliver(self._shared.frames, b"".join(packed), FRAME_STRUCT.size)
        self.counts[sh.RECEIVED] += len(frames)
        self.counts[sh.RECEIVING_NS] += busy

    def _close(self) -> None:
        adapter, self._opened, self.adapter = self._opened, None, None
        if self.in_use.acquire(timeout=0.2):
            self.in_use.release()
        if adapter:
            adapter.close()


def _with_unstamped(times: list[int], frames: list[RawFrame], arrival: int) -> list[int]:
    """A frame without a stamp takes the time of the next that has one, or else the arrival."""
    merged, later = [], arrival
    for frame in reversed(frames):
        later = later if frame.stamp is None else times.pop()
        merged.append(later)
    return merged[::-1]
