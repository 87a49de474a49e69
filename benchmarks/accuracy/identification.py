"""`crankloop identify` on seeded plants of one lag and a delay, under each kind of trouble."""

from collections.abc import Iterator
from itertools import count, product

import numpy as np

from benchmarks.accuracy.coverage import Case, coverage_row
from benchmarks.plant_family import EXCITATIONS, TROUBLES, experiment
from benchmarks.table import Row
from rt.core.errors import InputError
from rt.tools.identify.experiment import prepare
from rt.tools.identify.identification import identify

REPEATS = 4


def rows() -> Iterator[Row]:
    seeds, cases = count(1000), []
    for trouble in TROUBLES:
        errors, refused = [], 0
        for excitation, _ in product(EXCITATIONS, range(REPEATS)):
            plant = experiment(next(seeds), excitation, trouble)
            try:
                prepare(plant.experiment)
                figures = identify(plant.experiment).first.figures.values()
            except InputError:
                refused += 1
                cases += [Case(np.nan, np.nan)] * 3
                continue
            pairs = list(zip(figures, (plant.gain, plant.lag, plant.delay), strict=True))
            errors.append([abs(value / true - 1) for (value, _), true in pairs])
            cases += [Case(value - true, spread) for (value, spread), true in pairs]
        within = int((np.max(errors, axis=1) <= 0.1).sum())
        yield Row(
            f"{trouble}: worst error of gain, lag and delay",
            ", ".join(f"{worst:.1%}" for worst in np.max(errors, axis=0)),
            f"{within} of {len(errors) + refused} plants within 10%",
            "10%",
            within == len(errors) + refused,
        )
    yield coverage_row("Gain, lag and delay", cases)
