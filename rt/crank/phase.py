"""Where on the wheel the cylinders fire: from a cam sensor, or from the ripple of the speed."""

import math
from bisect import bisect_right
from collections import deque

import numpy as np

from rt.core.ports import Array
from rt.crank.mechanics import BURNS, RAD_PER_S, Mechanics, Phasors, cycle_phasors
from rt.crank.wheel import Wheel

SYNC_STATES = ("none", "wheel", "firing", "numbered")
NONE, WHEEL, FIRING, NUMBERED = range(4)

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

    Load, boost and burn are unknown, so each angle is tried with many. It is good to about 6°.
    Where the pistons' mass cancels the gas at the first firing order, as it does with six
    cylinders, the small higher ones decide. How far the teeth's errors cloud those is read from
    the whole orders between them, at which the engine itself is quiet.
    """

    _CYCLES = 2
    _SLOWEST = 350.0  # rpm
    _MARGIN = 3.0  # in chi squared, over any angle a quarter of a firing interval away
    _USUAL_MODE = 300.0  # a shaft's first, in rad/s, times the stroke in m
    _USUAL_TOOTH_ERROR = math.radians(0.02)
    _LEAST_TOOTH_ERROR = math.radians(0.003)

    def __init__(self, mechanics: Mechanics, teeth: int) -> None:
        self._mechanics = mechanics
        self._inertia = mechanics.mean_inertia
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
        self._cycles = deque[tuple[Phasors, float, Phasors]](maxlen=8)

    @property
    def full(self) -> bool:
        return len(self._cycles) == self._cycles.maxlen

    def forget(self) -> None:
        self._cycles.clear()

    def add_cycle(self, speeds: Array, first_angle: float) -> None:
        """Takes 121 samples in rpm, from this angle of the wheel in degrees."""
        if speeds.min() < self._SLOWEST:
            return self.forget()
        squares = (speeds * RAD_PER_S) ** 2
        orders, quiet, square = self._orders, self._quiet, float(squares.mean())
        phasors = cycle_phasors(squares)
        phasors *= np.exp(-0.5j * np.arange(len(phasors)) * math.radians(first_angle))
        torque = 0.5j * self._inertia * orders * phasors[(2 * orders).astype(int)]
        torque /= self._mechanics.transmission(orders * square**0.5)
        self._cycles.append((torque, square, phasors[2 * quiet] / (2.0 * square * quiet)))

    def choose(self, candidates: Array) -> float | None:
        """The wheel angle in degrees that is a TDC, if one of them clearly is."""
        if len(self._cycles) < self._CYCLES:
            return None
        torque = np.mean([cycle[0] for cycle in self._cycles], axis=0)
        square = sum(cycle[1] for cycle in self._cycles) / len(self._cycles)
        pistons = square * self._pistons
        variance = self._doubt + (self._inertia * square * self._wobble() * self._orders**2) ** 2
        variance += np.abs(0.1 * pistons) ** 2
        if math.isinf(self._mechanics.shaft_frequency):
            # A real shaft rings all the same, and distorts the orders that come near its mode.
            nearness = self._orders * square**0.5 * self._mechanics.stroke / self._USUAL_MODE
            variance += np.abs(np.minimum(nearness**2, 1.0) * torque) ** 2
        gas = torque * np.exp(1j * np.outer(np.radians(candidates), self._orders)) - pistons
        misfit = np.abs(gas[:, None, :] - self._gas) ** 2 / variance + np.log(variance)
        by_burn = 2.0 * misfit.sum(axis=2).reshape(len(candidates), len(BURNS), -1).min(axis=2)
        cost, interval = by_burn.min(axis=1), math.degrees(self._mechanics.interval)
        best = candidates[cost.argmin()]
        far = np.array([apart(each, best, interval) > 0.25 * interval for each in candidates])
        if not cost[far].min() > cost.min() + self._MARGIN:
            return None
        # An early burn looks much like an early TDC, so the usual one places it.
        return float(candidates[~far][by_burn[~far, 0].argmin()])

    def _wobble(self) -> float:
        """The amplitude, in radians, that the teeth's errors give to any one order."""
        if len(self._quiet) < 4:
            return self._USUAL_TOOTH_ERROR * self._wobble_per_error
        seen = np.abs(np.mean([cycle[2] for cycle in self._cycles], axis=0))
        return math.hypot(np.mean(seen**2) ** 0.5, self._LEAST_TOOTH_ERROR * self._wobble_per_error)


class Phase:
    """Joins what the set-up, the cam and the ripple say into `origin`: the wheel's angle, in
    degrees, at cylinder 1's firing TDC. `sync` says how far that is known."""

    _CAM_PATIENCE = 5  # cycles, after which the cylinders get arbitrary numbers
    _MOST_CHECKED = 5  # cylinders; with more, the ripple is too often in doubt to query gap_to_tdc
    _MOST_DISAGREEMENT = 25.0  # degrees

    def __init__(
        self,
        wheel: Wheel,
        cylinders: int,
        mechanics: Mechanics | None,
        gap_to_tdc: float | None,
        has_cam: bool,
    ) -> None:
        self.cam = CamPhase(wheel)
        self.origin = gap_to_tdc or 0.0
        self.sync = WHEEL
        self._wheel = wheel
        self._interval = 720.0 / (cylinders or 2)
        self._odd = cylinders % 2 == 1
        self._gap_to_tdc = gap_to_tdc
        self._has_cam = has_cam
        self._finder = FiringPhase(mechanics, len(wheel.angles)) if mechanics else None
        self._checker: FiringPhase | None = None
        if mechanics and gap_to_tdc is not None and cylinders <= self._MOST_CHECKED:
            self._checker = FiringPhase(mechanics, len(wheel.angles))
        self._found: float | None = None
        self._cycles = 0
        self._best = WHEEL
        self._arbitrary = 0
        self._found_offset: float | None = None
        self.forget()

    def forget(self) -> None:
        """The count of turns was lost."""
        self.cam.forget()
        if self._finder:
            self._finder.forget()
        # Where every turn has its firings at the same teeth, they need not be found again.
        if self._wheel.repeats > 1 or self._odd:
            self._found = None
        self._cycles = 0
        self._update()

    def add_cam_edge(self, angle: float) -> None:
        before = self.cam.reference
        self.cam.add_edge(angle)
        if self.cam.reference != before:
            self._update()

    def add_cycle(self, speeds: Array, first_angle: float) -> None:
        self._cycles += 1
        given = self.sync == NUMBERED or (self.sync == FIRING and self._is_given())
        if given and self._checker and not self._checker.full:
            self._checker.add_cycle(speeds, first_angle - self.origin)
        if self._finder and self.sync == WHEEL and self._found is None and not self._is_given():
            self._finder.add_cycle(speeds, first_angle)
            if self._offset_holds():
                candidates = (self._gap_to_tdc or 0.0) + np.array([0.0, 360.0])
            else:
                candidates = np.arange(0.0, self._interval, 2.0)
            self._found = self._finder.choose(candidates)
        self._update()
        self._arbitrary += self._cycles == self._CAM_PATIENCE + 1 and self.cam.reference is None

    def warnings(self) -> list[str]:
        notes = []
        if self._best == WHEEL:
            cure = (
                "a few cycles at a lower speed or a higher load"
                if self._finder
                else "the crank's data in [engine]"
            )
            notes.append(
                "no firing TDC was found, so crank_angle is NaN; that takes a cam and gap_to_tdc, "
                f"or {cure}"
            )
        if self._found_offset is not None:
            notes.append(
                f"gap_to_tdc is not given; the speed's ripple puts a firing TDC about "
                f"{self._found_offset:.0f} deg after the gap, and that is taken for cylinder 1's"
            )
        if abs(late := self._disagreement()) > self._MOST_DISAGREEMENT:
            notes.append(
                f"gap_to_tdc looks wrong: the speed's ripple puts the firing TDCs about "
                f"{abs(late):.0f} deg {'later' if late > 0 else 'earlier'}, and so the cylinders' "
                "estimates may be mixed up"
            )
        if not self._has_cam or not self.cam.edges:
            notes.append("there is no cam signal, so the cylinders' numbering is arbitrary")
        elif self._arbitrary:
            notes.append(
                "the cam's edges do not single out one gap in each cycle, so the cylinders' "
                "numbering is arbitrary"
            )
        return notes

    def _disagreement(self) -> float:
        """From the TDCs that gap_to_tdc gives to the nearest that the ripple shows."""
        half = 0.5 * self._interval
        return (self._checker and self._checker.choose(np.arange(-half, half, 2.0))) or 0.0

    def _offset_holds(self) -> bool:
        """Whether gap_to_tdc fixes the angle within a turn, even without a cam."""
        return self._gap_to_tdc is not None and self._wheel.repeats == 1

    def _is_given(self) -> bool:
        """Whether it also points to a firing in either turn."""
        return self._offset_holds() and not self._odd

    def _update(self) -> None:
        reference, offset = self.cam.reference, self._gap_to_tdc
        self.sync = FIRING
        if reference is not None and offset is not None:
            self.origin, self.sync = reference + offset, NUMBERED
        elif reference is None and self._has_cam and self._cycles < self._CAM_PATIENCE:
            self.sync = WHEEL
        elif offset is not None and self._is_given():
            self.origin = offset
        elif self._found is None:
            self.sync = WHEEL
        elif self._offset_holds():
            self.origin = self._found
        else:
            # A TDC that seems to be just before the gap's end is taken to be at it.
            after = (self._found - (reference or 0.0) + 10.0) % self._interval - 10.0
            self.origin = 6.0 * round(((reference or 0.0) + after) / 6.0)
            if offset is None and (reference is not None or self._wheel.repeats == 1):
                self._found_offset = after
        self._best = max(self._best, self.sync)
