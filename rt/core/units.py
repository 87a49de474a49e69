"""Units, as users and DBC files spell them. Everything here runs at load time, not in the loop.

pint is the dictionary of the rarer units. The common ones are defined here, since pint takes 0.4 s
to load, reads Nm as a yarn count, and puts a factor of 2π between 1/min and rpm.
"""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any, NamedTuple

from rt.core.errors import InputError
from rt.core.unit_spellings import other_meanings, plain_part, plain_unit

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[-+]?inf\b)\s*(.*?)\s*$")
_PART = re.compile(
    r"\s*(?:(?P<sign>[*/])|(?P<open>\()|(?:(?P<close>\))|(?P<name>[%‰°]|[^\W\d]\w*)"
    r"|(?P<number>\d+(?:\.\d+)?(?:e-?\d\d?)?))"
    r"(?:\s*\^\s*(?P<power>-?\d(?:\.\d+)?)|(?P<minus>-\d))?(?![\d.]))"
)
_GAUGE = re.compile(r"([hkM]?Pa|m?bar|psi|inHg)[ _-]*\(?(g|gauge|gage|rel|ü)\)?", re.IGNORECASE)
_LONGEST = 80

# With pint's names for them. The angle comes first.
_BASES = {
    "rad": "radian",
    "m": "meter",
    "kg": "kilogram",
    "s": "second",
    "K": "kelvin",
    "A": "ampere",
    "mol": "mole",
}
_COMMON = {
    "%": "0.01",
    "‰": "0.001",
    "ppm": "1e-6",
    "ppb": "1e-9",
    "g": "0.001 kg",
    "L": "0.001 m^3",
    "min": "60 s",
    "h": "3600 s",
    "Hz": "1/s",
    "rev": f"{math.tau!r} rad",
    "deg": "rev/360",
    "rpm": "rev/min",
    "N": "kg m/s^2",
    "Nm": "N m",
    "J": "N m",
    "W": "J/s",
    "Wh": "W h",
    "V": "W/A",
    "Pa": "N/m^2",
    "bar": "1e5 Pa",
    "mmH2O": "9.80665 Pa",
    "slpm": "101325 Pa L/min",
    "sccm": "0.001 slpm",
    "degC": "K",
    "degF": "5 K/9",
    "delta_degC": "K",
    "delta_degF": "5 K/9",
}
_ZEROS = {"degC": Fraction("273.15"), "degF": Fraction("459.67") * 5 / 9}
_PREFIXES = {"n": -9, "u": -6, "m": -3, "c": -2, "d": -1, "h": 2, "k": 3, "M": 6, "G": 9}
_PREFIXED = {"m", "g", "s", "A", "mol", "L", "Hz", "N", "Nm", "J", "W", "Wh", "V", "Pa", "bar"}
_OFTEN_FROM_PINT = {"F", "G", "hp", "inHg", "mmHg", "inH2O", "gal", "mi", "in", "ohm", "dB", "atm"}
_OFTEN_FROM_PINT |= {"lb", "lbf", "kgf", "inch", "ft", "mph", "psi", "metric_horsepower", "mile"}


class Conversion(NamedTuple):
    """new = old * scale + offset"""

    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, value: float) -> float:
        return value * self.scale + self.offset


@dataclass(frozen=True)
class _Unit:
    """So many SI units. Exact, so that a factor such as 1000 has no rounding error."""

    size: Fraction
    powers: tuple[float, ...] = (0,) * len(_BASES)
    zero: Fraction = Fraction(0)

    def times(self, other: "_Unit", power: float = 1) -> "_Unit":
        powers = (a + b * power for a, b in zip(self.powers, other.powers, strict=True))
        factor = other.size ** int(power) if power == int(power) else other.size**power
        return _Unit(self.size * Fraction(factor), tuple(powers))


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _from_pint(name: str) -> _Unit:
    try:
        one, zero = (_registry().Quantity(x, name).to_base_units() for x in (1.0, 0.0))
    except Exception:  # pint lets the tokenizer's errors through, of many types
        raise KeyError(name) from None
    powers = dict(one.unit_items())
    powers.pop("count", None)
    if powers.keys() - set(_BASES.values()) or one.magnitude == zero.magnitude:
        raise KeyError(name)
    size = Fraction(one.magnitude - zero.magnitude)
    return _Unit(size, tuple(powers.get(base, 0) for base in _BASES.values()), Fraction(zero.m))


@cache
def _named(name: str) -> _Unit:
    name = plain_part(name)
    if name == "1":
        return _Unit(Fraction(1))
    if name in _BASES:
        return _Unit(Fraction(1), tuple(int(base == name) for base in _BASES))
    if name in _COMMON:
        unit = _product(_COMMON[name])
        return _Unit(unit.size, unit.powers, _ZEROS.get(name, Fraction(0)))
    if name[0] in _PREFIXES and name[1:] in _PREFIXED:
        return _Unit(Fraction(10) ** _PREFIXES[name[0]]).times(_named(name[1:]))
    if match := re.fullmatch(r"(\D+)([234])", name):
        return _named("1").times(_named(match[1]), int(match[2]))
    return _from_pint(name)


def _is_own(name: str) -> bool:
    """Whether it is known without pint."""
    name = plain_part(name)
    if name in ("1", *_BASES, *_COMMON) or name in _OFTEN_FROM_PINT:
        return True
    powered = re.fullmatch(r"(\D+)[23]", name)
    prefixed = name[0] in _PREFIXES and name[1:] in _PREFIXED
    return prefixed or bool(powered and len(name) > 2 and _is_own(powered[1]))


def _product(text: str) -> _Unit:
    """Reads names, numbers, powers, * and /. A space binds closer than /, as in J/kg K."""
    products, signs = [_Unit(Fraction(1))], [1]
    text = text.strip()
    parts, place = [], 0
    while place < len(text):
        if not (match := _PART.match(text, place)):
            raise KeyError(text)
        place = match.end()
        if match["sign"]:
            signs[-1] = -1 if match["sign"] == "/" else 1
        elif match["open"]:
            products.append(_Unit(Fraction(1)))
            signs.append(1)
        else:
            if match["close"]:
                signs.pop()
                part = products.pop()
            else:
                part = _named(match["name"]) if match["name"] else _Unit(Fraction(match["number"]))
            power = float(match["power"] or match["minus"] or 1)
            parts.append((part, power * signs[-1]))
            products[-1] = products[-1].times(*parts[-1])
    if len(products) != 1 or not parts or text[-1] in "*/" or not products[0].size:
        raise KeyError(text)
    # A temperature alone keeps its zero; among other units it is a difference.
    return parts[0][0] if len(parts) == 1 and parts[0][1] == 1 else products[0]


@cache
def _parse(unit: str) -> _Unit:
    text = plain_unit(unit).replace("(1/min)", "rpm")  # as in %/(1/min), where it counts turns
    if _GAUGE.fullmatch(text):
        raise InputError(
            f"'{unit}' is a gauge pressure; give the plain unit, and the ambient one as an offset"
        )
    try:
        parsed = _product(re.sub(r"°C\b", "degC", text) if len(text) <= _LONGEST else "")
        if 1e-100 < parsed.size < 1e100:
            return parsed
    except (LookupError, ArithmeticError):
        pass
    raise InputError(f"'{unit}' is not a known unit")


def check_unit(unit: str) -> None:
    """Raises InputError if the unit is not known."""
    _parse(unit)


def is_unit(text: str) -> bool:
    """Whether this is a unit that is known, or a gauge pressure."""
    try:
        _parse(gauge_unit(text) or text)
    except InputError:
        return False
    return True


@lru_cache(maxsize=4096)
def is_common_unit(text: str) -> bool:
    """Whether this is a unit that engineers use. Unlike `is_unit`, it takes few words for one."""
    plain = plain_unit(gauge_unit(text) or text) if 0 < len(text) <= _LONGEST else ""
    names = re.findall(r"[%‰°]|[^\W\d]\w*", plain.replace("°C", "degC"))
    shaped = not _PART.sub("", plain).strip()
    return plain == "1" or bool(names and shaped and all(map(_is_own, names)))


def gauge_unit(unit: str) -> str | None:
    """The plain unit of a gauge pressure: `psi` for `psig`. None for any other unit."""
    return match[1] if (match := _GAUGE.fullmatch(plain_unit(unit))) else None


@cache
def conversion(source: str, target: str) -> Conversion:
    """From one unit to another. Raises InputError if they measure different things.

    Beside a speed of rotation, a frequency counts turns: 1/min is rpm. Only 1/s is rad/s. A
    spelling with two meanings takes the one that fits: F is Fahrenheit beside a temperature.
    """
    if source == target:
        return Conversion()
    try:
        return _conversion(source, target)
    except InputError:
        others = [(meant, target) for meant in other_meanings(source)]
        for pair in others + [(source, meant) for meant in other_meanings(target)]:
            with suppress(InputError):
                return _conversion(*pair)
        raise


def _conversion(source: str, target: str) -> Conversion:
    old, new = _parse(source), _parse(target)
    angles = old.powers[0] - new.powers[0]
    if old.powers[1:] != new.powers[1:] or (angles and not any(old.powers[1:])):
        raise InputError(f"'{source}' cannot be converted to '{target}'")
    scale = old.size / new.size
    is_rate = old.powers[1:] == _named("Hz").powers[1:]
    if angles and is_rate and {plain_unit(source), plain_unit(target)} != {"1/s", "rad/s"}:
        scale /= _named("rev").size ** int(angles)
    if source.startswith("delta_") or target.startswith("delta_"):
        return Conversion(float(scale))
    return Conversion(float(scale), float((old.zero - new.zero) / new.size))


def radians_in(unit: str) -> float:
    """The power of the angle in a unit: 1 for rpm, and -1 for mg/rev."""
    return _parse(unit).powers[0]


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
