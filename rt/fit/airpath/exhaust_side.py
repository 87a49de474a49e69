"""Fits the turbine and the EGR valve as two orifices on the exhaust manifold.

With an exhaust pressure sensor, each orifice is fitted to it. Without, the pressure is what the
turbine's flow implies, and both orifices are fitted at once to the EGR flow that they give.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from rt.blocks.airpath.manifold import GAS_CONSTANT
from rt.blocks.airpath.orifices import EXHAUST_VOLUME, exhaust_warming, turbine_flux, valve_flux
from rt.core.ports import Array
from rt.fit.airpath.breathing import Breathing
from rt.fit.airpath.observed import rms
from rt.fit.airpath.samples import SPACING, AirPathSamples, Mask

VALVE_POINTS = np.array((0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0))
VANE_POINTS = np.array((0.0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0))
OPEN = 0.03  # of the valve's travel
_LEAST_DATA = 20.0  # s with the valve open
_RATIOS = 1.0 + np.geomspace(1e-4, 20.0, 120)  # over the turbine, for inverting its law
_FLOW_ERROR, _PRESSURE_ERROR = 0.005, 0.015  # usual: of the aspirated flow, and of the pressure
_INDEPENDENT = 300  # samples that a survey is worth; it sets the weight of the priors
# Each constant's prior, the factor by which it may well be off, and its bounds.
_PRIORS = {
    "ambient_pressure": (1.013e5, 1.1, 5e4, 1.3e5),
    "heating": (14e3, 1.5, 3e3, 5e4),
    "cooling": (1.0, 3.0, 0.01, 30.0),  # kg/s for each m³ of displacement
    "turbine_exponent": (2.2, 1.4, 0.7, 6.0),
    "choking_drop": (0.42, 1.2, 0.2, 0.7),
    "valve_exponent": (0.7, 1.3, 0.45, 1.1),
    "uncooled_share": (0.5, 2.5, 0.02, 1.0),
}


@dataclass(frozen=True)
class ExhaustSide:
    """The parameters of the block airpath.exhaust_model. The areas belong to the points above."""

    ambient_pressure: float
    heating: float
    cooling: float
    turbine_exponent: float
    choking_drop: float
    valve_exponent: float
    uncooled_share: float
    volume: float
    turbine_area: Array
    valve_area: Array

    def constants(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in _PRIORS}

    def warming(self, fuel_flow: Array, aspirated: Array) -> Array:
        return exhaust_warming(fuel_flow, aspirated + fuel_flow, self.heating, self.cooling)

    def pressure(self, turbine_flow: Array, temperature: Array, vanes: Array) -> Array:
        """The pressure at which the turbine passes this flow."""
        ambient = self.ambient_pressure
        fluxes = turbine_flux(ambient * _RATIOS, np.ones(1), ambient, self.turbine_exponent)
        area = np.interp(vanes, VANE_POINTS, self.turbine_area)
        return ambient * np.interp(turbine_flow * np.sqrt(temperature) / area, fluxes, _RATIOS)

    def egr_flux(self, exhaust: Array, intake: Array, temperature: Array, warming: Array) -> Array:
        drop = np.clip((1.0 - intake / exhaust) / self.choking_drop, 0.0, 1.0)
        gas = temperature + self.uncooled_share * warming
        return valve_flux(exhaust, gas, drop, self.valve_exponent)


@dataclass(frozen=True)
class Flows:
    """Samples with the flows that the manifold's balance gives them, in kg/s."""

    samples: AirPathSamples
    aspirated: Array
    egr: Array
    fuel: Array

    @classmethod
    def of(cls, samples: AirPathSamples, engine: Breathing, cylinders: int) -> "Flows":
        samples = samples.where(
            np.isfinite(samples.fuel + samples.turbine_position) & (cylinders > 0)
        )
        inflow = engine.inflow(samples)
        aspirated = inflow - engine.volume * samples.filling * samples.density
        egr = np.where(samples.position > 0.005, inflow - samples.air_flow, 0.0)
        return cls(samples, aspirated, egr, samples.fuel * cylinders * samples.speed / 120.0)

    def where(self, keep: Mask) -> "Flows":
        return Flows(
            self.samples.where(keep), self.aspirated[keep], self.egr[keep], self.fuel[keep]
        )

    def still(self) -> "Flows":
        """Those away from the steps, where means over a sample obey the orifices' laws."""
        return self.where(self.samples.stirring < 0.15)

    @property
    def temperature(self) -> Array:
        return self.samples.pressure / (GAS_CONSTANT * self.samples.density)

    @property
    def turbine(self) -> Array:
        """In steady state."""
        return self.aspirated + self.fuel - self.egr


def predict(side: ExhaustSide, flows: Flows) -> tuple[Array, Array]:
    """The exhaust pressure by the turbine's law, and the EGR flow by the valve's.

    The valve's law takes the measured pressure where there is one.
    """
    samples, temperature = flows.samples, flows.temperature
    warming = side.warming(flows.fuel, flows.aspirated)
    hot = temperature + warming
    stored = side.volume * np.nan_to_num(samples.exhaust_rise) / (GAS_CONSTANT * hot)
    pressure = side.pressure(flows.turbine - stored, hot, samples.turbine_position)
    known = np.where(samples.exhaust_pressure > 0.0, samples.exhaust_pressure, pressure)
    area = np.interp(samples.position, VALVE_POINTS, side.valve_area)
    return pressure, area * side.egr_flux(known, samples.pressure, temperature, warming)


def errors(side: ExhaustSide, flows: Flows) -> tuple[float, float]:
    """RMS: of the EGR flow over the aspirated flow, and of the exhaust pressure over itself."""
    flows = flows.still()
    pressure, egr = predict(side, flows)
    of_flow = ((egr - flows.egr) / flows.aspirated)[flows.samples.position > OPEN]
    of_pressure = pressure / flows.samples.exhaust_pressure - 1.0
    return rms(of_flow), rms(of_pressure[np.isfinite(of_pressure)])


def _first_guess() -> Array:
    # Per m³ of displacement. The turbine starts small, so that the valve starts with a drop.
    areas = [0.022, *[0.05] * (len(VANE_POINTS) - 1), *[0.04] * (len(VALVE_POINTS) - 1)]
    return np.log([*(prior[0] for prior in _PRIORS.values()), *areas])


def _side_of(unknowns: Array, engine: Breathing) -> ExhaustSide:
    """The unknowns are logarithms. Both areas are sums of positive slopes, so they only rise."""
    values, count = np.exp(unknowns), len(_PRIORS)
    named = dict(zip(_PRIORS, values[:count].tolist(), strict=True))
    named["cooling"] *= engine.displacement
    turbine, valve = np.split(values[count:] * engine.displacement, [len(VANE_POINTS)])
    return ExhaustSide(
        **named,
        volume=EXHAUST_VOLUME * engine.volume,
        turbine_area=np.cumsum(turbine * np.diff(VANE_POINTS, prepend=-1.0)),
        valve_area=np.cumsum([0.0, *(valve * np.diff(VALVE_POINTS))]),
    )


def unfitted_side(engine: Breathing) -> ExhaustSide:
    return _side_of(_first_guess(), engine)


def fit_exhaust_side(flows: Flows, engine: Breathing) -> ExhaustSide | None:
    """None if the valve was hardly open."""
    flows = flows.still()
    if np.count_nonzero(flows.samples.position > OPEN) * SPACING < _LEAST_DATA:
        return None
    flows = flows.where(np.arange(len(flows.egr)) % (1 + len(flows.egr) // 4000) == 0)
    samples, count = flows.samples, len(_PRIORS)
    is_open, is_measured = samples.position > OPEN, samples.exhaust_pressure > 0.0
    weight = np.sqrt(_INDEPENDENT / len(samples)) / (1.0 + (samples.stirring / 0.07) ** 2)
    prior, doubt, low, high = np.log(list(_PRIORS.values())).T
    start = _first_guess()

    def residuals(unknowns: Array) -> Array:
        pressure, egr = predict(_side_of(unknowns, engine), flows)
        of_flow = ((egr - flows.egr) / (_FLOW_ERROR * flows.aspirated + 0.02 * np.abs(flows.egr)))[
            is_open
        ]
        of_pressure = np.log(pressure / samples.exhaust_pressure)[is_measured] / _PRESSURE_ERROR
        turbine, valve = np.split(unknowns[count:], [len(VANE_POINTS)])
        return np.concatenate(
            (
                _tamed(of_flow) * weight[is_open],
                _tamed(of_pressure) * weight[is_measured],
                (unknowns[:count] - prior) / doubt,
                np.diff(turbine[1:]) / 0.25,
                np.diff(valve) / 0.35,
                (unknowns[count:] - start[count:]) / 5.0,
            )
        )

    free = np.full(len(start) - count, np.inf)
    bounds = np.concatenate((low, -free)), np.concatenate((high, free))
    found = least_squares(residuals, start, bounds=bounds, ftol=1e-4, max_nfev=60)
    return _side_of(found.x, engine)


def _tamed(errors: Array) -> Array:
    """Their squares grow only in proportion beyond one, so that a glitch does not bend the fit."""
    tamed: Array = errors / (1.0 + errors**2) ** 0.25
    return tamed
