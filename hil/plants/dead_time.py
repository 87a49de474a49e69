"""A signal as it was some time ago."""

from collections import deque


class DeadTime:
    """Interpolates between the values that it was given. Before the first it gives the first."""

    def __init__(self, first: float) -> None:
        self._now = 0.0
        self._past = deque([(0.0, first)])

    def step(self, dt: float, value: float, delay: float) -> float:
        self._now += dt
        past, then = self._past, self._now - delay
        past.append((self._now, value))
        while len(past) > 1 and past[1][0] <= then + 1e-12:
            past.popleft()
        start, old = past[0]
        if len(past) == 1 or then <= start:
            return old
        end, new = past[1]
        return old + (new - old) * (then - start) / (end - start)
