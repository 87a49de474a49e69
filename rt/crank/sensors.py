"""Puts fast sensors' readings on the 6° grid."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rt.core.ports import Array
from rt.core.rows import Times
from rt.crank.edges import Trace

_LONGEST_WAIT = 40_000_000  # ns; also the widest space between two readings that is bridged


class Sensor(NamedTuple):
    """signal = reading * scale + offset"""

    name: str
    scale: float
    offset: float


class SensorQueue:
    """Holds crank samples back until every sensor has a reading on both sides of them."""

    def __init__(self, sensors: Sequence[Sensor], traces: Sequence[Trace]) -> None:
        self._sensors = list(zip(sensors, traces, strict=True))
        self._times: list[int] = []
        self._held: dict[str, list[float]] = {}

    def exchange(
        self, times: Times, arrays: dict[str, Array], *, flush: bool
    ) -> tuple[Times, dict[str, Array]]:
        """Takes new samples, and gives those that are ready, with the sensors' values."""
        waiting = self._times
        waiting += times.tolist()
        for name, values in arrays.items():
            self._held.setdefault(name, []).extend(values.tolist())
        if not waiting:
            return times, arrays
        covered = min([trace.times[-1] if trace.times else -math.inf for _, trace in self._sensors])
        limit = math.inf if flush else max(covered, waiting[-1] - _LONGEST_WAIT)
        count = bisect_right(waiting, limit)
        ready, self._times = waiting[:count], waiting[count:]
        arrays = {}
        for name, held in self._held.items():
            arrays[name] = np.array(held[:count])
            del held[:count]
        for sensor, trace in self._sensors:
            arrays[sensor.name] = np.array(_interpolate(sensor, trace, ready))
        return np.array(ready, np.int64), arrays

    def clear(self) -> None:
        """Drops readings that no sample will need, while there is no sync."""
        for _, trace in self._sensors:
            del trace.times[:-256], trace.values[:-256]


def _interpolate(sensor: Sensor, trace: Trace, wanted: list[int]) -> list[float]:
    """Straight lines between readings. Plain Python is faster than NumPy for a tick's few."""
    times, values, (_, scale, offset) = trace.times, trace.values, sensor
    result, after = [], 0
    for time in wanted:
        after = bisect_right(times, time - 1, after)
        if 0 < after < len(times) and (span := times[after] - times[after - 1]) <= _LONGEST_WAIT:
            late = values[after]
            value = late + (values[after - 1] - late) * (times[after] - time) / span
            result.append(value * scale + offset)
        else:
            result.append(math.nan)
    if after > 1:
        del times[: after - 1], values[: after - 1]
    return result
