"""Puts the sets of values in order: by failed runs, then by broken bounds, then by their mean."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from hil.sweep.choices import Bound
from hil.sweep.job import JobOutcome
from hil.sweep.plan import Case, Values

Outcomes = Mapping[Values, Mapping[Case, JobOutcome]]


@dataclass(frozen=True, order=True)
class SweepScore:
    """`excess` sums how far runs break the bounds. `mean` is infinite if one lacks the metric."""

    faults: int
    excess: float
    mean: float

    @property
    def is_good(self) -> bool:
        return not (self.faults or self.excess)


@dataclass(frozen=True)
class Row:
    rank: int
    values: Values
    score: SweepScore
    case: Case
    outcome: JobOutcome


def usable_cases(outcomes: Outcomes, metric: str | None) -> list[Case]:
    """A case that gave nothing with any values, such as a bad capture, says nothing about them."""
    usable = (
        case
        for runs in outcomes.values()
        for case, run in runs.items()
        if run.status != "error" and math.isfinite(_figure(run, metric))
    )
    return list(dict.fromkeys(usable))


def score(
    runs: Mapping[Case, JobOutcome],
    cases: Sequence[Case],
    metric: str | None,
    bounds: Sequence[Bound],
) -> SweepScore:
    faults = sum(runs[case].status != "passed" for case in cases)
    excess = sum(x.excess(runs[case].metrics.get(x.metric)) for case in cases for x in bounds)
    mean = fmean(_figure(runs[case], metric) for case in cases) if cases else math.inf
    return SweepScore(faults, excess, mean)


def broken_bounds(run: JobOutcome, bounds: Sequence[Bound]) -> list[Bound]:
    return [each for each in bounds if each.excess(run.metrics.get(each.metric))]


def rank(outcomes: Outcomes, metric: str | None, bounds: Sequence[Bound]) -> list[Row]:
    """With only one set of values, its runs are ranked instead."""
    cases = usable_cases(outcomes, metric)
    scores = {values: score(runs, cases, metric, bounds) for values, runs in outcomes.items()}
    rows = []
    for place, values in enumerate(sorted(outcomes, key=scores.__getitem__), 1):
        runs = list(outcomes[values].items())
        if len(outcomes) == 1:
            order = ("passed", "failed", "error")
            runs.sort(key=lambda run: (order.index(run[1].status), _figure(run[1], metric)))
        for number, run in enumerate(runs, 1):
            rows.append(Row(number if len(outcomes) == 1 else place, values, scores[values], *run))
    return rows


def _figure(run: JobOutcome, metric: str | None) -> float:
    figure = 0.0 if metric is None else run.metrics.get(metric)
    return math.inf if figure is None else figure
