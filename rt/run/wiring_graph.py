"""An app's wiring as plain data, which a run's summary keeps and the report draws."""

from typing import Any

from rt.app.app import App
from rt.app.formulas.table import FORMULA


def wiring_graph(app: App) -> list[dict[str, Any]]:
    """A box for each input, block, formula and output, in the order in which they step.

    Each of a box's `reads` has the number of the box that it reads `from`, and the `signals`.
    """
    boxes: list[dict[str, Any]] = []
    writers: dict[str, int] = {}

    def add(kind: str, title: str, detail: str, writes: list[str]) -> None:
        writers.update(dict.fromkeys(writes, len(boxes)))
        boxes.append({"kind": kind, "title": title, "detail": detail, "reads": []})

    def join(box: dict[str, Any], signal: str, shown: str, delayed: bool = False) -> None:
        wire: dict[str, Any] = {"from": writers[signal], "delayed": delayed}
        same = (each for each in box["reads"] if wire.items() <= each.items())
        if (found := next(same, None)) is None:
            box["reads"].append(found := wire | {"signals": []})
        found["signals"].append(shown)

    for source in app.sources:
        add("input", source.name, source.origin, [source.name])
    if app.angle and app.angle.signals:
        add("input", "crank", "the angle and its samples", list(app.angle.signals))
    first = len(boxes)
    for task in app.tasks:
        writes = [signal for link in task.writes for signal in link.signals]
        if task.type == FORMULA:
            add("formula", writes[0], app.layout[task.group].signals[0].doc, writes)
        else:
            add("guard" if task.guard else "block", task.name, f"{task.type}, {task.rate}", writes)
    for box, task in zip(boxes[first:], app.tasks, strict=True):
        for link in (link for link in task.reads if link.signals):
            shown = link.signals[0] + f"..{len(link.signals)}" * (link.per == "cylinder")
            join(box, link.signals[0], shown, link.delayed)
    for output in app.outputs:
        for signal, drive in zip(output.signals, output.drives, strict=True):
            fixed = "" if isinstance(drive.source, str) else f"constant {drive.source:g}, "
            add("output", drive.name, f"{fixed}safe {drive.describe_safe(signal.unit)}", [])
            if isinstance(drive.source, str):
                join(boxes[-1], drive.source, drive.source)
    return boxes
