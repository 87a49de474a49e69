"""A parameter's value in its other forms: JSON, a row of numbers, and text."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise, product
from typing import Any

from rt.core.declarations import Param, ParamValue
from rt.core.errors import InputError, suggest
from rt.core.lookup import Curve, Map
from rt.core.tuner import Parameter
from rt.core.units import magnitude, split_quantity

FLAG_NAMES = ("false", "true")
_FLAG_WORDS = {"false": False, "off": False, "0": False, "true": True, "on": True, "1": True}
_CELL = re.compile(r"(.+?)\[\s*(\d{1,6})\s*(?:,\s*(\d{1,6})\s*)?\]")


def shown_unit(unit: str) -> str:
    return "" if unit == "1" else unit


def value_names(param: Param[Any]) -> Sequence[str]:
    """The names of the numbers 0, 1, 2… that stand for a flag or a choice."""
    return FLAG_NAMES if param.kind == "flag" else param.choices


def to_numbers(param: Param[Any], value: ParamValue) -> list[float]:
    """A table's cells and then its axes; one number for anything else, NaN if it is automatic."""
    if isinstance(value, Curve | Map):
        return _flat(value)
    if isinstance(value, str):
        return [float(param.choices.index(value))]
    return [math.nan if value is None else float(value)]


def from_numbers(param: Param[Any], like: ParamValue, numbers: Sequence[float]) -> ParamValue:
    """The inverse of `to_numbers`, for a value of the same shape as `like`."""
    if isinstance(like, Curve):
        size = len(like.values)
        return Curve(replace(like.x, points=numbers[size:]), numbers[:size])
    if isinstance(like, Map):
        height, width = len(like.x.points), len(like.y.points)
        size = height * width
        x = replace(like.x, points=numbers[size : size + height])
        y = replace(like.y, points=numbers[size + height :])
        return Map(x, y, [numbers[start : start + width] for start in range(0, size, width)])
    (number,) = numbers
    if names := value_names(param):
        if number not in range(len(names)):
            raise InputError(f"must be a whole number from 0 to {len(names) - 1}, not {number:g}")
        return bool(number) if param.kind == "flag" else names[int(number)]
    return None if math.isnan(number) and param.default is None else number


def axis_places(value: ParamValue) -> list[slice]:
    """Where a table's axes lie among the numbers that `to_numbers` gives."""
    sizes = [len(axis.points) for axis in value.axes] if isinstance(value, Curve | Map) else []
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=math.prod(sizes)))]


def split_cell(name: str) -> tuple[str, tuple[int, ...]]:
    """Takes "block.map[2,3]" apart into the parameter's name and the cell's place."""
    if match := _CELL.fullmatch(name):
        return match[1], tuple(int(index) for index in match.groups()[1:] if index)
    return name, ()


def parse(
    parameter: Parameter, current: ParamValue, given: object, cell: Sequence[int] = ()
) -> ParamValue:
    """What a user means by `given`. A table keeps whatever of `current` is not given."""
    param = parameter.param
    if isinstance(given, Curve | Map):
        return given
    if cell:
        index, numbers = _cell_index(current, cell), to_numbers(param, current)
        numbers[index] = _number(given, parameter.unit)
        return from_numbers(param, current, numbers)
    if isinstance(current, Curve | Map):
        return _table(current, given, parameter.unit)
    if param.kind == "flag":
        word = f"{given:g}" if isinstance(given, float) else str(given).lower()
        if word not in _FLAG_WORDS:
            raise InputError(f"must be true or false, not {given!r}")
        return _FLAG_WORDS[word]
    if param.kind != "number":
        return str(given)
    if param.default is None and given in (None, "auto"):
        return None
    return _number(given, parameter.unit)


def _number(given: object, unit: str) -> float:
    try:
        number, given_unit = split_quantity(given)
    except OverflowError:
        raise InputError("the number is too large") from None
    if given_unit and re.match(r",\d", given_unit):
        raise InputError(f"{given!r} has a comma; write numbers with a decimal point")
    if given_unit and not unit:
        raise InputError(f"{given!r} has a unit, but there is none to convert it to")
    return magnitude(given, unit) if given_unit else number


def _numbers(given: object, unit: str) -> list[float]:
    if not isinstance(given, list | tuple):
        raise InputError(f"expected a list of numbers, not {given!r}")
    return [_number(item, unit) for item in given]


def _cell_index(table: ParamValue, cell: Sequence[int]) -> int:
    if not isinstance(table, Curve | Map):
        raise InputError("is neither a curve nor a map, and so has no cells")
    sizes = [len(axis.points) for axis in table.axes]
    if len(cell) != len(sizes) or any(at >= size for at, size in zip(cell, sizes, strict=True)):
        first, last = [0] * len(sizes), [size - 1 for size in sizes]
        raise InputError(f"has no cell {list(cell)}; they run from {first} to {last}")
    return cell[0] if len(cell) == 1 else cell[0] * sizes[1] + cell[1]


def cell_of(table: ParamValue, cell: Sequence[int]) -> float:
    index = _cell_index(table, cell)
    assert isinstance(table, Curve | Map)
    return table.cells[index]


def _table(current: Curve | Map, given: object, unit: str) -> Curve | Map:
    letters = "xy"[: len(current.axes)]
    by_name = {axis.name: letter for axis, letter in zip(current.axes, letters, strict=True)}
    parts = given if isinstance(given, Mapping) else {"values": given}
    if not parts.keys() <= {"values", *letters}:
        parts = {by_name.get(key, key): part for key, part in parts.items()}
    for key in parts.keys() - {"values", *letters}:
        raise InputError(f"'{key}' is not a part of it{suggest(str(key), ['values', *by_name])}")
    axes = [
        replace(axis, points=_numbers(parts[letter], axis.unit)) if letter in parts else axis
        for letter, axis in zip(letters, current.axes, strict=True)
    ]
    values: Any = parts.get("values", current.values)
    if not isinstance(values, list | tuple):
        for axis in reversed(axes):
            values = [values] * len(axis.points)
    if isinstance(current, Curve):
        return Curve(axes[0], _numbers(values, unit))
    return Map(axes[0], axes[1], [_numbers(row, unit) for row in values])


def shape(value: ParamValue) -> str:
    """The numbers of break points, as in "6×4"; empty for a value that is not a table."""
    axes = value.axes if isinstance(value, Curve | Map) else ()
    return "×".join(str(len(axis.points)) for axis in axes)


def brief(value: ParamValue, unit: str = "") -> str:
    """The value in a few characters."""
    if isinstance(value, bool):
        return FLAG_NAMES[value]
    if value is None or isinstance(value, str):
        return "auto" if value is None else value
    if isinstance(value, Curve | Map):
        low, high = min(value.cells), max(value.cells)
        span = f"all {low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
        text = f"{shape(value)} {'points' if isinstance(value, Curve) else 'map'}, {span}"
    else:
        text = f"{value:.10g}"
    return f"{text} {shown_unit(unit)}".rstrip()


def differences(
    name: str, old: ParamValue, new: ParamValue, unit: str
) -> list[tuple[str, str, str]]:
    """Place, old and new text for each cell, break point or plain value that differs."""
    if not (isinstance(old, Curve | Map) and isinstance(new, Curve | Map)) or shape(old) != shape(
        new
    ):
        return [] if old == new else [(name, brief(old, unit), brief(new, unit))]
    cells = product(*(range(len(axis.points)) for axis in old.axes))
    places = [(f"{name}[{','.join(map(str, cell))}]", unit) for cell in cells]
    for axis in old.axes:
        places += [(f"{name} {axis.name}[{at}]", axis.unit) for at in range(len(axis.points))]
    return [
        (place, brief(was, its_unit), brief(now, its_unit))
        for (place, its_unit), was, now in zip(places, _flat(old), _flat(new), strict=True)
        if was != now
    ]


def _flat(table: Curve | Map) -> list[float]:
    return [*table.cells, *(point for axis in table.axes for point in axis.points)]
