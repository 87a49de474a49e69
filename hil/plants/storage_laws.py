"""Ways in which a catalyst may store oxygen, other than the reversible kinetics of hil_brick.h.

Each takes the net excess of oxygen in the gas, as lambda less 1, and gives what is left of it.
"""

import math
from collections.abc import Callable
from typing import Protocol

SPARE_ATOMS = 0.28 / 0.0289  # mol of oxygen in a kg of gas, for each unit of lambda above 1
VOLUME = 0.597e-3  # m^3
USUAL_FLOW = 0.015  # kg/s
FRESH = 50.0  # mol/m^3


class StorageLaw(Protocol):
    share: float
    """Of the capacity that holds oxygen."""

    def step(self, dt: float, flow: float, temperature: float, excess: float) -> float: ...


def _warmth(temperature: float, energy: float) -> float:
    return math.exp(energy / 8.314 * (1 / 800 - 1 / temperature))


class FirstOrder:
    """Twelve stirred cells. Each takes up by its free sites, and gives back by its full ones."""

    CELLS = 12
    UPTAKE, RELEASE = 14.0, 10.0  # Damkoehler numbers of a fresh brick at the usual flow

    def __init__(self, capacity: float, activity: float, share: float) -> None:
        self._sites = capacity * VOLUME / self.CELLS
        self._pace = activity * capacity / FRESH / self.CELLS
        self._cells = [share] * self.CELLS
        self.share = share

    def step(self, dt: float, flow: float, temperature: float, excess: float) -> float:
        pace = self._pace * _warmth(temperature, 40e3) * USUAL_FLOW / flow
        pace *= self.UPTAKE if excess > 0 else self.RELEASE
        fill, sign = SPARE_ATOMS * flow * dt / self._sites, math.copysign(1.0, excess)
        left, cells = abs(excess), self._cells
        for index, share in enumerate(cells):
            room = 1 - share if excess > 0 else share
            taken = min(left - left / (1 + pace * room), room / fill)
            cells[index] += sign * taken * fill
            left -= taken
        self.share = sum(cells) / self.CELLS
        return sign * left


class TwoSites(FirstOrder):
    """The same at the surface. A third of the sites lie below it, and follow it in seconds."""

    BELOW, EXCHANGE_TIME = 1 / 3, 2.0

    def __init__(self, capacity: float, activity: float, share: float) -> None:
        super().__init__(capacity, activity, share)
        self._sites *= 1 - self.BELOW
        self._below = [share] * self.CELLS

    def step(self, dt: float, flow: float, temperature: float, excess: float) -> float:
        left = super().step(dt, flow, temperature, excess)
        traded = -math.expm1(-dt * _warmth(temperature, 30e3) / self.EXCHANGE_TIME)
        for index, (top, below) in enumerate(zip(self._cells, self._below, strict=True)):
            self._below[index] += (top - below) * traded
            self._cells[index] -= (top - below) * traded * self.BELOW / (1 - self.BELOW)
        self.share += self.BELOW * (sum(self._below) / self.CELLS - self.share)
        return left


class LimitedIntegrator:
    """One store that keeps a share of the excess, which falls near its ends whatever the flow."""

    def __init__(self, capacity: float, activity: float, share: float) -> None:
        self._sites, self.share = capacity * VOLUME, share
        self._steepness = 6.0 * activity

    def step(self, dt: float, flow: float, temperature: float, excess: float) -> float:
        room = 1 - self.share if excess > 0 else self.share
        steepness = self._steepness * (1.0 if excess > 0 else 1.4)
        kept = math.expm1(-steepness * room) / math.expm1(-steepness)
        fill = SPARE_ATOMS * flow * dt / self._sites
        taken = math.copysign(min(abs(excess) * kept, room / fill), excess)
        self.share += taken * fill
        return excess - taken


class Isotherm:
    """Four cells. The gas leaves each nearly in balance with its store, by an S-shaped curve."""

    CELLS = 4
    WIDTH = 0.002  # of lambda

    def __init__(self, capacity: float, activity: float, share: float) -> None:
        self._sites, self.share = capacity * VOLUME / self.CELLS, share
        self._pace = 1.2 * activity
        self._cells = [share] * self.CELLS

    def step(self, dt: float, flow: float, temperature: float, excess: float) -> float:
        reached = -math.expm1(-self._pace * math.sqrt(USUAL_FLOW / flow))
        fill = SPARE_ATOMS * flow * dt / self._sites
        for index, share in enumerate(self._cells):
            slope = math.tan(math.pi * (share - 0.5))
            stiffness = self.WIDTH * math.pi * (1 + slope * slope) * reached * fill
            taken = reached * (excess - self.WIDTH * slope) / (1 + stiffness)
            taken = min(max(taken, -0.5 * share / fill), 0.5 * (1 - share) / fill)
            self._cells[index] += taken * fill
            excess -= taken
        self.share = sum(self._cells) / self.CELLS
        return excess


LAWS: dict[str, Callable[[float, float, float], StorageLaw]] = {
    "first_order": FirstOrder,
    "two_sites": TwoSites,
    "limited_integrator": LimitedIntegrator,
    "isotherm": Isotherm,
}
