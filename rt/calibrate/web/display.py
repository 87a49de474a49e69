"""What the dashboard shows at first, worked out from the blocks' declarations."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rt.calibrate.values import shown_unit
from rt.core.block import Plot
from rt.core.errors import InputError
from rt.core.lookup import Curve, Map
from rt.core.rows import Group, SignalInfo
from rt.core.tuner import Parameter
from rt.core.units import conversion, split_quantity

_FIRST_PANELS = 4


def describe_display(
    layout: Sequence[Group],
    parameters: Mapping[str, Parameter],
    plots: Iterable[Plot],
    cylinders: int,
    blocks: Mapping[str, Any],
) -> dict[str, Any]:
    """`blocks` is that table of the app file, whose units the page shows parameters in."""
    written = {name: _written_units(name, item, blocks) for name, item in parameters.items()}
    signals = {info.name: info for group in layout for info in group.signals}
    return {
        "signals": [
            {"name": info.name, "unit": shown_unit(info.unit), "doc": info.doc}
            | {"values": info.values, "section": _section(group)}
            for group in layout
            for info in group.signals
        ],
        "panels": _panels(signals, plots),
        "cylinder_sets": _cylinder_sets(signals, cylinders),
        "written_units": written,
        "operating_points": {
            name: [
                _scaled(signals.get(axis.signal), written[name].get(key, vars(axis))["unit"])
                for key, axis in zip("xy", item.value.axes, strict=False)
            ]
            for name, item in parameters.items()
            if isinstance(item.value, Curve | Map)
        },
    }


def _written_units(name: str, item: Parameter, blocks: Mapping[str, Any]) -> dict[str, Any]:
    """For "values", "x" and "y": the app file's unit where it has one, and the way into it."""
    entry: Any = blocks
    for key in name.split("."):
        entry = entry.get(key, {})
    if item.param.kind not in ("number", "curve", "map") or item.param.dimensions:
        return {}
    is_table = isinstance(entry, Mapping)
    units = entry.get("units", {}) if is_table else {"values": split_quantity(entry)[1]}
    axes = item.value.axes if isinstance(item.value, Curve | Map) else ()
    parts = {"values": (item.unit, units.get("values"))}
    parts |= {key: (axis.unit, units.get(axis.name)) for key, axis in zip("xy", axes, strict=False)}
    return {
        key: {"unit": unit, **conversion(declared, unit)._asdict()}
        for key, (declared, unit) in parts.items()
        if unit
    }


def _section(group: Group) -> str:
    if [info.name for info in group.signals] != [group.name]:
        return group.name if group.rate == "sample" else f"{group.name} · {group.rate}"
    return "crank samples" if group.rate == "crank" else "inputs"


def _scaled(signal: SignalInfo | None, unit: str) -> dict[str, Any] | None:
    """A signal's name, with the scale and offset that bring it into `unit`."""
    if signal is None:
        return None
    try:
        scale, offset = conversion(signal.unit, unit) if shown_unit(unit) else (1.0, 0.0)
    except InputError:
        return None
    return {"name": signal.name, "scale": scale, "offset": offset}


def _panels(signals: Mapping[str, SignalInfo], plots: Iterable[Plot]) -> list[dict[str, Any]]:
    panels: dict[str, dict[str, Any]] = {}
    for plot in plots:
        for name in plot.signals:
            unit = panels[plot.title]["unit"] if plot.title in panels else shown_unit(plot.unit)
            if trace := _scaled(signals.get(name), unit):
                empty: dict[str, Any] = {"title": plot.title, "unit": unit, "traces": []}
                traces = panels.setdefault(plot.title, empty)["traces"]
                if trace not in traces:
                    traces.append(trace)
    if not panels:
        for info in [info for info in signals.values() if not info.values][:_FIRST_PANELS]:
            traces = [_scaled(info, "")]
            panels[info.name] = {"title": "", "unit": shown_unit(info.unit), "traces": traces}
    return list(panels.values())[:_FIRST_PANELS]


def _cylinder_sets(signals: Iterable[str], cylinders: int) -> dict[str, list[str]]:
    """The signals NAME_1, NAME_2… that have one member for each cylinder."""
    numbers: dict[str, set[int]] = defaultdict(set)
    for name in signals:
        if match := re.fullmatch(r"(.+)_([1-9][0-9]?)", name):
            numbers[match[1]].add(int(match[2]))
    every = range(1, cylinders + 1)
    return {
        stem: [f"{stem}_{number}" for number in every]
        for stem, found in numbers.items()
        if found == set(every)
    }
