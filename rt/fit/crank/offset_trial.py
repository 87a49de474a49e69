"""An injection-offset trial in a recording, and the air/fuel observer run over it again."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from rt.blocks.crank.afr import AfrObserver
from rt.core.ports import Array, Input
from rt.core.task import TaskPlan
from rt.crank.mechanics import SAMPLES
from rt.fit.job import FitData, FitSignal

OFFSET = "injection_offset"
LEAST_STEP = 0.03
LEAST_CYCLES = 9

_SETTLING = 5  # cycles
_STILL = 0.003  # of an offset that is held
_STEADY = 0.1  # change of speed or flow across a step


@dataclass(frozen=True)
class OffsetStep:
    """Ranges of cycles on either side of a change of the offsets."""

    before: slice
    after: slice
    change: Array
    time: float


@dataclass(frozen=True)
class OffsetTrial:
    """`cycles` holds the block's inputs for each 120 samples."""

    cycles: list[dict[str, Any]]
    steps: list[OffsetStep]

    def errors(self, settings: Mapping[str, Any]) -> Array:
        """By step and cylinder: the change in its estimated share, less that of its fuel."""
        block = AfrObserver(**settings)
        block.start()
        estimates = []
        for inputs in self.cycles:
            vars(block).update(inputs)
            block.step(0.0)
            estimates.append(block.equivalence_ratio)
        shares = _shares(np.array(estimates))
        return np.array(
            [
                shares[step.after].mean(axis=0) - shares[step.before].mean(axis=0) - step.change
                for step in self.steps
            ]
        )


def find_trial(recording: FitData, task: TaskPlan, cylinders: int) -> OffsetTrial | None:
    offsets = recorded_offsets(recording, cylinders)
    angle = recording.port(task, "crank_angle")
    if not offsets or angle is None or len(angle.times) < 2 * LEAST_CYCLES * SAMPLES:
        return None
    times = angle.times[: len(angle.times) // SAMPLES * SAMPLES].reshape(-1, SAMPLES)
    ends, columns = times[:, -1], {}
    for name, port in AfrObserver.declared(Input).items():
        if port.per != "cylinder" and (series := recording.port(task, name)):
            values = series.held(times.ravel()).reshape(times.shape)
            columns[name] = values if port.per else values.mean(axis=1)

    fuel = _shares(1.0 + np.column_stack([each.held(ends) for each in offsets]))
    point = np.column_stack([columns["crank_speed"].mean(axis=1), columns["aspirated_flow"]])
    fuel[~np.isfinite(columns["crank_angle"] + columns["fast_oxygen"]).all(axis=1)] = np.nan
    steps = []
    for before, after in pairwise(_holds(fuel)):
        change, both = fuel[after.start] - fuel[before.start], point[before.start : after.stop]
        is_steady = (np.ptp(both, axis=0) < _STEADY * both.mean(axis=0)).all()
        if is_steady and np.abs(change).max() >= LEAST_STEP:
            steps.append(OffsetStep(before, after, change, ends[after.stop - 1]))
    rows = zip(
        *(each if each.ndim > 1 else each.tolist() for each in columns.values()), strict=True
    )
    cycles = [dict(zip(columns, row, strict=True)) for row in rows]
    return OffsetTrial(cycles, steps) if steps else None


def recorded_offsets(recording: FitData, cylinders: int) -> list[FitSignal]:
    for stem in (OFFSET, "fuel_trim"):
        names = [f"{stem}_{number}" for number in range(1, cylinders + 1)]
        if all(name in recording.signals for name in names):
            return [recording.signal(name, "1") for name in names]
    return []


def _holds(fuel: Array) -> list[slice]:
    """The settled part of each stretch of cycles in which the offsets stand still."""
    holds, start = [], 0
    for end in range(1, len(fuel) + 1):
        if end == len(fuel) or not np.abs(fuel[end] - fuel[start]).max() <= _STILL:
            if end - start >= LEAST_CYCLES:
                holds.append(slice(start + _SETTLING, end))
            start = end
    return holds


def _shares(values: Array) -> Array:
    mean = values.mean(axis=1, keepdims=True)
    return np.asarray(values / np.where(mean > 0.0, mean, np.nan))
