"""The catalyst: its sensors' timing, then the constants of its kinetics, or else the balance.

The constants are fitted with the three-cell model, without the filter, against the rear sensor.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from rt.blocks.exhaust.storage import LAMBDA_RANGE, LEAST_FLOW, Brick, CatalystFeed, simulate
from rt.core.ports import Array
from rt.core.task import TaskPlan
from rt.fit.exhaust.catalyst_trial import STEP, Log, Trial, find_timing
from rt.fit.exhaust.storage_study import HALF_FULL, storage_noise
from rt.fit.job import Finding, Job, Score, no_extra_inputs

block_types = ("exhaust.catalyst",)
extra_inputs = no_extra_inputs

_STEP = 0.05  # s
_CUT_LAMBDA, _RECOVERY_STEPS = 1.25, 10
_SETTLING_STEPS = 400  # from an unknown storage
_LEAST_DATA = 60.0  # s
_ERROR_LASTS = 2.0  # s; residuals closer together count as one
_DETERMINED = 0.4  # of its prior doubt, at most
_OFFSET_DOUBT = 0.003
_DOUBTS = {  # of each constant's logarithm
    "capacity": 1.0,
    "uptake_rate": 1.0,
    "release_rate": 1.0,
    "uptake_energy": 0.4,
    "release_energy": 0.4,
    "uptake_equilibrium": 1.5,
    "release_equilibrium": 1.0,
}


class _Stretch(NamedTuple):
    drive: CatalystFeed
    downstream: Array
    telling: NDArray[np.bool_]
    held_out: NDArray[np.bool_]


def _stretches(log: Log, block: Any) -> list[_Stretch]:
    """The parts of a log without a gap."""
    merged = round(_STEP / STEP)
    rows = log.inputs[: len(log.inputs) // merged * merged].reshape(-1, merged, 4).mean(axis=1)
    flow, temperature, upstream, downstream = rows.T.copy()
    times = np.arange(len(rows)) * _STEP
    known = np.isfinite(flow + upstream) & (temperature > 200)
    cut = upstream > _CUT_LAMBDA
    recovering = np.zeros(len(times), dtype=bool)
    for last in np.flatnonzero(cut[:-1] & ~cut[1:]):
        # The front sensor lags: the engine left the cut-off a step or two before it shows.
        span = slice(max(last - 1, 0), last + _RECOVERY_STEPS)
        if span.stop < len(times) and known[span.stop]:
            upstream[span], recovering[span] = upstream[span.stop], True
    telling = (downstream > LAMBDA_RANGE[0]) & (downstream < _CUT_LAMBDA) & ~cut & ~recovering
    telling &= (flow > LEAST_FLOW) & (temperature >= block.lowest_temperature)
    held_out = times >= log.held_out_from
    edges = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2)
    stretches = []
    for start, end in edges[np.diff(edges)[:, 0] > _SETTLING_STEPS]:
        telling[start : start + _SETTLING_STEPS] = False
        part = slice(start, end)
        drive = CatalystFeed(_STEP, flow[part], temperature[part], upstream[part])
        stretches.append(_Stretch(drive, downstream[part], telling[part], held_out[part]))
    return stretches


class _Problem:
    """A point is both sensors' offsets, then the free constants, each in units of its doubt."""

    def __init__(self, stretches: list[_Stretch], prior: Brick, reach: float) -> None:
        self.stretches, self.prior, self.reach = stretches, prior, reach
        self.held_out = np.concatenate([each.held_out[each.telling] for each in stretches])

    def brick(self, free: list[str], point: Array) -> Brick:
        factors = zip(free, np.exp(point[2:] * [_DOUBTS[name] for name in free]), strict=True)
        return replace(self.prior, **{key: getattr(self.prior, key) * by for key, by in factors})

    def errors(self, free: list[str], point: Array) -> Array:
        brick, (front, rear) = self.brick(free, point), point[:2] * _OFFSET_DOUBT
        errors = []
        for drive, downstream, telling, _ in self.stretches:
            shifted = drive._replace(upstream_lambda=drive.upstream_lambda + front)
            modelled = simulate(brick, shifted, HALF_FULL).downstream_lambda + rear
            errors.append((modelled.clip(1 - self.reach, 1 + self.reach) - downstream)[telling])
        return np.concatenate(errors)

    def solve(self, free: list[str], used: Any, start: Array, noise: float) -> tuple[Array, Array]:
        """The likeliest point, and each coordinate's doubt."""

        def residuals(point: Array) -> Array:
            errors = self.errors(free, point)[used] / noise
            # A breakthrough that comes a moment late must not outweigh all the rest.
            softened = errors / (1 + errors**2 / 4) ** 0.25
            return np.concatenate([softened * np.sqrt(_STEP / _ERROR_LASTS), point])

        found = least_squares(residuals, start, bounds=(-4, 4), ftol=1e-4, max_nfev=30)
        return found.x, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))

    def held_out_error(self, free: list[str], point: Array) -> float:
        return 100 * float(np.sqrt(np.mean(self.errors(free, point)[self.held_out] ** 2)))


def _filtered_capacity(job: Job, task: TaskPlan, prior: float) -> float:
    """What the filter made of it in the part that may be fitted: a start near the answer."""
    recording = max(job.recordings, key=lambda each: each.duration)
    series = recording.port(task, "storage_capacity")
    found = series.held(np.array([job.held_out_from(recording)]))[0] if series else np.nan
    return float(found) if found > 0 else prior


def fit(job: Job, task: TaskPlan) -> Finding:
    block: Any = task.build()
    logs = [Log.of(job, recording, task) for recording in job.recordings]
    stretches = [part for log in logs for part in _stretches(log, block)]
    if sum((each.telling & ~each.held_out).sum() for each in stretches) * _STEP < _LEAST_DATA:
        needed = f"{_LEAST_DATA:g} s with a warm catalyst, fuel and both lambda sensors"
        return Finding(notes=[f"The constants stay as they were: the fit needs {needed}."])
    allowed = logs if job.until is None else [log.fitted_part() for log in logs]
    timing, timing_note = find_timing(allowed, block)
    aligned = Trial.run(logs, block, timing).aligned
    stretches = [part for log in aligned for part in _stretches(log, block)]

    finding = Finding()
    if block.storage_model != "balance" and any(each.telling.any() for each in stretches):
        finding = _fit_kinetics(job, task, block, stretches)
    constants = {key[-1]: value for key, value in finding.changes.items()}
    trial = Trial.run(allowed, block, timing | constants)
    if trial.misfit:
        return Finding(misfit=trial.misfit)
    if trial.by_balance:
        finding = _take_balance(task, block, logs, timing, trial)
    finding.notes.insert(0, timing_note)
    finding.changes |= {("blocks", task.name, key): value for key, value in timing.items()}
    if found := finding.changes.get(("blocks", task.name, "first_capacity")):
        if found > block.fresh_capacity * math.exp(2.5 * trial.doubt):
            finding.changes["blocks", task.name, "fresh_capacity"] = found
            finding.notes.append("That is more than fresh_capacity, which is raised to it.")
        else:
            finding.notes.append("If the logs are of a green catalyst, it is also fresh_capacity.")
    return finding


def _take_balance(
    task: TaskPlan, block: Any, logs: list[Log], timing: dict[str, float], trial: Trial
) -> Finding:
    finding = Finding({("blocks", task.name, "storage_model"): "balance"})
    finding.notes.append("The kinetics do not describe this brick, so storage_model is 'balance'.")
    before = Trial.run(logs, block, {"storage_model": "kinetics"}).held_out_error
    after = Trial.run(logs, block, timing | {"storage_model": "balance"}).held_out_error
    finding.scores.append(Score("rear lambda as foreseen, RMS", "%", 100 * before, 100 * after))
    if trial.doubt < _DETERMINED / 2:
        finding.changes["blocks", task.name, "first_capacity"] = float(f"{trial.capacity:.3g}")
        finding.notes.append(f"first_capacity is fitted to within {trial.doubt:.0%}.")
    else:
        finding.notes.append("The logs never empty the brick, so its capacity is left as it was.")
    return finding


def _fit_kinetics(job: Job, task: TaskPlan, block: Any, stretches: list[_Stretch]) -> Finding:
    prior = replace(block.brick(), capacity=block.first_capacity or block.fresh_capacity)
    problem = _Problem(stretches, prior, block.downstream_range)
    first = ~problem.held_out
    start = np.zeros(2 + len(_DOUBTS))
    start[2] = np.clip(
        np.log(_filtered_capacity(job, task, prior.capacity) / prior.capacity), -3, 3
    )
    point, doubts = problem.solve(list(_DOUBTS), first, start, block.lambda_noise / 2)
    kept = np.concatenate(([True, True], doubts[2:] < _DETERMINED))
    free = [name for name, is_kept in zip(_DOUBTS, kept[2:], strict=True) if is_kept]
    finding = Finding()
    if left := [name for name in _DOUBTS if name not in free]:
        finding.notes.append(f"The logs do not determine {', '.join(left)}: left as they were.")
    if not free:
        return finding

    point, doubts = problem.solve(free, first, point[kept], block.lambda_noise / 2)
    if problem.held_out.any():
        before, after = (problem.held_out_error(free, each) for each in (0 * point, point))
        finding.scores.append(Score("rear lambda without the filter, RMS", "%", before, after))
        if after >= before:
            finding.notes.append("The fit is no better on the rest, so the constants stay.")
            return finding
        if job.until is None:
            point, doubts = problem.solve(free, slice(None), point, block.lambda_noise / 2)
    brick = problem.brick(free, point)
    for name, doubt in zip(free, doubts[2:], strict=True):
        key = "first_capacity" if name == "capacity" else name
        finding.changes["blocks", task.name, key] = float(f"{getattr(brick, name):.3g}")
        finding.notes.append(f"{key} is fitted to within {doubt * _DOUBTS[name]:.0%}.")
    longest = max((each.drive for each in stretches), key=lambda drive: len(drive.flow))
    for cell, noise in enumerate(storage_noise(brick, longest), start=1):
        finding.changes["blocks", task.name, f"storage_noise_{cell}"] = float(f"{noise:.2g}")
    finding.notes.append("The storage noises are the mismatch of 3 and 15 cells on this drive.")
    return finding
