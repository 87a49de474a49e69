"""Models of up to three poles with delay, and their responses."""

import cmath
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.signal import lfilter

from rt.core.ports import Array

Spectrum = NDArray[np.complex128]


@dataclass(frozen=True)
class ProcessModel:
    """gain · (lead·s + 1) · e^(−delay·s) / ((square·s² + lag·s + 1)·(third·s + 1)), in s."""

    gain: float
    lag: float
    delay: float
    square: float = 0.0
    lead: float = 0.0
    third: float = 0.0

    @property
    def poles(self) -> list[complex]:
        """Those of the first factor, the slowest first. Two are never quite equal."""
        if not self.square:
            return [-1 / self.lag]
        root = cmath.sqrt(self.lag**2 - 4 * self.square)
        root = root if abs(root) > 1e-5 * self.lag else 1e-5 * self.lag
        return [-2 / (self.lag + root), -(self.lag + root) / (2 * self.square)]

    def at(self, frequencies: Array) -> Spectrum:
        """The frequency response, over rad/s."""
        s = 1j * frequencies
        rational = (
            (self.lead * s + 1) / ((self.square * s + self.lag) * s + 1) / (self.third * s + 1)
        )
        return np.asarray(self.gain * rational * np.exp(-self.delay * s))

    def shapes(self, held: Array, step: float) -> list[Array]:
        """The response of the denominator alone, and for the second order its slope.

        Each value of `held` acts for one `step`, and the response starts at rest before the first.
        """

        def through(pole: complex) -> Spectrum:
            pole = pole if pole.imag else pole.real
            decay = np.exp(pole * step)
            return np.asarray(lfilter([0, (decay - 1) / pole], [1, -decay], held))

        if self.third:
            lagged = through(-1 / self.third).real / self.third
            held = (lagged + np.append(lagged[1:], lagged[-1])) / 2
        if not self.square:
            return [through(self.poles[0]).real / self.lag]
        slow, fast = self.poles
        first = through(slow)
        second = first.conj() if slow.imag else through(fast)
        scale = 1 / (self.square * (slow - fast))
        return [(scale * (first - second)).real, (scale * (slow * first - fast * second)).real]

    @property
    def _all_poles(self) -> list[complex]:
        return [*self.poles, -1 / self.third] if self.third else self.poles

    def step_response(self, times: Array) -> Array:
        since, poles = np.maximum(times - self.delay, 0), self._all_poles
        response = np.ones(len(times), complex)
        for pole in poles:
            others = math.prod(1 - pole / other for other in poles if other is not pole)
            response -= (self.lead * pole + 1) / others * np.exp(pole * since)
        return np.asarray(self.gain * response.real)

    @property
    def slowest_lag(self) -> float:
        return -1 / max(pole.real for pole in self._all_poles)

    def reduced(self, order: int) -> "ProcessModel":
        """Of that order at most, with the same gain and the nearest step response."""
        if len(self._all_poles) <= order:
            return self
        span = self.delay + 4 * self.slowest_lag + self.lag + self.third
        times = np.linspace(0, span, 1000)
        wanted = self.step_response(times)

        def model(guess: Array) -> ProcessModel:
            lag, delay = span * math.exp(guess[0]), span * float(guess[1])
            square = lag**2 * math.exp(guess[2]) if order == 2 else 0.0
            return ProcessModel(self.gain, lag, delay, square, self.lead * (order == 2))

        early, late = (times[np.argmax(wanted / self.gain > x)] / span for x in (0.28, 0.63))
        lag = max(1.5 * (late - early), 1e-3)
        size = order + 1
        found = least_squares(
            lambda guess: (model(guess).step_response(times) - wanted) / self.gain,
            [math.log(lag), max(late - lag, 1e-4), -1.0][:size],
            bounds=([-12, 0, -9][:size], [2, 1, 8][:size]),
            xtol=1e-10,
            ftol=1e-12,
        )
        return model(found.x)
