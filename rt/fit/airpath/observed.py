"""Runs an observer over the recordings, to judge its EGR flow against the reference."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rt.core.ports import Array
from rt.core.task import TaskPlan
from rt.fit.airpath.samples import stretches, wired
from rt.fit.job import Job

_USUAL_STEP = 0.02  # s, for an observer that is driven by angle or by samples
_MOST_STEPS = 30_000  # in each of the fitted and the held-out part
_WARM_UP = 2.0  # s that the observer runs before it is judged


def observer_error(
    job: Job, task: TaskPlan, reference: str, settings: Mapping[str, Any], *, held_out: bool
) -> float:
    """The RMS error in kg/s with the given facts and parameters changed, or NaN without data."""
    step = max(task.rate.period / 1e9, 0.005) if task.rate.period else _USUAL_STEP
    errors, budget = [np.empty(0)], _MOST_STEPS
    for recording in job.recordings:
        if reference not in recording.signals:
            continue
        border = job.held_out_from(recording)
        for grid in stretches(recording, task, step):
            times = (grid[grid >= border - _WARM_UP] if held_out else grid[grid < border])[:budget]
            if not len(times):
                continue
            budget -= len(times)
            inputs = {x.port: wired(recording, task, x.port).held(times) for x in task.reads}
            error = _estimate(task, settings, inputs, step)
            error -= recording.signal(reference, "kg/s").held(times)
            errors.append(error[(times >= times[0] + _WARM_UP) & np.isfinite(error)])
    return rms(np.concatenate(errors))


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else float("nan")


def _estimate(
    task: TaskPlan, settings: Mapping[str, Any], inputs: Mapping[str, Array], step: float
) -> Array:
    block = task.build()
    values = vars(block)
    values.update(settings)
    block.retune()
    table = np.column_stack(list(inputs.values()))
    flow = np.full(len(table), np.nan)
    last = -1
    for row in np.flatnonzero(np.isfinite(table).all(axis=1)).tolist():
        if row - last > 1:
            block.resume((row - last) * step)
        values.update(zip(inputs, table[row].tolist(), strict=True))
        block.step(step)
        flow[row], last = values["egr_flow"], row
    return flow
