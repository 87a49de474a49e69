"""The parameters of an app by their full names, and changes to them between two ticks."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from rt.core.block import Block, assign
from rt.core.declarations import Param, ParamValue
from rt.core.errors import InputError, located, suggest
from rt.core.failures import as_input_error
from rt.core.lookup import Curve, Map


@dataclass(frozen=True)
class Parameter:
    """`value` is what the app file gives, in `unit`."""

    param: Param[Any]
    unit: str
    value: ParamValue


def to_json(value: ParamValue) -> Any:
    """A curve or a map becomes {"x": points, "y": points, "values": cells}."""
    if isinstance(value, Curve):
        return {"x": list(value.x.points), "values": list(value.values)}
    if isinstance(value, Map):
        rows = [list(row) for row in value.values]
        return {"x": list(value.x.points), "y": list(value.y.points), "values": rows}
    return value


def from_json(given: Any, present: ParamValue) -> ParamValue:
    """The reverse of `to_json`. What a curve or a map leaves out stays as it is in `present`."""
    if isinstance(present, Curve | Map) and isinstance(given, Mapping):
        try:
            axes = {
                key: replace(axis, points=given.get(key, axis.points))
                for key, axis in zip("xy", present.axes, strict=False)
            }
            return type(present)(**axes, values=given.get("values", present.values))
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError("its axes and values must be lists of numbers") from None
    if isinstance(present, Curve | Map) and isinstance(given, list):
        return from_json({"values": given}, present)
    if given is None or isinstance(given, bool | str | float | Curve | Map):
        return given
    if isinstance(given, int):
        return float(given) if abs(given) < 1e308 else math.inf
    raise InputError(f"{given!r} is not a value that it can take")


class TunedSettings(Block):
    """Holds parameters that no block declares, in `given`. `retune` acts on them."""

    given: dict[str, ParamValue]


class Tuner:
    """Changes the parameters of running blocks: all of a set, or none."""

    def __init__(self, parameters: Mapping[str, Parameter], blocks: Mapping[str, Block]) -> None:
        self._parameters = parameters
        self._blocks = blocks
        self.values = {name: parameter.value for name, parameter in parameters.items()}
        self.on_change: Callable[[str, ParamValue, ParamValue], None] = lambda *change: None
        """Told the name, the old and the new value of each parameter of an accepted change."""

    def check(self, given: Mapping[str, Any]) -> dict[str, ParamValue]:
        """The new values, if their declarations allow them. No block hears of it."""
        return {name: self._checked(name, value) for name, value in given.items()}

    def apply(self, new: Mapping[str, ParamValue]) -> None:
        """Block by block. If one refuses, raises InputError and puts the old values back."""
        undoing = []
        try:
            for block, part in by_block(new).items():
                undoing.append((block, {name: self.values[name] for name in part}))
                self._assign(block, part)
        except InputError:
            for block, part in undoing:
                self._assign(block, part)
            raise
        for _, part in undoing:
            for name, old in part.items():
                self.on_change(name, old, new[name])

    def _checked(self, name: str, given: Any) -> ParamValue:
        if name not in self._parameters:
            raise InputError(f"'{name}' is not a parameter{suggest(name, self._parameters)}")
        param = self._parameters[name].param
        with located(name):
            value = param.check(from_json(given, self.values[name]))
            if not param.live and value != self.values[name]:
                raise InputError("it cannot change during a run")
        return value

    def _assign(self, block: str, values: Mapping[str, ParamValue]) -> None:
        self.values.update(values)
        holder = self._blocks[block]
        for name, value in values.items():
            _, *group, key = name.split(".")
            if group:
                setattr(getattr(holder, group[0])[group[1]], key, value)
            elif isinstance(holder, TunedSettings):
                holder.given[key] = value
            else:
                assign(holder, key, value)
        with located(block), as_input_error():
            holder.retune()


def by_block(values: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    parts: dict[str, dict[str, Any]] = {}
    for name, value in values.items():
        parts.setdefault(name.partition(".")[0], {})[name] = value
    return parts
