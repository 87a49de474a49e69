"""A back-pressure valve's stroke time, dead time and filling time, as its observer learns them."""

from typing import Any

import numpy as np

from rt.core.task import TaskPlan
from rt.fit.job import Finding, Job

_NAMES = ("stroke_time", "dead_time", "filling_time")
_LEAST_TRAVEL = 0.2  # strokes
_DETERMINED = 0.15  # relative deviation of the stroke time
_FITTED_DOUBT = 0.15  # leaves room for the grid's steps, and for a drive that tires


def add_valve_timing(finding: Finding, job: Job, task: TaskPlan) -> None:
    """Adds nothing unless the valve moved."""
    block: Any = task.build()
    travel = 0.0
    for recording in job.recordings:
        pressure, valve = (recording.port(task, key) for key in ("back_pressure", "valve_command"))
        assert pressure is not None and valve is not None
        rows = np.c_[pressure.times, pressure.values, valve.held(pressure.times)]
        rows = rows[np.isfinite(rows).all(axis=1) & (rows[:, 0] < (job.until or np.inf))]
        travel += np.abs(np.diff(rows[:, 2])).sum()
        rows[:, 0] = np.diff(rows[:, 0], prepend=-np.inf)
        for dt, block.back_pressure, block.valve_command in rows.tolist():
            if dt > 1.0:
                block.resume(dt)
            block.step(min(dt, 1.0))
    if travel < _LEAST_TRAVEL:
        return
    if block.watch.misfit_seconds > block.watch.seconds / 2:
        finding.changes.clear()
        finding.misfit = block.watch.warning()
        return
    learned, doubt = block.learned_timing()
    if doubt > _DETERMINED:
        finding.notes.append("The valve's moves do not determine its timing: left as it was.")
        return
    found = {name: round(learned[name], 2) for name in _NAMES} | {"timing_doubt": _FITTED_DOUBT}
    found["dead_time"] = min(found["dead_time"], block.declarations["dead_time"].high)
    finding.changes |= {("blocks", task.name, name): value for name, value in found.items()}
    finding.notes.append(
        "The valve takes {stroke_time:g} s for a stroke after a dead time of {dead_time:g} s, and "
        "the pressure follows in {filling_time:g} s.".format(**found)
    )
