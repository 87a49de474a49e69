"""The parts of the EGR loop's feedforward: what the valve can pass, and when it will."""

import math
from collections import deque

from rt.blocks.airpath.manifold import clip, lag_share
from rt.blocks.airpath.orifices import valve_flux

OBSERVER_LAG = 0.05  # s from a change of the EGR flow to its estimate
_LEAST_FLOW = 0.04  # of the total; a smaller EGR flow says little about the valve
# An unfitted efficiency map puts an offset on the EGR flow's estimate. Where that is most of a
# small flow, the capacity comes out far too small and the valve hunts. So without the exhaust model
# this share of the total is added to both the estimate and the wish, from the given area upwards.
_PADDING, _PADDED_AREA = 0.12, 0.08
_FIRST_CAPACITY = 3.0  # times the total flow: a large guess opens the valve too little, not too far
_CAPACITY_RANGE = (0.23, 10.0)  # times the total flow
_MODEL_RANGE = (0.25, 4.0)  # times the model's
_LEAST_DROP, _CHOKING_DROP, _EXPONENT, _DROP_LAG = 0.03, 0.42, 0.7, 0.03  # of an unfitted valve
# For each thing that may drive the flow: the time in which its factor is learned, and its lag.
# The less it knows of the exhaust, the more the factor has to follow.
_MODEL, _SENSOR, _BLIND = (1.0, 0.06), (0.15, 0.0), (0.02, 0.0)


class Capacity:
    """The EGR flow through the wide-open valve: a drive, times a factor that is learned.

    The drive is the exhaust model's capacity, or else an orifice between the two measured
    pressures, or else the intake pressure. The factor is learned from the valve's measured
    position, not from its command, so no dead time can make it hunt.
    """

    def __init__(self) -> None:
        self.factor = self._drop = self._passed = math.nan
        self._kind = _BLIND
        self.padding = 0.0
        """A flow that is in the capacity, and must be added to the wanted flow too."""

    def advance(
        self,
        modelled: float,
        pressures: tuple[float, float],
        area: float,
        flows: tuple[float, float],
        dt: float,
    ) -> float:
        """`pressures` are the intake's and the exhaust's, and `flows` the EGR and the total."""
        egr, total = flows
        kind, drive = self._drive(modelled, *pressures, dt)
        per_pascal = total / (pressures[0] if pressures[0] > 0.0 else 1e5)
        if kind is not self._kind or math.isnan(self.factor):
            self._kind, self._passed = kind, area * drive
            self.factor = 1.0 if kind is _MODEL else _FIRST_CAPACITY * per_pascal
        self._passed += lag_share(dt, kind[1]) * (area * drive - self._passed)
        self.padding = 0.0 if kind is _MODEL else _PADDING * total * min(area / _PADDED_AREA, 1.0)
        egr += self.padding
        expected = self.factor * self._passed
        surprise = expected * (egr - expected) / (expected**2 + (_LEAST_FLOW * total) ** 2)
        factor = self.factor * (1.0 + lag_share(dt, kind[0]) * clip(surprise, -1.0, 3.0))
        if kind is _MODEL:
            self.factor = clip(factor, *_MODEL_RANGE)
        else:
            low, high = _CAPACITY_RANGE
            self.factor = clip(factor, low * per_pascal, high * per_pascal)
        return max(self.factor * drive, 1e-12)

    def _drive(
        self, modelled: float, intake: float, exhaust: float, dt: float
    ) -> tuple[tuple[float, float], float]:
        if modelled > 0.0:
            return _MODEL, modelled
        if not (intake > 0.0 and exhaust > 0.0):
            self._drop = math.nan
            return _BLIND, intake if intake > 0.0 else 1e5
        share = 1.0 if math.isnan(self._drop) else lag_share(dt, _DROP_LAG)
        self._drop = share * (exhaust - intake) + (
            0.0 if share == 1.0 else (1 - share) * self._drop
        )
        exhaust = intake + max(self._drop, _LEAST_DROP * intake)
        drop = min((1.0 - intake / exhaust) / _CHOKING_DROP, 1.0)
        return _SENSOR, valve_flux(exhaust, 1.0, drop, _EXPONENT) / valve_flux(1.0, 1.0, 1.0, 1.0)


class ValveResponse:
    """A dead time and a lag: the flow that should be seen by now, given what was asked for."""

    def __init__(self, flow: float) -> None:
        self._on_the_way: deque[tuple[float, float]] = deque()
        self._clock, self._arrived, self._flow = 0.0, flow, flow

    def advance(self, wanted: float, dead_time: float, lag: float, dt: float) -> float:
        self._clock += dt
        self._on_the_way.append((self._clock, wanted))
        while self._on_the_way and self._on_the_way[0][0] + dead_time <= self._clock + 0.5 * dt:
            self._arrived = self._on_the_way.popleft()[1]
        self._flow += lag_share(dt, lag + OBSERVER_LAG) * (self._arrived - self._flow)
        return self._flow
