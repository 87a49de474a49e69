"""How often an estimator is right within its stated deviation, or declines, over many plants."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.table import Row


class Case(NamedTuple):
    """One estimate on one plant. An estimate that is NaN counts as withheld."""

    error: float
    deviation: float
    withheld: bool = False

    @property
    def declined(self) -> bool:
        return self.withheld or math.isnan(self.error + self.deviation)

    @property
    def honest(self) -> bool:
        return self.declined or abs(self.error) <= 3 * self.deviation


def log_uniform(chance: np.random.Generator, low: float, high: float) -> float:
    return math.exp(chance.uniform(math.log(low), math.log(high)))


def coverage_row(what: str, cases: Sequence[Case]) -> Row:
    """An estimator that declines in more than half of the cases has not met the target."""
    honest = sum(case.honest for case in cases) / len(cases)
    declined = sum(case.declined for case in cases) / len(cases)
    return Row(
        f"{what}: within 3 deviations or withheld, of {len(cases):,} cases",
        f"{honest:.1%}",
        f"{declined:.1%} withheld",
        "99%",
        honest >= 0.99 and declined <= 0.5,
    )
