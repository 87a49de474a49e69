"""Where on the wheel the cylinders fire: from a cam sensor, or from the ripple of the speed."""

import math
from bisect import bisect_right
from collections import deque

import numpy as np

from rt.blocks.crank.mechanics import RAD_PER_S, Mechanics, cycle_phasors
from rt.blocks.crank.wheel import Wheel
from rt.core.ports import Array

_CAM_WANDER = 40.0  # degrees from one cycle to the next, as a fast cam phaser moves


def apart(first: float, second: float, period: float = 720.0) -> float:
    return abs((first - second + 0.5 * period) % period - 0.5 * period)


class CamPhase:
    """Finds the first tooth after the gap that follows the cam's edge.

    It is believed once all the edges of a whole cycle lead to it, so that neither a glitch nor a
    cam with teeth in both turns can number the cylinders wrongly.
    """

    def __init__(self, wheel: Wheel) -> None:
        self.reference: float | None = None
        """That tooth's angle on the wheel, from 0 to 720."""
        self.edges = self.glitches = 0
        self._marks = [wheel.angles[tooth] for tooth in wheel.gap_ends] or list(wheel.angles)
        if not wheel.gap_ends and wheel.repeats == 1:
            self._marks = [0.0]
        self._tolerance = max(10.0, 1.5 * wheel.pitch) if len(self._marks) > 8 else 1.0
        self._recent = deque[tuple[float, float]](maxlen=16)

    def forget(self) -> None:
        self.reference = None
        self._recent.clear()

    def add_edge(self, angle: float) -> None:
        turn, within = divmod(angle, 360.0)
        following = [*self._marks, self._marks[0] + 360.0][bisect_right(self._marks, within)]
        leads_to = (360.0 * turn + following) % 720.0
        self.edges += 1
        agrees = self.reference is not None and apart(leads_to, self.reference) <= self._tolerance
        cycle = [entry for entry in self._recent if angle - entry[0] < 720.0 + _CAM_WANDER]
        self._recent.append((angle, leads_to))
        if agrees:
            return
        self.glitches += self.reference is not None
        whole = any(angle - earlier > 720.0 - _CAM_WANDER for earlier, _ in cycle)
        if whole and all(apart(other, leads_to) <= self._tolerance for _, other in cycle):
            self.reference = leads_to


class FiringPhase:
    """Finds a firing TDC, by the fit of the speed's firing orders to those of a slider-crank.

    Load and boost are unknown, so each angle is tried with many. It is good to about 6°.
    """

    _CYCLES = 2
    _SLOWEST = 350.0  # rpm
    _MARGIN = 5.0  # in chi squared, over any angle a quarter of a firing interval away
    _TOOTH_ERROR = math.radians(0.03)

    def __init__(self, mechanics: Mechanics, teeth: int) -> None:
        self._mechanics = mechanics
        self._inertia = mechanics.mean_inertia
        self._orders = mechanics.firing_orders(min(max(mechanics.cylinders, 8), teeth / 3))
        self._tooth_noise = self._TOOTH_ERROR * 2.0 / math.sqrt(teeth) * self._orders**2
        self._pistons = mechanics.piston_phasors(self._orders)
        pressure, imep = np.meshgrid(
            [0.3, 0.5, 0.75, 1, 1.4, 2, 2.8], [0, 1.5, 3, 5, 8, 12, 17, 24]
        )
        likely = (imep <= 14.0 * pressure) & (imep >= 6.0 * (pressure - 1.5))
        self._gas = 1e5 * (
            np.outer(pressure[likely], mechanics.compression_phasors(self._orders))
            + np.outer(imep[likely], mechanics.combustion_phasors(self._orders))
        )
        self._doubt = np.abs(self._gas) ** 2 * (0.12 + 0.03 * self._orders) ** 2
        self._cycles = deque[tuple[Array, float]](maxlen=8)

    def forget(self) -> None:
        self._cycles.clear()

    def add_cycle(self, speeds: Array, first_angle: float) -> None:
        """Takes 121 samples in rpm, from this angle of the wheel in degrees."""
        if speeds.min() < self._SLOWEST:
            return self.forget()
        squares = (speeds * RAD_PER_S) ** 2
        orders, square = self._orders, float(squares.mean())
        energy = 0.5 * self._inertia * cycle_phasors(squares)[(2 * orders).astype(int)]
        torque = 1j * orders * energy * np.exp(-1j * orders * math.radians(first_angle))
        self._cycles.append((torque / self._mechanics.transmission(orders * square**0.5), square))

    def choose(self, candidates: Array) -> float | None:
        """The wheel angle in degrees that is a TDC, if one of them clearly is."""
        if len(self._cycles) < self._CYCLES:
            return None
        torque = np.mean([cycle[0] for cycle in self._cycles], axis=0)
        square = sum(cycle[1] for cycle in self._cycles) / len(self._cycles)
        pistons = square * self._pistons
        variance = self._doubt + (self._inertia * square * self._tooth_noise) ** 2
        variance += np.abs(0.1 * pistons) ** 2
        gas = torque * np.exp(1j * np.outer(np.radians(candidates), self._orders)) - pistons
        misfit = np.abs(gas[:, None, :] - self._gas) ** 2 / variance + np.log(variance)
        cost = 2.0 * misfit.sum(axis=2).min(axis=1)
        best = float(candidates[np.argmin(cost)])
        interval = math.degrees(self._mechanics.interval)
        away = np.abs((candidates - best + 0.5 * interval) % interval - 0.5 * interval)
        return best if cost[away > 0.25 * interval].min() > cost.min() + self._MARGIN else None
