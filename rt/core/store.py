"""The signals: float64 slots, written a group at a time, which turn NaN when they go stale."""

import math
from array import array
from collections import Counter
from collections.abc import Sequence

from rt.core.ports import Array
from rt.core.rows import CHUNK_HEAD, Group, Times

NEVER = 1 << 62


class Track:
    """One group in the store: its slots, its age, and the rows not yet handed to the recorder."""

    __slots__ = (
        "cause",
        "deadline",
        "empty",
        "end",
        "latest",
        "name",
        "stale_cause",
        "stamp",
        "start",
        "timeout",
        "times",
        "updates",
        "values",
    )

    def __init__(self, name: str, start: int, width: int) -> None:
        self.name = name
        self.start = start
        self.end = start + width
        self.timeout = NEVER
        self.deadline = NEVER
        self.stamp = 0
        self.updates = 0
        self.empty = True
        self.cause = f"{name} has had no value yet"
        self.stale_cause = f"{name} timed out"
        self.latest: Array | None = None
        """The crank samples of this tick, for a signal that has one value for each."""
        self.times = array("q")
        self.values = array("d")


class Store:
    def __init__(self, layout: Sequence[Group]) -> None:
        self.tracks: list[Track] = []
        self.slots: dict[str, int] = {}
        self.track_of: list[Track] = []
        for group in layout:
            self.tracks.append(Track(group.name, len(self.track_of), len(group.signals)))
            for signal in group.signals:
                self.slots[signal.name] = len(self.track_of)
                self.track_of.append(self.tracks[-1])
        self.values = [math.nan] * len(self.track_of)
        self.earliest_deadline = NEVER
        """No signal goes stale before this time."""
        self.lost = False
        """Whether any signal turned NaN in this tick."""
        self.gaps: Counter[str] = Counter()
        """How often signals were lost, by cause."""

    def track(self, signal: str) -> Track:
        return self.track_of[self.slots[signal]]

    def add_copy(self, slot: int) -> int:
        """A further slot that belongs with the given one, but is not recorded."""
        self.values.append(math.nan)
        self.track_of.append(self.track_of[slot])
        return len(self.values) - 1

    def write(self, track: Track, time: int, row: list[float]) -> None:
        total = sum(row)
        if total != total:
            self.lost = True
            track.cause = ""
        self.values[track.start : track.end] = row
        # Recorded time never runs backwards, even where a source's stamps do.
        if time < track.stamp:
            time = track.stamp
        track.stamp, track.empty = time, False
        track.updates += 1
        deadline = track.deadline = time + track.timeout
        if deadline < self.earliest_deadline:
            self.earliest_deadline = deadline
        track.times.append(time)
        track.values.fromlist(row)

    def write_many(self, track: Track, times: Times, values: Array) -> None:
        """Writes successive values of a group of one signal."""
        if times.item(0) < track.stamp:
            times = times.clip(track.stamp)
        track.latest = values
        track.times.frombytes(times.tobytes())
        track.values.frombytes(values.tobytes())
        self.write(track, track.times.pop(), [track.values.pop()])

    def blank(self, track: Track, time: int, cause: str) -> None:
        """Makes a group NaN, and records that."""
        row = self.values[track.start : track.end] = [math.nan] * (track.end - track.start)
        self.lost = self.lost or not track.empty
        track.empty, track.cause, track.deadline, track.latest = True, cause, NEVER, None
        track.stamp = max(time, track.stamp)
        track.times.append(track.stamp)
        track.values.fromlist(row)

    def expire(self, now: int) -> None:
        for track in self.tracks:
            if track.deadline < now:
                self.gaps[track.stale_cause] += 1
                self.blank(track, now, track.stale_cause)
        self.earliest_deadline = min(track.deadline for track in self.tracks)

    def cause(self, slot: int) -> str:
        """Why a signal is NaN, traced back to where the loss began."""
        track = self.track_of[slot]
        return track.cause or f"{track.name} gave NaN"

    def drain(self) -> bytes:
        """The rows since the last call; see rt.core.rows."""
        rows = bytearray()
        for number, track in enumerate(self.tracks):
            if track.times:
                rows += CHUNK_HEAD.pack(number, len(track.times))
                rows += track.times
                rows += track.values
                del track.times[:], track.values[:]
        return bytes(rows)
