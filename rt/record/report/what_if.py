"""The part of a replay's report that lays it over the run from which it differs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rt.core.errors import InputError
from rt.record import files as layout
from rt.record.mf4_reader import RecordedSignal, read_signals
from rt.record.report.events import list_events
from rt.record.report.viewer import Layer, plain_panels, render_viewer

_SHOWN_AT_FIRST = 4


def compare_with_original(
    folder: Path, signals: Mapping[str, RecordedSignal], summary: Mapping[str, Any], page: Path
) -> tuple[str, list[str]]:
    """The viewer, if the summary names an original, and any warnings."""
    if not (original := summary.get("original")):
        return "", []
    place = folder / original["folder"]
    try:
        recorded = read_signals(place / layout.SIGNALS)
    except (InputError, OSError):
        return "", [f"the original run cannot be read at {place}, so it is not plotted"]
    names = original["differing"]
    layers = [
        Layer.of_signals(label, (own[name] for name in names if name in own))
        for label, own in (("old", recorded), ("new", signals))
    ]
    layers[1].events = list_events(summary)
    shared = [name for name in names if all(name in layer.units for layer in layers)]
    # What reaches the engine matters most, after the signal in which the change first shows.
    outputs = [name for name in shared if name in original["outputs"]]
    first = list(dict.fromkeys([*shared[:1], *outputs, *shared]))[:_SHOWN_AT_FIRST]
    panels = plain_panels(first, difference=True)
    return render_viewer(page, layers, panels=panels, exact=True)[0], []
