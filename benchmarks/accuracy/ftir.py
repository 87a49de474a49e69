"""The FTIR's filters on the simulated gas cell, over the trials of Wilson's paper."""

import itertools
from typing import NamedTuple

import numpy as np

from benchmarks.table import Row
from hil.plants.gas_cell import GasCell
from rt.blocks.exhaust.ftir import Ftir

CONDITIONS = [
    {"flow": flow, "spread": spread, "spacing": spacing}
    for flow, spread, spacing in itertools.product((12.0, 25.0), (15.0, 45.0), (0.4, 1.0))
]
SKIPPED_SCANS = 15


class Scans(NamedTuple):
    times: np.ndarray
    readings: np.ndarray
    flows: np.ndarray
    inlet: np.ndarray
    earlier_inlet: np.ndarray


class Errors(NamedTuple):
    """Mean absolute errors in ppm, and the RMS of each error over its standard deviation."""

    raw: float
    live: float
    smoothed: float
    live_score: float
    smoothed_score: float


def record(count: int, seed: int, flow: float = 12.0, **settings) -> Scans:
    plant = GasCell(seed=seed, **settings)
    plant.flow = flow
    plant.start()
    rows = []
    for scan in range(count):
        plant.step(plant.scan_period)
        seen = plant.reading_1, plant.flow_reading, plant.inlet_1, plant.earlier_inlet_1
        rows.append((scan * plant.scan_period, *seen))
    return Scans(*np.transpose(rows))


def estimate(scans: Scans, block: Ftir) -> np.ndarray:
    """Rows of the live estimate, its deviation, the smoothed one and its deviation."""
    block.start()
    rows = []
    steps = np.diff(scans.times, prepend=scans.times[0])
    for dt, block.reading, block.sample_flow in np.c_[steps, scans.readings, scans.flows].tolist():
        block.step(dt)
        live = block.inlet_concentration, block.inlet_concentration_std
        rows.append((*live, block.smoothed_concentration, block.smoothed_concentration_std))
    return np.array(rows)


def errors(scans: Scans, **settings) -> Errors:
    live, live_std, smoothed, smoothed_std = estimate(scans, Ftir(**settings)).T
    raw, live, smoothed = (
        scans.readings - scans.inlet,
        live - scans.inlet,
        smoothed - scans.earlier_inlet,
    )
    sizes = (np.mean(np.abs(each[SKIPPED_SCANS:])) for each in (raw, live, smoothed))
    scores = (live / live_std)[SKIPPED_SCANS:], (smoothed / smoothed_std)[SKIPPED_SCANS:]
    return Errors(*sizes, *(np.sqrt(np.mean(each**2)) for each in scores))


def compared(what: str, runs: list[Scans], targets: tuple[float, float] | None = None) -> list[Row]:
    ours = np.array([errors(scans) for scans in runs])
    paper = np.array([errors(scans, model="paper") for scans in runs])
    live, smoothed = 1 - np.mean(ours[:, 1:3] / ours[:, :1], axis=0)
    beside = f"the paper's model {1 - np.mean(paper[:, 1] / paper[:, 0]):.0%}"
    if targets is None:
        return [Row(what, f"{live:.0%} live, {smoothed:.0%} smoothed", beside)]
    scores = np.sqrt(np.mean(ours[:, 3:] ** 2, axis=0))
    return [
        Row(f"{what}, live", f"{live:.0%}", f"{beside}; published 32%", "32%", live >= targets[0]),
        Row(f"{what}, smoothed", f"{smoothed:.0%}", "", "55%", smoothed >= targets[1]),
        Row("FTIR: RMS of error over deviation", "{:.2f} live, {:.2f} smoothed".format(*scores)),
    ]


def rows() -> list[Row]:
    splines = [[record(300, seed, **each) for seed in range(4)] for each in CONDITIONS]
    table = compared(
        "FTIR: error removed, eight conditions", list(itertools.chain(*splines)), (0.32, 0.55)
    )
    for each, runs in zip(CONDITIONS, splines, strict=True):
        what = "FTIR: {flow:g} slpm, {spread:g} ppm, {spacing:g} s apart".format(**each)
        table += compared(what, runs)
    for frequency in (0.75, 1.0, 1.25, 1.5):
        waves = [
            record(150, 0, flow, profile="wave", frequency=frequency, spread=amplitude)
            for flow, amplitude in itertools.product((12.0, 25.0), (10.0, 25.0, 100.0))
        ]
        table += compared(f"FTIR: waves of {frequency:g} Hz", waves)
    return table
