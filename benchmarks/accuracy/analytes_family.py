"""The analyte filters on coatings with a slower second site, a slow cell or a curved drift."""

from collections.abc import Iterator

import numpy as np

from benchmarks.accuracy.analytes import EXACT, MIXTURE, readings
from benchmarks.accuracy.coverage import Case, coverage_row, log_uniform
from benchmarks.table import Row
from rt.blocks.sensor.analytes import Analytes

SCHEDULE = ((240, 0), (612, 1))
JUDGED_FROM = 240 + 180  # s
ALONE = {"benzene": 0.0, "toluene": 500.0}
SETUPS = {
    "one analyte, ekf": (ALONE, {"method": "ekf", "analytes": {"toluene": EXACT["toluene"]}}),
    "two analytes, linear": (MIXTURE, {"analytes": EXACT}),
}


def coating(seed: int) -> dict:
    """A quarter of them have the model's own structure."""
    chance = np.random.default_rng(seed)
    return [
        {},
        {"slow_share": chance.uniform(0.05, 0.6), "slow_factor": log_uniform(chance, 3, 15)},
        {"cell_lag": chance.uniform(1, 8)},
        {"drift_change": chance.normal(0, 3e-5)},
    ][seed % 4] | {"noise": log_uniform(chance, 0.5, 2)}


def cases(seed: int, mixture: dict, settings: dict) -> list[Case]:
    """What is not ready counts as withheld."""
    block, found = Analytes(**settings), []
    block.start()
    rows = readings(seed, SCHEDULE, mixture, **coating(seed))
    for count, (time, block.frequency, block.exposed) in enumerate(rows):
        block.step(12.0 if count else 0.0)
        for name in settings["analytes"] if time >= JUDGED_FROM else ():
            error = getattr(block, f"{name}_concentration") - mixture[name]
            found.append(Case(error, getattr(block, f"{name}_concentration_std"), not block.ready))
    return found


def rows() -> Iterator[Row]:
    for what, setup in SETUPS.items():
        runs = [cases(seed, *setup) for seed in range(100, 180)]
        yield coverage_row(f"Analytes, {what}", [case for run in runs for case in run])
        plain = [case.declined for run in runs[::4] for case in run]
        yield Row("The same on plain coatings: withheld", f"{np.mean(plain):.1%}")
