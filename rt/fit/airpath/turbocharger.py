"""Fits the turbocharger's power balance, from which the engine's steady states follow.

    d(the shaft's energy) / dt = a · ideal turbine power − b · ideal compressor power

The shaft's speed is not measured. Its energy is taken as a smooth function of the compressor's head
and flow, as the compressor's map has it. `a` and `b` are each machine's efficiency, up to a factor,
and are smooth in that machine's own load. So the survey need never have held a steady state.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.optimize import least_squares

from rt.core.ports import Array
from rt.fit.airpath.exhaust_side import ExhaustSide, Flows, predict
from rt.fit.airpath.samples import SPACING

_AIR_HEAT = 1005.0 * 295.0  # J/kg in the air that the compressor draws
_EXHAUST_CP = 1150.0
_LEAST_HEAD = 0.01 * _AIR_HEAT  # a wheel that lifts nothing still churns the air
_SMOOTHING = 2.0  # samples
_LEAST_DATA = 60.0  # s
_RIDGE = 0.5
_MOST_FLOW_ENERGY = 0.6  # of the head's term


@dataclass(frozen=True)
class Efficiency:
    """The exponential of a quadratic in some features. It is flat beyond where their data lay."""

    low: Array
    high: Array
    coefficients: Array

    @classmethod
    def around(cls, features: Array) -> "Efficiency":
        low, high = np.percentile(features, (0.2, 99.8), axis=0)
        return cls(low, high, np.zeros(1))

    def terms(self, features: Array) -> Array:
        scaled = 2.0 * (features - self.low) / np.maximum(self.high - self.low, 1e-9) - 1.0
        columns = [np.ones(features.shape[:-1]), *np.moveaxis(np.clip(scaled, -1.1, 1.1), -1, 0)]
        return np.stack([a * b for a, b in combinations_with_replacement(columns, 2)], axis=-1)

    def __call__(self, features: Array) -> Array:
        return np.exp(self.terms(features) @ self.coefficients)


def _head(pressure: Array, ambient: float) -> Array:
    head: Array = _AIR_HEAT * ((pressure / ambient) ** (2.0 / 7.0) - 1.0)
    return head


def _load(air: Array, head: Array) -> tuple[Array, Array]:
    """The ideal compressor's power, and the features that its efficiency depends on."""
    lift = np.maximum(head, 0.0) + _LEAST_HEAD
    return air * lift, np.stack(np.broadcast_arrays(air, np.sqrt(lift)), axis=-1)


def _drive(flow: Array, ratio: Array, hot: Array, vanes: Array, head: Array) -> tuple[Array, Array]:
    """The same of the turbine. The compressor's head stands for the blades' speed."""
    work = _EXHAUST_CP * hot * (1.0 - np.maximum(ratio, 1.0) ** -0.25) + 1.0
    blades = np.sqrt((np.maximum(head, 0.0) + _LEAST_HEAD) / (work + _LEAST_HEAD))
    return flow * work, np.stack(np.broadcast_arrays(vanes, blades), axis=-1)


def _energies(air: Array, head: Array) -> Array:
    """The terms of the shaft's energy."""
    return np.stack((head, air**2), axis=-1)


@dataclass(frozen=True)
class Turbocharger:
    """Energies are counted in J/kg of the compressor's head, and powers in that per second."""

    ambient: float
    lowest_pressure: float  # that the engine ran at
    turbine: Efficiency
    compressor: Efficiency
    inertia: Array
    error: float  # RMS of the balance, over the compressor's power

    def energy(self, air: Array, intake: Array) -> Array:
        return _energies(air, _head(intake, self.ambient)) @ self.inertia

    def surplus(
        self, air: Array, intake: Array, flow: Array, exhaust: Array, hot: Array, vanes: Array
    ) -> Array:
        """The power that speeds the shaft up."""
        head = _head(intake, self.ambient)
        load, on_compressor = _load(air, head)
        drive, on_turbine = _drive(flow, exhaust / self.ambient, hot, vanes, head)
        return drive * self.turbine(on_turbine) - load * self.compressor(on_compressor)


def fit_turbocharger(flows: Flows, side: ExhaustSide) -> Turbocharger | None:
    """None if there is too little data without gaps."""
    samples, ambient = flows.samples, side.ambient_pressure
    is_broken = np.abs(np.diff(samples.time, prepend=-np.inf) - SPACING) > 0.5 * SPACING
    whole = ~maximum_filter1d(is_broken, round(8 * _SMOOTHING), mode="constant", cval=True)
    if whole.sum() * SPACING < _LEAST_DATA:
        return None
    kept = np.flatnonzero(whole)[::2]

    def smooth(values: Array, order: int = 0) -> Array:
        smoothed: Array = gaussian_filter1d(values, _SMOOTHING, axis=0, order=order)[kept]
        return smoothed / SPACING**order

    hot = flows.temperature + side.warming(flows.fuel, flows.aspirated)
    head, air = _head(samples.pressure, ambient), np.maximum(samples.air_flow, 0.0)
    ratio = predict(side, flows)[0] / ambient
    drive, on_turbine = _drive(flows.turbine, ratio, hot, samples.turbine_position, head)
    load, on_compressor = _load(air, head)
    turbine, compressor = Efficiency.around(on_turbine), Efficiency.around(on_compressor)
    of_turbine, of_compressor = turbine.terms(on_turbine), compressor.terms(on_compressor)
    rates = smooth(_energies(air, head), 1)
    sizes = rates[:, 0].std() / np.maximum(rates.std(axis=0), 1e-12)
    # Errors grow with the power, which is also what an error in the boost is measured against.
    scale = np.sqrt(smooth(load) / load.mean()) * rates[:, 0].std()
    borders = np.cumsum((of_turbine.shape[1], of_compressor.shape[1]))
    start = np.zeros(borders[1] + len(sizes) - 1)
    start[borders[0]] = np.log(2.0 * head.mean().clip(1e3) / load.mean())
    start[0] = start[borders[0]] + np.log(load.mean() / drive.mean())
    ridge = np.full(len(start), _RIDGE)
    ridge[[0, borders[0]]] = 0.0

    def balance(unknowns: Array) -> tuple[Array, Array]:
        a, b, c = np.split(unknowns, borders)
        taken = smooth(load * np.exp(of_compressor @ b))
        return smooth(drive * np.exp(of_turbine @ a)) - taken - rates @ (sizes * [1.0, *c]), taken

    def residuals(unknowns: Array) -> Array:
        return np.concatenate((balance(unknowns)[0] / scale, ridge * unknowns))

    # Left free, the flow's term would fit the compressor's quick answer to the valve instead.
    low, high = np.full((2, len(start)), np.inf) * [[-1.0], [1.0]]
    low[-1], high[-1], start[-1] = 0.0, _MOST_FLOW_ENERGY, 0.5 * _MOST_FLOW_ENERGY
    options = {"loss": "soft_l1", "f_scale": 0.3, "ftol": 1e-4, "max_nfev": 40}
    found = least_squares(residuals, start, bounds=(low, high), **options).x
    a, b, c = np.split(found, borders)
    missed, taken = balance(found)
    return Turbocharger(
        ambient,
        float(np.percentile(samples.pressure, 0.5)),
        replace(turbine, coefficients=a),
        replace(compressor, coefficients=b),
        sizes * [1.0, *c],
        float(missed.std() / taken.mean()),
    )
