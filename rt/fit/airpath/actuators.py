"""Fits a dead time and a lag to an actuator's command and measured position."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

from rt.core.ports import Array
from rt.fit.job import FitData

STEP = 0.005  # s
_LONGEST = 1.0  # s of dead time
_MOST_POINTS = 60_000
_LEAST_MOTION = 0.02  # standard deviation of the command
_WORST_ERROR = 0.35  # of that; beyond it the position does not follow this command


@dataclass(frozen=True)
class ActuatorModel:
    """Seconds from the block's command to the position that it reads back, so with the bus."""

    dead_time: float
    lag: float
    error: float = np.nan  # RMS, in strokes
    response: Array | None = None  # the mean measured step response, every STEP

    @property
    def delay(self) -> float:
        return self.dead_time + self.lag

    def follow(self, command: Array) -> Array:
        places = np.arange(len(command))
        late = np.interp(places - self.dead_time / STEP, places, command)
        kept = np.exp(-STEP / max(self.lag, 1e-4))
        position: Array = lfilter([1.0 - kept], [1.0, -kept], late - late[0]) + late[0]
        return position


def fit_actuator(
    recordings: Sequence[FitData], command: str, position: str
) -> ActuatorModel | None:
    """None if the recordings lack either signal, or the position does not follow the command."""
    pairs = []
    for each in recordings:
        if {command, position} <= each.signals.keys():
            times = np.arange(0.0, each.duration, STEP)
            sent, read = each.signal(command, "1"), each.signal(position, "1")
            pairs.append((sent.held(times), read.interpolated(times)))
    if not pairs:
        return None
    asked, seen = (np.concatenate(column) for column in zip(*pairs, strict=True))
    known = np.isfinite(asked + seen)
    asked, seen = asked[known][:_MOST_POINTS], seen[known][:_MOST_POINTS]
    if len(asked) * STEP < 10.0 or asked.std() < _LEAST_MOTION:
        return None

    def error(times: Sequence[float]) -> float:
        # A mean of sizes, not squares: a stretch in the safe state must not pull the result.
        missed = ActuatorModel(abs(times[0]), abs(times[1])).follow(asked) - seen
        return float(np.mean(np.hypot(missed - missed.mean(), 0.02)))

    first = min(([dead, 0.03] for dead in np.arange(0.01, _LONGEST, 0.04)), key=error)
    simplex = np.array(first) + np.array([[0.0, 0.0], [0.02, 0.0], [-0.01, 0.03]])
    options = {"initial_simplex": simplex, "xatol": 5e-4, "fatol": 1.0}
    dead_time, lag = np.abs(minimize(error, first, method="Nelder-Mead", options=options).x)
    missed = ActuatorModel(dead_time, lag).follow(asked) - seen
    if np.mean(np.abs(missed)) > _WORST_ERROR * asked.std():
        return None
    span = round((2.0 * dead_time + 4.0 * lag + 0.2) / STEP)
    return ActuatorModel(
        float(dead_time), float(lag), float(missed.std()), _mean_step(asked, seen, span)
    )


def _mean_step(asked: Array, seen: Array, span: int) -> Array | None:
    jumps = np.diff(asked[: len(asked) - span])
    starts = np.flatnonzero(np.abs(jumps) > 0.08) + 1
    if not len(starts):
        return None
    responses = seen[starts[:, None] + np.arange(span)] - seen[starts, None]
    median: Array = np.median(responses / jumps[starts - 1, None], axis=0)
    return median
