"""The last minute of every signal, in memory of a fixed size, for the dashboard's plots."""

import math
import threading
from collections.abc import Sequence

import numpy as np

from rt.core.errors import InputError, suggest
from rt.core.ports import Array
from rt.core.rows import Group, Times, split_rows

KEPT_ROWS = 1 << 16
_BATCH_BYTES = 1 << 15
_MOST_BUCKETS = 4096


class _Ring:
    def __init__(self, width: int) -> None:
        self.times = np.full(KEPT_ROWS, -1, np.int64)
        self.values = np.full((KEPT_ROWS, width), math.nan, np.float32)
        self.latest = np.full(width, math.nan)
        self.count = 0

    def append(self, times: Times, values: Array) -> None:
        if not len(times):
            return
        times, values = times[-KEPT_ROWS:], values[-KEPT_ROWS:]
        places = np.arange(self.count, self.count + len(times)) % KEPT_ROWS
        with np.errstate(over="ignore"):
            self.times[places], self.values[places] = times, values
        self.latest = values[-1].copy()
        self.count += len(times)

    def after(self, time: int, column: int) -> tuple[Times, Array]:
        head = self.count % KEPT_ROWS
        times, values = [], []
        for part in (slice(head, min(self.count, KEPT_ROWS)), slice(head)):
            first = np.searchsorted(self.times[part], time, side="right")
            times.append(self.times[part][first:])
            values.append(self.values[part, column][first:])
        return np.concatenate(times), np.concatenate(values, dtype=np.float64)


class History:
    def __init__(self, layout: Sequence[Group]) -> None:
        self._layout = layout
        self._rings = [_Ring(len(group.signals)) for group in layout]
        self._places = {
            info.name: (ring, column)
            for ring, group in zip(self._rings, layout, strict=True)
            for column, info in enumerate(group.signals)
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
            return [value for ring in self._rings for value in ring.latest.tolist()]

    def trace(self, name: str, after: int, bucket: int) -> dict[str, list[float]]:
        """Each bucket's last time, and its lowest and highest value, so that no spike is lost.

        Times are in ns. A bucket that holds a NaN is NaN.
        """
        if name not in self._places:
            raise InputError(f"'{name}' is not a signal{suggest(name, self._places)}")
        ring, column = self._places[name]
        with self._lock:
            self._absorb()
            times, values = ring.after(after, column)
        if not len(times):
            return {"time": [], "low": [], "high": []}
        bucket = max(bucket, int(times[-1] - times[0]) // _MOST_BUCKETS, 1)
        starts = np.flatnonzero(np.diff(times // bucket, prepend=times[0] // bucket - 1))
        return {
            "time": np.maximum.reduceat(times, starts).tolist(),
            "low": np.minimum.reduceat(values, starts).tolist(),
            "high": np.maximum.reduceat(values, starts).tolist(),
        }

    def _absorb(self) -> None:
        rows, self._waiting = bytes(self._waiting), bytearray()
        for group, times, values in split_rows(self._layout, rows):
            self._rings[group].append(times, values)
