"""The mathematics of linear systems, and the ports of the blocks that are made from matrices."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rt.core.block import Block
from rt.core.errors import InputError, located
from rt.core.port_copy import define
from rt.core.ports import Array, Port
from rt.core.units import check_unit

MOST_STATES = 32
_MOST_UNROLLED = 60  # cells; beyond that, one call into NumPy is faster

Product = Callable[..., Sequence[float]]


class System(NamedTuple):
    """ẋ = A x + B u and y = C x + D u; or the same from one sample to the next."""

    A: Array
    B: Array
    C: Array
    D: Array


@np.errstate(all="ignore")
def from_polynomials(numerator: Array, denominator: Array) -> System:
    """The controllable form, with its states scaled so that fast poles cost no accuracy.

    SciPy's tf2ss leaves them unscaled, and its module takes a second to import.
    """
    numerator, denominator = np.trim_zeros(numerator, "f"), np.trim_zeros(denominator, "f")
    n = len(denominator) - 1
    if n < 0:
        raise InputError("the denominator is zero")
    if len(numerator) > n + 1:
        raise InputError(
            f"the numerator is of degree {len(numerator) - 1} and the denominator only of {n}, "
            "which would need the future; add a fast pole"
        )
    a = denominator / denominator[0]
    b = np.concatenate([np.zeros(n + 1 - len(numerator)), numerator]) / denominator[0]
    orders = np.arange(1, n + 1)
    speed = np.max(np.abs(a[1:]) ** (1 / orders), initial=0.0) or 1.0
    A = speed * np.eye(n, k=-1)
    A[:1] = -a[1:] / speed ** (orders - 1)
    C = (b[1:] - b[0] * a[1:]) / speed**orders
    if not (np.isfinite(A).all() and np.isfinite(C).all() and np.isfinite(b).all()):
        raise InputError("the coefficients are too far apart in size")
    return System(A, speed * np.eye(n, 1), C.reshape(1, n), b[:1].reshape(1, 1))


def sized(name: str, matrix: Array, rows: int | None, columns: int | None) -> Array:
    """`matrix`, if it has that size; None stands for any. A flat list may be a column."""
    if not matrix.size:
        raise InputError(f"it needs the matrix {name}")
    if len(matrix) == 1 and matrix.shape[1] == rows and columns in (None, 1):
        matrix = matrix.T
    wanted = rows or len(matrix), columns or matrix.shape[1]
    if matrix.shape != wanted:
        has, needs = ("×".join(map(str, shape)) for shape in (matrix.shape, wanted))
        raise InputError(f"{name} is {has}, and must be {needs} to fit the other matrices")
    if max(wanted) > MOST_STATES:
        raise InputError(f"{name} may have at most {MOST_STATES} rows and columns")
    return matrix


def exponential(matrix: Array) -> Array:
    from scipy.linalg import expm  # every block calls this in `start`, so never first in the loop

    with np.errstate(all="ignore"):
        return np.asarray(expm(matrix))


def held(A: Array, B: Array, time: float, sample_time: float | None = None) -> Array:
    """[Ad Bd]: where the state gets in `time` with the input held.

    With a `sample_time`, A and B are discrete already, and `time` is a whole number of samples.
    """
    n, m = B.shape
    joined = np.zeros((n + m, n + m))
    joined[:n, :n], joined[:n, n:] = A, B
    if sample_time is None:
        return exponential(joined * time)[:n]
    joined[n:, n:] = np.eye(m)
    return np.linalg.matrix_power(joined, round(time / sample_time))[:n]


def product(matrix: Array) -> Product:
    """The function from the elements of x to those of matrix @ x."""
    if matrix.size > _MOST_UNROLLED:
        return lambda *vector: matrix.dot(vector).tolist()
    function: Product = _unrolled(*matrix.shape)(*matrix.ravel().tolist())
    return function


@cache
def _unrolled(rows: int, columns: int) -> Callable[..., Any]:
    """Written out, since one call into NumPy takes as long as fifty multiplications."""
    cells = [[f"m{row}_{column}" for column in range(columns)] for row in range(rows)]
    vector = [f"x{column}" for column in range(columns)]
    sums = (" + ".join(f"{m} * {x}" for m, x in zip(row, vector, strict=True)) for row in cells)
    body = f"return lambda {', '.join(vector)}: ({', '.join(sums)},)"
    return define([body], ", ".join(name for row in cells for name in row))


class SampleClock:
    """Turns steps of any length into whole samples of a discrete system."""

    def __init__(self, sample_time: float) -> None:
        self._sample_time, self._left = sample_time, 0.0

    def whole(self, dt: float) -> float:
        """The time of the samples that have come due."""
        count = int((self._left + dt) / self._sample_time + 1e-6)
        self._left += dt - count * self._sample_time
        return count * self._sample_time


class MatrixBlock(Block):
    """A block whose matrices say how many it has of each port. Several are NAME_1, NAME_2…"""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.names: dict[str, list[str]] = {}
        """The ports that each declared one has become."""
        sizes, ports = self._sizes(), {}
        for name, port in self.ports.items():
            count, units = sizes[name]
            self.names[name] = [name] if count == 1 else [f"{name}_{n + 1}" for n in range(count)]
            for number, unit in enumerate(_listed_units(name, units, count)):
                ports[self.names[name][number]] = self._one_of(port, number, unit, sizes)
                setattr(self, self.names[name][number], getattr(self, name))
        self.ports = ports

    def _sizes(self) -> Mapping[str, tuple[int, str]]:
        """For each declared port, how many there are, and the units that the app gives them."""
        raise NotImplementedError

    @staticmethod
    def _one_of(port: Port, number: int, unit: str, sizes: Mapping[str, tuple[int, str]]) -> Port:
        port = copy(port)
        if unit:
            port.unit = unit
        elif port.unit.startswith("like "):
            _, leader, *rest = port.unit.split()
            if sizes[leader][0] > 1:
                port.unit = " ".join(["like", f"{leader}_{number + 1}", *rest])
        return port

    def _values(self, name: str) -> list[float]:
        return [getattr(self, port) for port in self.names[name]]

    def _put(self, name: str, values: Sequence[float]) -> None:
        for port, value in zip(self.names[name], values, strict=True):
            setattr(self, port, value)


def _listed_units(name: str, text: str, count: int) -> list[str]:
    units = [unit.strip() for unit in text.split(",")]
    with located(f"{name}_unit"):
        for unit in filter(None, units):
            check_unit(unit)
        if len(units) not in (1, count):
            raise InputError(f"it lists {len(units)} units for {count} signals")
    return units * count if len(units) == 1 else units
