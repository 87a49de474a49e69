"""The recorded signals as the page plots them: thinned, in the panels' units, and packed."""

import base64
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rt.core.errors import InputError
from rt.core.ports import Array
from rt.core.units import Conversion, conversion
from rt.record.mf4_reader import RecordedGroup, RecordedSignal
from rt.record.report.samples import extremes

_PANEL_POINTS, _OTHER_POINTS = 400_000, 200_000  # in all; 11 bytes each
_MOST_POINTS = 20_000  # of one signal
_MOST_PLAIN_PANELS = 8
# What engineers read, where a panel leaves the choice open.
_USUAL_UNITS = {"Pa": "kPa", "kg/s": "kg/h", "kg": "mg"}


def resolve_panels(
    plots: Sequence[Mapping[str, Any]], signals: Mapping[str, RecordedSignal]
) -> list[dict[str, Any]]:
    if not plots:
        names = [name for name in signals if "." not in name][:_MOST_PLAIN_PANELS]
        plots = [{"title": name, "unit": "", "signals": [name]} for name in names]
    panels = []
    for plot in plots:
        found = [name for wanted in plot["signals"] for name in _expand(wanted, signals)]
        names = [name for name in dict.fromkeys(found) if len(signals[name])]
        if not names:
            continue
        own = signals[names[0]].unit
        unit = plot["unit"] or _USUAL_UNITS.get(own, own)
        lines = [
            {"signal": name, "convert": convert, "spread": f"{name}_std" in signals}
            for name in names
            if (convert := find_conversion(signals[name].unit, unit))
        ]
        panels.append(
            {"title": plot["title"], "unit": unit, "lines": lines, "span": plot.get("span")}
        )
    return panels


def _expand(name: str, signals: Mapping[str, RecordedSignal]) -> list[str]:
    if name in signals:
        return [name]
    return [each for each in signals if re.fullmatch(rf"{re.escape(name)}_\d+", each)]


def find_conversion(source: str, target: str) -> Conversion | None:
    try:
        return conversion(source, target) if source and target else Conversion()
    except InputError:
        return None


def pack_signals(
    signals: Mapping[str, RecordedSignal], panels: Sequence[Mapping[str, Any]]
) -> dict[str, dict[str, Any]]:
    """Every signal, with more points for those in a panel."""
    shown = {line["signal"] for panel in panels for line in panel["lines"]}
    budget = {
        True: min(_PANEL_POINTS // max(len(shown), 1), _MOST_POINTS),
        False: min(_OTHER_POINTS // max(len(signals) - len(shown), 1), _MOST_POINTS),
    }
    by_table: dict[int, list[RecordedSignal]] = defaultdict(list)
    for series in signals.values():
        by_table[id(series.table)].append(series)
    packed = {}
    for members in by_table.values():
        points = {each.column: budget[each.name in shown] for each in members}
        for series, (times, values) in zip(members, _thin(members[0].table, points), strict=True):
            packed[series.name] = {
                "unit": series.unit,
                "thinned": len(times) < len(series),
                "times": _text(times),
                "values": _text(values),
            }
    return packed


def _thin(table: RecordedGroup, points: Mapping[int, int]) -> Iterator[Array]:
    parts: dict[int, list[Array]] = {column: [np.empty((2, 0))] for column in points}
    total = table.rows
    for rows in table.chunks():
        for column, most in points.items():
            values = rows[:, column]
            keep = slice(None) if total <= most else extremes(values, -(-2 * total // most))
            parts[column].append(np.stack((rows[keep, 0], values[keep])))
    return (np.concatenate(part, axis=1) for part in parts.values())


def _text(values: Array) -> dict[str, Any]:
    """float32 above a base, which keeps hertz on top of many megahertz."""
    finite = values[np.isfinite(values)]
    base = float(finite[0]) if len(finite) and np.ptp(finite) < abs(finite[0]) else 0.0
    with np.errstate(over="ignore"):
        packed = (values - base).astype("<f4").tobytes()
    return {"base": base, "data": base64.b64encode(packed).decode()}
