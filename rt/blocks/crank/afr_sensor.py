"""Whether the oxygen sensor is still as quick as the air/fuel observer takes it to be.

A steady imbalance cannot tell: a later sensor shows the same wave as another cylinder would. Fuel
that is moved between cylinders on purpose can. A sensor with more dead time and a longer lag turns
and shrinks each harmonic of the imbalance by a known factor,

    seen = factor * (injectors' errors + fuel moved on purpose).

Each sensor on a grid has a Kalman filter for the injectors' errors, and gains the likelihood of
its innovations. One more stands for trims that never reach the engine, as in a disarmed run.
"""

import math
from typing import NamedTuple

import numpy as np

from rt.core.ports import Array
from rt.crank.mechanics import Phasors

_DELAYS = np.arange(-12, 33) * 1.25e-3  # s, beyond the declared dead time
_LAG_FACTORS = 1.25 ** np.arange(-2.0, 6.0)
_USUAL_DELAY, _USUAL_LOG_FACTOR = 0.012, 0.6  # deviations, of a sensor that has aged
_AGED = 0.4  # prior probability

_INJECTOR_SPREAD = 0.03
_WANDER = 0.001  # of an injector's error, between two updates
_UNEVEN = 0.12  # share of a change by which cylinders answer differently, as their runners do
_LEAST_CHANGE = 0.012  # of a cylinder's fuel; the trims' own jitter is no experiment
_STANDING = 10  # updates, in which a standing offset has told all that it can
_TAILS = 4.0  # degrees of freedom of an innovation
_HOPELESS = 14.0  # log likelihood behind the best, so that a sensor that ages later is found


class OxygenSensor(NamedTuple):
    """Against the declared one: seconds of dead time more, and a factor on the longer lag."""

    delay: float = 0.0
    lag_factor: float = 1.0


class Belief(NamedTuple):
    """`error` is the RMS of what the doubt leaves in a cylinder's share, with the sensor in use."""

    in_use: float
    """The probability that the sensor is near the one in use."""
    best: OxygenSensor
    near_best: float
    best_is_off: float
    """The relative error of the first harmonic with the sensor in use, if `best` is right."""
    error: float


class SensorCheck:
    """Harmonics are those of the cylinders' shares in firing order, as in cl_afr.h."""

    def __init__(self, cylinders: int, tolerance: float) -> None:
        self._orders = np.arange(1, cylinders // 2 + 1)
        self._real = 2 * self._orders == cylinders
        self._cylinders, self._tolerance = cylinders, tolerance
        self._waves = np.exp(-2j * math.pi * np.outer(self._orders, range(cylinders)) / cylinders)
        delays, factors = (each.ravel() for each in np.meshgrid(_DELAYS, _LAG_FACTORS))
        self._delays, self._factors = np.append(delays, 0.0), np.append(factors, 1.0)
        self._applied = np.append(np.ones(len(delays)), 0.0)[:, None]
        aged = np.exp(
            -((delays / _USUAL_DELAY) ** 2 + (np.log(factors) / _USUAL_LOG_FACTOR) ** 2) / 2
        )
        sound = (delays == 0) & (factors == 1)
        self._prior = np.log(np.append(_AGED * aged / aged.sum() + (1 - _AGED) * sound, 0.1))
        self._if_aged = np.log(aged)
        self._updates = 0
        self._scores = np.zeros(len(self._delays))
        self._errors = np.zeros((len(self._delays), len(self._orders)), complex)
        self._variances = np.zeros(self._errors.shape)
        self._moved: list[Phasors] = []
        self._settled = np.zeros(len(self._orders), complex)
        self._point = (math.nan, math.nan)
        self.experiments = 0
        """Updates that followed a change of the fuel, and not only a standing offset."""

    def harmonics(self, shares: Array) -> Phasors:
        return np.asarray(self._waves @ shares / self._cylinders)

    def _transfer(self, cycle: float, lag: float, in_use: OxygenSensor) -> Phasors:
        s = 2j * math.pi * self._orders / cycle
        lags = (1 + s * lag * in_use.lag_factor) / (1 + np.outer(self._factors, s * lag))
        return np.asarray(lags * np.exp(np.outer(in_use.delay - self._delays, s)))

    def update(
        self,
        seen: Phasors,
        noise: Array,
        moved: Phasors,
        point: tuple[float, float],
        lag: float,
        in_use: OxygenSensor,
        *,
        blind_offsets: bool,
    ) -> Belief | None:
        """Takes the mean harmonics of two cycles with their variances, and the fuel moved by now.

        `point` is the cycle's duration and the flow. `blind_offsets` says that the fuel was moved
        without regard to the injectors' errors, so that even a standing offset is evidence.
        Returns None until some fuel has been moved.
        """
        first = not self._moved
        self._updates += 1
        self._moved = [*(self._moved or [moved] * 3)[-3:], moved]
        oldest, older, old, _ = self._moved
        # The observer follows a change of fuel in about three cycles.
        lagging = (
            0.2 * _power(moved - old) + 0.3 * _power(old - older) + 0.02 * _power(older - oldest)
        )
        shifted = sum((new / last - 1) ** 2 for new, last in zip(point, self._point, strict=True))
        self._point = point
        transfer = self._transfer(point[0], lag, in_use)
        gain = np.where(self._real, transfer.real, transfer)
        spread = _INJECTOR_SPREAD**2 / self._cylinders
        if first:
            self._settled = moved
            self._variances[:] = spread if blind_offsets else 1.0
            lagging = 0.05 * _power(seen)
        else:
            self._variances += (
                _WANDER**2 / self._cylinders + _UNEVEN**2 * _power(old - older).mean()
            )
            self._variances += min(shifted, 1.0) * (spread + 4 * _power(seen))

        innovations = seen - gain * (self._errors + self._applied * old)
        power = _power(gain)
        variances = power * self._variances + noise + lagging
        squared = _power(innovations) / variances
        # An injector that fails must not be taken for a change of the sensor.
        jumps = np.maximum(squared / _TAILS - 1, 0.0) * variances / (power + 0.05)
        self._variances += jumps * (not first)
        trust = self._variances / (power * self._variances + noise + lagging)
        self._errors += trust * gain.conj() * innovations
        self._variances *= 1 - trust * power

        change = self._rms(moved - self._settled)
        self._settled = self._settled + (old - self._settled) * 0.05
        standing = self._updates < _STANDING and blind_offsets and self._rms(moved) > _LEAST_CHANGE
        if not (standing or change > _LEAST_CHANGE):
            return self._belief(transfer, gain, old) if self._scores.any() else None
        self.experiments += change > _LEAST_CHANGE
        halves = np.where(self._real, 0.5, 1.0)
        costs = halves * np.log(variances) + (_TAILS / 2 + halves) * np.log1p(
            2 * halves * squared / _TAILS
        )
        self._scores -= costs.sum(axis=1)
        self._scores = np.maximum(self._scores - self._scores.max(), -_HOPELESS)
        return self._belief(transfer, gain, old)

    def _rms(self, harmonics: Phasors) -> float:
        return math.sqrt(_power(harmonics) @ np.where(self._real, 1.0, 2.0))

    def _belief(self, transfer: Phasors, gain: Phasors, moved: Phasors) -> Belief:
        weights = np.exp(self._prior + self._scores)
        weights /= weights.sum()
        best = int((self._scores[:-1] + self._if_aged).argmax())
        first = transfer[:, 0]
        near_best = weights * (abs(first / first[best] - 1) < self._tolerance)
        near_best *= abs(self._delays - self._delays[best]) < self._point[0] / 4
        share = near_best / max(near_best.sum(), 1e-300)
        found = OxygenSensor(float(share @ self._delays), math.exp(share @ np.log(self._factors)))
        truths = self._errors + self._applied * moved
        missed = weights @ _power(truths * (1 - gain))
        return Belief(
            in_use=float(weights @ (abs(first - 1) < self._tolerance)),
            best=found,
            near_best=float(near_best.sum()),
            best_is_off=float(abs(share @ first - 1)),
            error=math.sqrt(missed @ np.where(self._real, 1.0, 2.0)),
        )


def _power(values: Phasors) -> Array:
    return np.asarray(values.real**2 + values.imag**2)
