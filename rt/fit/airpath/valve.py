"""Fits the shape of the EGR valve's area curve: log(flow / drive) = log(area(position)) + …

The drive is the flow per area. With the exhaust's pressure it follows the orifice law. Without,
it is taken as a smooth function of the boost, the speed and the vanes, which may well not explain
the flow. Either way the area is known only up to a factor.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rt.core.lookup import Curve
from rt.core.ports import Array
from rt.fit.airpath import regression
from rt.fit.airpath.samples import SPACING, AirPathSamples, Mask

_POSITIONS = (0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_LEAST_POSITION = 0.03
_LEAST_DROP = 1500.0  # Pa across the valve; less is lost in the two sensors' errors
_LEAST_SUPPORT = 0.5  # s of data, weighted by nearness, for a point to be fitted
_TOLERANCE = 0.1  # largest relative standard error at which a point is taken


@dataclass(frozen=True)
class Valve:
    area: Curve
    fitted: Mask


def fit_valve(prior: Curve, samples: AirPathSamples, flow: Array) -> Valve | None:
    """None if the data determines fewer than three points, which is no shape at all."""
    samples, target = _log_ratio(prior, samples, flow)
    points = np.array(sorted({*_POSITIONS, *prior.x.points}))
    areas = np.array([prior(point) for point in points])
    weights = regression.hats(points.tolist(), samples.position)
    free = (weights.sum(axis=0) * SPACING > _LEAST_SUPPORT) & (areas > 0.0)
    count = int(free.sum())
    if count < 3:
        return None
    others = _other_effects(samples)
    design = sparse.hstack((weights[:, free], others), format="csr")
    steps = np.diff(np.eye(count), axis=0)
    roughness = np.pad(steps.T @ steps, (0, others.shape[1]))
    # The constant among the other effects takes the unknown factor: the shape averages to zero.
    anchor = np.pad(np.full((count, count), 1e3), (0, others.shape[1]))
    trust = regression.robust_weights(
        design, target, np.ones(len(target)), roughness + anchor, 0.02
    )
    penalty = regression.best_smoothing(design, target, trust, roughness + anchor) * roughness
    penalty += anchor
    shape = regression.solve(design, target, trust, penalty)[:count]
    is_sure = regression.spread(design, target, trust, penalty)[:count] < _TOLERANCE
    if is_sure.sum() < 3:
        return None
    fitted = free.copy()
    fitted[free] = is_sure
    # The widest fitted point keeps its prior, so the curve joins what lies beyond it.
    areas[fitted] *= np.exp(shape[is_sure] - shape[is_sure][-1])
    rising = np.minimum.accumulate(areas[::-1])[::-1]
    return Valve(Curve(replace(prior.x, points=points.tolist()), rising.tolist()), fitted)


def flow_error(area: Curve, samples: AirPathSamples, flow: Array) -> float:
    """The relative RMS error of the valve's model on the held-out samples, or NaN without any."""
    samples, target = _log_ratio(area, samples, flow)
    held_out = samples.held_out > 0
    if held_out.all() or not held_out.any():
        return float("nan")
    others = _other_effects(samples)
    effects = np.linalg.lstsq(others[~held_out], target[~held_out], rcond=1e-6)[0]
    return float(np.sqrt(np.mean((target - others @ effects)[held_out] ** 2)))


def _log_ratio(area: Curve, samples: AirPathSamples, flow: Array) -> tuple[AirPathSamples, Array]:
    drop = samples.exhaust_pressure - samples.pressure
    drive = samples.pressure
    if np.isfinite(drop).any():
        drive = np.sqrt(np.where(drop > _LEAST_DROP, drop, 0.0) * samples.pressure)
    modelled = drive * np.interp(samples.position, area.x.points, area.values)
    is_open = samples.position > _LEAST_POSITION
    telling = is_open & (modelled > 0.0) & (flow > 0.05 * np.abs(samples.air_flow))
    return samples.where(telling), np.log(flow[telling] / modelled[telling])


def _other_effects(samples: AirPathSamples) -> Array:
    columns = [np.ones(len(samples))]
    if not np.isfinite(samples.exhaust_pressure).any():
        vanes = np.nan_to_num(samples.turbine_position, nan=0.0)
        columns += [np.log(samples.pressure / 1e5), np.log(samples.speed / 1e3), vanes, vanes**2]
    else:
        # A real valve with its cooler is no ideal nozzle, so the drop's exponent is free.
        drop = np.log(np.maximum(1.0 - samples.pressure / samples.exhaust_pressure, 1e-3))
        columns += [drop, drop**2, np.log(samples.pressure / 1e5)]
    return np.column_stack(columns)
