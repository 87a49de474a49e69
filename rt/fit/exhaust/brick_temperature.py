"""The catalyst's thermal model, against a thermocouple that was in the brick for the trial."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from rt.core.ports import Array
from rt.core.task import TaskPlan
from rt.fit.job import Finding, FitData, Job, Score, no_extra_inputs

block_types = ("exhaust.brick_temperature",)
extra_inputs = no_extra_inputs

THERMOCOUPLE = "brick_thermocouple"
_STEP = 0.5  # s
_SETTLING = 60.0  # s from an unknown start
_ERROR_LASTS = 20.0  # s
_DETERMINED = 0.4  # of its prior doubt, at most
_DOUBTS = {"heat_capacity": 0.7, "heat_loss": 1.0, "exotherm": 0.4}  # of each logarithm


def _table(job: Job, recording: FitData, task: TaskPlan) -> Array | None:
    """Rows of the three inputs, the thermocouple and whether the row is held out."""
    names = (name for name in (THERMOCOUPLE, f"plant.{THERMOCOUPLE}") if name in recording.signals)
    if (name := next(names, None)) is None:
        return None
    times = np.arange(0, recording.duration, _STEP)
    ports = ("exhaust_flow", "exhaust_temperature", "upstream_lambda")
    wired = [*(recording.port(task, port) for port in ports), recording.signal(name, "K")]
    columns = [each.held(times) if each else np.full(len(times), np.nan) for each in wired]
    table = np.column_stack([*columns, times >= job.held_out_from(recording)])
    table = table[np.isfinite(table[:, :2]).all(axis=1)]
    table[: round(_SETTLING / _STEP), 3] = np.nan
    return table


def _errors(task: TaskPlan, tables: list[Array], settings: dict[str, float]) -> Array:
    errors = []
    for table in tables:
        block: Any = task.build()
        vars(block).update(settings)
        for flow, gas, upstream, brick, _ in table.tolist():
            block.exhaust_flow, block.exhaust_temperature = flow, gas
            block.upstream_lambda = upstream
            block.step(_STEP)
            errors.append(block.catalyst_temperature - brick)
    return np.array(errors)


def fit(job: Job, task: TaskPlan) -> Finding:
    tables = [table for each in job.recordings if (table := _table(job, each, task)) is not None]
    rows = np.concatenate([np.empty((0, 5)), *tables])
    measured, held_out = np.isfinite(rows[:, 3]), rows[:, 4] > 0
    if (measured & ~held_out).sum() * _STEP < _SETTLING:
        needed = f"two minutes of an input named {THERMOCOUPLE}"
        return Finding(notes=[f"The thermal model stays as it was: its fit needs {needed}."])
    prior: Any = task.build()

    def settings(free: list[str], point: Array) -> dict[str, float]:
        moves = zip(free, point, strict=True)
        return {key: getattr(prior, key) * float(np.exp(by * _DOUBTS[key])) for key, by in moves}

    def solve(free: list[str], used: NDArray[np.bool_]) -> Any:
        def residuals(point: Array) -> Array:
            errors = _errors(task, tables, settings(free, point))[used]
            return np.concatenate([errors / 15.0 * np.sqrt(_STEP / _ERROR_LASTS), point])

        return least_squares(residuals, np.zeros(len(free)), bounds=(-4, 4), ftol=1e-3)

    slopes = solve(list(_DOUBTS), measured & ~held_out).jac
    doubts = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    free = [name for name, doubt in zip(_DOUBTS, doubts, strict=True) if doubt < _DETERMINED]
    finding = Finding()
    if left := [name for name in _DOUBTS if name not in free]:
        finding.notes.append(f"The logs do not determine {', '.join(left)}: left as they were.")
    if not free:
        return finding
    found = settings(free, solve(free, measured & ~held_out).x)
    if (judged := measured & held_out).any():
        errors = (_errors(task, tables, each)[judged] for each in ({}, found))
        sizes = (float(np.sqrt(np.mean(each**2))) for each in errors)
        finding.scores.append(Score("brick temperature, RMS", "K", *sizes))
    if job.until is None:
        found = settings(free, solve(free, measured).x)
    finding.changes = {("blocks", task.name, key): float(f"{x:.3g}") for key, x in found.items()}
    finding.notes.append(f"Fitted to the thermocouple: {', '.join(free)}.")
    return finding
