"""Draws the wiring as SVG, in layers from the inputs on the left to the outputs on the right.

Graphviz would do it better, but is a program that users would have to install.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from itertools import pairwise
from statistics import fmean
from typing import Any

from rt.core.printable import printable

_HEIGHT, _LANE, _GAP, _MARGIN = 40, 4, 12, 12
_LETTER = 5.9  # the usual width of one, in the small font
_LONGEST = 34  # letters of a box's detail
_COLOURS = {
    "input": ("#eef1f4", "#7d8896"),
    "formula": ("#e9f7f0", "#1a9e6b"),
    "block": ("#e8f0fe", "#1f6feb"),
    "guard": ("#fdeeee", "#c22f2f"),
    "output": ("#fff3e6", "#e8710a"),
}
_STYLE = (
    ".wiring text{font:10.5px system-ui,sans-serif;fill:#5c6877}"
    ".wiring .name{font-size:12px;font-weight:600;fill:#1b2430}"
    ".wiring .signal{paint-order:stroke;stroke:#fff;stroke-width:3px}"
    ".wiring .wire path{fill:none;stroke:#98a2ae;stroke-width:1.2}"
    ".wiring .wire:hover path{stroke:#1b2430;stroke-width:2.2}"
)

Box = Mapping[str, Any]


@dataclass(eq=False)
class _Place:
    """Of a box, or of a lane in which its wires cross a later layer."""

    layer: int
    height: float
    y: float = 0.0
    before: list["_Place"] = field(default_factory=list)
    after: list["_Place"] = field(default_factory=list)


def draw_wiring(boxes: Sequence[Box]) -> str:
    """Takes what `wiring_graph` gives. A delayed wire is dashed, and a backward one runs below."""
    places = [_Place(layer, _HEIGHT) for layer in _layers(boxes)]
    lanes: dict[tuple[int, int], _Place] = {}
    routes = {}
    for target, box in enumerate(boxes):
        for source in (wire["from"] for wire in box["reads"]):
            between = range(places[source].layer + 1, places[target].layer)
            passed = [lanes.setdefault((source, x), _Place(x, _LANE)) for x in between]
            route = routes[source, target] = [places[source], *passed, places[target]]
            for left, right in pairwise(route):
                if left.layer < right.layer and right not in left.after:
                    left.after.append(right)
                    right.before.append(left)
    everything = [*places, *lanes.values()]
    count = 1 + max((place.layer for place in places), default=0)
    _arrange([[place for place in everything if place.layer == layer] for layer in range(count)])
    bottom = max((place.y + place.height / 2 for place in everything), default=0)

    widths, gaps = [0.0] * count, [44.0] * count
    for box, place in zip(boxes, places, strict=True):
        letters = max(1.37 * len(box["title"]), len(_shortened(box["detail"])))
        widths[place.layer] = max(widths[place.layer], letters * _LETTER + 20)
        for wire in box["reads"]:
            gaps[place.layer] = max(gaps[place.layer], len(_label(boxes, wire)) * _LETTER + 44)
    gaps[0] = _MARGIN + 10
    lefts = [sum(gaps[: layer + 1]) + sum(widths[:layer]) for layer in range(count)]

    parts, labels = [], []
    for target, (box, place) in enumerate(zip(boxes, places, strict=True)):
        wires = sorted(box["reads"], key=lambda wire: _arrival(routes[wire["from"], target]))
        for number, wire in enumerate(wires, 1):
            route = routes[wire["from"], target]
            x, y = lefts[place.layer], place.y + _HEIGHT * (number / (len(wires) + 1) - 0.5)
            bottom += 8 * (route[0].layer >= place.layer)
            path = " ".join(_path(route, lefts, widths, y, bottom + 6))
            dashes = ' stroke-dasharray="5 3"' * wire["delayed"]
            parts.append(
                f'<g class="wire"><title>{_text(", ".join(wire["signals"]))}</title>'
                f'<path d="{path}"{dashes}/><path d="M{x - 6:.0f} {y - 3:.0f}l6 3l-6 3"/></g>'
            )
            if len(wires) <= 2 and (label := _label(boxes, wire)):
                labels.append(
                    f'<text class="signal" x="{x - 9:.0f}" y="{y - 2:.0f}" text-anchor="end">'
                    f"{_text(label)}</text>"
                )
    for box, place in zip(boxes, places, strict=True):
        parts.append(_box(box, lefts[place.layer], place.y - _HEIGHT / 2, widths[place.layer]))
    width, height = round(lefts[-1] + widths[-1] + 2 * _MARGIN), round(bottom + 6 + _MARGIN)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" class="wiring" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}"><style>{_STYLE}</style>'
        f'<rect width="100%" height="100%" fill="#fff"/>{"".join(parts + labels)}</svg>'
    )


def _layers(boxes: Sequence[Box]) -> list[int]:
    layers: list[int] = []
    for box in boxes:
        feeders = (layers[x["from"]] for x in box["reads"] if x["from"] < len(layers))
        layers.append(1 + max(feeders, default=-1))
    last = max(layers, default=0)
    layers = [last if box["kind"] == "output" else x for box, x in zip(boxes, layers, strict=True)]
    # A block that reads nothing, such as a source, stands just before its first reader.
    for number, box in enumerate(boxes):
        pairs = zip(boxes, layers, strict=True)
        readers = [x for each, x in pairs if any(wire["from"] == number for wire in each["reads"])]
        if box["kind"] != "input" and not box["reads"] and readers:
            layers[number] = max(min(readers) - 1, 0)
    return layers


def _arrange(columns: list[list[_Place]]) -> None:
    """Moves each place towards its neighbours, to and fro, which undoes most crossings."""
    for column in columns:
        _stack(column, [0.0] * len(column))
    for sweep in range(9):
        for column in columns[:: -1 if sweep % 2 else 1]:
            near = {x: (x.after if sweep % 2 else x.before) or [x] for x in column}
            wanted = {place: fmean(each.y for each in near[place]) for place in column}
            column.sort(key=wanted.__getitem__)
            _stack(column, [wanted[place] for place in column])
    places = [place for column in columns for place in column]
    top = min((place.y - place.height / 2 for place in places), default=0)
    for place in places:
        place.y += _MARGIN - top


def _stack(column: list[_Place], wanted: list[float]) -> None:
    """In their order and apart, as near as may be to where they are wanted."""
    offsets = [0.0]
    for upper, lower in pairwise(column):
        offsets.append(offsets[-1] + (upper.height + lower.height) / 2 + _GAP)
    groups: list[list[float]] = []
    for y, offset in zip(wanted, offsets, strict=False):
        groups.append([y - offset])
        while len(groups) > 1 and fmean(groups[-2]) > fmean(groups[-1]):
            groups[-2:] = [groups[-2] + groups[-1]]
    tops = [fmean(group) for group in groups for _ in group]
    for place, top, offset in zip(column, tops, offsets, strict=False):
        place.y = top + offset


def _arrival(route: Sequence[_Place]) -> tuple[bool, float]:
    return route[0].layer >= route[-1].layer, route[-2].y


def _path(
    route: Sequence[_Place], lefts: list[float], widths: list[float], end: float, below: float
) -> Iterator[str]:
    x, y = lefts[route[0].layer] + widths[route[0].layer], route[0].y
    yield f"M{x:.0f} {y:.0f}"
    if route[0].layer >= route[-1].layer:
        left = lefts[route[-1].layer]
        yield f"h12V{below:.0f}H{left - 14:.0f}V{end:.0f}h14"
        return
    for place in route[1:]:
        left, following = lefts[place.layer], end if place is route[-1] else place.y
        middle = x + min((left - x) / 2, 40)
        corners = middle, y, middle, following, 2 * middle - x, following
        yield "C" + " ".join(f"{each:.0f}" for each in corners)
        x, y = left + widths[place.layer] * (place is not route[-1]), following
        yield f"H{x:.0f}"


def _label(boxes: Sequence[Box], wire: Mapping[str, Any]) -> str:
    """None where the box that it comes from has the signal's name."""
    first, *others = wire["signals"]
    if first == boxes[wire["from"]]["title"] and not others:
        return ""
    return str(first + f" +{len(others)}" * bool(others))


def _box(box: Box, x: float, y: float, width: float) -> str:
    fill, line = _COLOURS.get(box["kind"], _COLOURS["block"])
    return (
        f'<g transform="translate({x:.0f} {y:.0f})">'
        f"<title>{_text(box['kind'])}: {_text(box['detail'])}</title>"
        f'<rect width="{width:.0f}" height="{_HEIGHT}" rx="6" fill="{fill}" stroke="{line}"/>'
        f'<text class="name" x="10" y="17">{_text(box["title"])}</text>'
        f'<text x="10" y="32">{_text(_shortened(box["detail"]))}</text></g>'
    )


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 1]}…"


def _text(text: str) -> str:
    return escape(printable(text))
