"""Turns what users pass into the checked, contiguous arrays that the kernels take."""

import operator
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rt._kernels import ffi, lib
from rt.core.errors import InputError

Floats = NDArray[np.float64]

_DOUBLES = ffi.typeof("double[]")
_FAULTS = {
    lib.CL_NOT_FINITE: "holds a NaN or an infinity",
    lib.CL_NOT_SYMMETRIC: "is not symmetric",
    lib.CL_NOT_POSITIVE: "is not positive semidefinite, so it is no covariance",
}


class NumericalError(np.linalg.LinAlgError):
    """The arguments are well formed, but there is no answer: the text says why.

    Example:
        >>> solve_dare([[2]], [[0]], [[1]], [[1]])
        Traceback (most recent call last):
        rt.estimation.arrays.NumericalError: ...
    """


def plain_path() -> bool:
    """Whether the user has asked the kernels to leave the vector instructions alone."""
    return os.environ.get("CRANKLOOP_PLAIN_KERNELS", "0") not in ("", "0")


def pointer(array: Floats | None) -> Any:
    """A C pointer that keeps its array alive."""
    return ffi.NULL if array is None else ffi.from_buffer(_DOUBLES, array)


def transposed(stack: NDArray[Any]) -> Floats:
    return stack.swapaxes(-1, -2)


def floats(name: str, value: ArrayLike) -> Floats:
    """Copies only if it must. A masked element becomes NaN."""
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "fiubO":
            raise TypeError
        array = np.asarray(array, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of real numbers") from None
    mask = getattr(value, "mask", None) if isinstance(value, np.ndarray) else None
    return array if mask is None else np.where(mask, np.nan, array)


def whole_number(name: str, value: Any, least: int = 0) -> int:
    try:
        if (number := operator.index(value)) >= least:
            return number
    except TypeError:
        pass
    raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def positive_number(name: str, value: float) -> float:
    number = floats(name, value)
    if number.ndim or not 0 < number < np.inf:
        raise InputError(f"{name} must be a finite number above 0, not {value!r}")
    return float(number)


def _refuse(name: str, status: int) -> None:
    if status:
        raise InputError(f"{name} {_FAULTS[status]}")


def check_finite(name: str, array: Floats) -> None:
    _refuse(name, lib.cl_check_finite(pointer(array), array.size))


def check_symmetric(name: str, array: Floats) -> None:
    n = array.shape[-1]
    _refuse(name, lib.cl_check_symmetric(pointer(array), n, array.size // n**2))


def check_covariance(name: str, array: Floats) -> None:
    n = array.shape[-1]
    work = ffi.new(_DOUBLES, n * n)
    _refuse(name, lib.cl_check_covariance(pointer(array), n, array.size // n**2, work))


def vector(name: str, value: ArrayLike, size: int) -> Floats:
    """A row or a column will do, and a number where the size is 1."""
    array = floats(name, value)
    if array.size != size or (size and array.ndim and max(array.shape) != size):
        raise InputError(f"{name} must have length {size}, but its shape is {array.shape}")
    return array.reshape(size)


def matrices(name: str, value: ArrayLike, rows: int | None, columns: int | None) -> Floats:
    """A finite copy of one matrix, or of a period of them. A size of None may be anything.

    A number or a flat list is taken as the one row or the one column that fits.
    """
    given = floats(name, value)
    array = given
    if given.ndim < 2:
        is_row = rows in (None, 1) and columns in (None, given.size)
        array = given.reshape((1, -1) if is_row else (-1, 1))
    fits = rows in (None, array.shape[-2]) and columns in (None, array.shape[-1])
    if not fits or array.ndim > 3 or not array.size:
        wanted = f"({rows or 'any'}, {columns or 'any'})"
        raise InputError(f"{name} must have the shape {wanted}, but has {given.shape}")
    check_finite(name, array)
    return array.copy()


def square_matrices(name: str, value: ArrayLike) -> Floats:
    array = matrices(name, value, None, None)
    if array.shape[-1] != array.shape[-2]:
        raise InputError(f"{name} must be square, but its shape is {np.shape(value)}")
    return array


def covariances(name: str, value: ArrayLike, size: int) -> Floats:
    array = matrices(name, value, size, size)
    check_covariance(name, array)
    return array


def rows_of(name: str, value: ArrayLike, width: int, count: int | None = None) -> Floats:
    """A row per step. With one column, a flat list will do; so will a stack of column vectors."""
    array = floats(name, value)
    flat = array.ndim == 1 and (width == 1 or not array.size)
    if flat or array.shape[1:] == (width, 1):
        array = array.reshape(-1, width)
    if array.shape[1:] != (width,) or count not in (None, len(array)):
        wanted = f"({'steps' if count is None else count}, {width})"
        raise InputError(f"{name} must have the shape {wanted}, but has {np.shape(value)}")
    return array


def input_rows(U: ArrayLike | None, inputs: int, count: int) -> Floats | None:
    if U is None and inputs:
        raise InputError("the model has inputs, so U is needed")
    if U is not None and not inputs:
        raise InputError("the model has no inputs, but U was given")
    if U is None:
        return None
    rows = rows_of("U", U, inputs, count)
    check_finite("U", rows)
    return rows


def common_period(**named: Floats) -> list[Floats]:
    """Each as a contiguous stack of the same period; a single matrix is repeated."""
    periods = {name: len(array) for name, array in named.items() if array.ndim == 3}
    period = max(periods.values(), default=1)
    if set(periods.values()) - {1, period}:
        found = ", ".join(f"{name} has {length}" for name, length in periods.items())
        raise InputError(f"the matrices must share one period, but {found}")
    return [
        np.ascontiguousarray(np.broadcast_to(array, (period, *array.shape[-2:])))
        for array in named.values()
    ]
