"""A parameter's value as TOML gives it: numbers with or without units, curves and maps."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from rt.core.declarations import Param, ParamValue
from rt.core.errors import InputError, located, suggest
from rt.core.lookup import Curve, Map
from rt.core.units import conversion, magnitude, split_quantity


def read_number(given: object, unit: str, *, difference: bool = False) -> float:
    """Like `magnitude`, where an empty `unit` is one that nobody knows."""
    number, written = split_quantity(given)
    if written and not unit:
        raise InputError(f"{given!r} has a unit, but there is none to convert it to")
    if number != number:
        raise InputError("must be a number, not nan")
    return magnitude(given, unit, difference=difference)


def read_param(param: Param[Any], unit: str, given: object) -> ParamValue:
    if isinstance(param.default, Curve | Map):
        return param.check(read_lookup(param.default, unit, given))
    if param.kind == "number":
        return param.check(read_number(given, unit))
    if param.kind == "flag" and not isinstance(given, bool):
        raise InputError(f"must be true or false, not {given!r}")
    if not isinstance(given, bool | str):
        raise InputError(f"must be text in quotes, not {given!r}")
    return param.check(given)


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
