"""Fits the volumetric efficiency map and the manifold's volume to the mass balance.

Over the swept flow, the balance is linear in both:
    inflow / swept = efficiency(speed, pressure) + volume · filling / swept volume.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from rt.core.lookup import Axis, Map
from rt.core.ports import Array
from rt.fit.airpath import regression
from rt.fit.airpath.samples import SPACING, AirPathSamples, Mask

_SPEED_STEP, _PRESSURE_STEP = 250.0, 0.1e5  # the grid that is added where the data went
_MOST_POINTS = 16  # added to an axis
_LEAST_SUPPORT = 0.02  # s of data, weighted by nearness, for a cell to be fitted
_SHUT_WEIGHT = 0.1
_LEVELLING = 0.25  # beyond the data, the slope fades over the inverse of this many cells
_DYNAMIC_PRIORS = (1e-6, 1e-5, 1e-5, 1e-5, 0.05)  # how firmly each is held to zero
_VOLUME_TOLERANCE = 0.15  # largest relative standard error at which the volume is taken


@dataclass(frozen=True)
class Breathing:
    """`fitted` marks the map's cells that the data determined."""

    displacement: float
    efficiency: Map
    volume: float
    fitted: Mask | None = None
    volume_error: float | None = None

    def swept_volume(self, samples: AirPathSamples) -> Array:
        return self.displacement * samples.speed / 120.0

    def inflow(self, samples: AirPathSamples) -> Array:
        """The air and EGR that the manifold must have taken in."""
        efficiency = _weights(self.efficiency, samples) @ np.array(self.efficiency.cells)
        volume = efficiency * self.swept_volume(samples) + self.volume * samples.filling
        flow: Array = volume * samples.density
        return flow


def fit_breathing(prior: Breathing, samples: AirPathSamples, inflow: Array) -> Breathing:
    """A volume that the data leaves open keeps its prior.

    What is fitted is a smooth correction to the prior map. Beyond the data it runs on along its
    slope and then levels off, so the map has no cliff at the data's edge.
    """
    x = _refined(prior.efficiency.x, samples.speed, _SPEED_STEP)
    y = _refined(prior.efficiency.y, samples.pressure, _PRESSURE_STEP)
    grid = Map(x, y, [[prior.efficiency(a, b) for b in y.points] for a in x.points])
    weights = _weights(grid, samples)
    fitted = weights.sum(axis=0) * SPACING > _LEAST_SUPPORT
    swept = prior.swept_volume(samples)
    target = (inflow - prior.inflow(samples)) / (swept * samples.density)
    dynamics = _dynamics(samples, prior.volume / swept)
    count = len(fitted)
    design = sparse.hstack((weights, dynamics), format="csr")
    roughness = np.pad(_roughness(x, y, fitted), (0, len(_DYNAMIC_PRIORS)))
    priors = np.diag([1e-8] * count + list(_DYNAMIC_PRIORS))

    # A thermometer is least to be trusted while the temperature moves.
    calm = 1.0 / (1.0 + (samples.warming / 0.01) ** 2 + (samples.warming_change / 0.03) ** 2)
    is_recirculating = inflow > samples.air_flow
    if is_recirculating.any():
        # Where the two disagree, the map must be right with the valve open: shut, the flow is zero.
        calm[~is_recirculating] *= _SHUT_WEIGHT
    trust = regression.robust_weights(design, target, calm, roughness + priors, 0.005)
    penalty = regression.best_smoothing(design, target, trust, roughness + priors) * roughness
    penalty += priors
    solution = regression.solve(design, target, trust, penalty)
    scale = 1.0 + solution[count]
    error = regression.spread(design, target, trust, penalty)[count]
    # Noise on the pressure looks like filling that needs no flow, and pulls the volume to zero.
    is_excited = float(np.sqrt(trust @ dynamics[:, 0] ** 2 / trust.sum())) > 0.003
    has_volume = is_excited and 0.2 < scale < 5.0 and error < _VOLUME_TOLERANCE * scale
    if not has_volume:
        penalty[count, count] = 1e12
        solution = regression.solve(design, target, trust, penalty)

    cells = np.array(grid.cells) + solution[:count]
    return replace(
        prior,
        efficiency=Map(x, y, cells.reshape(len(x.points), -1).tolist()),
        volume=prior.volume * scale if has_volume else prior.volume,
        fitted=fitted.reshape(len(x.points), -1),
        volume_error=error / scale if has_volume else None,
    )


def _dynamics(samples: AirPathSamples, flush_time: Array) -> Array:
    """The volume's term, and then others that would pass for volume if they had no unknown."""
    return np.column_stack(
        (
            flush_time * samples.filling,
            flush_time * samples.warming,  # the gas expands
            samples.warming,  # the thermometer lags
            flush_time * samples.warming_change,  # both at once
            samples.filling + samples.speeding,  # the air meter lags
        )
    )


def _refined(axis: Axis, positions: Array, step: float) -> Axis:
    """Keeps every point, so that the prior keeps its shape away from the data."""
    low, high = positions.min(), positions.max()
    step *= np.ceil(max((high - low) / (step * _MOST_POINTS), 1.0))
    added = np.arange(np.floor(low / step) - 1, np.ceil(high / step) + 2) * step
    apart = np.abs(added[:, None] - np.array(axis.points)).min(axis=1) > 0.3 * step
    return replace(axis, points=sorted([*axis.points, *added[apart & (added > 0.0)]]))


def _weights(table: Map, samples: AirPathSamples) -> Any:
    """A sparse row for each sample, with the weight of each cell in it."""
    rows, columns = len(table.x.points), len(table.y.points)
    down = sparse.kron(regression.hats(table.x.points, samples.speed), np.ones((1, columns)))
    across = sparse.kron(np.ones((1, rows)), regression.hats(table.y.points, samples.pressure))
    return sparse.csr_array(down).multiply(sparse.csr_array(across)).tocsr()


def _roughness(x: Axis, y: Axis, fitted: Mask) -> Array:
    """The sum of squared bends of the map, and a little of its slopes, as a matrix.

    The slopes count mostly where there is no data: that is what levels the map off.
    """

    def differences(axis: Axis, unit: float) -> tuple[Array, Array, Array]:
        same = np.eye(len(axis.points))
        spans = np.diff(axis.points)[:, None] / unit
        slopes = np.diff(same, axis=0) / spans
        bends = np.diff(slopes, axis=0) / np.sqrt(spans[1:] + spans[:-1])
        return same, slopes * np.sqrt(spans), bends

    rows, down, bent_down = differences(x, _SPEED_STEP)
    columns, across, bent_across = differences(y, 2.0 * _PRESSURE_STEP)
    bends = np.vstack(
        (np.kron(bent_down, columns), np.kron(rows, bent_across), np.kron(down, across))
    )
    slopes = np.vstack((np.kron(down, columns), np.kron(rows, across)))
    is_beyond = (slopes != 0.0) @ fitted == 0
    slopes *= np.where(is_beyond, _LEVELLING, 0.1 * _LEVELLING)[:, None]
    matrix: Array = bends.T @ bends + slopes.T @ slopes
    return matrix
