"""A smooth step that can take a new target half-way, and how short such a step may be."""

import math


class Trajectory:
    """A cubic from the present value and slope to rest at the target."""

    def __init__(self, value: float) -> None:
        self.value = self.target = value
        self.slope = self.remaining = 0.0

    def aim(self, target: float, duration: float) -> None:
        """Replans. A step under way keeps its time of arrival, if that is later."""
        self.target = target
        self.remaining = max(self.remaining, duration)
        distance = target - self.value
        if distance * self.slope > 0.0:
            # Any longer, and the cubic would pass the target and come back.
            self.remaining = min(self.remaining, 3.0 * distance / self.slope)

    def advance(self, dt: float) -> None:
        span = self.remaining
        if dt >= span:
            self.value, self.slope, self.remaining = self.target, 0.0, 0.0
            return
        s = dt / span
        distance, run = self.target - self.value, self.slope * span
        self.value += s * (distance * s * (3.0 - 2.0 * s) + run * (1.0 - s) ** 2)
        self.slope = (1.0 - s) * (6.0 * distance * s + run * (1.0 - 3.0 * s)) / span
        self.remaining = span - dt


def shortest_step(distance: float, margin: float, time_constant: float) -> float:
    """The shortest smooth step that a first-order lag can follow, when its input may pass the
    target by `margin`.

    With sinh(x) = 2·time_constant / duration and y = exp(x), the input peaks at
    (3y + 1/y³ + 4) / 8 of the distance. Newton's method inverts that from above.
    """
    if distance == 0.0:
        return 0.0
    peak = 4.0 + 8.0 * min(margin / abs(distance), 1e6)
    y = 1.0 + math.sqrt((peak - 4.0) / 6.0) + (peak - 4.0) / 3.0
    for _ in range(3):
        y -= (3.0 * y + y**-3 - peak) / (3.0 - 3.0 * y**-4)
    return 4.0 * time_constant / (y - 1.0 / y)
