"""Edges of the crank and cam sensors, and fast sensors' readings, from columns or from frames."""

import math
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from rt.core.errors import InputError
from rt.core.rows import Packed
from rt.core.samples import SAMPLE, SAMPLE_STRUCT
from rt.core.store import NEVER
from rt.core.units import conversion
from rt.io.can.decoder import Decoder
from rt.io.can.messages import Message, Signal

SILENCE = 100_000_000  # ns without a frame, after which the rest are taken as lost
_DISORDER = 20_000  # ns
_MARK, _TOOTH, _CAM, _BACKWARDS = range(4)


@dataclass
class Trace:
    """A fast sensor's readings that are not yet used. NaN stands where some were lost."""

    times: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)


class EdgeFeed(ABC):
    """`read` adds to the lists, and their user empties them. Times are the sender's own, in ns."""

    def __init__(self, sensors: int) -> None:
        self.runs: list[list[int]] = [[]]
        """The crank's edges. Between two runs some are missing, or the crank turned backwards."""
        self.cam_edges: list[int] = []
        self.traces = [Trace() for _ in range(sensors)]
        self.clock = 0
        """No edge before this time is still to come."""
        self.offset = 0
        """The loop's time less the sender's."""
        self.counts: Counter[str] = Counter()

    @abstractmethod
    def read(self, now: int, frames: Packed, samples: Packed) -> None: ...

    @abstractmethod
    def due(self, deadline: int) -> int:
        """When to `read` if nothing arrives, so as to notice that `deadline` has passed."""

    def dropped(self) -> Counter[str]:
        return self.counts


@dataclass(frozen=True)
class Level:
    """A column's sample index, and the edge that counts: "rising", "falling" or "row".

    With `hysteresis`, the value must pass the threshold by half of it, each way.
    """

    index: int
    edge: str
    threshold: float
    hysteresis: float = 0.0


class Comparator:
    """Finds one column's edges. With hysteresis and `interpolates`, an edge's time is where the
    value last crossed the threshold, between two samples."""

    def __init__(self, level: Level, *, interpolates: bool) -> None:
        self._every_row, self._falling = level.edge == "row", level.edge == "falling"
        self._threshold, self._margin = level.threshold, 0.5 * level.hysteresis
        self._interpolates = interpolates and level.hysteresis > 0.0
        self._armed = False  # a log that begins after an edge has not seen it
        self._before = 0  # how many samples in a row were short of the threshold
        self._time = self._crossed = 0
        self._excess = 0.0

    def add(self, time: int, value: float) -> int | None:
        """Takes a sample that is not NaN, and gives the time of the edge that it completes."""
        if self._every_row:
            return time
        excess = value - self._threshold
        if (excess > 0.0) == self._falling:
            self._armed = self._armed or abs(excess) >= self._margin
            self._before += 1
            self._time, self._excess = time, excess
            return None
        if self._before:
            self._crossed = time
            # A log with a row only at each change has nothing between its rows.
            if self._interpolates and self._before > 1:
                self._crossed -= round((time - self._time) * excess / (excess - self._excess))
            self._before = 0
        if not self._armed or abs(excess) < self._margin:
            return None
        self._armed = False
        return self._crossed if self._interpolates else time


class ColumnFeed(EdgeFeed):
    """A logic analyser's or an oscilloscope's columns, with a row at each change or sample."""

    def __init__(self, crank: Level, cam: Level | None, sensors: Sequence[int]) -> None:
        super().__init__(len(sensors))
        cam = cam or Level(-1, "rising", 0.0)
        self._crank_index, self._cam_index = crank.index, cam.index
        self._crank = Comparator(crank, interpolates=True)
        # A cam's edge that was dated back might fall before teeth that have been handed on.
        self._cam = Comparator(cam, interpolates=False)
        self._trace_of = dict(zip(sensors, self.traces, strict=True))

    def read(self, now: int, frames: Packed, samples: Packed) -> None:
        # A log may end anywhere within a tick, and that is no stall.
        self.clock = SAMPLE_STRUCT.unpack_from(samples, -SAMPLE_STRUCT.size)[0] if samples else now
        crank, add, edges = self._crank_index, self._crank.add, self.runs[-1]
        for time, value, index, _ in SAMPLE_STRUCT.iter_unpack(samples):
            if index == crank:
                if value == value and (edge := add(time, value)) is not None:
                    edges.append(edge)
            elif index == self._cam_index:
                if value == value and (edge := self._cam.add(time, value)) is not None:
                    self.cam_edges.append(edge)
            elif trace := self._trace_of.get(index):
                trace.times.append(time)
                trace.values.append(value)

    def due(self, deadline: int) -> int:
        return deadline + 1


@dataclass(frozen=True)
class Packing:
    """A message of edges or of readings: its signals in the order in which they are read."""

    channel: int
    message: Message
    signals: Sequence[Signal]
    nanoseconds: float  # in the unit of its time stamps
    wrap: int  # ns
    sequences: int

    @classmethod
    def of_edges(cls, channel: int, message: Message) -> "Packing":
        count = _numbered(message, "Time")
        names = [f"{kind}{place}" for place in range(1, count + 1) for kind in ("Kind", "Time")]
        return cls._of(channel, message, ["Sequence", *names], "Time1")

    @classmethod
    def of_readings(cls, channel: int, message: Message) -> "Packing":
        names = [f"Value{place}" for place in range(1, _numbered(message, "Value") + 1)]
        return cls._of(channel, message, ["Sequence", "Time", *names], "Time")

    @classmethod
    def _of(cls, channel: int, message: Message, names: list[str], stamp: str) -> "Packing":
        for name in names:
            if name not in message.signals or message.signals[name].multiplexer:
                raise InputError(f"the message {message.name} needs a plain signal named {name}")
        time = message.signals[stamp]
        if not time.unit:
            raise InputError(f"{time.name} needs a unit of time in its database")
        nanoseconds = round(conversion(time.unit, "s").scale * 1e9, 6)
        wrap = round(time.scale * nanoseconds * 2**time.bits.length)
        signals = [message.signals[name] for name in names]
        return cls(channel, message, signals, nanoseconds, wrap, 2 ** signals[0].bits.length)


def _numbered(message: Message, stem: str) -> int:
    return max(sum(bool(re.fullmatch(rf"{stem}\d+", name)) for name in message.signals), 1)


class _Stream:
    """One message's frames, as lists of their values."""

    def __init__(self, packing: Packing) -> None:
        self.packing = packing
        self.decoder = Decoder()
        for index, signal in enumerate(packing.signals):
            self.decoder.add(packing.channel, signal, index)
        self.decoder.protect(packing.channel, packing.message, packing.message.protection)
        self.sequence: int | None = None
        self.lost = self.repeated = 0
        self._values: list[float] = []
        self._size = len(packing.signals)
        self._indices = list(range(self._size))

    def frames(self, frames: Packed) -> list[tuple[int, bool, list[float]]]:
        """Each whole frame's arrival, whether it follows the last one, and its values."""
        whole = []
        for arrival, values in self._decode(frames):
            if values == self._values or values[0] != values[0]:
                self.repeated += 1
                continue
            sequence, before = int(values[0]), self.sequence
            skipped = 0 if before is None else (sequence - before - 1) % self.packing.sequences
            self.lost += skipped
            whole.append((arrival, before is not None and not skipped, values))
            self.sequence, self._values = sequence, values
        return whole

    def _decode(self, frames: Packed) -> Iterable[tuple[int, list[float]]]:
        packed, size = self.decoder.decode(frames), self._size
        # The fields of SAMPLE, by their places: NumPy is slower for a tick's few.
        values: list[float] = list(packed.cast("d")[1::3])
        if packed.cast("i")[4::6].tolist() == self._indices * (len(values) // size):
            by_frame = [values[first : first + size] for first in range(0, len(values), size)]
            return zip(packed.cast("q")[:: 3 * size], by_frame, strict=True)
        # Some frame was too short, which the decoder has counted.
        samples = np.frombuffer(packed, SAMPLE)
        each_frame = np.split(samples, np.flatnonzero(samples["first"]))
        whole = (np.sort(frame, order="index") for frame in each_frame if len(frame) == size)
        return [(int(frame["time"][0]), frame["value"].tolist()) for frame in whole]


class FrameFeed(EdgeFeed):
    """Frames that carry the stamps of the sender's timer, which wraps."""

    _OFFSET_WINDOW = 500_000_000

    def __init__(self, edges: Packing, sensors: Sequence[Packing]) -> None:
        super().__init__(len(sensors))
        self._edges = _Stream(edges)
        self._sensors = [_Stream(packing) for packing in sensors]
        self._arrived: int | None = None
        self._silent = True
        self._stamp = 0
        self._window_ends = 0
        self._least_lag = NEVER
        self._last_readings: list[int | None] = [None] * len(sensors)

    def read(self, now: int, frames: Packed, samples: Packed) -> None:
        if frames:
            for arrival, follows, values in self._edges.frames(frames):
                self._take_edges(arrival, follows, values)
            for place, sensor in enumerate(self._sensors):
                for arrival, follows, values in sensor.frames(frames):
                    self._take_readings(place, arrival, follows, values)
        if now >= self.due(0):
            self._silent = True
            self.counts["times that the tooth frames stopped"] += 1
            self.runs.append([])

    def due(self, deadline: int) -> int:
        return NEVER if self._silent or self._arrived is None else self._arrived + SILENCE

    def dropped(self) -> Counter[str]:
        counts = Counter(self.counts)
        for stream in (self._edges, *self._sensors):
            name = stream.packing.message.name
            counts[f"{name}: lost frames"] = stream.lost
            counts[f"{name}: repeated frames"] = stream.repeated
            own = {why: n for why, n in stream.decoder.dropped().items() if why.startswith(name)}
            counts.update(own)
        return counts

    def _take_edges(self, arrival: int, follows: bool, values: list[float]) -> None:
        nanoseconds, wrap = self._edges.packing.nanoseconds, self._edges.packing.wrap
        if math.isnan(sum(values)):
            self._edges.sequence = None
            self.counts['tooth frames that said "not available"'] += 1
            return
        clock, stamp = self.clock, self._stamp
        if self._silent or not follows:
            self.runs.append([])
            # Only the time of arrival can tell how often the timer has wrapped meanwhile.
            last = round(values[-1] * nanoseconds)
            stamp = round(values[2] * nanoseconds)
            passed = (last - self._stamp) % wrap
            passed += wrap * max(round((arrival - (self._arrived or 0) - passed) / wrap), 0)
            clock = max(clock + passed - (last - stamp) % wrap, clock)
            self._least_lag = self.offset = NEVER
        edges = self.runs[-1]
        for place in range(1, len(values), 2):
            before, stamp = stamp, int(values[place + 1] * nanoseconds + 0.5)
            clock += stamp - before
            # A cam edge and a tooth may be stamped a moment out of order.
            if stamp < before - _DISORDER:
                clock += wrap
                self.counts["timer wraps"] += 1
            elif stamp >= before + wrap - _DISORDER:
                clock -= wrap
            kind = values[place]
            if kind == _TOOTH:
                edges.append(clock)
            elif kind == _CAM:
                self.cam_edges.append(clock)
            elif kind == _BACKWARDS:
                self.counts["teeth that passed backwards"] += 1
                self.runs.append(edges := [])
        self.clock, self._stamp, self._arrived, self._silent = clock, stamp, arrival, False
        # The frame that came fastest shows the offset best, and both clocks drift.
        if (lag := arrival - clock) < self._least_lag:
            self._least_lag, self.offset = lag, min(self.offset, lag)
        if arrival >= self._window_ends:
            self.offset, self._least_lag = self._least_lag, NEVER
            self._window_ends = arrival + self._OFFSET_WINDOW

    def _take_readings(self, place: int, arrival: int, follows: bool, values: list[float]) -> None:
        packing, trace = self._sensors[place].packing, self.traces[place]
        if self._silent or self._arrived is None:
            self._last_readings[place] = None
            return
        # The stamp is the one nearest to the teeth's clock, as that stood at this frame's arrival.
        near = arrival - self._arrived
        ahead = round(values[1] * packing.nanoseconds) - self._stamp - near
        last = self.clock + near + (ahead + packing.wrap // 2) % packing.wrap - packing.wrap // 2
        before, self._last_readings[place] = self._last_readings[place], last
        if trace.times and last <= trace.times[-1]:
            trace.times.clear()
            trace.values.clear()
        elif follows and before is not None:
            count = len(values) - 2
            trace.times += [
                before + (last - before) * step // count for step in range(1, count + 1)
            ]
            trace.values += values[2:]
            return
        trace.times += [last - 1, last]
        trace.values += [math.nan, values[-1]]
