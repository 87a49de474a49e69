"""Declared units that depend on the wiring, such as "like command per measurement per second"."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from rt.core.errors import InputError
from rt.core.ports import ANY
from rt.core.units import Conversion, check_unit, conversion

_FORM = re.compile(r"like (\w+)(?:( difference)|((?: (?:per|times) \w+)*))")
_SECONDS = {
    "per": r"/\s*(?:s|min)$|/\s*s(?=\s*/)|(?:\*|·|\s)\s*s(?=\)?$)|(?<=\()s[*· ]",
    "times": r"[*· ]\s*s(?=\s*/|$)",
}
_DIFFERENCES = {"degC": "delta_degC", "K": "delta_degC", "degF": "delta_degF"}


def is_open(unit: str) -> bool:
    """Whether a declared unit depends on the wiring."""
    return unit == ANY or unit.startswith("like ")


class Like(NamedTuple):
    """The unit of `port`, times or per each of `factors`: another port, or "second"."""

    port: str
    factors: tuple[tuple[str, str], ...] = ()
    is_difference: bool = False

    @property
    def ports(self) -> list[str]:
        return [self.port, *(name for _, name in self.factors if name != "second")]

    def resolve(self, unit_of: Callable[[str], str]) -> str:
        """The unit, given those of the ports. It is empty if one of them is."""
        units = {port: unit_of(port) for port in self.ports}
        if not all(units.values()):
            return ""
        if not self.factors:
            unit = units[self.port]
            return _difference(unit) if self.is_difference else unit
        parts = {name: _as_factor(unit) for name, unit in units.items()} | {"second": "s"}
        above = [parts[self.port], *(parts[name] for way, name in self.factors if way == "times")]
        below = [parts[name] for way, name in self.factors if way == "per"]
        top, bottom = ("*".join(x for x in side if x != "1") for side in (above, below))
        if not bottom:
            return top or "1"
        return (
            f"{top or 1}/({bottom})"
            if len(below) - below.count("1") > 1
            else f"{top or 1}/{bottom}"
        )

    def time_part(self, written: str) -> str:
        """For a gain written in time alone, as "3 1/s", its unit while the ports have none."""
        unit = self.resolve(lambda _: "1")
        is_time = re.fullmatch(r"(1?/)?(m?s|min|h)|Hz", written.replace(" ", ""))
        return unit if is_time and len(self.ports) > 1 and unit != "1" else ""

    def implied(self, written: str) -> dict[str, str]:
        """The ports' units as far as a number's own unit tells them: "%/kPa" tells two."""
        if self.time_part(written):
            return {}
        for way in (way for way, name in self.factors if name == "second"):
            written, found = re.subn(_SECONDS[way], "", written, count=1)
            if not found:
                return {}
        if len(self.ports) == 1:
            units = [written]
        elif len(self.ports) == 2 and ("per", self.ports[1]) in self.factors:
            quotient = re.fullmatch(r"(.+?)/(\(.*\)|[^/()]+)", written)
            units = list(quotient.groups()) if quotient else [written, "1"]
        else:
            return {}
        units = [re.sub(r"^\(([^()]*)\)$", r"\1", unit.strip()) for unit in units]
        try:
            for unit in units:
                check_unit(unit)
        except InputError:
            return {}
        return dict(zip(self.ports, units, strict=False))


def read_like(declared: str) -> Like:
    if not (match := _FORM.fullmatch(declared)):
        raise InputError(
            f"'{declared}' is not of the form \"like PORT\", which may be followed by "
            '"difference", or by "per" or "times" with a port or "second"'
        )
    words = (match[3] or "").split()
    return Like(match[1], tuple(zip(words[::2], words[1::2], strict=True)), bool(match[2]))


def _is_same(unit: str, other: str) -> bool:
    with suppress(InputError):
        return conversion(unit, other) == Conversion()
    return False


def _is_plain(unit: str) -> bool:
    return re.fullmatch(r"[\w%‰°]+", unit) is not None


def _difference(unit: str) -> str:
    """Only a temperature's differs from its own: 5 K more is 5 °C more."""
    return next((delta for scale, delta in _DIFFERENCES.items() if _is_same(unit, scale)), unit)


def _as_factor(unit: str) -> str:
    # Among other units, 1/min would count radians and not turns.
    for name in ("1", "rpm"):
        if _is_same(unit, name):
            return name
    return unit if _is_plain(unit) else f"({unit})"
