"""Q and R of a scalar Kalman filter, by maximum likelihood over a logged run."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from rt.core.ports import Array
from rt.core.task import TaskPlan
from rt.estimation import KalmanFilter
from rt.fit.exhaust.valve_timing import add_valve_timing
from rt.fit.job import Finding, FitData, Job, Score, no_extra_inputs

block_types = ("control.kalman", "exhaust.back_pressure_observer")
extra_inputs = no_extra_inputs

_LEAST_SAMPLES = 100
_LOG_RATIOS = (-18.0, 7.0)  # of Q in a usual step over R
_FORGET = 1e8  # Q over R across a break
_SIGNIFICANT = 4.0  # gain in twice the log likelihood
_STILL_FOR = 3.0  # s after the valve's last command, beyond its stroke


class _Samples(NamedTuple):
    """`steps` are the seconds since the sample before, and infinite after a break."""

    values: Array
    steps: Array

    def innovations(self, ratio: float) -> tuple[Array, Array]:
        """With their variances over R, for a Q of `ratio`·R in each second."""
        joined = np.isfinite(self.steps)
        growth = np.where(joined, ratio * np.where(joined, self.steps, 0.0), _FORGET)
        kalman = KalmanFilter([[1.0]], [[1.0]], growth[:, None, None], [[1.0]], self.values[:1])
        X, P = kalman.filter(self.values[:, None], covariances=True)
        kept = joined[1:]
        return (self.values[1:] - X[:-1, 0])[kept], (P[:-1, 0, 0] + growth[1:] + 1)[kept]

    def noise(self, ratio: float) -> tuple[float, float]:
        """The likeliest R, and minus twice the log likelihood there."""
        errors, variances = self.innovations(ratio)
        variance = max(float(np.mean(errors**2 / variances)), 1e-300)
        return variance, len(errors) * math.log(variance) + float(np.log(variances).sum())

    def likeliest_ratio(self, spacing: float) -> float:
        def cost(log_ratio: float) -> float:
            return self.noise(math.exp(log_ratio) / spacing)[1]

        return math.exp(minimize_scalar(cost, bounds=_LOG_RATIOS, method="bounded").x) / spacing

    def prediction_error(self, ratio: float) -> float:
        return float(np.sqrt(np.mean(self.innovations(ratio)[0] ** 2)))


def _usable(
    recording: FitData, task: TaskPlan, block: Any
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Times, values, and which of them the random walk describes."""
    is_observer = "valve_command" in block.ports
    series = recording.port(task, "back_pressure" if is_observer else "measurement")
    assert series is not None
    usable = np.isfinite(series.values)
    if is_observer and (valve := recording.port(task, "valve_command")):
        command = valve.held(series.times)
        moved = np.abs(np.diff(command, prepend=command[:1]))
        busy_until = np.where(moved == 0, 0, series.times + _STILL_FOR + moved * block.stroke_time)
        usable &= np.isfinite(command) & (series.times > np.fmax.accumulate(busy_until))
    return series.times, series.values, usable


def _gather(job: Job, task: TaskPlan, block: Any, part: str) -> _Samples:
    values, steps = [], []
    for recording in job.recordings:
        times, readings, usable = _usable(recording, task, block)
        held_out = times >= job.held_out_from(recording)
        usable &= {"first": ~held_out, "rest": held_out, "all": usable}[part]
        follows = np.concatenate(([False], usable[:-1]))[: len(usable)]
        values.append(readings[usable])
        steps.append(np.where(follows, np.diff(times, prepend=0.0), np.inf)[usable])
    return _Samples(np.concatenate(values), np.concatenate(steps))


def fit(job: Job, task: TaskPlan) -> Finding:
    finding = _fit_noises(job, task)
    if task.type == "exhaust.back_pressure_observer":
        add_valve_timing(finding, job, task)
    return finding


def _fit_noises(job: Job, task: TaskPlan) -> Finding:
    block: Any = task.build()
    is_observer = "valve_command" in block.ports
    first, rest = (_gather(job, task, block, part) for part in ("first", "rest"))
    if np.isfinite(first.steps).sum() < _LEAST_SAMPLES or not np.ptp(first.values):
        needed = f"{_LEAST_SAMPLES} noisy samples" + " with the valve at rest" * is_observer
        return Finding(notes=[f"The noises stay as they were: the fit needs {needed}."])
    spacing = max(float(np.median(first.steps[np.isfinite(first.steps)])), 1e-9)
    whole = first if job.until is not None else _gather(job, task, block, "all")
    ratio = whole.likeliest_ratio(spacing)
    variance, cost = whole.noise(ratio)
    # The observer's process noise is a share of the pressure.
    scale = math.sqrt(np.mean(whole.values**2) + variance) if is_observer else 1.0
    unit = task.reads[0].unit

    finding = Finding()
    found = {"measurement_noise": math.sqrt(variance)}
    finding.notes.append(f"The noise of a sample, √R, is {math.sqrt(variance):.3g} {unit}".strip())
    if whole.noise(0.0)[1] - cost > _SIGNIFICANT:
        found["process_noise"] = math.sqrt(ratio * variance) / scale
        finding.notes[-1] += f", and Q is {ratio * spacing:.2g}·R in each sample."
    else:
        finding.notes[-1] += "; the value did not move enough to tell Q, which stays as it was."
    for key, value in found.items():
        finding.changes["blocks", task.name, key] = float(f"{value:.3g}")

    if np.isfinite(rest.steps).sum() >= _LEAST_SAMPLES / 5:
        if block.process_noise is None:
            before = block.USUAL_RATIO / spacing
        else:
            before = (block.process_noise * scale) ** 2 / (
                block.measurement_noise or variance**0.5
            ) ** 2
        after = first.likeliest_ratio(spacing) if "process_noise" in found else before
        errors = map(rest.prediction_error, (before, after))
        finding.scores.append(Score("error of the next sample's prediction, RMS", unit, *errors))
    return finding
