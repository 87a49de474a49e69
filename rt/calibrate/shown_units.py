"""The one unit in which each parameter and signal is shown: the user's own, where there is one."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from rt.calibrate.values import shown_unit
from rt.core.declarations import ParamValue
from rt.core.errors import InputError
from rt.core.lookup import Curve, Map
from rt.core.tuner import Parameter
from rt.core.units import conversion, split_quantity


class Shown(NamedTuple):
    """A unit, and the way into it from the declared one."""

    unit: str
    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, value: float) -> float:
        return value * self.scale + self.offset


@dataclass(frozen=True)
class ShownUnits:
    """What is missing is shown as declared. A parameter's parts are "values", "x" and "y"."""

    parameters: Mapping[str, Mapping[str, Shown]] = field(default_factory=dict)
    signals: Mapping[str, Shown] = field(default_factory=dict)

    def of_signal(self, name: str, declared: str) -> Shown:
        return self.signals.get(name, Shown(shown_unit(declared)))

    def of_part(self, name: str, part: str, declared: str) -> Shown:
        return self.parameters.get(name, {}).get(part, Shown(declared))

    def convert(self, name: str, value: ParamValue, declared: str) -> tuple[ParamValue, str]:
        """A parameter's value and unit, as they are shown."""
        shown = self.of_part(name, "values", declared)
        if not self.parameters.get(name):
            return value, declared
        if not isinstance(value, Curve | Map):
            return shown(value) if isinstance(value, float | int) else value, shown.unit
        axes = []
        for letter, axis in zip("xy", value.axes, strict=False):
            along = self.of_part(name, letter, axis.unit)
            axes.append(replace(axis, unit=along.unit, points=[along(x) for x in axis.points]))
        if isinstance(value, Curve):
            return Curve(axes[0], [shown(x) for x in value.values]), shown.unit
        return Map(axes[0], axes[1], [[shown(x) for x in row] for row in value.values]), shown.unit


def way_into(declared: str, unit: str) -> Shown | None:
    """None if the one cannot become the other."""
    with suppress(InputError):
        if shown_unit(unit):
            return Shown(unit, *conversion(declared, unit))
    return None


def written_units(name: str, item: Parameter, blocks: Mapping[str, Any]) -> dict[str, Shown]:
    """Of the parts of a block's parameter to which the app file gives a unit."""
    entry: Any = blocks
    for key in name.split("."):
        entry = entry.get(key, {}) if isinstance(entry, Mapping) else {}
    if item.param.kind not in ("number", "curve", "map") or item.param.dimensions:
        return {}
    is_table = isinstance(entry, Mapping)
    units = entry.get("units", {}) if is_table else {"values": split_quantity(entry)[1]}
    axes = item.value.axes if isinstance(item.value, Curve | Map) else ()
    parts = {"values": (item.unit, units.get("values"))}
    parts |= {key: (axis.unit, units.get(axis.name)) for key, axis in zip("xy", axes, strict=False)}
    ways = {key: way_into(declared, unit or "") for key, (declared, unit) in parts.items()}
    return {key: way for key, way in ways.items() if way}
