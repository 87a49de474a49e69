"""First- and second-order models with delay, and their exact responses."""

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
class Model:
    """gain · (lead·s + 1) · e^(−delay·s) / (square·s² + lag·s + 1), with times in s."""

    gain: float
    lag: float
    delay: float
    square: float = 0.0
    lead: float = 0.0

    @property
    def poles(self) -> list[complex]:
        """The slowest first. Two are never quite equal."""
        if not self.square:
            return [-1 / self.lag]
        root = cmath.sqrt(self.lag**2 - 4 * self.square)
        root = root if abs(root) > 1e-5 * self.lag else 1e-5 * self.lag
        return [-2 / (self.lag + root), -(self.lag + root) / (2 * self.square)]

    def at(self, frequencies: Array) -> Spectrum:
        """The frequency response, over rad/s."""
        s = 1j * frequencies
        rational = (self.lead * s + 1) / ((self.square * s + self.lag) * s + 1)
        return np.asarray(self.gain * rational * np.exp(-self.delay * s))

    def shapes(self, held: Array, step: float) -> list[Array]:
        """The response of the denominator alone, and for the second order its slope.

        Each value of `held` acts for one `step`, and the response starts at rest before the first.
        """

        def through(pole: complex) -> Spectrum:
            pole = pole if pole.imag else pole.real
            decay = np.exp(pole * step)
            return np.asarray(lfilter([0, (decay - 1) / pole], [1, -decay], held))

        if not self.square:
            return [through(self.poles[0]).real / self.lag]
        slow, fast = self.poles
        first = through(slow)
        second = first.conj() if slow.imag else through(fast)
        scale = 1 / (self.square * (slow - fast))
        return [(scale * (first - second)).real, (scale * (slow * first - fast * second)).real]

    def step_response(self, times: Array) -> Array:
        since, poles = np.maximum(times - self.delay, 0), self.poles
        response = np.ones(len(times), complex)
        for pole in poles:
            slope = 2 * self.square * pole + self.lag
            response += (self.lead * pole + 1) / (pole * slope) * np.exp(pole * since)
        return np.asarray(self.gain * response.real)

    @property
    def settling_time(self) -> float:
        return self.delay - 4 / self.poles[0].real

    def as_first_order(self) -> "Model":
        """With the same gain, and the nearest step response."""
        if not self.square:
            return self
        span = self.settling_time
        times = np.linspace(0, span, 1500)
        wanted = self.step_response(times) / self.gain

        def errors(guess: Array) -> Array:
            return (
                Model(1, span * math.exp(guess[0]), span * guess[1]).step_response(times) - wanted
            )

        early, late = (times[np.argmax(wanted > share)] / span for share in (0.28, 0.63))
        lag = max(1.5 * (late - early), 1e-3)
        first = [math.log(lag), max(late - lag, 1e-4)]
        found = least_squares(errors, first, bounds=([-12, 0], [2, 1]), xtol=1e-10, ftol=1e-12).x
        return Model(self.gain, span * math.exp(found[0]), span * float(found[1]))
