"""What was done to a run by hand: marks, overrides and changes of parameters.

An event is a JSON object with a "kind" and a "time" in s. The summary lists them by kind.
"""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

from rt.core.errors import InputError
from rt.core.summary import OverrideEntry, Summary

Event: TypeAlias = dict[str, Any]
LONGEST_MARK = 1000  # characters


def check_mark(text: object) -> str:
    """The text as one printable line."""
    if not (isinstance(text, str) and text.strip()):
        raise InputError("a mark needs a text")
    if len(text) > LONGEST_MARK:
        raise InputError(f"a mark has at most {LONGEST_MARK:,} characters, not {len(text):,}")
    return "".join(each if each.isprintable() else "?" for each in " ".join(text.split()))


class EventLog:
    def __init__(self, events: Iterable[Event] = ()) -> None:
        self.events: list[Event] = []
        self.in_force: dict[str, OverrideEntry] = {}
        self._summary: Summary = {"marks": [], "overrides": [], "changes": []}
        self.lapsed: dict[str, float] = {}
        """For each signal, the start of the last override whose lease ran out."""
        self._taken = 0
        for event in events:
            self.add(event)

    def add(self, event: Event) -> None:
        self.events.append(event)
        entry: Any = {key: value for key, value in event.items() if key != "kind"}
        if event["kind"] == "mark":
            self._summary["marks"].append(entry)
        elif event["kind"] == "change":
            self._summary["changes"].append(entry)
        else:
            # Replaced as a whole, so that another thread may read it.
            in_force = dict(self.in_force)
            if last := in_force.pop(event["signal"], None):
                last["end"], last["ended_by"] = event["time"], event.get("cause", "new value")
                if last["ended_by"] == "lease":
                    self.lapsed = self.lapsed | {last["signal"]: last["start"]}
            if event["kind"] == "override":
                entry |= {"start": entry.pop("time"), "end": None, "ended_by": None}
                in_force[event["signal"]] = entry
                self._summary["overrides"].append(entry)
            self.in_force = in_force

    def take_news(self) -> list[Event]:
        """Those that were added since the last call."""
        news = self.events[self._taken :]
        self._taken += len(news)
        return news

    def summary(self) -> Summary:
        own = self._summary
        return {
            "marks": list(own["marks"]),
            "overrides": list(own["overrides"]),
            "changes": list(own["changes"]),
        }


def quantity(value: object, unit: str) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return text if unit in ("", "1") else f"{text} {unit}"


def describe_override(entry: OverrideEntry) -> str:
    return f"{entry['signal']} = {quantity(entry['value'], entry['unit'])}"


def describe_events(summary: Summary) -> Iterator[tuple[float, str, str]]:
    """The time, a name and a comment for each trip, mark, override and change."""
    for trip in summary.get("trips", ()):
        yield trip["time"], "trip", trip["reason"]
    for mark in summary.get("marks", ()):
        yield mark["time"], mark["text"], mark["text"]
    for entry in summary.get("overrides", ()):
        yield entry["start"], f"override {describe_override(entry)}", f"from {entry['by']}"
        if entry["end"] is not None and entry["ended_by"] != "new value":
            yield entry["end"], f"release {entry['signal']}", f"ended by {entry['ended_by']}"
    for change in summary.get("changes", ()):
        old, new = (quantity(each, change["unit"]) for each in (change["old"], change["new"]))
        text = "" if change["old"] is None and change["new"] is None else f"{old} -> {new}"
        yield change["time"], f"set {change['parameter']}", text
