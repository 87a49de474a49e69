"""Every signal since the start of the run, for the dashboard's plots.

The newest rows are kept as they are. Older ones are merged four into one, again and again, so the
memory grows only with the logarithm of the run's length. A merged row keeps the extremes.
"""

import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rt.core.errors import InputError, suggest
from rt.core.ports import Array
from rt.core.rows import Group, Times, split_rows

KEPT_ROWS = 1 << 16
_MERGED_ROWS = 1 << 14  # at each coarser level
_PIECE_ROWS = 1 << 10
_MERGE = 4
_BATCH_BYTES = 1 << 15
_MOST_BUCKETS = 4096
_MOST_PAIRS = 2000


class _Piece(NamedTuple):
    """Rows along the last axis. Each stands for the samples since the row before it."""

    time: Times
    low: NDArray[Any]
    high: NDArray[Any]
    last: NDArray[Any]
    gap: NDArray[np.bool_]  # one of the samples was NaN

    @classmethod
    def of_samples(cls, times: Times, values: NDArray[Any]) -> "_Piece":
        return cls(times, values, values, values, np.isnan(values))

    @classmethod
    def join(cls, pieces: Sequence["_Piece"]) -> "_Piece":
        return cls(*(np.concatenate(parts, axis=-1) for parts in zip(*pieces, strict=True)))

    def signal(self, index: int) -> "_Piece":
        return _Piece(self.time, *(part[index] for part in self[1:]))

    def rows(self, chosen: slice) -> "_Piece":
        return _Piece._make(part[..., chosen] for part in self)

    def merged(self, starts: NDArray[np.intp]) -> "_Piece":
        ends = np.append(starts[1:], len(self.time)) - 1
        return _Piece(
            self.time[ends],
            np.fmin.reduceat(self.low, starts, axis=-1),
            np.fmax.reduceat(self.high, starts, axis=-1),
            self.last[..., ends],
            np.logical_or.reduceat(self.gap, starts, axis=-1),
        )

    def in_buckets(self, bucket: int) -> "_Piece":
        if not len(self.time):
            return self
        numbers = self.time // bucket
        return self.merged(np.flatnonzero(np.diff(numbers, prepend=numbers[0] - 1)))


class _GroupHistory:
    """A row never changes once it is written, so readers need the lock only for `pieces`."""

    def __init__(self, width: int) -> None:
        self.latest = np.full(width, math.nan)
        self._levels: list[list[_Piece]] = [[]]
        self._begin_piece()

    def _begin_piece(self) -> None:
        self._times = np.empty(_PIECE_ROWS, np.int64)
        self._values = np.empty((len(self.latest), _PIECE_ROWS), np.float32)
        self._count = 0

    def append(self, times: Times, values: Array) -> None:
        if len(times):
            self.latest = values[-1].copy()
        while taken := min(len(times), _PIECE_ROWS - self._count):
            places = slice(self._count, self._count + taken)
            with np.errstate(over="ignore"):
                self._times[places], self._values[:, places] = times[:taken], values[:taken].T
            times, values, self._count = times[taken:], values[taken:], places.stop
            if self._count == _PIECE_ROWS:
                self._keep(_Piece.of_samples(self._times, self._values), 0)
                self._begin_piece()

    def _keep(self, piece: _Piece, depth: int) -> None:
        if depth == len(self._levels):
            self._levels.append([])
        level = self._levels[depth]
        level.append(piece)
        if (len(level) - _MERGE) * _PIECE_ROWS >= (_MERGED_ROWS if depth else KEPT_ROWS):
            oldest = _Piece.join(level[:_MERGE])
            del level[:_MERGE]
            self._keep(oldest.merged(np.arange(0, len(oldest.time), _MERGE)), depth + 1)

    def pieces(self) -> list[_Piece]:
        """The oldest first. Only the last can be empty."""
        newest = _Piece.of_samples(self._times[: self._count], self._values[:, : self._count])
        return [*(piece for level in reversed(self._levels) for piece in level), newest]


class History:
    """Times are in ns."""

    def __init__(self, layout: Sequence[Group]) -> None:
        self._layout = layout
        self._groups = [_GroupHistory(len(group.signals)) for group in layout]
        self._places = {
            info.name: (kept, index)
            for kept, group in zip(self._groups, layout, strict=True)
            for index, info in enumerate(group.signals)
        }
        self._waiting = bytearray()
        self._lock = threading.Lock()

    def feed(self, rows: bytes) -> None:
        with self._lock:
            self._waiting += rows
            if len(self._waiting) > _BATCH_BYTES:
                self._absorb()

    def latest(self) -> list[float]:
        """Every signal's last value, in the layout's order."""
        with self._lock:
            self._absorb()
            return [value for group in self._groups for value in group.latest.tolist()]

    def trace(self, name: str, after: int, bucket: int) -> dict[str, list[float]]:
        """Each bucket's last time, and its lowest and highest value, so that no spike is lost.

        A bucket that holds a NaN is NaN.
        """
        rows = self._around(name, after, 1 << 62)
        rows = rows.rows(slice(np.searchsorted(rows.time, after, side="right"), None))
        span = int(rows.time[-1] - rows.time[0]) if len(rows.time) else 0
        rows = rows.in_buckets(max(bucket, span // _MOST_BUCKETS, 1))
        return {
            "time": rows.time.tolist(),
            "low": np.where(rows.gap, math.nan, rows.low).tolist(),
            "high": np.where(rows.gap, math.nan, rows.high).tolist(),
        }

    def window(self, name: str, after: int, until: int, bucket: int) -> dict[str, list[float]]:
        """As `trace`, with a row beyond each end, so that a line reaches the edges of a plot.

        The extremes leave NaN out, and "gap" tells of it. "last" is each bucket's last value.
        """
        rows = self._around(name, after, until)
        span = min(until, int(rows.time[-1])) - max(after, 0) if len(rows.time) else 0
        inside = rows.rows(slice(1, None)).in_buckets(max(bucket, span // _MOST_BUCKETS, 1))
        rows = _Piece.join([rows.rows(slice(1)), inside])
        return {key: part.tolist() for key, part in rows._asdict().items()}

    def pairs(self, x: str, y: str, after: int, until: int) -> dict[str, list[float]]:
        """Evenly spread samples of the faster signal, each with the other's value at that time."""
        both = [self._around(name, after, until) for name in (x, y)]
        times = max((rows.time for rows in both), key=len)
        first = max(rows.time[0] if len(rows.time) else until + 1 for rows in both)
        times = times[(times > after) & (times >= first) & (times <= until)]
        times = times[:: -max(1, math.ceil(len(times) / _MOST_PAIRS))][::-1]
        held = (rows.last[np.searchsorted(rows.time, times, side="right") - 1] for rows in both)
        return dict(zip("xy", (values.tolist() for values in held), strict=True))

    def _around(self, name: str, after: int, until: int) -> _Piece:
        """The rows between the two times, and the one beyond each."""
        if name not in self._places:
            raise InputError(f"'{name}' is not a signal{suggest(name, self._places)}")
        group, index = self._places[name]
        with self._lock:
            self._absorb()
            pieces = group.pieces()
        ends = np.array([piece.time[-1] for piece in pieces[:-1]], np.int64)
        near = pieces[_with_neighbours(ends, after, until)]
        rows = _Piece.join([piece.signal(index) for piece in near])
        return rows.rows(_with_neighbours(rows.time, after, until))

    def _absorb(self) -> None:
        rows, self._waiting = bytes(self._waiting), bytearray()
        for group, times, values in split_rows(self._layout, rows):
            self._groups[group].append(times, values)


def _with_neighbours(times: Times, after: int, until: int) -> slice:
    first, last = np.searchsorted(times, [after, max(after, until)], side="right")
    return slice(max(first - 1, 0), last + 1)
