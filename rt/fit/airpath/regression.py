"""Robust least squares on look-up tables, with their smoothness chosen by cross-validation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from rt.core.ports import Array

FOLDS = 5
_FOLD_LENGTH = 40  # samples in a row: neighbours share their errors, so they must share a fold
_SMOOTHINGS = (0.03, 0.3, 3.0, 30.0, 300.0)


def hats(points: Sequence[float], positions: Array) -> Any:
    """The weight that linear interpolation gives each point, as a sparse row for each position."""
    place = np.interp(positions, points, np.arange(len(points)))
    lower = np.minimum(place.astype(int), max(len(points) - 2, 0))
    upper = np.minimum(lower + 1, len(points) - 1)
    rows = np.tile(np.arange(len(positions)), 2)
    weights = np.concatenate((1.0 - (place - lower), place - lower))
    shape = len(positions), len(points)
    return sparse.csr_array((weights, (rows, np.concatenate((lower, upper)))), shape=shape)


def folds(count: int) -> Array:
    length = max(min(_FOLD_LENGTH, count // FOLDS), 1)
    return (np.arange(count) // length % FOLDS).astype(float)


def solve(design: Any, target: Array, weights: Array, penalty: Array) -> Array:
    weighted = design.T.multiply(weights)
    normal = (weighted @ design).toarray() + penalty
    solution: Array = np.linalg.solve(normal + 1e-9 * np.eye(len(normal)), weighted @ target)
    return solution


def robust_weights(design: Any, target: Array, trust: Array, penalty: Array, floor: float) -> Array:
    """Cauchy weights, so that a glitch or a transient does not bend the result.

    No residual below `floor` counts as large.
    """
    weights = trust
    for _ in range(5):
        residual = target - design @ solve(design, target, weights, penalty)
        scale = max(3.5 * float(np.median(np.abs(residual))), floor)
        weights = trust / (1.0 + (residual / scale) ** 2)
    return weights


def best_smoothing(design: Any, target: Array, weights: Array, roughness: Array) -> float:
    """The factor on `roughness` that best predicts stretches which it was not fitted to."""
    fold = folds(len(target))

    def error(smoothing: float) -> float:
        total = 0.0
        for left_out in range(FOLDS):
            solution = solve(design, target, weights * (fold != left_out), smoothing * roughness)
            total += float(weights * (fold == left_out) @ (target - design @ solution) ** 2)
        return total

    return min(_SMOOTHINGS, key=error)


def spread(design: Any, target: Array, weights: Array, penalty: Array) -> Array:
    """The standard error of each unknown, by leaving out one fold at a time."""
    fold = folds(len(target))
    solutions = [solve(design, target, weights * (fold != k), penalty) for k in range(FOLDS)]
    errors: Array = np.std(solutions, axis=0) * np.sqrt(FOLDS - 1)
    return errors
