"""Catches what would else pass without a word: an input in the wrong unit, an output never set."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rt.app.app import App
from rt.core.errors import InputError, listing
from rt.core.observer import Observer, Rows
from rt.core.port_copy import PortLink
from rt.core.ports import Array
from rt.core.summary import Summary
from rt.core.task import Task


@dataclass
class _Range:
    """One input of the app, as a port with a plausible range reads it."""

    place: str
    origin: str
    block: str
    link: PortLink
    count: int = 0
    outside: int = 0
    least: float = math.inf
    most: float = -math.inf

    def add(self, values: Array) -> None:
        (scale, offset), (low, high) = self.link.conversions[0], self.link.plausible
        values = values[np.isfinite(values)] * scale + offset
        strays = values[(values < low) | (values > high)]
        self.count += len(values)
        self.outside += len(strays)
        self.least, self.most = strays.min(initial=self.least), strays.max(initial=self.most)

    def describe(self) -> str:
        low, high = self.link.plausible
        unit = "" if self.link.unit == "1" else f" {self.link.unit}"
        seen = " to ".join(dict.fromkeys([f"{self.least:,.6g}", f"{self.most:,.6g}"]))
        share = (
            "" if self.outside == self.count else f" in {self.outside:,} of {self.count:,} samples"
        )
        return (
            f"{self.place}: {self.origin} gives {seen}{unit}{share}, but the block '{self.block}' "
            f"takes {low:,.7g} to {high:,.7g}{unit}"
        )

    @property
    def is_never_plausible(self) -> bool:
        return self.outside == self.count > 0

    def advice(self) -> str:
        if self.is_never_plausible:
            return f"{self.describe()}; check its unit, scale and offset"
        return f"{self.describe()}; check its unit, or give it low and high to drop those"

    def verify(self) -> None:
        if self.is_never_plausible:
            raise InputError(self.advice())


def _ranges(app: App) -> dict[str, list[_Range]]:
    """By input, one for each different range that its readers declare."""
    sources = {source.name: source for source in app.sources}
    found: dict[str, dict[object, _Range]] = {}
    for task in app.tasks:
        for link in task.reads:
            for name in link.signals:
                if name in sources and any(map(math.isfinite, link.plausible)):
                    each = _Range(sources[name].place, sources[name].origin, task.name, link)
                    found.setdefault(name, {})[link.unit, *link.plausible] = each
    return {name: list(ranges.values()) for name, ranges in found.items()}


def check_constants(app: App) -> None:
    for name, ranges in _ranges(app).items():
        for each in ranges if name in app.constants else ():
            each.add(np.array([app.constants[name]]))
            each.verify()


class Plausibility(Observer):
    """`warn` is told at once of each input that leaves its range."""

    def __init__(self, app: App, warn: Callable[[str], None] = lambda text: None) -> None:
        self._ranges = _ranges(app)
        self._warn = warn
        self._told: set[str] = set()

    def rows(self, rows: Rows) -> None:
        for group, times, values in rows if self._ranges else ():
            name = group.signals[0].name  # an input is a group of its own
            for each in self._ranges.get(name, ()):
                each.add(values[:, 0])
                if each.outside and name not in self._told:
                    self._told.add(name)
                    self._warn(f"by {times[-1] / 1e9:.1f} s, {each.advice()}")

    def verify(self) -> None:
        """Refuses an input that was never plausible."""
        for each in self._worst():
            each.verify()

    def finish(self) -> Summary:
        """An input that was never plausible fails a run that cannot be refused any more."""
        worst = self._worst()
        never = [each for each in worst if each.is_never_plausible]
        return {
            "warnings": [each.advice() for each in worst if each.outside],
            "failures": [f"{each.place} was never plausible" for each in never],
        }

    def _worst(self) -> list[_Range]:
        return [max(ranges, key=lambda each: each.outside) for ranges in self._ranges.values()]


class UnsetOutputs(Observer):
    """Names the outputs that never had a number, of the `tasks` that stepped without a failure."""

    def __init__(self, app: App, tasks: Sequence[Task]) -> None:
        self._app, self._tasks = app, tasks
        self._valid: set[str] = set()

    def rows(self, rows: Rows) -> None:
        for group, _, values in rows:
            for signal, column in zip(group.signals, values.T, strict=True):
                if signal.name not in self._valid and not np.isnan(column).all():
                    self._valid.add(signal.name)

    def finish(self) -> Summary:
        stepped = {task.name for task in self._tasks if task.steps and not task.failures}
        warnings = []
        for task in (task for task in self._app.tasks if task.name in stepped):
            unset = [link.port for link in task.writes if self._valid.isdisjoint(link.signals)]
            # Some of our own outputs are NaN by design until their case arises.
            if unset and (":" in task.type or len(unset) == len(task.writes)):
                warnings.append(f"the block '{task.name}' never gave a number in {listing(unset)}")
        return {"warnings": warnings}
