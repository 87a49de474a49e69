"""Curves and maps: linear between their points, and flat beyond their ends.

Written by hand for the hot path: one NumPy call on a scalar costs more than a whole look-up.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from rt.core.errors import InputError


@dataclass(frozen=True)
class Axis:
    """Rising break points. `signal` names the signal that marks the operating point on it."""

    name: str
    unit: str
    points: Sequence[float]
    signal: str = ""

    def __post_init__(self) -> None:
        points = tuple(float(point) for point in self.points)
        if not points or not all(map(math.isfinite, points)):
            raise InputError(f"the axis '{self.name}' needs at least one point, all finite")
        for before, after in pairwise(points):
            if after <= before:
                raise InputError(
                    f"the axis '{self.name}' must rise, but {after:g} follows {before:g}"
                )
        object.__setattr__(self, "points", points)

    def locate(self, position: float) -> tuple[int, int, float]:
        """The two neighbours of a position, and the weight of the second, which is NaN for NaN."""
        points = self.points
        upper = bisect_right(points, position)
        if upper == 0:
            return 0, 0, 0.0
        if upper == len(points):
            return upper - 1, upper - 1, 0.0 if position == position else math.nan
        lower = upper - 1
        return lower, upper, (position - points[lower]) / (points[upper] - points[lower])


def _row(axis: Axis, values: Sequence[float], what: str) -> tuple[float, ...]:
    if len(values) != len(axis.points):
        raise InputError(
            f"{what} has {len(values)} values, but the axis '{axis.name}' "
            f"has {len(axis.points)} points"
        )
    return tuple(float(value) for value in values)


@dataclass(frozen=True)
class Curve:
    x: Axis
    values: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", _row(self.x, self.values, "the curve"))

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (self.x,)

    @property
    def cells(self) -> list[float]:
        return list(self.values)

    def __call__(self, x: float) -> float:
        lower, upper, weight = self.x.locate(x)
        start = self.values[lower]
        return start + weight * (self.values[upper] - start)


@dataclass(frozen=True)
class Map:
    """`values[i][j]` belongs to point i of `x` and point j of `y`."""

    x: Axis
    y: Axis
    values: Sequence[Sequence[float]]

    def __post_init__(self) -> None:
        if len(self.values) != len(self.x.points):
            raise InputError(
                f"the map has {len(self.values)} rows, but the axis '{self.x.name}' "
                f"has {len(self.x.points)} points"
            )
        rows = (_row(self.y, row, f"row {number}") for number, row in enumerate(self.values, 1))
        object.__setattr__(self, "values", tuple(rows))

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (self.x, self.y)

    @property
    def cells(self) -> list[float]:
        return [value for row in self.values for value in row]

    def __call__(self, x: float, y: float) -> float:
        rows, columns = self.x.points, self.y.points
        if rows[0] <= x < rows[-1] and columns[0] <= y < columns[-1]:
            # The usual case, without the cost of two calls.
            bottom, right = bisect_right(rows, x), bisect_right(columns, y)
            top, left = bottom - 1, right - 1
            down = (x - rows[top]) / (rows[bottom] - rows[top])
            across = (y - columns[left]) / (columns[right] - columns[left])
        elif len(rows) == len(columns) == 1:
            return self.values[0][0] if x == x and y == y else math.nan
        else:
            top, bottom, down = self.x.locate(x)
            left, right, across = self.y.locate(y)
        first, second = self.values[top], self.values[bottom]
        start = first[left] + across * (first[right] - first[left])
        end = second[left] + across * (second[right] - second[left])
        return start + down * (end - start)
