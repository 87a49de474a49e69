"""The keys of a run's summary.json, and how its parts are joined."""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict, cast


class CheckEntry(TypedDict):
    """`value` is the figure that was judged, in `unit`."""

    name: str
    passed: bool
    detail: str
    value: NotRequired[float | None]
    unit: NotRequired[str]


class TripEntry(TypedDict):
    time: float  # s
    reason: str


class MarkEntry(TypedDict):
    time: float  # s
    text: str


class OverrideEntry(TypedDict):
    signal: str
    value: float
    unit: str
    by: str
    start: float  # s
    end: float | None
    ended_by: str | None  # "release", "new value", "lease", "trip" or "stop"


class ChangeEntry(TypedDict):
    """`old` and `new` are None for a curve or a map."""

    time: float  # s
    parameter: str
    old: Any
    new: Any
    unit: str


class Summary(TypedDict, total=False):
    """A run's summary, or one observer's part of it. Times are in s unless a comment says not."""

    # What any observer may add to.
    warnings: list[str]
    failures: list[str]  # each fails the run
    checks: list[CheckEntry]  # one that has not passed fails the run
    dropped: dict[str, int]  # counts, by reason
    tables: list[dict[str, Any]]  # each with a "title" and "rows"
    charts: list[dict[str, Any]]  # each with "x" and "series"
    plots: list[dict[str, Any]]  # panels of recorded signals
    files: dict[str, str]  # texts by name, which go into the run folder and not into the JSON

    # From the run folder.
    format: int
    crankloop: str
    title: str
    kind: str  # "live", "hil" or "replay"
    armed: bool
    start_time: int  # ns since 1970
    buses: list[str]
    step: float
    wiring: list[dict[str, Any]]  # the boxes of its picture; see rt.run.wiring_graph
    groups: list[dict[str, Any]]
    finished: bool
    recorded_whole: bool
    passed: bool

    # From the controller.
    duration: float
    ticks: int
    state: str
    trips: list[TripEntry]
    marks: list[MarkEntry]
    overrides: list[OverrideEntry]
    changes: list[ChangeEntry]
    parameters: dict[str, Any]
    blocks: dict[str, dict[str, Any]]
    crank: dict[str, Any]

    # From a live run.
    live: dict[str, Any]
    xcp: dict[str, Any]

    # From a replay of captures.
    captures: list[str]
    other_frames: int
    time_axes: list[str]  # what was taken as each file's time, where there was a choice

    # From the replay of a run that came out differently.
    original: dict[str, Any]  # its "folder", from this one; the "differing" signals; the "outputs"

    # From a scenario.
    scenario: str
    seed: int
    metrics: dict[str, float]
    plant: dict[str, Any]
    trips_expected: bool  # the checks judge the trips, so a trip alone fails nothing
    interrupted: bool


def merge_summary(summary: Summary, *parts: Mapping[str, Any]) -> Summary:
    """Changes `summary` and returns it. Lists grow and tables join; anything else is replaced."""
    entries = cast(dict[str, Any], summary)
    for part in parts:
        for key, value in part.items():
            present = entries.get(key)
            if isinstance(present, list) and isinstance(value, list | tuple):
                entries[key] = present + [item for item in value if item not in present]
            elif isinstance(present, dict) and isinstance(value, Mapping):
                entries[key] = present | dict(value)
            else:
                entries[key] = value
    return summary


def has_passed(summary: Summary) -> bool:
    tripped = summary["trips"] and not summary.get("trips_expected")
    return all(x["passed"] for x in summary["checks"]) and not (tripped or summary["failures"])
