"""Puts samples from outside into the store: scaled, checked for range, and given a timeout."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from rt.core.store import Store
from rt.core.units import Conversion

Sample: TypeAlias = tuple[int, float, int, int]  # the fields of cl_sample

SHORTEST_TIMEOUT = 100_000_000  # ns; rides out USB bursts and a sender's own jitter
_FIRST_TIMEOUT = 2_000_000_000  # until two samples have shown their spacing
_SPACINGS_KEPT = 9


def timeout_for_cycle(cycle_time: int) -> int:
    """Three missed frames."""
    return max(cycle_time * 7 // 2, SHORTEST_TIMEOUT)


@dataclass(frozen=True)
class Route:
    """From the samples of one index to a signal. Without a `timeout`, their spacing gives one.

    A timeout that is not `firm` gives way to a spacing that is told in advance.
    """

    signal: str
    index: int
    convert: Conversion
    timeout: int | None
    low: float = -math.inf
    high: float = math.inf
    firm: bool = True


class _Inlet:
    def __init__(self, route: Route, store: Store) -> None:
        self.track = store.track(route.signal)
        self.track.timeout = _FIRST_TIMEOUT if route.timeout is None else route.timeout
        self.scale, self.offset = route.convert
        largest = math.nextafter(math.inf, 0.0)
        self.low, self.high = max(route.low, -largest), min(route.high, largest)
        self.spacings = deque[int](maxlen=_SPACINGS_KEPT) if route.timeout is None else None
        self.usual: int | None = None
        self.firm = route.firm
        self.last_time: int | None = None
        self.not_available = f"{route.signal} was not available"
        self.implausible = f"{route.signal} was outside its plausible range"

    def learn(self, spacing: int) -> None:
        if self.spacings is not None:
            self.spacings.append(spacing)
            if spacing != self.usual:  # one more of the median leaves it where it is
                self.usual = sorted(self.spacings)[len(self.spacings) // 2]
                self.track.timeout = max(5 * self.usual, SHORTEST_TIMEOUT)


class Intake:
    def __init__(self, routes: Sequence[Route], store: Store) -> None:
        self._store = store
        self._inlets: dict[int, list[_Inlet]] = defaultdict(list)
        for route in routes:
            self._inlets[route.index].append(_Inlet(route, store))
        self.rejected: Counter[str] = Counter()

    def expect(self, index: int, spacing: int) -> None:
        """Tells the usual spacing of a source in advance."""
        for inlet in self._inlets.get(index, ()):
            if not inlet.firm:
                inlet.spacings = deque(maxlen=_SPACINGS_KEPT)
            for _ in range(_SPACINGS_KEPT):
                inlet.learn(spacing)

    def apply(self, samples: Iterable[Sample], now: int) -> None:
        store, inlets_of = self._store, self._inlets.get
        for time, raw, index, _ in samples:
            if time > now:
                time = now
            for inlet in inlets_of(index, ()):
                if inlet.spacings is not None:
                    if inlet.last_time is not None and time > inlet.last_time:
                        inlet.learn(time - inlet.last_time)
                    inlet.last_time = time
                value = raw * inlet.scale + inlet.offset
                if inlet.low <= value <= inlet.high:
                    store.write(inlet.track, time, [value])
                else:
                    cause = inlet.implausible if value == value else inlet.not_available
                    self.rejected[cause] += 1
                    store.blank(inlet.track, time, cause)
                    inlet.track.updates += 1
