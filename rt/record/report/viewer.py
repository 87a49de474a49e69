"""The viewer: recordings laid over each other, with cursors, XY plots and every sample.

It draws on a canvas of its own, since Plotly takes seconds to redraw a million points.
"""

import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from rt.core.errors import InputError, listing, suggest
from rt.record.files import plain
from rt.record.mf4_reader import RecordedSignal
from rt.record.report.events import Event, list_events
from rt.record.report.samples import PlottedTrace, SampleStore, read_traces
from rt.record.report.traces import find_conversion, resolve_panels

_HERE = Path(__file__).parent
_SCRIPTS = "viewer_samples.js", "viewer_chart.js", "viewer.js"
MOST_PANELS, _MOST_PLAIN_PANELS = 24, 6
_NAMED_VALUE = re.compile(r"(-?[\d.]+(?:e[-+]?\d+)?) = (.*)")

Panel = dict[str, Any]  # "title", "unit" and "signals"; perhaps "difference"


@dataclass
class Layer:
    """One recording. `read` gives the traces of the names in `units`."""

    label: str
    units: Mapping[str, str]
    read: Callable[[], Iterable[PlottedTrace]]
    start_time: int = 0  # what its time 0 is, in ns since 1970; 0 if it is not known
    events: Sequence[Event] = ()
    comments: Mapping[str, str] = field(default_factory=dict)
    panels: Sequence[Panel] = ()  # what it suggests to show first
    offset: float = 0.0  # s that the user adds to its times, however it is lined up

    @classmethod
    def of_signals(cls, label: str, signals: Iterable[RecordedSignal], start_time: int = 0) -> Self:
        kept = [series for series in signals if len(series)]
        units, comments = {x.name: x.unit for x in kept}, {x.name: x.comment for x in kept}
        return cls(label, units, lambda: read_traces(kept), start_time, comments=comments)

    @classmethod
    def of_run(
        cls, label: str, signals: Mapping[str, RecordedSignal], summary: Mapping[str, Any]
    ) -> Self:
        layer = cls.of_signals(label, signals.values(), summary["start_time"])
        layer.events = list_events(summary)
        layer.panels = [
            {"title": x["title"], "unit": x["unit"], "signals": [y["signal"] for y in x["lines"]]}
            for x in resolve_panels(summary["plots"], signals)
        ]
        return layer


def render_viewer(
    page: Path,
    layers: Sequence[Layer],
    *,
    panels: Sequence[Panel] = (),
    align: str = "time",
    exact: bool = False,
    show_all: bool = False,
) -> tuple[str, Path | None]:
    """The HTML for `page`, and the folder beside it with the samples that did not fit, if any."""
    alignments = _alignments(layers)
    align = _choose_alignment(align, alignments, layers)
    keys = _shared_names(layers)
    if show_all:
        names = dict.fromkeys(key for own in keys for key in own.values())
        panels = plain_panels(list(names)[:MOST_PANELS])
    panels = panels or _first_panels(layers, keys)
    shown = {name for panel in panels for name in panel["signals"]}
    store = SampleStore(page, exact=exact)
    packed = [_pack(layer, own, shown, store) for layer, own in zip(layers, keys, strict=True)]
    units = [x["unit"] for x in panels] + [u for layer in layers for u in layer.units.values()]
    data = {
        "layers": packed,
        "panels": panels,
        "units": _unit_table(units),
        "alignments": list(alignments.items()),
        "align": align,
        "folder": store.folder.name,
    }
    text = json.dumps(plain(data)).replace("<", "\\u003c")
    blobs = (f'<script type="text/plain" id="b{k}">{v}</script>' for k, v in store.blobs.items())
    code = "\n".join((_HERE / name).read_text("utf-8") for name in _SCRIPTS)
    html = (
        f"<style>{(_HERE / 'viewer.css').read_text('utf-8')}</style>"
        f"{(_HERE / 'viewer.html').read_text('utf-8')}{''.join(blobs)}"
        f'<script id="viewer-data" type="application/json">{text}</script>'
        f'<script>(() => {{"use strict";\n{code}}})()</script>'
    )
    return html, store.folder if store.beside else None


def _pack(
    layer: Layer, keys: Mapping[str, str], shown: Collection[str], store: SampleStore
) -> dict[str, Any]:
    signals, ends = [], list[float]()
    for trace in layer.read():
        name, comment = trace.name, layer.comments.get(trace.name, "")
        about = {"name": name, "key": keys[name], "unit": layer.units[name], "comment": comment}
        stored = store.add(trace, shown=keys[name] in shown)
        signals.append({**about, "states": _named_values(comment), **stored})
        ends += trace.times[0], trace.times[-1]
    span = [min(ends, default=0.0), max(ends, default=0.0)]
    return {"label": layer.label, "signals": signals, "span": span, "events": layer.events}


def _named_values(comment: str) -> list[tuple[float, str]]:
    """Our MDF files list them in the last line of a channel's comment."""
    found = [_NAMED_VALUE.fullmatch(part) for part in comment.rpartition("\n")[2].split("; ")]
    try:
        return [(float(match[1]), match[2]) for match in found if match] if all(found) else []
    except ValueError:
        return []


def _shared_names(layers: Sequence[Layer]) -> list[dict[str, str]]:
    """The name under which each signal is laid over others: `Speed` joins `Engine.Speed`."""
    known: dict[str, None] = {}
    keys = []
    for layer in layers:
        own = {name: name for name in layer.units}
        theirs = _by_last_part(name for name in known if name not in own)
        for part, names in _by_last_part(name for name in own if name not in known).items():
            others = theirs.get(part, [])
            if len(names) == len(others) == 1 and part in (names[0], others[0]):
                own[names[0]] = others[0]
        known |= dict.fromkeys(own.values())
        keys.append(own)
    return keys


def _by_last_part(names: Iterable[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name in names:
        if not name.startswith(("plant.", "override.")):  # other quantities than the bare name's
            groups.setdefault(name.rpartition(".")[2], []).append(name)
    return groups


def _first_panels(layers: Sequence[Layer], keys: Sequence[Mapping[str, str]]) -> list[Panel]:
    """A run's own panels, or else the signals that most layers have."""
    counts: dict[str, int] = {}
    for key in (key for own in keys for key in own.values()):
        counts[key] = counts.get(key, 0) + 1
    most = max(counts.values(), default=0)
    for layer, own in zip(layers, keys, strict=True):
        panels = [x | {"signals": [own[name] for name in x["signals"]]} for x in layer.panels]
        if shared := [x for x in panels if any(counts[name] == most for name in x["signals"])]:
            return shared
    names = sorted(counts, key=lambda name: -counts[name])
    # Layers with nothing in common each get a place.
    firsts = [next(iter(own.values())) for own in keys if own and most == 1]
    return plain_panels(list(dict.fromkeys(firsts + names))[: max(_MOST_PLAIN_PANELS, len(firsts))])


def plain_panels(names: Iterable[str], *, difference: bool = False) -> list[Panel]:
    return [{"title": x, "unit": "", "signals": [x], "difference": difference} for x in names]


def _unit_table(units: Iterable[str]) -> list[tuple[str, tuple[str, float, float]]]:
    """For each unit, the first one that it converts to, with the scale and the offset."""
    table: dict[str, tuple[str, float, float]] = {}
    for unit in dict.fromkeys(filter(None, units)):
        table[unit] = next(_conversions(unit, table), (unit, 1.0, 0.0))
    return list(table.items())


def _conversions(
    unit: str, table: Mapping[str, tuple[str, float, float]]
) -> Iterator[tuple[str, float, float]]:
    for base in dict.fromkeys(each[0] for each in table.values()):
        if found := find_conversion(unit, base):
            yield base, found[0], found[1]


def _alignments(layers: Sequence[Layer]) -> dict[str, list[float]]:
    """The ways to line the layers up, each with what it adds to their times."""
    ways = {"time": [0.0] * len(layers)}
    starts = [layer.start_time for layer in layers]
    if all(0 < start < 1 << 62 for start in starts):
        ways["clock"] = [(start - min(starts)) / 1e9 for start in starts]
    moments = list(map(_moments, layers))
    for name in moments[0]:
        if all(name in own for own in moments):
            ways[name] = [-own[name] for own in moments]
    return {
        name: [shift + layer.offset for shift, layer in zip(shifts, layers, strict=True)]
        for name, shifts in ways.items()
    }


def _moments(layer: Layer) -> dict[str, float]:
    moments: dict[str, float] = {}
    for event in layer.events:
        if event["kind"] in ("mark", "trip", "change"):
            moments.setdefault(event["kind"], event["time"])
        if event["kind"] == "mark":
            moments.setdefault(f"mark:{event['text']}", event["time"])
    return moments


def _choose_alignment(wanted: str, ways: Collection[str], layers: Sequence[Layer]) -> str:
    for name in (wanted, f"mark:{wanted}"):
        if name in ways:
            return name
    if wanted == "clock":
        lacking = [x.label for x in layers if not 0 < x.start_time < 1 << 62]
        raise InputError(f"--align clock: there is no date and time in {listing(lacking)}")
    is_kind = wanted in ("mark", "trip", "change")
    name = wanted if is_kind else f"mark:{wanted.removeprefix('mark:')}"
    layer = next(each for each in layers if name not in _moments(each))
    marks = [each["text"] for each in layer.events if each["kind"] == "mark"]
    hint = suggest(name[5:], marks) if marks else "; --time-offset FILE=TIME moves a file"
    what = wanted if is_kind else f"mark '{name[5:]}'{hint}"
    raise InputError(f"--align {wanted}: {layer.label} has no {what}")
