"""What the dashboard shows at first, worked out from the blocks' declarations."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from rt.calibrate.shown_units import Shown, ShownUnits, way_into
from rt.calibrate.values import shown_unit
from rt.core.block import Plot
from rt.core.lookup import Curve, Map
from rt.core.rows import Group, SignalInfo
from rt.core.tuner import Parameter

_FIRST_PANELS = 4
_SETPOINT_PANELS = 2


def describe_display(
    layout: Sequence[Group],
    parameters: Mapping[str, Parameter],
    plots: Iterable[Plot],
    cylinders: int,
    units: ShownUnits,
    commands: Collection[str] = (),
) -> dict[str, Any]:
    """`commands` are the signals that the app sends."""
    signals = {info.name: info for group in layout for info in group.signals}
    shown = {name: units.of_signal(name, info.unit) for name, info in signals.items()}
    return {
        "signals": [
            {"name": info.name, "unit": shown_unit(info.unit), "doc": info.doc}
            | {"values": info.values, "section": _section(group)}
            | {"shown": shown[info.name]._asdict()}
            for group in layout
            for info in group.signals
        ],
        "panels": _first_panels(_panels(signals, shown, plots), commands),
        "cylinder_sets": _cylinder_sets(signals, cylinders),
        "written_units": {
            name: {key: way._asdict() for key, way in parts.items()}
            for name, parts in units.parameters.items()
        },
        "arrays": [name for name, item in parameters.items() if item.param.dimensions],
        "operating_points": {
            name: [
                _axis_input(signals.get(axis.signal), units.of_part(name, key, axis.unit).unit)
                for key, axis in zip("xy", item.value.axes, strict=False)
            ]
            for name, item in parameters.items()
            if isinstance(item.value, Curve | Map)
        },
    }


def _section(group: Group) -> str:
    if [info.name for info in group.signals] != [group.name]:
        return group.name if group.rate == "sample" else f"{group.name} · {group.rate}"
    return "crank samples" if group.rate == "crank" else "inputs"


def _trace(name: str, way: Shown) -> dict[str, Any]:
    return {"name": name, "scale": way.scale, "offset": way.offset}


def _axis_input(signal: SignalInfo | None, unit: str) -> dict[str, Any] | None:
    """A signal's name, with the scale and offset that bring it into `unit`."""
    if signal is None:
        return None
    way = way_into(signal.unit, unit) if shown_unit(unit) else Shown("")
    return _trace(signal.name, way) if way else None


def _panels(
    signals: Mapping[str, SignalInfo], shown: Mapping[str, Shown], plots: Iterable[Plot]
) -> list[dict[str, Any]]:
    """A plot whose signals are shown in different units becomes one panel for each."""
    members: dict[tuple[str, str], list[str]] = defaultdict(list)
    for plot in plots:
        for name in filter(signals.__contains__, plot.signals):
            members[plot.title, shown[name].unit].append(name)
    numbers = (name for name, info in signals.items() if not info.values)
    found = list(members.items()) or [(("", shown[name].unit), [name]) for name in numbers]
    return [
        {
            "title": title,
            "unit": unit,
            "traces": [_trace(x, shown[x]) for x in dict.fromkeys(names)],
        }
        for (title, unit), names in found
    ]


def _first_panels(panels: list[dict[str, Any]], commands: Collection[str]) -> list[dict[str, Any]]:
    """What is controlled and what controls it come before the rest. The order stays."""
    names = [[trace["name"] for trace in panel["traces"]] for panel in panels]
    controlled = [at for at, each in enumerate(names) if any("setpoint" in x for x in each)]
    actuators = [at for at, each in enumerate(names) if any(x in commands for x in each)]
    ranked = dict.fromkeys([*controlled[:_SETPOINT_PANELS], *actuators[:1], *range(len(panels))])
    return [panels[at] for at in sorted(list(ranked)[:_FIRST_PANELS])]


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
