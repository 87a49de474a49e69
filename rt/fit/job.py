"""What a fitter is, what it is given, and what it hands back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from rt.app.app import App
from rt.core.errors import InputError, suggest
from rt.core.ports import Array
from rt.core.task import TaskPlan
from rt.core.units import conversion

FITTED_SHARE = 0.7
"""Without --until, the error is that of a fit to this much of each capture, on the rest."""


class FitSignal(NamedTuple):
    """Seconds from the capture's start, and values. A NaN marks where the signal went stale."""

    times: Array
    values: Array
    unit: str = ""

    def held(self, times: Array) -> Array:
        """As a block sees it: the last value, and NaN before the first."""
        last = np.searchsorted(self.times, times + 1e-9, "right")
        return np.concatenate(([np.nan], self.values))[last]

    def interpolated(self, times: Array) -> Array:
        """Without the delay of holding. NaN where `held` is."""
        held = self.held(times)
        if not len(self.times):
            return held
        between = np.interp(times, self.times, self.values)
        return np.where(np.isnan(between) | np.isnan(held), held, between)

    def converted(self, unit: str) -> "FitSignal":
        if not (unit and self.unit):
            return self
        scale, offset = conversion(self.unit, unit)
        return FitSignal(self.times, self.values * scale + offset, unit)


@dataclass(frozen=True)
class FitData:
    """The app's inputs and its blocks' outputs over one capture, or all that a run recorded."""

    name: str
    duration: float
    signals: Mapping[str, FitSignal]

    def signal(self, name: str, unit: str = "") -> FitSignal:
        if name not in self.signals:
            raise InputError(f"{self.name} has no signal '{name}'{suggest(name, self.signals)}")
        return self.signals[name].converted(unit)

    def port(self, task: TaskPlan, port: str, cylinder: int = 1) -> FitSignal | None:
        """What is wired to a block's port, in the port's unit; None if nothing is."""
        link = next(each for each in (*task.reads, *task.writes) if each.port == port)
        return self.signal(link.signals[cylinder - 1], link.unit) if link.signals else None


@dataclass(frozen=True)
class Job:
    """`until` and `reference` are the command's options. A reference of "" is none at all."""

    app: App
    recordings: Sequence[FitData]
    until: float | None = None
    reference: str | None = None

    def held_out_from(self, recording: FitData) -> float:
        """The time from which a recording is kept for judging the fit."""
        return FITTED_SHARE * recording.duration if self.until is None else self.until


class Score(NamedTuple):
    """An error on data that was held out, with the app as it was and as fitted."""

    what: str
    unit: str
    before: float
    after: float


@dataclass
class Finding:
    """`changes` maps keys, such as ("blocks", NAME, KEY), to values as TOML should have them.

    `notes` say in a sentence each what was fitted, what was left at its prior value, and why.
    `misfit` says why the model does not explain data that should have shown it; the command fails.
    `charts` and `tables` are for the fit's report, and have the form of a run's.
    """

    changes: dict[tuple[str, ...], Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    scores: list[Score] = field(default_factory=list)
    misfit: str = ""
    charts: list[dict[str, Any]] = field(default_factory=list)
    tables: list[dict[str, Any]] = field(default_factory=list)


class Fitter(Protocol):
    """A module in its block family's folder, listed in `rt.fit.fitting.FITTERS`."""

    @property
    def block_types(self) -> Sequence[str]:
        """The types of block that it fits."""

    def extra_inputs(self, app: App, reference: str | None, /) -> Mapping[str, Mapping[str, str]]:
        """Entries for `[inputs]`, by name, for what it needs beyond the app's own."""

    def fit(self, job: Job, task: TaskPlan) -> Finding:
        """Called for each such block of the app."""


def no_extra_inputs(app: App, reference: str | None) -> dict[str, dict[str, str]]:
    return {}
