"""Puts signals of any rates on one grid of times. Each value holds until the signal's next one."""

from collections.abc import Iterator

import numpy as np

from rt.core.errors import InputError
from rt.core.ports import Array
from rt.core.rows import Times
from rt.core.units import nanoseconds

_MOST_ROWS = 10**9


def to_nanoseconds(seconds: Array) -> Times:
    return np.asarray(np.rint(seconds * 1e9), np.int64)


def make_grid(step: str | float, start: int, end: int) -> range:
    """The multiples of `step` from `start` to `end`, in ns."""
    if (length := nanoseconds(step)) <= 0:
        raise InputError(f"'{step}' must be a time above zero")
    grid = range(-(-start // length) * length, end + 1, length)
    if len(grid) > _MOST_ROWS:
        raise InputError(f"'{step}' would give {len(grid):,} rows, and {_MOST_ROWS:,} is the most")
    return grid


class Holder:
    """Reads a stream of times and values[row, signal], as far as it is asked."""

    def __init__(self, chunks: Iterator[tuple[Times, Array]], width: int) -> None:
        self._chunks = chunks
        self._held = np.full(width, np.nan)
        self._pending = next(chunks, None)

    def at(self, grid: Times) -> Array:
        """The values that hold at these times, which follow those of the last call."""
        found = np.tile(self._held, (len(grid), 1))
        while self._pending:
            times, values = self._pending
            latest = times.searchsorted(grid, "right") - 1
            found[latest >= 0] = values[latest[latest >= 0]]
            if latest[-1] < len(times) - 1:
                break
            self._pending = next(self._chunks, None)
        self._held = found[-1].copy()
        return found
