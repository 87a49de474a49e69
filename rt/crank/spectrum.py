"""Whole cycles of the crank's speed, and their order spectrum."""

from typing import Any

import numpy as np

from rt.core.ports import Array
from rt.crank.cam import apart
from rt.crank.mechanics import SAMPLES, cycle_phasors
from rt.crank.teeth import GridSamples
from rt.crank.wheel import Wheel


class CycleCollector:
    def __init__(self) -> None:
        self._speeds: list[float] = []
        self._next = 0

    def renumber(self, shift: int) -> None:
        """The grid's origin has moved on by this many samples."""
        self._next -= shift

    def add(self, new: GridSamples) -> list[tuple[int, Array]]:
        """Gives each run of 121 samples without a break, with the number of its first."""
        if not (count := len(new.number)):
            return []
        last = new.number.item(-1)
        if last + 1 - count != self._next:
            self._speeds.clear()
        self._next = last + 1
        if new.number.item(0) == last + 1 - count:
            self._speeds += new.speed.tolist()
        cycles = []
        while len(self._speeds) > SAMPLES:
            cycles.append((self._next - len(self._speeds), np.array(self._speeds[: SAMPLES + 1])))
            del self._speeds[:SAMPLES]
        return cycles


class OrderSpectrum:
    """Averages in step with the cycle over short stretches, which leaves out what does not repeat,
    and then by power, since the phases move with speed and load."""

    _STRETCH = 25  # cycles

    def __init__(self, wheel: Wheel) -> None:
        self._halves = min(24, len(wheel.angles))
        self._power = np.zeros(SAMPLES // 2 + 1)
        self._sum = np.zeros(SAMPLES + 1)
        self._cycles = self._summed = 0
        self._place = 0.0

    def add_cycle(self, speeds: Array, first_angle: float) -> None:
        if self._summed == self._STRETCH or apart(first_angle, self._place) > 1.0:
            self._close_stretch()
        self._place = first_angle
        self._sum += speeds
        self._summed += 1

    def _close_stretch(self) -> None:
        self._power += np.abs(cycle_phasors(self._sum)) ** 2 / max(self._summed, 1)
        self._cycles += self._summed
        self._sum[:] = self._summed = 0

    def charts(self) -> list[dict[str, Any]]:
        self._close_stretch()
        if not self._cycles:
            return []
        amplitude = np.sqrt(self._power[1 : self._halves + 1] / self._cycles)
        chart = {
            "title": f"Order spectrum of the crank's speed, over {self._cycles} cycles",
            "kind": "bar",
            "x_label": "order (1 is once in a turn)",
            "y_label": "amplitude (rpm)",
            "x": [half / 2 for half in range(1, self._halves + 1)],
            "series": {"crank_speed": amplitude.round(4).tolist()},
        }
        return [chart]
