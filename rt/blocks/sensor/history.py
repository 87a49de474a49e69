"""A sensor's readings in bounded room: the latest one by one, and older ones as means."""

from collections import deque

import numpy as np

from rt.blocks.sensor.robust import OPEN_READINGS
from rt.core.ports import Array


class ReadingHistory:
    """Rows of (time, value, count, variance of the time), in time order."""

    def __init__(self, finest: float, coarsest: float) -> None:
        self._finest = finest
        self._coarsest = coarsest
        self._means: deque[list[float]] = deque()
        self._open: deque[list[float]] = deque()
        self._events = [0.0]
        self._mean_ends = -np.inf

    @property
    def open_count(self) -> int:
        return len(self._open)

    def add(self, time: float, value: float) -> None:
        self._open.append([time, value, 1.0, 0.0])

    def mark(self, time: float) -> None:
        """Notes that a new transient starts: no mean reaches across, and they are short after."""
        self._events = [*self._events[-OPEN_READINGS:], time]

    def close_oldest(self, keep: bool) -> None:
        """Joins the oldest single reading to the means, or drops it."""
        row = self._open.popleft()
        if not keep:
            return
        time, value = row[:2]
        event = max((event for event in self._events if event <= time), default=0.0)
        if not self._means or time >= self._mean_ends or self._means[-1][0] < event:
            self._means.append(row)
            age = time - event
            self._mean_ends = time + max(self._finest, min(age / 25, self._coarsest), age / 400)
            return
        mean = self._means[-1]
        mean[2] += 1
        later = time - mean[0]
        mean[0] += later / mean[2]
        mean[1] += (value - mean[1]) / mean[2]
        mean[3] += (later * (time - mean[0]) - mean[3]) / mean[2]

    def forget_before(self, time: float, *, singles_too: bool) -> int:
        """Returns how many single readings went."""
        while self._means and self._means[0][0] < time:
            self._means.popleft()
        before = len(self._open)
        while singles_too and self._open and self._open[0][0] < time:
            self._open.popleft()
        return before - len(self._open)

    def rows(self) -> Array:
        return np.array([*self._means, *self._open])
