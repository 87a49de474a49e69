"""The fitted engine's steady states, and among them the nearest to each set point."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve

from rt.blocks.airpath.manifold import GAS_CONSTANT, STOICHIOMETRIC_RATIO
from rt.core.ports import Array
from rt.fit.airpath.breathing import Breathing
from rt.fit.airpath.exhaust_side import ExhaustSide
from rt.fit.airpath.samples import Mask
from rt.fit.airpath.turbocharger import Turbocharger

PRESSURE_TOLERANCE, BURNED_GAS_TOLERANCE = 0.05, 0.01  # within which a set point is reached
_VANES = np.linspace(0.0, 1.0, 51) ** 1.5
_SHARES_OF_THE_TARGET = np.linspace(1.0, 0.0, 11)
_HIGHEST_BOOST = 5.0  # times the lowest pressure
_USUAL_STEP = 0.15  # of the vanes, between neighbouring cells
_NEIGHBOURS = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4
_USUAL_VALVE = 0.7  # of its widest area; the rest is kept for transients


@dataclass(frozen=True)
class States:
    """Steady states. `valve` is the share of the valve's widest area that each needs."""

    vanes: Array
    pressure: Array
    burned_gas: Array
    exhaust_pressure: Array
    valve: Array
    air_excess: Array  # lambda: fresh air over what the fuel needs
    egr_share: Array
    surplus: Array  # of power on the turbocharger's shaft, which is zero once it has settled
    air: Array

    def pick(self, places: NDArray[np.intp]) -> "States":
        """One state for each operating point, which is the first axis."""
        columns = np.broadcast_arrays(*(getattr(self, each.name) for each in fields(self)))
        rows = np.arange(len(places))
        return States(*(each.reshape(len(places), -1)[rows, places] for each in columns))


@dataclass(frozen=True)
class Engine:
    """The fitted model at a list of operating points. `fuel` is the demand, as a flow."""

    breathing: Breathing
    side: ExhaustSide
    turbocharger: Turbocharger
    temperature: float
    richest: float
    limits: tuple[float, float]  # of the intake and the exhaust pressure
    shape: tuple[int, int]  # of the map whose cells the points are
    speed: Array
    fuel: Array

    def aspirated(self, pressure: Array) -> Array:
        table = self.breathing.efficiency
        efficiency = [
            np.interp(row, table.y.points, [table(speed, point) for point in table.y.points])
            for speed, row in zip(self.speed, pressure, strict=True)
        ]
        swept = self.breathing.displacement * _down(self.speed, pressure) / 120.0
        flow: Array = np.array(efficiency) * swept * pressure / (GAS_CONSTANT * self.temperature)
        return flow

    def state(self, vanes: Array, pressure: Array, burned_gas: Array) -> States:
        """What follows from these three, whether or not the turbocharger would stay there."""
        aspirated, temperature = self.aspirated(pressure), np.array(self.temperature)
        smoke = self.richest * aspirated * (1.0 - burned_gas) / STOICHIOMETRIC_RATIO
        fuel = np.clip(_down(self.fuel, pressure), 1e-9, smoke)
        products = (1.0 + STOICHIOMETRIC_RATIO) * fuel
        air = (products - burned_gas * fuel) / (burned_gas + products / aspirated)
        air = np.clip(air, 0.1 * aspirated, aspirated)
        warming = self.side.warming(fuel, aspirated)
        hot, egr = temperature + warming, aspirated - air
        exhaust = self.side.pressure(air + fuel, hot, vanes)
        most = self.side.valve_area[-1] * self.side.egr_flux(
            exhaust, pressure, temperature, warming
        )
        return States(
            vanes=vanes,
            pressure=pressure,
            burned_gas=burned_gas,
            exhaust_pressure=exhaust,
            valve=np.where(burned_gas > 0.0, egr / np.maximum(most, 1e-12), 0.0),
            air_excess=air / (STOICHIOMETRIC_RATIO * fuel),
            egr_share=egr / aspirated,
            surplus=self.turbocharger.surplus(air, pressure, air + fuel, exhaust, hot, vanes),
            air=air,
        )

    def settle(self, vanes: Array, burned_gas: Array) -> States:
        """Bisects for the pressure at which the turbocharger's power balances."""
        shape = np.broadcast_shapes(vanes.shape, burned_gas.shape)
        reach = _HIGHEST_BOOST**0.5
        pressure = np.full(shape, reach * self.turbocharger.lowest_pressure)
        for _ in range(10):
            reach **= 0.5
            is_rising = self.state(vanes, pressure, burned_gas).surplus > 0.0
            pressure = pressure * np.where(is_rising, reach, 1.0 / reach)
        return self.state(vanes, pressure, burned_gas)

    def nearest(self, burned_gas: Array, miss: Callable[[States], Array]) -> tuple[States, Mask]:
        """For each point the possible state that is nearest to `burned_gas` and least in `miss`,
        and whether any is within the tolerances, in which `miss` counts.

        Of states that are as near, it takes the one that pumps least and leaves the valve some
        travel.
        """
        wanted = burned_gas[:, None, None]
        states = self.settle(_VANES[None, :, None], wanted * _SHARES_OF_THE_TARGET)
        misses = np.abs(miss(states)), np.abs(states.burned_gas - wanted) / BURNED_GAS_TOLERANCE
        excess = np.maximum(
            states.pressure / self.limits[0], states.exhaust_pressure / self.limits[1]
        )
        is_possible = (states.valve <= 1.0) & (excess <= 1.0)
        is_reachable = (is_possible & (np.maximum(*misses) <= 1.0)).any(axis=(1, 2))
        cost = misses[0] ** 2 + misses[1] ** 2 + 0.5 * states.exhaust_pressure / states.pressure
        cost += (np.clip(states.valve - _USUAL_VALVE, 0.0, 1.0) / 0.2) ** 2
        cost += 1e4 * ~is_possible * np.maximum(excess, 1.0)
        places = cost.reshape(len(cost), -1).argmin(axis=1)
        # Where the vanes hardly matter, as at light load, they keep close to their neighbours.
        for _ in range(6):
            vanes = states.pick(places).vanes.reshape(self.shape)
            around = convolve(vanes, _NEIGHBOURS, mode="mirror").reshape(-1, 1, 1)
            smooth = cost + ((states.vanes - around) / _USUAL_STEP) ** 2
            places = smooth.reshape(len(cost), -1).argmin(axis=1)
        return states.pick(places), np.asarray(is_reachable)

    def vane_response(self, at: States) -> tuple[Array, Array]:
        """For each state, how fast a stroke of the vanes changes the log of the pressure, in 1/s,
        and the time constant with which that settles."""
        nudge, charger = 0.02, self.turbocharger
        here = self.state(at.vanes, at.pressure, at.burned_gas)
        opened = self.state(at.vanes + nudge, at.pressure, at.burned_gas)
        raised = self.state(at.vanes, at.pressure * (1.0 + nudge), at.burned_gas)
        energy = charger.energy(raised.air, raised.pressure) - charger.energy(
            here.air, here.pressure
        )
        settling = np.maximum((here.surplus - raised.surplus) / energy, 0.1)
        return (here.surplus - opened.surplus) / energy, 1.0 / settling


def _down(values: Array, like: Array) -> Array:
    """One value for each operating point, along the first axis of `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))
