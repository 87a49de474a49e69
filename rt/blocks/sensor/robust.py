"""The Python face of cl_robust.h."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rt._kernels import ffi, lib
from rt.core.ports import Array

OPEN_READINGS: int = lib.CL_ROBUST_MAX_OPEN
"""How long a reading stays on its own, so that later ones can still show it to be a spike."""
DIFFUSE = 1e9
"""The prior variance, over the noise's, of a state of which nothing is known."""
LEAST_FREEDOM = 2.5


class RobustFit(NamedTuple):
    """`covariance` is over the noise's variance. `noise` is NaN until the rows can tell it, and
    `cautious_noise` is larger by as much as they leave it in doubt."""

    states: Array
    covariance: Array
    rejected: NDArray[np.bool_]
    residuals: Array
    noise: float
    cautious_noise: float


def robust_fit(
    design: Array,
    values: Array,
    counts: Array,
    variances: Array,
    open_rows: int,
    noise: float | None,
) -> RobustFit:
    """States with a prior variance of zero stay out of the filter."""
    active = np.flatnonzero(variances)
    size, rows = len(active), len(values)
    x, P, residuals = np.zeros(size), np.zeros((size, size)), np.zeros(rows)
    rejected = np.zeros(open_rows, dtype=bool)
    given = [
        ffi.from_buffer("double[]", np.ascontiguousarray(array))
        for array in (design[:, active], values, counts, variances[active])
    ]
    found = [ffi.from_buffer("double[]", array) for array in (x, P, residuals)]
    flags = ffi.from_buffer("uint8_t[]", rejected)
    fit = ffi.new("cl_robust *", (rows, size, open_rows, *given, noise or 0.0, *found, flags))
    work = np.empty(lib.cl_robust_work_size(size))
    failed = lib.cl_robust_fit(fit, ffi.from_buffer("double[]", work))

    states, covariance = np.zeros(len(variances)), np.zeros((len(variances), len(variances)))
    measured = cautious = math.nan
    if not failed:
        states[active], covariance[active[:, None], active] = x, P
        if fit.freedom >= LEAST_FREEDOM:
            measured = max(math.sqrt(fit.squares / fit.freedom), 1e-9)
            cautious = measured * math.sqrt(fit.freedom / (fit.freedom - 2))
        if noise:
            measured, cautious = noise, max(noise, measured if fit.freedom > 10 else 0.0)
    kept = np.concatenate([np.ones(rows - open_rows, dtype=bool), ~rejected])
    return RobustFit(states, covariance, rejected, residuals[kept], measured, cautious)
