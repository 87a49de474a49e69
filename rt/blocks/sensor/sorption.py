"""Estimates the equilibrium shifts of a coated sensor long before it settles.

frequency = level + drift·t + Σ shift_i·(1 − exp(−(t − onset)/τ_i)) + what earlier samples left

The states are the level, the drift, the shifts, the leftovers, log τ and the onset, all constant.
The exponential is exact at any spacing. Each reading runs the Kalman filter over the whole history
again. So a spike is found even where only later readings can show it, and the extended filter is
linearised at its newest estimate instead of its first guess.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rt.blocks.sensor.history import ReadingHistory
from rt.blocks.sensor.rival_shapes import ShapeFit, doubt_from_rivals, rival_shapes
from rt.blocks.sensor.robust import DIFFUSE, OPEN_READINGS, RobustFit, robust_fit
from rt.core.ports import Array

LEAST_DOUBT = 0.1
"""Of a time constant, in judging spikes: a model a little off must not cost good readings."""
WIDE_DOUBT = 0.4
"""In asking whether the spikes just after an onset are rather a wrong time constant."""
DESORPTION_DOUBT = 0.05
HARMLESS = 0.05
"""Share of the shifts by which another shape may move them, and be no misfit."""
SLOW_DOUBT = 0.07
"""Share of the shifts that a slower site may hold."""
LONGEST_LOG_STEP = 0.7
PASSES = 6
LEVEL, DRIFT, ONSET = range(3)


@dataclass(frozen=True)
class AnalyteEstimate:
    """Shifts in Hz and time constants in s, by analyte. What the data leave open is NaN."""

    shifts: Array
    covariance: Array
    time_constants: Array
    time_constant_stds: Array
    baseline: float
    fitted: float
    noise: float
    misfit: bool


@dataclass(frozen=True)
class Leftover:
    """What the coating holds when clean water returns, in Hz. It then decays."""

    time: float
    amounts: Array
    stds: Array


class Sorption:
    """Takes readings one by one. `doubts` are the time constants' relative standard deviations."""

    def __init__(
        self,
        time_constants: Array,
        doubts: Array,
        *,
        find_time_constants: bool,
        noise: float | None,
        baseline_span: float,
    ) -> None:
        self._nominal, self._doubts = time_constants, doubts
        self._finds, self._given_noise, self._span = find_time_constants, noise, baseline_span
        count = len(time_constants)
        self._shift, self._carried, self._left, self._log = (
            slice(3 + k * count, 3 + (k + 1) * count) for k in range(4)
        )
        self._states = np.zeros(3 + 4 * count)
        self._history = ReadingHistory(time_constants.min() / 8, baseline_span / 30)
        self._zero = math.nan
        self._noise = noise or 1.0
        self._rejected = np.zeros(0, dtype=bool)
        self._closed_outliers = 0
        self._onset_doubt = 0.0
        self._other_shifts = np.zeros(count)
        self._earlier: Leftover | None = None
        self._flush: Leftover | None = None
        self.onset: float | None = None
        """When the present exposure began, or the one being flushed out."""
        self.estimate: AnalyteEstimate | None = None
        self.tries_rival_shapes = True

    @property
    def outliers(self) -> int:
        return self._closed_outliers + int(self._rejected.sum())

    def expose(self, time: float, unseen: float) -> None:
        """The sample arrives at `time`, or up to `unseen` seconds before."""
        self.close()
        self._history.forget_before(time - self._span, singles_too=False)
        self._history.mark(time)
        self.onset, self._onset_doubt = time, unseen

    def flush(self, time: float, unseen: float) -> None:
        """Clean water returns at `time`, or up to `unseen` seconds before."""
        assert self.onset is not None
        states, time_constants = self._states, self._nominal * np.exp(self._states[self._log])
        soaked = -np.expm1((self.onset - states[ONSET] - time) / time_constants)
        amounts = states[self._shift] * soaked
        if self._earlier:
            amounts += states[self._carried] * np.exp((self._earlier.time - time) / time_constants)
        stds = np.full(len(amounts), np.inf)
        if self.estimate and not unseen and not self.estimate.misfit:
            stds = 3 * np.sqrt(np.diag(self.estimate.covariance)) + DESORPTION_DOUBT * abs(amounts)
        self._flush = Leftover(time, amounts, np.nan_to_num(stds, nan=np.inf))
        states[self._left] = amounts
        self._history.mark(time)

    def close(self) -> None:
        """Forgets an exposure that has been flushed, all but what it left in the coating."""
        if self._flush:
            gone = self._history.forget_before(self._flush.time, singles_too=True)
            self._closed_outliers += int(self._rejected[:gone].sum())
            self._rejected = self._rejected[gone:]
            self._earlier, self._flush, self.onset = self._flush, None, None
            self._states[self._carried] = self._states[self._left]
            for part in (self._shift, self._left, self._log, ONSET):
                self._states[part] = 0.0

    def add(self, time: float, frequency: float) -> AnalyteEstimate | None:
        """None until the readings are enough to tell the noise."""
        if math.isnan(self._zero):
            self._zero = frequency  # baselines of many MHz would eat the filter's digits
        if self._history.open_count == OPEN_READINGS:
            self._history.close_oldest(keep=not self._rejected[0])
            self._closed_outliers += int(self._rejected[0])
        if self.onset is None:
            self._history.forget_before(time - self._span, singles_too=False)
        self._history.add(time, frequency - self._zero)
        rows = self._history.rows()
        for _ in range(PASSES):
            before = self._states.copy()
            means, variances, design, bent = self._linearise(rows)
            values = rows[:, 1] - bent - design @ means
            fit = self._fit(rows, design, values, variances)
            self._rejected = fit.rejected
            if fit.noise > 0:
                self._noise = fit.noise
            found = means + fit.states
            if self._relinearise(before, found, design):
                break
        self.estimate = None
        if fit.noise > 0:
            self._second_opinion(rows, design, values, variances, fit)
            self.estimate = self._report(rows, design, bent, found, fit)
            if self.tries_rival_shapes and not self._flush:
                self.estimate = self._try_rivals(self.estimate, rows, design, values, variances)
        return self.estimate

    def _try_rivals(
        self, estimate: AnalyteEstimate, rows: Array, design: Array, values: Array, variances: Array
    ) -> AnalyteEstimate:
        if self.onset is None or not np.isfinite(estimate.covariance).all():
            return estimate
        kept = np.ones(len(rows), dtype=bool)
        kept[len(rows) - len(self._rejected) :] = ~self._rejected
        times, variances = rows[kept, 0], variances.copy()
        if not self._finds:
            variances[self._log] = (self._doubts / self._noise) ** 2
        fit = ShapeFit(design[kept], values[kept], rows[kept, 2], variances, estimate.noise)
        ages = np.where(times >= self.onset, times - self.onset, np.nan)
        rivals = rival_shapes(times, ages, estimate.shifts, estimate.time_constants)
        total = np.abs(estimate.shifts).sum()
        # A time constant that is free to move can hide a slower site for minutes.
        added, certain = doubt_from_rivals(
            fit, rivals, self._shift, SLOW_DOUBT * total * self._finds
        )
        matters = math.sqrt(added.trace()) > HARMLESS * total + fit.noise
        misfit = estimate.misfit or (certain and matters)
        return replace(estimate, covariance=estimate.covariance + added, misfit=bool(misfit))

    def _fit(self, rows: Array, design: Array, values: Array, variances: Array) -> RobustFit:
        open_rows = self._history.open_count
        return robust_fit(design, values, rows[:, 2], variances, open_rows, self._given_noise)

    def _second_opinion(
        self, rows: Array, design: Array, values: Array, variances: Array, fit: RobustFit
    ) -> None:
        """Notes how far the shifts would move if early spikes were true readings instead."""
        if self.onset is None or self._flush:
            return
        ages = rows[-len(fit.rejected) :, 0] - self.onset
        if ages[0] > 0:
            return  # the first readings are closed, and so is the question
        self._other_shifts = np.zeros(len(self._nominal))
        if (fit.rejected & (ages > 0) & (ages < 3 * self._nominal.min())).any():
            widened = variances.copy()
            widened[self._log] *= np.maximum(WIDE_DOUBT / self._doubts.clip(LEAST_DOUBT), 1) ** 2
            other = self._fit(rows, design, values, widened)
            if other.rejected.sum() < fit.rejected.sum() and other.noise < 1.5 * fit.noise:
                self._other_shifts = (other.states - fit.states)[self._shift]

    def _linearise(self, rows: Array) -> tuple[Array, Array, Array, Array]:
        """The prior's means and variances (over the noise's), the design, and its offset."""
        times, states = rows[:, :1], self._states
        time_constants = self._nominal * np.exp(states[self._log])
        design = np.zeros((len(rows), len(states)))
        means, stds = np.zeros(len(states)), np.zeros(len(states))
        design[:, LEVEL] = 1.0
        design[:, DRIFT] = (rows[:, 0] - rows[0, 0]) / max(rows[-1, 0] - rows[0, 0], 1e-9)
        stds[[LEVEL, DRIFT]] = np.inf
        # A mean of readings sees the exponential's curvature.
        curved = 1 + rows[:, 3:] / (2 * time_constants**2)
        before_flush = times < (self._flush.time if self._flush else np.inf)
        for leftover, part, during in (
            (self._earlier, self._carried, before_flush),
            (self._flush, self._left, ~before_flush),
        ):
            if leftover:
                age = np.maximum(times - leftover.time, 0.0) / time_constants
                design[:, part] = during * np.exp(-age) * curved
                design[:, self._log] += design[:, part] * age * states[part]
                means[part], stds[part] = leftover.amounts, leftover.stds
        if self.onset is not None:
            during = (times >= self.onset) & before_flush
            age = np.maximum(times - self.onset + states[ONSET], 0.0) / time_constants
            lacking = during * np.exp(-age) * curved
            design[:, self._shift] = during - lacking
            design[:, self._log] -= lacking * age * states[self._shift]
            design[:, ONSET] = lacking @ (states[self._shift] / time_constants)
            stds[self._shift], stds[ONSET] = np.inf, self._onset_doubt
        if self.onset is not None or self._earlier:
            stds[self._log] = np.maximum(self._doubts, LEAST_DOUBT)
        reach = np.maximum(np.abs(design).max(axis=0), 1.0)
        variances = np.minimum(stds / self._noise, math.sqrt(DIFFUSE) / reach) ** 2
        bent = -design[:, self._log] @ states[self._log] - design[:, ONSET] * states[ONSET]
        return means, variances, design, bent

    def _relinearise(self, before: Array, found: Array, design: Array) -> bool:
        """Moves the point of linearisation, and tells whether it was close enough already."""
        states = self._states = found.copy()
        states[ONSET] = min(max(found[ONSET], 0.0), self._onset_doubt)
        step = np.clip(found - before, -LONGEST_LOG_STEP, LONGEST_LOG_STEP)[self._log]
        states[self._log] = np.clip(before[self._log] + step, -5, 5) if self._finds else 0.0
        moved = np.abs(states - before)
        amounts = slice(self._shift.start, self._left.stop)
        return bool(
            moved[self._log].max() < 0.005
            and moved[ONSET] < 0.005 * self._nominal.min()
            and moved[amounts].max() <= 0.1 * np.abs(states[amounts]).max() + self._noise
        )

    def _report(
        self, rows: Array, design: Array, bent: Array, states: Array, fit: RobustFit
    ) -> AnalyteEstimate:
        log, shift = self._log, self._shift
        covariance = fit.covariance * fit.cautious_noise**2
        logs, log_stds = states[log].copy(), np.sqrt(np.abs(np.diag(covariance)[log]))
        misfit = False
        if not self._finds and log_stds.all():
            # The linear filter takes the time constants as given, and counts their doubt as error.
            pull = np.linalg.solve(covariance[log, log], np.c_[covariance[log], logs])
            gain, surprise = pull[:, :-1].T, logs @ pull[:, -1]
            doubt = np.diag(self._doubts**2)
            explained = logs @ np.linalg.solve(covariance[log, log] + doubt, logs)
            misfit = bool(min(surprise, explained) > 12 + 2 * len(logs))
            if misfit:
                doubt += np.outer(logs, logs) + covariance[log, log]
            states = states - gain @ logs
            covariance = covariance - gain @ covariance[log] + gain @ doubt @ gain.T
            logs, log_stds = np.zeros(len(logs)), self._doubts
        covariance[shift, shift] += np.outer(self._other_shifts, self._other_shifts)
        open_ended = np.diag(fit.covariance)[shift] > DIFFUSE / 100
        time_constants = self._nominal * np.exp(np.clip(logs, -5, 5))
        return AnalyteEstimate(
            shifts=np.where(open_ended | (self.onset is None), np.nan, states[shift]),
            covariance=np.where(open_ended[:, None], np.nan, covariance[shift, shift]),
            time_constants=time_constants,
            time_constant_stds=time_constants * log_stds,
            baseline=self._zero + states[LEVEL] + states[DRIFT] * design[-1, DRIFT],
            fitted=self._zero + design[-1] @ states + bent[-1],
            noise=fit.noise,
            misfit=misfit or self._shape_is_wrong(rows, fit),
        )

    def _shape_is_wrong(self, rows: Array, fit: RobustFit) -> bool:
        """Too many rejected readings, or residuals that snake, mean something not in the model."""
        exposed = rows[-len(fit.rejected) :, 0] >= (self.onset or 0.0)
        if fit.rejected[exposed].sum() > 2 + 0.25 * exposed.sum():
            return True
        residuals = fit.residuals
        snaking = residuals @ residuals > 2 * np.sum(np.diff(residuals) ** 2)
        visible = fit.noise > 1e-3 * np.abs(self._states[self._shift]).max()
        return bool(len(residuals) >= 12 and snaking and visible)
