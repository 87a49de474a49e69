"""The cylinders' deviations from the orders of the torque, and what those say of the rig.

Cylinders that differ show at every half order between the firing orders, and several of those carry
the same pattern: 0.5, 1.5 and 2.5 of a four. An elastic load distorts the low ones, a shaft that
twists the high ones, and tooth errors only the whole ones. So least squares with all of these as
noise lean on the orders that are sound at the present speed, and their misfit tells rigs apart.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rt.blocks.crank.torque_design import Design, patterns_of, transmission_gain
from rt.core.ports import Array
from rt.crank.driveline import ElasticLoad
from rt.crank.mechanics import BURNS, SAMPLES, STEP, Mechanics, Phasors, Slots
from rt.crank.rigs import Rigs, possible_rigs

_BAR = 1e5
_TEETH = 58
_BURN_SPREAD = 0.5  # of the way to an early or a late burn, as a standard deviation
_TDC_ERROR = math.radians(2.0)
_SHAPE_ERROR = 0.03  # at each order by itself, for each unit of order
_TIMING_SPREAD = math.radians(0.4)  # between the cylinders
_COMPRESSION_SPREAD = 0.007
_FIRST_NOISE = 0.05 * _BAR  # of one cycle


class Conditions(NamedTuple):
    """The mean speed in rad/s; a rough IMEP, and how large deviations may be, in Pa; the teeth's
    error in radians."""

    speed: float
    imep: float
    size: float
    tooth_error: float


class OrderEstimate(NamedTuple):
    """By slot, in Pa. `declared` holds if the rig is as the app says, and `deviation` with
    `variance` whichever it is. `against_load` and `against_end` are the evidence, in standard
    deviations, against the declared load and the wheel's place. `misfit` is the RMS residual of
    the rig that fits best."""

    declared: Array
    deviation: Array
    variance: Array
    against_load: float
    against_end: float
    misfit: float


class _Fits(NamedTuple):
    """By rig."""

    deviation: Array
    variance: Array
    log_weight: Array
    chi_squared: Array


class OrderAverage:
    """The running mean of the torque's phasors at the half orders between the firing orders."""

    def __init__(self, cylinders: int) -> None:
        halves = np.arange(1, max(11, 2 * cylinders) + 1)
        self.orders: Array = np.asarray(0.5 * halves[halves % cylinders > 0], float)
        # A triangle over two cycles is blind to the other orders, and to a ramp of the load.
        window = np.convolve(np.ones(SAMPLES), np.ones(SAMPLES)) * 2.0 / SAMPLES**2 / STEP
        waves = np.exp(-1j * STEP * np.outer(self.orders, np.arange(len(window)) + 0.5))
        waves /= np.sinc(self.orders * STEP / (2.0 * math.pi))[:, None] ** 2
        self._weights = -np.diff(waves * window, prepend=0.0, append=0.0)
        self.phasors = np.zeros(len(self.orders), complex)
        self.scatter = np.zeros(len(self.orders))
        """The variance of a real or an imaginary part over one cycle."""
        self.cycles = self.seen = 0.0

    def restart(self) -> None:
        self.cycles = self.seen = 0.0

    def add(self, energy: Array, memory: float) -> None:
        """Takes two cycles of energy in J, and keeps a mean over at most `memory` cycles."""
        news = self._weights @ energy - self.phasors
        self.cycles = min(self.cycles + 1.0, memory)
        if self.cycles > 1.0:
            self.seen = min(self.seen + 1.0, 30.0)
            # Windows overlap, so that their mean is worth two thirds as many as there are.
            self.scatter += (0.75 * np.abs(news) ** 2 - self.scatter) / self.seen
        self.phasors += news / self.cycles


class OrderModel:
    def __init__(self, mechanics: Mechanics, orders: Array, transmission: Design) -> None:
        self._mechanics, self._orders, self._transmission = mechanics, orders, transmission
        count = mechanics.cylinders
        self._rigs = possible_rigs(mechanics, near=32, far=96, other_end=0.02)
        self._turns = np.exp(-1j * np.outer(orders, mechanics.interval * np.arange(count)))
        usual, *others = (mechanics.firing_phasors(orders, *burn) for burn in BURNS)
        self._patterns = patterns_of(count)
        self._pattern_pairs = (self._patterns[:, None] * self._patterns).reshape(-1, count)
        self._firing = usual
        self._of_pattern = usual[:, None] * self._turns @ self._patterns.T
        self._shapes = np.column_stack(
            [*(_BURN_SPREAD * (other / usual - 1.0) for other in others), 1j * _TDC_ERROR * orders]
        )
        self._compression = mechanics.compression_phasors(orders) / count
        self._piston = mechanics.piston_phasors(orders) / count
        self._whole = orders % 1.0 == 0.0
        self._throws = np.eye(count)

    def place_cylinders(self, slots: Slots) -> None:
        """How the throws differ in the shaft's mode. In line, they are numbered along the crank."""
        count = len(slots)
        along = np.zeros(count)
        along[slots] = np.arange(count) - 0.5 * (count - 1)
        along /= along.std()
        any_order = 0.04 if count < 6 else 0.15 if count == 6 else 0.3
        shapes = [0.3 * along, 0.1 * (along**2 - 1.0), *(any_order * np.eye(count))]
        self._throws = np.transpose(shapes)

    def estimate(self, average: OrderAverage, now: Conditions) -> Iterator[OrderEstimate | None]:
        """Yields None between its parts, so that no tick has to take them all."""
        mechanics, frequency = self._mechanics, self._orders * now.speed
        seen = average.phasors.copy()
        first = np.abs(self._firing * _FIRST_NOISE) ** 2 / (1.0 + average.seen)
        noise = (average.scatter * (1.0 + 2.0 / max(average.seen, 1.0)) + first) / average.cycles
        undone = transmission_gain(self._transmission, self._orders, now.speed)
        undone /= (mechanics.load or ElasticLoad()).response(frequency, mechanics.mean_inertia)
        per_radian = np.abs(mechanics.mean_inertia * frequency**2 * undone) ** 2
        noise += per_radian * self._whole * now.tooth_error**2 * 2.0 / _TEETH
        fits = []
        loads = self._rigs[0].loads.response(frequency, mechanics.mean_inertia) - 1.0
        for rigs in self._rigs:
            yield None
            whiten = self._whitening(rigs, seen, noise, undone, now)
            gains = (rigs.shafts(frequency) + loads) * undone
            yield None
            normal = self._normal_equations(seen, whiten, gains, now)
            yield None
            fits.append(self._solve(normal, rigs.log_prior + np.log(whiten.diagonal()).sum(), now))
        yield None
        yield self._weigh(_Fits(*map(np.concatenate, zip(*fits, strict=True))))

    def _whitening(
        self, rigs: Rigs, seen: Phasors, noise: Array, undone: Phasors, now: Conditions
    ) -> Array:
        """The inverse of the Cholesky factor of all that is not the cylinders' work."""
        orders = self._orders
        squeezed = self._compression * _BAR * max(1.0, 0.6 + 0.11 * now.imep / _BAR)
        fired, shaken = self._firing * now.imep, self._piston * now.speed**2
        ratio = orders * now.speed / (2.0 * math.pi * rigs.low_mode)
        twist = undone * ratio**2 / (1.0 - ratio**2 + 0.3j * ratio) * np.abs(rigs.swing).mean()
        throws = twist[:, None] * self._turns @ self._throws
        parts = (squeezed + fired + shaken, 0.3 * squeezed, 0.3 * fired, 0.1 * shaken)
        twisted = np.hstack([part[:, None] * throws for part in parts])
        columns = np.hstack(
            [
                twisted,
                seen[:, None] * self._shapes,
                (1j * _TIMING_SPREAD * orders * fired)[:, None] * self._turns,
                (_COMPRESSION_SPREAD * squeezed)[:, None] * self._turns,
            ]
        )
        # Near the mode the twist is only roughly known. A wheel that was learned has some in it.
        rough = 0.005 + np.minimum(ratio, 1.0) ** 2 * 0.3 + 0.1 * self._whole
        alone = noise + rough * (np.abs(twisted) ** 2).sum(axis=1)
        alone += np.abs(_SHAPE_ERROR * np.maximum(orders, 0.7) * seen) ** 2
        real = np.vstack([columns.real, columns.imag])
        return np.linalg.inv(np.linalg.cholesky(real @ real.T + np.diag(np.tile(alone, 2))))

    def _normal_equations(
        self, seen: Phasors, whiten: Array, gains: Phasors, now: Conditions
    ) -> tuple[Array, Array, float]:
        """By rig, for the patterns' amounts in units of `now.size`; and the data's own square."""
        half = len(seen)
        on_phasors = whiten[:, :half] - 1j * whiten[:, half:]
        y = (on_phasors @ seen).real
        each = (on_phasors.T[:, None, :] * (now.size * self._of_pattern)[:, :, None]).reshape(
            half, -1
        )
        A = (gains.real @ each.real - gains.imag @ each.imag).reshape(len(gains), -1, len(y))
        return A @ A.transpose(0, 2, 1) + np.eye(A.shape[1]), A @ y, float(y @ y)

    def _solve(self, normal: tuple[Array, Array, float], prior: Array, now: Conditions) -> _Fits:
        information, pull, square = normal
        covariance = np.linalg.inv(information)
        amounts = (covariance @ pull[:, :, None])[:, :, 0]
        chi_squared = square - (amounts * pull).sum(axis=1)
        variance = covariance.reshape(len(pull), -1) @ self._pattern_pairs
        log_weight = prior - 0.5 * (np.linalg.slogdet(information)[1] + chi_squared)
        deviation = now.size * amounts @ self._patterns
        return _Fits(deviation, now.size**2 * variance, log_weight, chi_squared)

    def _weigh(self, fits: _Fits) -> OrderEstimate:
        near, count = self._rigs[0].as_declared, len(fits.log_weight) // 2
        misfit = math.sqrt(fits.chi_squared.min() / (2 * len(self._orders)))
        # Where no rig fits well, the differences between them mean less.
        logs = fits.log_weight / max(misfit, 1.0) ** 2
        weights = np.maximum(np.exp(logs - logs.max()), 1e-300)
        declared = np.exp(logs[:near] - logs[:near].max())
        weights /= weights.sum()
        mean = weights @ fits.deviation
        variance = weights @ (fits.variance * max(misfit, 1.0) ** 2 + (fits.deviation - mean) ** 2)
        by_end = weights.reshape(2, count)
        load, end = (min(each.sum(), 1.0) for each in (by_end[:, :near], by_end[0]))
        return OrderEstimate(
            declared @ fits.deviation[:near] / declared.sum(),
            mean,
            variance,
            math.sqrt(-2.0 * math.log(load)),
            math.sqrt(-2.0 * math.log(end)),
            misfit,
        )
