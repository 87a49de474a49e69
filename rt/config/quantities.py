"""A parameter's value as TOML gives it: numbers with or without units, curves and maps."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from rt.core.declarations import Param, ParamValue
from rt.core.errors import InputError, located, suggest
from rt.core.lookup import Axis, Curve, Map
from rt.core.matrices import as_table
from rt.core.units import conversion, magnitude, split_quantity


def read_number(given: object, unit: str, *, difference: bool = False) -> float:
    """Like `magnitude`, where an empty `unit` is one that nobody knows."""
    try:
        number, written = split_quantity(given)
    except OverflowError:
        raise InputError("the number is too large") from None
    if written and not unit:
        raise InputError(f"{given!r} has a unit, but there is none to convert it to")
    if number != number:
        raise InputError("must be a number, not nan")
    return magnitude(given, unit, difference=difference)


def read_param(param: Param[Any], unit: str, given: object) -> ParamValue:
    if param.dimensions:
        return param.check(as_table(_read_cells(given, unit), param.dimensions))
    if param.scheduled and isinstance(given, Mapping | list):
        return param.check(_read_schedule(unit, given))
    if param.kind == "text" and isinstance(given, list) and all(isinstance(x, str) for x in given):
        given = ", ".join(given)
    if isinstance(param.default, Curve | Map):
        return param.check(read_lookup(param.default, unit, given))
    if param.kind == "number":
        return param.check(read_number(given, unit))
    if param.kind == "flag" and not isinstance(given, bool):
        raise InputError(f"must be true or false, not {given!r}")
    if not isinstance(given, bool | str):
        raise InputError(f"must be text in quotes, not {given!r}")
    return param.check(given)


def written_unit(given: object, key: str = "values") -> str:
    """The unit in which a number, or the part `key` of a table, is written. Empty if it is bare."""
    if isinstance(given, Mapping):
        units = given.get("units")
        listed = units.get(key) if isinstance(units, Mapping) else None
        return str(listed) if listed is not None else written_unit(given.get(key))
    if isinstance(given, list):
        return next(filter(None, map(written_unit, given)), "")
    try:
        return split_quantity(given)[1] or ""
    except (InputError, OverflowError):
        return ""


def axis_names(given: object) -> list[str]:
    """The signals over which a scheduled parameter is given, in the order of its table's keys."""
    if not isinstance(given, Mapping | list):
        return []
    names = [key for key in given if key not in ("values", "units")]
    if isinstance(given, list) or "values" not in given or len(names) not in (1, 2):
        raise InputError(
            "must be a number, or a table of 'values' over one or two signals, "
            "such as { engine_speed = [1000, 4000], values = [2, 3] }"
        )
    return names


def _read_schedule(unit: str, given: object) -> Curve | Map:
    x, *others = (Axis(name, written_unit(given, name), [0]) for name in axis_names(given))
    return read_lookup(Map(x, others[0], [[0]]) if others else Curve(x, [0]), unit, given)


def _read_cells(given: object, unit: str) -> object:
    if isinstance(given, list):
        return [_read_cells(item, unit) for item in given]
    return read_number(given, unit)


def read_lookup(default: Curve | Map, unit: str, given: object) -> Curve | Map:
    """A table with `values`, any of the axes and their `units`; or one number for every cell."""
    names = [axis.name for axis in default.axes]
    if not isinstance(given, Mapping):
        if isinstance(given, list):
            keys = ", ".join(f"{name} = [...]" for name in (*names, "values"))
            raise InputError(f"must be a number, or a table such as {{ {keys} }}")
        row = [read_number(given, unit)] * len(default.axes[-1].points)
        if isinstance(default, Curve):
            return Curve(default.x, row)
        return Map(default.x, default.y, [row] * len(default.x.points))
    units = given.get("units", {})
    if not isinstance(units, Mapping):
        raise InputError(f'units: must be a table such as {{ values = "{unit}" }}')
    for keys_given, known in ((given, [*names, "values", "units"]), (units, [*names, "values"])):
        for key in keys_given:
            if key not in known:
                raise InputError(f"'{key}' is not a known key{suggest(key, known)}")
    if "values" not in given:
        raise InputError("the key 'values' is missing")

    def reader(key: str, target: str) -> Callable[[object], list[float]]:
        with located(f"units.{key}"):
            written = str(units.get(key, target))
            if written and not target:
                raise InputError(f"there is no unit to convert '{written}' to")
            convert = conversion(written, target)

        def numbers(cells: object) -> list[float]:
            with located(key):
                return [convert(read_number(cell, written)) for cell in _list(cells)]

        return numbers

    axes = [
        replace(axis, points=reader(axis.name, axis.unit)(given[axis.name]))
        if axis.name in given
        else axis
        for axis in default.axes
    ]
    cells = reader("values", unit)
    if isinstance(default, Curve):
        return Curve(axes[0], cells(given["values"]))
    with located("values"):
        rows = _list(given["values"])
    return Map(axes[0], axes[1], [cells(row) for row in rows])


def _list(given: object) -> list[object]:
    if not isinstance(given, list):
        raise InputError(f"needs a list where it has {given!r}")
    return given
