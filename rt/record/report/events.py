"""The moments of a run that its plots mark: trips, marks, changed parameters and overrides."""

from collections.abc import Iterator, Mapping
from typing import Any

Event = dict[str, Any]  # "time" in s, "kind" and "text"; an override also has its "end"


def list_events(summary: Mapping[str, Any]) -> list[Event]:
    return sorted(_events(summary), key=lambda event: event["time"])


def _events(summary: Mapping[str, Any]) -> Iterator[Event]:
    for trip in summary.get("trips", ()):
        yield {"time": trip["time"], "kind": "trip", "text": trip["reason"]}
    for mark in summary.get("marks", ()):
        yield {"time": mark["time"], "kind": "mark", "text": mark["text"]}
    for change in summary.get("changes", ()):
        text = f"{change['parameter']} changed"
        if change["new"] is not None:
            old, new = _quantity(change["old"], ""), _quantity(change["new"], change["unit"])
            text = f"{change['parameter']}: {old} → {new}"
        yield {"time": change["time"], "kind": "change", "text": text}
    for held in summary.get("overrides", ()):
        yield {
            "time": held["start"],
            "end": summary["duration"] if held["end"] is None else held["end"],
            "kind": "override",
            "text": f"{held['signal']} held at {_quantity(held['value'], held['unit'])}",
        }


def _quantity(value: Any, unit: str) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return text if unit in ("", "1", None) else f"{text} {unit}"
