"""The FTIR's filters on cells that mix unlike their model, and the scalar Kalman filter."""

from collections.abc import Iterator

import numpy as np

from benchmarks.accuracy.coverage import Case, coverage_row, log_uniform
from benchmarks.accuracy.ftir import SKIPPED_SCANS, record
from benchmarks.table import Row
from rt.blocks.control.filters import Kalman
from rt.blocks.exhaust.ftir import Ftir


def cell(seed: int) -> dict:
    chance = np.random.default_rng(seed)
    return {
        "flow": chance.uniform(10, 25),
        "volume": 200e-6 * chance.uniform(0.8, 1.2),
        "passage": chance.uniform(0.01, 0.2),
        "corners": chance.uniform(0.01, 0.25),
        "corner_exchange": log_uniform(chance, 0.1, 0.6),
        "spread": chance.uniform(15, 45),
        "spacing": chance.uniform(0.4, 1.5),
        "noise": log_uniform(chance, 0.6, 2.5),
    }


def inlet_cases(seed: int, **settings) -> tuple[list[Case], list[Case]]:
    scans, block, live, smoothed = record(150, seed, **cell(seed)), Ftir(**settings), [], []
    block.start()
    for time, block.reading, block.sample_flow, inlet, earlier in zip(*scans, strict=True):
        block.step(0.2 if time else 0.0)
        misfit = block.watch.misfit
        live.append(Case(block.inlet_concentration - inlet, block.inlet_concentration_std, misfit))
        error = block.smoothed_concentration - earlier
        smoothed.append(Case(error, block.smoothed_concentration_std, misfit))
    return live[SKIPPED_SCANS:], smoothed[SKIPPED_SCANS:]


def kalman_cases(seed: int) -> list[Case]:
    """A random walk, a slow wave, steps or ramps, under noise of 1, with the default tuning."""
    chance, time = np.random.default_rng(seed), np.arange(600) * 0.1
    corners = chance.normal(0, 8, 7)
    truth = [
        np.cumsum(chance.normal(0, log_uniform(chance, 0.05, 0.5), len(time))),
        chance.uniform(1, 10) * np.sin(time * chance.uniform(0.1, 0.6)),
        corners[(time // 15).astype(int)],
        np.interp(time, np.arange(7) * 10, corners),
    ][seed % 4]
    block, cases = Kalman(), []
    block.start()
    for value, block.measurement in zip(truth, chance.normal(truth), strict=True):
        block.step(0.1)
        cases.append(Case(block.filtered - value, block.filtered_std, block.watch.misfit))
    return cases[20:]


def rows() -> Iterator[Row]:
    live, smoothed = zip(*map(inlet_cases, range(100, 160)), strict=True)
    paper = [inlet_cases(seed, model="paper")[0] for seed in range(100, 160)]
    scalar = [kalman_cases(seed) for seed in range(100, 180)]
    for what, runs in {
        "FTIR, live": live,
        "FTIR, smoothed": smoothed,
        "FTIR, the paper's model": paper,
        "Scalar Kalman filter": scalar,
    }.items():
        yield coverage_row(what, [case for run in runs for case in run])
