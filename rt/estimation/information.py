"""What a run of measurements can tell about a model's states and parameters.

Each function follows a filter's model from its current estimate for `steps` steps without noise,
and asks about that starting state. A parameter is a state that stays constant. The filter is left
as it was.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from rt.core.errors import InputError
from rt.estimation import arrays
from rt.estimation.arrays import Floats, NumericalError
from rt.estimation.filter import Filter
from rt.estimation.kalman import KalmanFilter, matrix_at

# A direction with less than this share of the strongest sensitivity counts as unseen.
_EXACT_TOLERANCE = 1e-12
_DIFFERENCED_TOLERANCE = 1e-8


def observability_rank(filter: Filter, steps: int, U: ArrayLike | None = None) -> int:
    """Returns the number of independent directions of the state that the measurements depend on.

    Args:
        filter: a Kalman filter, whose model is followed from its current estimate.
        steps: the number of measurements.
        U: a row of inputs for each step, if the model is nonlinear and has any.

    Example:
        >>> ramp = KalmanFilter(F=[[1, 1], [0, 1]], H=[[1, 0]], Q=np.eye(2), R=[[1]])
        >>> observability_rank(ramp, 1), observability_rank(ramp, 2)
        (1, 2)
    """
    seen = np.array([sensitivity for _, sensitivity in _sensitivities(filter, steps, U)])
    by_sensor = np.abs(seen).max(axis=(0, 2), keepdims=True)
    seen /= np.where(by_sensor > 0, by_sensor, 1)
    return len(_directions(filter, seen.reshape(-1, seen.shape[-1]))[0])


def fisher_information(filter: Filter, steps: int, U: ArrayLike | None = None) -> Floats:
    """Returns Σ S' R⁻¹ S, where S is the sensitivity of a step's measurements to the first state.

    Args:
        filter: a Kalman filter, whose model is followed from its current estimate.
        steps: the number of measurements.
        U: a row of inputs for each step, if the model is nonlinear and has any.

    Example:
        >>> ramp = KalmanFilter(F=[[1, 1], [0, 1]], H=[[1, 0]], Q=np.eye(2), R=[[1]])
        >>> fisher_information(ramp, 2).tolist()
        [[2.0, 3.0], [3.0, 5.0]]
    """
    whitened = _whitened(filter, steps, U)
    return whitened.T @ whitened


def cramer_rao_bound(filter: Filter, steps: int, U: ArrayLike | None = None) -> Floats:
    """Returns the least variance of an unbiased estimate of each state; infinite if none exists.

    Args:
        filter: a Kalman filter, whose model is followed from its current estimate.
        steps: the number of measurements.
        U: a row of inputs for each step, if the model is nonlinear and has any.

    Example:
        >>> ramp = KalmanFilter(F=[[1, 1], [0, 1]], H=[[1, 0]], Q=np.eye(2), R=[[1]])
        >>> cramer_rao_bound(ramp, 2)
        array([5., 2.])
    """
    strengths, directions, scales = _directions(filter, _whitened(filter, steps, U))
    variances = ((directions / strengths[:, None]) ** 2).sum(axis=0) / scales**2
    return np.where((directions**2).sum(axis=0) > 1 - _DIFFERENCED_TOLERANCE, variances, np.inf)


def _sensitivities(filter: Filter, steps: int, U: ArrayLike | None) -> Iterator[tuple[int, Floats]]:
    steps = arrays.whole_number("steps", steps, least=1)
    needless = U is None and isinstance(filter, KalmanFilter)
    inputs = None if needless else arrays.input_rows(U, filter._inputs, steps)
    x, carried = filter.x, np.eye(len(filter.x))
    for row in range(steps):
        k = filter.phase + row
        x, F, H = filter._linearise(x, None if inputs is None else inputs[row], k)
        with np.errstate(over="ignore", invalid="ignore"):
            carried = F @ carried
        if not np.isfinite(carried).all():
            raise NumericalError(f"the sensitivities overflow after {row} steps; take fewer")
        yield k, H @ carried


def _whitened(filter: Filter, steps: int, U: ArrayLike | None) -> Floats:
    try:
        whitening = np.asarray(np.linalg.inv(np.linalg.cholesky(filter.R)), np.float64)
    except np.linalg.LinAlgError:
        raise InputError("R is singular, so the information is infinite") from None
    return np.vstack([matrix_at(whitening, k) @ S for k, S in _sensitivities(filter, steps, U)])


def _directions(filter: Filter, sensitivity: Floats) -> tuple[Floats, Floats, Floats]:
    """The singular values and vectors that count, with each state scaled so its unit does not."""
    scales = np.abs(sensitivity).max(axis=0)
    scales[scales == 0] = 1
    _, strengths, directions = np.linalg.svd(sensitivity / scales, full_matrices=False)
    tolerance = _EXACT_TOLERANCE if isinstance(filter, KalmanFilter) else _DIFFERENCED_TOLERANCE
    counts = strengths > tolerance * strengths[0]
    return strengths[counts], directions[counts], scales
