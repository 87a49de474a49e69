"""Units, as users and DBC files spell them. Everything here runs at load time, not in the loop."""

import math
import re
from functools import cache
from typing import Any, NamedTuple

from rt.core.errors import InputError

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[-+]?inf\b)\s*(.*?)\s*$")


class Conversion(NamedTuple):
    """new = old * scale + offset"""

    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, value: float) -> float:
        return value * self.scale + self.offset


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("ppb = 1e-9")
    return registry


def _parse(unit: str) -> Any:
    try:
        return _registry().parse_units("" if unit == "1" else unit)
    except Exception:  # pint lets the tokenizer's errors through, of many types
        raise InputError(f"'{unit}' is not a known unit") from None


def check_unit(unit: str) -> None:
    """Raises InputError if the unit is not known."""
    _parse(unit)


@cache
def conversion(source: str, target: str) -> Conversion:
    """From one unit to another. Raises InputError if they measure different things."""
    if source == target:
        return Conversion()
    quantity, old, new = _registry().Quantity, _parse(source), _parse(target)
    if old.dimensionality != new.dimensionality:
        raise InputError(f"'{source}' cannot be converted to '{target}'")
    offset = float(quantity(0.0, old).to(new).magnitude)
    return Conversion(float(quantity(1.0, old).to(new).magnitude) - offset, offset)


def split_quantity(value: object) -> tuple[float, str | None]:
    """Takes 5 or "5 ms" apart into its number and its unit, which is None if it has none."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value), None
    if isinstance(value, str) and (match := _QUANTITY.match(value)):
        return float(match[1]), match[2] or None
    raise InputError(f'{value!r} is not a number, or a number with a unit such as "5 ms"')


def magnitude(value: object, unit: str, *, difference: bool = False) -> float:
    """A number, which is taken to be in `unit`, or a text such as "12.9 L", expressed in `unit`.

    A `difference` of 5 °C is 5 K.
    """
    number, given = split_quantity(value)
    if given is None:
        return number
    convert = conversion(given, unit)
    return number * convert.scale if difference else convert(number)


def nanoseconds(value: object) -> int:
    """A duration such as "5 ms"; a bare number is in seconds."""
    seconds = magnitude(value, "s")
    if not math.isfinite(seconds) or abs(seconds) > 9e9:
        raise InputError(f"{value!r} is not a usable time")
    return round(seconds * 1e9)
