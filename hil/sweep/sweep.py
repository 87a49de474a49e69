"""Chooses the sets of values, as a grid or by a search, and has each run over every case."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from hil.sweep.job import JobOutcome, SweepJob
from hil.sweep.ledger import SweepFolder
from hil.sweep.plan import Case, Plan, Values
from hil.sweep.ranking import SweepScore, score, usable_cases
from rt.core.ports import Array

_ABOVE_ANY_ARCSINH = 1e3


class Runner(Protocol):
    def run(self, jobs: Sequence[SweepJob]) -> Iterator[tuple[int, JobOutcome]]: ...
    def close(self) -> None: ...


class Sweep:
    def __init__(
        self, plan: Plan, ledger: SweepFolder, runner: Runner, progress: Callable[[float], None]
    ) -> None:
        self.outcomes: dict[Values, dict[Case, JobOutcome]] = {}
        self.resumed = 0
        self._plan, self._ledger, self._runner, self._progress = plan, ledger, runner, progress
        sets = plan.request.search or math.prod(len(each.values) for each in plan.varied)
        self._total, self._done = sets * len(plan.cases), 0

    def run(self) -> None:
        if budget := self._plan.request.search:
            self._search(budget)
        else:
            self._evaluate(list(itertools.product(*(each.values for each in self._plan.varied))))

    def _evaluate(self, sets: Sequence[Values]) -> None:
        plan, known = self._plan, self._ledger.known
        new = [values for values in dict.fromkeys(sets) if values not in self.outcomes]
        keys = {(values, case): plan.key(values, case) for values in new for case in plan.cases}
        waiting = [run for run, key in keys.items() if key not in known]
        self.resumed += len(keys) - len(waiting)
        self._done += len(sets) * len(plan.cases) - len(waiting)
        for place, outcome in self._runner.run([plan.job(*run) for run in waiting]):
            self._ledger.add(keys[waiting[place]], outcome)
            self._done += 1
            self._progress(self._done / self._total)
        for values in new:
            self.outcomes[values] = {case: known[keys[values, case]] for case in plan.cases}

    def _search(self, budget: int) -> None:
        """Differential evolution. Its generations do not depend on the number of workers."""
        from scipy.optimize import differential_evolution
        from scipy.stats.qmc import LatinHypercube

        varied, metric, bounds = self._plan.varied, self._plan.metrics[0], self._plan.bounds

        def costs(shares: Array) -> Array:
            sets = [tuple(x.at(s) for x, s in zip(varied, row, strict=True)) for row in shares.T]
            self._evaluate(sets)
            cases = usable_cases(self.outcomes, metric)
            scores = [score(self.outcomes[values], cases, metric, bounds) for values in sets]
            return np.array([_cost(each) for each in scores])

        size = min(max(4 * len(varied), 6), budget)
        first = LatinHypercube(len(varied), seed=1).random(size)
        if budget < 2 * size:
            costs(LatinHypercube(len(varied), seed=1).random(budget).T)
            return
        differential_evolution(
            costs,
            [(0.0, 1.0)] * len(varied),
            init=first,
            maxiter=budget // size - 1,
            mutation=(0.3, 0.9),
            recombination=0.9,
            tol=0.0,
            seed=1,
            polish=False,
            updating="deferred",
            vectorized=True,
        )


def _cost(score: SweepScore) -> float:
    """One number in the order of the ranking. The search only compares costs."""
    top = _ABOVE_ANY_ARCSINH
    excess, mean = (min(math.asinh(each), top) for each in (score.excess, score.mean))
    return 1e6 * top * score.faults + (2 * top + excess if excess else mean)
