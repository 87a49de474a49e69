"""Counts what a capture holds, in memory that does not grow with its length."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rt.io.can.frames import BRS, ERROR, EXTENDED, FD, REMOTE, Frames
from rt.io.captures.order import pick

MAX_IDS = 10_000
GAP_PERIODS = 2.5  # two frames lost in a row, with room for jitter
_BINS_PER_OCTAVE = 4
_BINS = 48 * _BINS_PER_OCTAVE  # of the time between frames, up to 2^48 ns
_BUS_OFF_CLASS = 0x40
_USUAL_SPEED_UP = 4  # of the data phase; it only decides which second is the busiest
_SECOND = 10**9


class IdSummary(NamedTuple):
    """Times in ns."""

    channel: int
    id: int
    extended: bool
    frames: int
    shortest: int
    longest: int
    rate: float | None
    period: float | None
    gaps: int
    longest_pause: int


@dataclass
class ChannelSummary:
    """Bits leave out stuffing. Fast bits are those sent at the data bit rate."""

    frames: int = 0
    extended: int = 0
    fd: int = 0
    remote: int = 0
    errors: int = 0
    bus_off: int = 0
    longest_silence: int = 0
    silence_end: int = 0
    last: int | None = None
    # Each holds bits and fast bits: of all the time, the busiest second and the latest one.
    total: np.ndarray = field(default_factory=lambda: np.zeros(2))
    busiest: np.ndarray = field(default_factory=lambda: np.zeros(2))
    latest: np.ndarray = field(default_factory=lambda: np.zeros(2))

    def load(self, duration: int, bit_rate: float, data_rate: float) -> tuple[float, float]:
        """The share of the time that the bus is busy: over all, and in the busiest second."""
        bit_times = [1 / bit_rate, 1 / data_rate]
        mean = float(self.total @ bit_times) * _SECOND / duration
        return mean, max(mean, float(self.busiest @ bit_times))


def _bits(frames: Frames) -> tuple[np.ndarray, np.ndarray]:
    """On the wire at each bit rate, with the space between frames, after ISO 11898-1."""
    flags = frames["flags"]
    extended, fd = flags & EXTENDED != 0, flags & FD != 0
    payload = np.where(flags & REMOTE, 0, 8 * frames["length"].astype(np.int64))
    data_phase = payload + np.where(frames["length"] > 16, 37, 32)
    fast = np.where(fd & (flags & BRS != 0), data_phase, 0)
    whole = np.where(fd, 30 + 19 * extended + data_phase, 47 + 20 * extended + payload)
    return np.where(flags & ERROR, 17, whole - fast), fast


class CaptureSurvey:
    def __init__(self) -> None:
        self.first = self.last = self.frames = 0
        self.unlisted = 0  # frames of identifiers past MAX_IDS
        self.channels: dict[int, ChannelSummary] = {}
        self._slots: dict[int, int] = {}
        self._count, self._first, self._last, self._pause = np.zeros((4, MAX_IDS), np.int64)
        self._shortest, self._longest = np.full(MAX_IDS, 64), np.zeros(MAX_IDS, np.int64)
        self._steps, self._step_sums = np.zeros((2, MAX_IDS * _BINS))

    def add(self, frames: Frames) -> None:
        if not self.frames:
            self.first = int(frames["time"][0])
        self.last = int(frames["time"][-1])
        self.frames += len(frames)
        numbers = np.flatnonzero(np.bincount(frames["channel"])).tolist()
        for number in numbers:
            own = frames if len(numbers) == 1 else pick(frames, frames["channel"] == number)
            self._add_channel(self.channels.setdefault(number, ChannelSummary()), own)
        self._add_ids(pick(frames, frames["flags"] & ERROR == 0))

    def _add_channel(self, summary: ChannelSummary, frames: Frames) -> None:
        flags, times = frames["flags"], frames["time"]
        summary.frames += len(frames)
        summary.extended += int(np.count_nonzero(flags & EXTENDED))
        summary.fd += int(np.count_nonzero(flags & FD))
        summary.remote += int(np.count_nonzero(flags & REMOTE))
        classes = frames["id"][flags & ERROR != 0]
        summary.errors += len(classes)
        summary.bus_off += int(np.count_nonzero(classes & _BUS_OFF_CLASS))
        steps = np.diff(times, prepend=times[0] if summary.last is None else summary.last)
        if steps.max() > summary.longest_silence:
            summary.longest_silence = int(steps.max())
            summary.silence_end = int(times[steps.argmax()])
        seconds = (times - self.first) // _SECOND
        starts = np.flatnonzero(np.diff(seconds, prepend=-1))
        sums = np.add.reduceat(np.column_stack(_bits(frames)), starts).astype(float)
        summary.total += sums.sum(axis=0)
        if summary.last is not None and (summary.last - self.first) // _SECOND == seconds[0]:
            sums[0] += summary.latest
        summary.last, summary.latest = int(times[-1]), sums[-1]
        rivals = np.vstack([summary.busiest, sums])
        summary.busiest = rivals[np.argmax(rivals @ [_USUAL_SPEED_UP, 1])]

    def _add_ids(self, frames: Frames) -> None:
        channels, extended = frames["channel"].astype(np.int64), frames["flags"] & EXTENDED != 0
        keys, places = np.unique(
            (2 * channels + extended) << 32 | frames["id"], return_inverse=True
        )
        for key in keys.tolist():
            if len(self._slots) < MAX_IDS:
                self._slots.setdefault(key, len(self._slots))
        slots = np.array([self._slots.get(key, -1) for key in keys.tolist()], np.int16)[places]
        unlisted = int(np.count_nonzero(slots < 0))
        self.unlisted += unlisted
        order = np.argsort(slots, kind="stable")[unlisted:]
        if len(order):
            lengths = np.where(frames["flags"] & REMOTE, np.nan, frames["length"])
            self._add_sorted(slots[order].astype(np.intp), frames["time"][order], lengths[order])

    def _add_sorted(self, slots: np.ndarray, times: np.ndarray, lengths: np.ndarray) -> None:
        starts = np.flatnonzero(np.diff(slots, prepend=-1))
        ends, own = np.append(starts[1:], len(slots)), slots[starts]
        new = self._count[own] == 0
        self._first[own[new]] = self._last[own[new]] = times[starts[new]]
        steps = np.diff(times, prepend=0)
        steps[starts] = times[starts] - self._last[own]
        self._last[own] = times[ends - 1]
        self._count[own] += ends - starts
        self._pause[own] = np.maximum(self._pause[own], np.maximum.reduceat(steps, starts))
        self._shortest[own] = np.fmin(self._shortest[own], np.fmin.reduceat(lengths, starts))
        self._longest[own] = np.fmax(self._longest[own], np.fmax.reduceat(lengths, starts))
        slots, steps = slots[steps > 0], steps[steps > 0].astype(float)
        bins = slots * _BINS + np.minimum(np.log2(steps) * _BINS_PER_OCTAVE, _BINS - 1).astype(int)
        np.add.at(self._steps, bins, 1.0)
        np.add.at(self._step_sums, bins, steps)

    def ids(self) -> list[IdSummary]:
        return [self._summary(key, slot) for key, slot in sorted(self._slots.items())]

    def _summary(self, key: int, slot: int) -> IdSummary:
        counts, sums = (
            a[slot * _BINS : (slot + 1) * _BINS] for a in (self._steps, self._step_sums)
        )
        frames, span = int(self._count[slot]), int(self._last[slot] - self._first[slot])
        period, gaps = None, 0
        if counts.any():
            middle = int(np.searchsorted(np.cumsum(counts), counts.sum() / 2))
            near = slice(max(middle - 1, 0), middle + 2)
            period = float(sums[near].sum() / counts[near].sum())
            gaps = int(counts[sums > GAP_PERIODS * period * counts].sum())
        return IdSummary(
            channel=key >> 33,
            id=key & 0xFFFFFFFF,
            extended=bool(key >> 32 & 1),
            frames=frames,
            shortest=int(self._shortest[slot]),
            longest=int(self._longest[slot]),
            rate=(frames - 1) * _SECOND / span if span else None,
            period=period,
            gaps=gaps,
            longest_pause=int(self._pause[slot]),
        )
