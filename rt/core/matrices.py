"""Vectors and matrices as parameters: arrays for the block, and tables for calibration tools."""

import numpy as np

from rt.core.errors import InputError
from rt.core.lookup import Axis, Curve, Map
from rt.core.ports import Array

LONGEST_SIDE = 256


def as_table(given: object, dimensions: int) -> Curve | Map | None:
    """A curve or a map over the indices of `given`, or None if it is empty.

    A number is a matrix of one cell, and a flat list one of one row. Brackets to spare, as around
    the coefficients that python-control gives, are dropped.
    """
    if given is None or isinstance(given, Curve | Map):
        return given
    form = "a list of numbers" if dimensions == 1 else "a list of rows, all of one length"
    try:
        cells = np.array(given, float, ndmin=dimensions)
    except (TypeError, ValueError):
        raise InputError(f"must be {form}") from None
    if not cells.size:
        return None
    if dimensions > 2 or any(size > 1 for size in cells.shape[:-dimensions]):
        raise InputError(f"must be {form}")
    shape = cells.shape[-dimensions:]
    if max(shape) > LONGEST_SIDE:
        raise InputError(f"it may have at most {LONGEST_SIDE} rows or columns, not {max(shape)}")
    values = cells.reshape(shape).tolist()
    if dimensions == 1:
        return Curve(Axis("index", "1", range(shape[0])), values)
    return Map(Axis("row", "1", range(shape[0])), Axis("column", "1", range(shape[1])), values)


def check_indices(table: Curve | Map | None, shape: tuple[int, ...] | None) -> None:
    """Raises InputError if a change has moved the indices, or has left the `shape`."""
    axes = table.axes if table else ()
    if shape is not None and shape != tuple(len(axis.points) for axis in axes):
        raise InputError(f"its size, {'×'.join(map(str, shape))}, cannot change during a run")
    for axis in axes:
        if list(axis.points) != list(range(len(axis.points))):
            raise InputError(f"the axis '{axis.name}' only counts the cells, and cannot change")


def as_array(table: Curve | Map | None, dimensions: int) -> Array:
    """Read-only, since a block that wrote into it would differ from its calibration page."""
    cells = np.array(table.values, float) if table else np.empty((0,) * dimensions)
    cells.flags.writeable = False
    return cells
