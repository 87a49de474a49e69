"""A speed from the first gap that passes, a turn or more before sync is certain."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from rt.core.store import NEVER

_PLAIN_TEETH = 6  # that must bear a gap out
_ROUGHEST = 0.25  # change of pace from one tooth to the next, as a logarithm
_DOUBLED = 0.03  # of an interval
_SLOWEST = 15.0  # rpm


class _Stretch(NamedTuple):
    """From one anchor of `cl_teeth` to the next: its degrees, its ns, and whether it has a gap."""

    angle: float
    time: int
    has_gap: bool

    @property
    def pace(self) -> float:
        return self.time / self.angle


class FirstSpeed:
    """Takes a long interval among regular teeth for a gap of the wheel, and counts on from there.

    The speed is the mean over the teeth that bear that out, up to a turn. It stands through one
    glitch. Any other contradiction withdraws it, until `restart`.
    """

    def __init__(self, decoder: Any) -> None:
        """Takes the `cl_teeth` of a wheel with gaps."""
        self._count, self._pitch = decoder.teeth, decoder.pitch
        self._patience = 3.0 * decoder.longest_reach + 5.0 * decoder.pitch
        wheel = list(decoder.wheel[0 : decoder.teeth])
        self._ahead = [tooth.ahead for tooth in wheel]
        self._behind = [tooth.behind for tooth in wheel]
        self._reach = [tooth.reach for tooth in wheel]
        self._after_gaps = [
            (index + tooth.ahead) % self._count
            for index, tooth in enumerate(wheel)
            if tooth.behind > 1
        ]
        self.restart()

    def restart(self) -> None:
        self.deadline = NEVER
        """While a speed stands: with no edge by then, call `withdraw`."""
        self.searching = True
        self._edges: list[int] = []
        self._stretches: list[_Stretch] = []
        self._at = self._pending = self._faults = self._given = 0
        self._wait = 0

    def stop(self) -> None:
        self.searching, self.deadline = False, NEVER

    def withdraw(self, time: int) -> list[tuple[int, float]]:
        """Gives a NaN if a speed stands."""
        stood, self.deadline = self.deadline != NEVER, NEVER
        return [(time, math.nan)] * stood

    def add(self, edges: Sequence[int]) -> list[tuple[int, float]]:
        """Gives new speeds in rpm, with their times."""
        speeds, kept = [], self._edges
        for time in edges:
            if time > self.deadline:
                speeds += self.withdraw(self.deadline)
                self.restart()
                kept = self._edges
            if kept and time - kept[-1] <= _DOUBLED * (kept[-1] - kept[max(-2, -len(kept))]):
                continue
            kept.append(time)
            del kept[: -self._count - 8]
            speed = self._follow() if self._stretches else self._search()
            self._given += self.deadline != NEVER
            if self._faults > 1 or self._given > 4 * self._count:
                speeds += self.withdraw(time)
                self.stop()
                break
            if speed > _SLOWEST:
                speeds.append((time, speed))
                self._wait = round(self._patience * max(self._stretches[-1].pace, 1e9 / 6 / speed))
            if speed > _SLOWEST or self.deadline != NEVER:
                self.deadline = time + self._wait
        return speeds

    def _search(self) -> float:
        edges = self._edges
        if len(edges) < 6 or edges[-3] - edges[-5] < 2.3 * (edges[-1] - edges[-2]):
            return 0.0
        found = [(*self._look_back(index), index) for index in self._after_gaps]
        _, self._stretches, self._at = min(found, key=lambda each: each[0])
        self._pending = 0
        return self._speed()

    def _look_back(self, index: int) -> tuple[float, list[_Stretch]]:
        """How badly the edges fit if the newest is this anchor, and the stretches that do fit."""
        stretches: list[_Stretch] = []
        end = len(self._edges) - 1
        while end >= (teeth := self._behind[index]):
            index = (index - teeth) % self._count
            stretch = self._stretch(index, end)
            if stretch is None or (stretches and not _joins(stretch, stretches[-1])):
                # Regular teeth beyond a misfit are another wheel's, and not the start of this one.
                if self._is_regular(end - teeth):
                    return math.inf, []
                break
            stretches.append(stretch)
            end -= teeth
        if len(stretches) < 3:
            return math.inf, []
        after, gap, before = (each.pace for each in stretches[:3])
        odd = abs(math.log(gap / math.sqrt(before * after)))
        if odd > min(0.07 + 0.5 * abs(math.log(before / after)), 0.2):
            return math.inf, []
        return odd, stretches[::-1]

    def _follow(self) -> float:
        self._pending += 1
        if self._pending < self._ahead[self._at]:
            return 0.0
        stretch = self._stretch(self._at, len(self._edges) - 1)
        self._at, self._pending = (self._at + self._pending) % self._count, 0
        if stretch is None or not _joins(stretch, self._stretches[-1]):
            is_glitch = stretch and not stretch.has_gap and stretch.pace < self._stretches[-1].pace
            self._faults += (1 if is_glitch else 2) * (self.deadline != NEVER)
            self._stretches = []
            return 0.0
        self._stretches.append(stretch)
        return self._speed()

    def _stretch(self, index: int, end: int) -> _Stretch | None:
        """From this anchor to the edge at `end`; None if that lacks the gap that it should have."""
        edges, teeth = self._edges, self._ahead[index]
        stretch = _Stretch(self._reach[index], edges[end] - edges[end - teeth], teeth > 1)
        longest = max(edges[end - back] - edges[end - back - 1] for back in range(teeth))
        return stretch if teeth == 1 or longest > 1.3 * stretch.pace * self._pitch else None

    def _is_regular(self, end: int) -> bool:
        if end < 5:
            return False
        intervals = [self._edges[end - back] - self._edges[end - back - 1] for back in range(1, 5)]
        return max(intervals) < 1.25 * min(intervals)

    def _speed(self) -> float:
        stretches = self._stretches
        while sum(each.angle for each in stretches) > 360.5:
            del stretches[0]
        if sum(not each.has_gap for each in stretches) < _PLAIN_TEETH:
            return 0.0
        if self.deadline == NEVER:
            changes = [abs(math.log(one.pace / other.pace)) for one, other in pairwise(stretches)]
            if sum(changes) > len(changes) * (0.05 + 0.005 * self._pitch):
                return 0.0  # noise may pass each test once, but is never so smooth
        return 1e9 / 6.0 * sum(each.angle for each in stretches) / sum(s.time for s in stretches)


def _joins(one: _Stretch, other: _Stretch) -> bool:
    room = _ROUGHEST * (1.6 if one.has_gap or other.has_gap else 1.0)
    return abs(math.log(one.pace / other.pace)) < room
