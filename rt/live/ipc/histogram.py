"""Durations counted in shared memory, so that any process can report them at any time."""

import numpy as np

from rt.live.ipc.rings import SharedBlock

_FINE_BINS = 2048  # of 1 µs each
_COARSE_US = 32
_BINS = 8192  # up to 0.2 s
_LONGEST, _TOTAL = _BINS, _BINS + 1
_UPPER_EDGES_US = np.concatenate(
    [np.arange(1, _FINE_BINS + 1), _FINE_BINS + _COARSE_US * np.arange(1, _BINS - _FINE_BINS + 1)]
)
PERCENTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p99.9": 0.999}


class Histogram(SharedBlock):
    def __init__(self) -> None:
        super().__init__(8 * (_BINS + 2))

    def _attach(self) -> None:
        self._words = memoryview(self._memory).cast("B").cast("q")

    def add(self, nanoseconds: int) -> None:
        words = self._words
        place = nanoseconds // 1000 if nanoseconds > 0 else 0
        if place >= _FINE_BINS:
            place = min(_FINE_BINS + (place - _FINE_BINS) // _COARSE_US, _BINS - 1)
        words[place] += 1
        words[_TOTAL] += nanoseconds
        if nanoseconds > words[_LONGEST]:
            words[_LONGEST] = nanoseconds

    def microseconds(self) -> dict[str, float | None]:
        """Percentiles, rounded up to their bin's edge, with the mean and the maximum."""
        below = np.cumsum(np.frombuffer(self._words, np.int64, _BINS))
        count = int(below[-1])
        if not count:
            return dict.fromkeys([*PERCENTILES, "mean", "max"])
        longest = round(self._words[_LONGEST] / 1000, 1)
        places = np.searchsorted(below, [share * count for share in PERCENTILES.values()])
        edges = [longest if at == _BINS - 1 else float(_UPPER_EDGES_US[at]) for at in places]
        return {
            **{name: min(edge, longest) for name, edge in zip(PERCENTILES, edges, strict=True)},
            "mean": round(self._words[_TOTAL] / count / 1000, 1),
            "max": longest,
        }

    def counts_up_to(self, limits_us: list[int]) -> list[int]:
        """How many fell under each limit and over the one before, then how many over the last."""
        below = np.cumsum(np.frombuffer(self._words, np.int64, _BINS))
        at_limits = below[np.searchsorted(_UPPER_EDGES_US, limits_us)]
        return [int(count) for count in np.diff([0, *at_limits, below[-1]])]
