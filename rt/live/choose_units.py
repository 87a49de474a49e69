"""Finds, in an app file and its blocks' plots, the unit in which to show each quantity."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rt.app.app import App
from rt.calibrate.shown_units import Shown, ShownUnits, way_into, written_units
from rt.calibrate.values import shown_unit
from rt.config.tables import parse_toml
from rt.core.block import Plot
from rt.core.lookup import Curve, Map
from rt.core.tuner import Parameter


def choose_units(
    app: App, parameters: Mapping[str, Parameter], plots: Sequence[Plot]
) -> ShownUnits:
    """The axes of `parameters` name the signals that are wired to them."""
    table = parse_toml(app.text)
    blocks = table.get("blocks", {})
    parts = {name: written_units(name, item, blocks) for name, item in parameters.items()}
    infos = (info for group in app.layout for info in group.signals)
    declared = {info.name: info.unit for info in infos if not info.values}
    chosen: dict[str, Shown] = {}

    def offer(name: str, unit: str) -> None:
        if name in declared and name not in chosen and (way := way_into(declared[name], unit)):
            chosen[name] = way

    for name, unit in _stated_units(app, table, parameters, parts):
        offer(name, unit)
    for plot in plots:
        names = [name for name in plot.signals if name in declared]
        stated = [chosen[name].unit for name in names if name in chosen]
        for name in names:
            offer(name, next(iter(stated), plot.unit or declared[names[0]]))
    for source in app.sources:
        offer(source.name, source.unit)
    # The rest follow their block's other outputs of the same unit.
    for group in app.layout:
        for info in group.signals:
            alike = (chosen.get(x.name) for x in group.signals if x.unit == info.unit)
            if (
                shown_unit(info.unit)
                and (way := next(filter(None, alike), None))
                and not way.offset
            ):
                offer(info.name, way.unit)
    for name, item in parameters.items():
        signal = chosen.get(name.removeprefix("inputs.")) if name.startswith("inputs.") else None
        if signal and (way := way_into(item.unit, signal.unit)):
            parts[name] = {"values": way}
    return ShownUnits(parts, chosen)


def _stated_units(
    app: App,
    table: Mapping[str, Any],
    parameters: Mapping[str, Parameter],
    parts: Mapping[str, Mapping[str, Shown]],
) -> Iterator[tuple[str, str]]:
    """Signals with a unit that the app file gives them, the most direct statement first."""
    for source in app.sources:
        if source.table.unit or source.table.value is not None:
            yield source.name, source.table.unit or source.unit
    for name, formula in table.get("derived", {}).items():
        if isinstance(formula, Mapping):
            yield name, formula.get("unit", "")
    for name, item in parameters.items():
        axes = item.value.axes if isinstance(item.value, Curve | Map) else ()
        for letter, axis in zip("xy", axes, strict=False):
            if letter in parts[name]:
                yield axis.signal, parts[name][letter].unit
    # A block's outputs follow its parameters of the same unit. An offset would spoil a difference.
    links = {plan.name: plan.writes for plan in app.tasks}
    for name, item in parameters.items():
        way = parts[name].get("values")
        for link in links.get(name.partition(".")[0], ()):
            if way and not way.offset and shown_unit(link.unit) and link.unit == item.unit:
                yield from ((signal, way.unit) for signal in link.signals)
