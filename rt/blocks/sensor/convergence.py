"""Whether an estimate of something constant has stopped moving.

Under a right model an estimate moves only by what it has gained in certainty: between two times,
with the difference of its two variances. A response of another shape makes it creep instead, long
before the residuals show anything.
"""

from typing import NamedTuple

import numpy as np

from rt.core.ports import Array

_LOOK_BACK = 0.65  # of the estimate's age
_SPACING = 1.04  # between the ages that are kept, so that their number stays small
_LEAST_READINGS = 6  # after the first estimate; with fewer, a spike may not have been found yet
_LEAST_GAIN = 0.5  # of the present deviation, where that has not shrunk


class Movement(NamedTuple):
    """By quantity: how far it has moved in the last third of its age, and the same in deviations.
    `contradiction` is the furthest that it lies from any earlier estimate, in their deviations."""

    recent: Array
    surprise: Array
    contradiction: Array


class Convergence:
    def __init__(self) -> None:
        self._kept: list[tuple[float, Array, Array]] = []

    def add(self, age: float, values: Array, stds: Array, telling: Array) -> Movement:
        """An earlier estimate can be contradicted only if its deviation was below `telling`."""
        earlier = [each for each in self._kept if each[0] <= _LOOK_BACK * age]
        recent = surprise = np.full(len(values), np.inf)
        if earlier:
            _, then, then_stds = earlier[-1]
            recent = np.abs(values - then)
            gained = np.maximum(then_stds**2 - stds**2, (_LEAST_GAIN * stds) ** 2)
            surprise = recent / np.sqrt(gained + 1e-300)
        contradiction = np.zeros(len(values))
        if len(self._kept) > _LEAST_READINGS:
            _, olds, old_stds = map(np.array, zip(*self._kept[_LEAST_READINGS:], strict=True))
            apart = np.abs(values - olds) / (old_stds + 1e-300)
            contradiction = np.where(old_stds < telling, apart, 0.0).max(axis=0)
        if not self._kept or age >= _SPACING * self._kept[-1][0]:
            self._kept.append((age, values, stds))
        return Movement(recent, surprise, contradiction)
