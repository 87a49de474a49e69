"""What is known of each part of a formula at load, and the arithmetic of its units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from rt.core.errors import InputError
from rt.core.unit_spellings import plain_unit
from rt.core.units import Conversion, check_unit, conversion, radians_in

Factors = Mapping[str, float]
"""Units, each with its power."""

# Where a speed of rotation meets these, it is in radians: power, torque and a rim's speed.
_BY_RADIANS = ("W", "Nm", "m/s")
_PLAIN_UNITS = ("W", "Nm", "Pa", "N", "kg", "kg/s", "m^3", "m^3/s", "kg/m^3", "m", "m/s", "s", "K")


@dataclass(frozen=True)
class Operand:
    """After `lines` have run, `code` is the value: the name of a variable, or a number.

    `unit` is empty where nothing states it; then it is that of the signals in `unstated`.
    A `bare` one is made of numbers without a unit. `number` is its value, if that is known at load.

    `zeros` tells a temperature, 1, from a difference, 0: it is how often the scale's zero is in the
    value. It is None for what is taken as it fits, such as kelvin, and NaN where that is a guess.
    """

    code: str
    unit: str
    lines: tuple[str, ...] = ()
    factors: Factors = field(default_factory=dict)
    unstated: frozenset[str] = frozenset()
    bare: bool = False
    number: float | None = None
    zeros: float | None = None

    def in_unit(self, unit: str) -> "Operand":
        """The same number under another unit."""
        return replace(self, unit=unit, factors={}, unstated=frozenset(), bare=False)


def fits(source: str, target: str) -> bool:
    try:
        conversion(source, target)
    except InputError:
        return False
    return True


def is_temperature(unit: str) -> bool:
    return bool(unit) and fits(unit, "K")


def has_offset(unit: str) -> bool:
    return is_temperature(unit) and conversion(unit, "K").offset != 0


def zeros_of(unit: str) -> float | None:
    """Of a signal of which only the unit is known."""
    return 0.0 if unit.startswith("delta_") else 1.0 if has_offset(unit) else None


def checked_conversion(source: str, target: str, zeros: float | None = None) -> Conversion:
    """Refuses what would need a guess: radians or turns, a temperature or a difference."""
    scale, offset = conversion(source, target)
    is_plain = any(fits(target, each) for each in (*_BY_RADIANS, "Hz"))
    if radians_in(source) != radians_in(target) and not is_plain:
        raise InputError(
            f"'{source}' is in '{target}' only for each turn or each radian; "
            "multiply or divide by '1 rev' or '1 rad' to say which"
        )
    if not offset or zeros is None:
        return Conversion(scale, offset)
    if not (math.isclose(zeros, 1) or abs(zeros) < 1e-9):
        raise InputError(
            f"to convert '{source}' to '{target}', it must be clear if this is a temperature or "
            "a difference; keep differences in K"
        )
    return Conversion(scale, offset * round(zeros))


def factors_of(operand: Operand) -> Factors:
    if operand.factors or not operand.unit or plain_unit(operand.unit) == "1":
        return operand.factors
    # DBC files write an engine's speed so.
    return {"rpm" if plain_unit(operand.unit) in ("1/min", "min^-1") else operand.unit: 1}


def multiply(left: Factors, right: Factors, power: float) -> tuple[Factors, float]:
    """The factors of left * right^power, and the number that their simplest form leaves over."""
    factors, scale = dict(left), 1.0
    for unit, own in right.items():
        alike = (x for x in factors if fits(unit, x) and radians_in(unit) == radians_in(x))
        kept = next(alike, unit)
        scale *= conversion(unit, kept).scale ** (own * power)
        factors[kept] = factors.get(kept, 0) + own * power
    for unit in [unit for unit in factors if fits(unit, "1")]:
        scale *= conversion(unit, "1").scale ** factors.pop(unit)
    factors = {unit: own for unit, own in factors.items() if own}
    if fits(whole := unit_text(factors), "1"):
        return {}, scale * conversion(whole, "1").scale
    return factors, scale


def unit_text(factors: Factors) -> str:
    def written(unit: str, power: float) -> str:
        unit = plain_unit(unit)
        name = unit if unit.isalnum() or (len(factors), power) == (1, 1) else f"({unit})"
        return name if abs(power) == 1 else f"{name}^{abs(power):g}"

    above = "*".join(written(*each) for each in factors.items() if each[1] > 0)
    text = "/".join([above or "1", *(written(*each) for each in factors.items() if each[1] < 0)])
    try:
        if any(power * 4 % 1 for power in factors.values()):
            raise InputError(text)
        check_unit(text)
    except InputError:
        raise InputError(
            f"the unit would be '{text}'; divide by a quantity first, as in (p / 1 bar)^0.286"
        ) from None
    return text


def natural_unit(operand: Operand) -> str:
    """That of a formula which names none. A product of several gets the SI unit, if it has one."""
    if has_offset(operand.unit) and operand.zeros == 0:
        return "K"
    if len(operand.factors) > 1:
        for unit in _BY_RADIANS if radians_in(operand.unit) else _PLAIN_UNITS:
            if fits(operand.unit, unit):
                return unit
    return operand.unit
