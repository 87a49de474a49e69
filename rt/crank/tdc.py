"""Where on the wheel a cylinder fires, from the ripple of the speed."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from rt.core.ports import Array
from rt.crank.mechanics import BURNS, RAD_PER_S, Mechanics, Phasors, cycle_phasors
from rt.crank.rigs import possible_rigs


class Doubt(NamedTuple):
    """`chances` by candidate that it is the TDC; that the wheel is at the other end of the crank;
    and the least chi squared for each order."""

    chances: Array
    other_end: float
    misfit: float


class FiringPhase:
    """Finds a firing TDC, by the fit of the speed's firing orders to those of a slider-crank.

    Load, boost and burn are unknown, so each angle is tried with many. It is good to about 6°.
    Where the pistons' mass cancels the gas at the first firing order, as it does with six
    cylinders, the small higher ones decide. How far the teeth's errors cloud those is read from
    the whole orders between them, at which the engine itself is quiet.

    An elastic load or a wheel on the nose can turn an order right round. So a `careful` search
    tries every angle on many rigs as well, and declines one that they do not agree on.
    """

    _CYCLES = 2
    _SLOWEST = 350.0  # rpm
    _MARGIN = 3.0  # in chi squared, over any angle a quarter of a firing interval away
    _NEAR = 20.0  # degrees
    _SURE = 0.97  # the chance that the TDC is that near
    _BORNE_OUT = 0.8  # the same, for an angle that the plain rig has singled out by itself
    _TEMPER = 0.7  # errors of the model have longer tails than noise
    _WORST_FIT = 4.0
    _OTHER_END = 0.15
    _RETRY = 4  # cycles
    _USUAL_TOOTH_ERROR = math.radians(0.02)
    _LEAST_TOOTH_ERROR = math.radians(0.003)

    def __init__(self, mechanics: Mechanics, teeth: int, *, careful: bool) -> None:
        self._mechanics = mechanics
        self._inertia = mechanics.mean_inertia
        self._rigs = possible_rigs(mechanics, 10, 16, self._OTHER_END) if careful else None
        self._rest = 0
        self._orders = mechanics.firing_orders(min(max(1.5 * mechanics.cylinders, 8), teeth / 3))
        quiet = np.arange(5, min(teeth // 3, 16) + 1)
        self._quiet = quiet[2 * quiet % mechanics.cylinders > 0]
        self._wobble_per_error = 2.0 / math.sqrt(teeth)
        self._pistons = mechanics.piston_phasors(self._orders)
        pressure, imep = np.meshgrid(
            [0.3, 0.5, 0.75, 1, 1.4, 2, 2.8], [0, 1.5, 3, 5, 8, 12, 17, 24]
        )
        likely = (imep <= 14.0 * pressure) & (imep >= 6.0 * (pressure - 1.5))
        squeezed = np.outer(pressure[likely], mechanics.compression_phasors(self._orders))
        fired = (mechanics.combustion_phasors(self._orders, *burn) for burn in BURNS)
        self._gas = 1e5 * np.vstack([squeezed + np.outer(imep[likely], each) for each in fired])
        self._doubt = np.abs(self._gas) ** 2 * (0.12 + 0.03 * self._orders) ** 2
        self._unusual = np.repeat([0.0, 1.5, 1.5], len(squeezed))
        self._cycles = deque[tuple[Phasors, float, Phasors]](maxlen=8)

    @property
    def ready(self) -> bool:
        return len(self._cycles) >= self._CYCLES

    @property
    def full(self) -> bool:
        return len(self._cycles) == self._cycles.maxlen

    def forget(self) -> None:
        self._cycles.clear()
        self._rest = 0

    def add_cycle(self, speeds: Array, first_angle: float) -> None:
        """Takes 121 samples in rpm, from this angle of the wheel in degrees."""
        if speeds.min() < self._SLOWEST:
            return self.forget()
        squares = (speeds * RAD_PER_S) ** 2
        orders, quiet, square = self._orders, self._quiet, float(squares.mean())
        phasors = cycle_phasors(squares)
        phasors *= np.exp(-0.5j * np.arange(len(phasors)) * math.radians(first_angle))
        torque = 0.5j * self._inertia * orders * phasors[(2 * orders).astype(int)]
        torque /= self._undone(square)
        self._rest -= 1
        self._cycles.append((torque, square, phasors[2 * quiet] / (2.0 * square * quiet)))

    def choose(self, candidates: Array) -> float | None:
        """The wheel angle in degrees that is a TDC, if one of them clearly is."""
        if not self.ready or self._rest > 0:
            return None
        mechanics = self._mechanics
        plain = mechanics.nose_swing is None and not (mechanics.load and mechanics.load.inertia)
        found = self._choose_on_plain_rig(candidates) if plain else None
        if self._rigs is None or (plain and found is None):
            return found
        doubt = self.doubt(candidates)
        needed = self._BORNE_OUT if plain else self._SURE
        if found is None:
            turns = np.exp(2j * math.pi * candidates / math.degrees(mechanics.interval))
            found = float(candidates[np.real(turns.conj() * (doubt.chances @ turns)).argmax()])
        fits = doubt.misfit < self._WORST_FIT and doubt.other_end < 0.5
        if fits and self.chance(doubt, candidates, found) > needed:
            return found
        self._rest = self._RETRY
        return None

    def chance(self, doubt: Doubt, candidates: Array, angle: float) -> float:
        """That a TDC is near this angle."""
        interval = math.degrees(self._mechanics.interval)
        apart = np.abs((candidates - angle + 0.5 * interval) % interval - 0.5 * interval)
        return float(doubt.chances[apart <= min(self._NEAR, 0.25 * interval)].sum())

    def doubt(self, candidates: Array) -> Doubt:
        """What all the possible rigs say. It takes a careful search, and its first cycles."""
        assert self._rigs is not None
        torque, square, noise = self._mean()
        frequency, undone = self._orders * square**0.5, self._undone(square)
        responses = np.vstack([rigs.responses(frequency) for rigs in self._rigs])
        prior = np.concatenate([rigs.log_prior for rigs in self._rigs])
        pistons, gains = square * self._pistons, (responses / undone)[:, None, :]
        variance = np.abs(gains) ** 2 * (self._doubt + np.abs(0.1 * pistons) ** 2)
        # The rigs are few, so each stands for those around it.
        loose = 0.2 * np.abs(responses - 1.0) / np.abs(undone)
        variance += (
            np.abs(loose[:, None, :] * (self._gas + pistons)) ** 2 + noise / abs(undone) ** 2
        )
        model, turned = gains * (self._gas + pistons), torque * self._turns(candidates)
        pull = model / variance
        misfit = ((np.abs(torque) ** 2 + np.abs(model) ** 2) / variance).sum(axis=2)[:, :, None]
        misfit = misfit - 2.0 * (pull.view(float) @ turned.view(float).T)
        cost = misfit + np.log(variance).sum(axis=2)[:, :, None] + self._unusual[:, None]
        logs = prior[:, None] - self._TEMPER * cost.min(axis=1)
        chances = np.exp(logs - logs.max())
        chances /= chances.sum()
        other_end = float(chances[len(chances) // 2 :].sum())
        return Doubt(chances.sum(axis=0), other_end, 2.0 * misfit.min() / len(self._orders))

    def _choose_on_plain_rig(self, candidates: Array) -> float | None:
        torque, square, noise = self._mean()
        pistons = square * self._pistons
        variance = self._doubt + noise + np.abs(0.1 * pistons) ** 2
        if math.isinf(self._mechanics.shaft_frequency):
            # A real shaft rings all the same, and distorts the orders that come near its mode.
            nearness = self._orders * square**0.5 / (2.0 * math.pi * self._mechanics.likely_mode)
            variance += np.abs(np.minimum(nearness**2, 1.0) * torque) ** 2
        gas = torque * self._turns(candidates) - pistons
        misfit = np.abs(gas[:, None, :] - self._gas) ** 2 / variance + np.log(variance)
        by_burn = 2.0 * misfit.sum(axis=2).reshape(len(candidates), len(BURNS), -1).min(axis=2)
        cost, interval = by_burn.min(axis=1), math.degrees(self._mechanics.interval)
        best = candidates[cost.argmin()]
        far = (
            np.abs((candidates - best + 0.5 * interval) % interval - 0.5 * interval) > interval / 4
        )
        if not cost[far].min() > cost.min() + self._MARGIN:
            return None
        # An early burn looks much like an early TDC, so the usual one places it.
        return float(candidates[~far][by_burn[~far, 0].argmin()])

    def _mean(self) -> tuple[Phasors, float, Array]:
        """The torque, the speed's square, and the variance that the teeth give each order."""
        torque = np.mean([cycle[0] for cycle in self._cycles], axis=0)
        square = sum(cycle[1] for cycle in self._cycles) / len(self._cycles)
        return torque, square, (self._inertia * square * self._wobble() * self._orders**2) ** 2

    def _turns(self, candidates: Array) -> Phasors:
        return np.asarray(np.exp(1j * np.outer(np.radians(candidates), self._orders)))

    def _undone(self, square: float) -> Phasors:
        """A nose stands still at some frequency, and that cannot be undone."""
        if self._mechanics.nose_swing is not None:
            return np.ones(len(self._orders), complex)
        return self._mechanics.transmission(self._orders * square**0.5)

    def _wobble(self) -> float:
        """The amplitude, in radians, that the teeth's errors give to any one order."""
        if len(self._quiet) < 4:
            return self._USUAL_TOOTH_ERROR * self._wobble_per_error
        seen = np.abs(np.mean([cycle[2] for cycle in self._cycles], axis=0))
        return math.hypot(np.mean(seen**2) ** 0.5, self._LEAST_TOOTH_ERROR * self._wobble_per_error)
