"""What a coated sensor's shifts would be if its response had a shape that the model lacks.

Residuals that look like noise can still lean one way. So each likely shape is tried as one more
column of the least-squares fit, which is far more sensitive than looking at their size.
"""

from typing import NamedTuple

import numpy as np

from rt.core.ports import Array

_SLOWER = (3.0, 10.0)  # time constants of a second site, over the longest that is listed
_SUSPECT, _CERTAIN = 2.7, 5.0  # deviations by which a shape stands clear of zero


class ShapeFit(NamedTuple):
    """The rows that were kept. `variances` are the states' priors, over that of the noise."""

    design: Array
    values: Array
    counts: Array
    variances: Array
    noise: float


def rival_shapes(
    times: Array, ages: Array, shifts: Array, time_constants: Array
) -> list[tuple[Array, Array]]:
    """Each as a column, and what a unit of it adds to the true shifts. An age is NaN in water."""
    since = np.nan_to_num(ages)[:, None]
    total = np.abs(shifts).sum()
    nothing = np.zeros(len(shifts))
    late = np.where(since > 0, np.exp(-since / time_constants), 0.0) @ (shifts / time_constants)
    curved = ((times - times.mean()) / max(float(np.ptp(times)), 1e-9)) ** 2
    slow = [-np.expm1(-since[:, 0] / (factor * time_constants.max())) for factor in _SLOWER]
    shares = np.abs(shifts) / total if total else nothing
    return [(late, nothing), (curved, nothing), *((column, shares) for column in slow)]


def doubt_from_rivals(
    fit: ShapeFit, rivals: list[tuple[Array, Array]], shift: slice, unseen: float
) -> tuple[Array, bool]:
    """A covariance to add to that of the shifts, and whether a rival is certain.

    `unseen` is the prior deviation of a slower site, in Hz. Above zero, such a site counts until
    the readings rule it out, and not only once they show it.
    """
    active = np.flatnonzero(fit.variances)
    design = fit.design[:, active]
    columns = np.column_stack([fit.values, *(column for column, _ in rivals)])
    weighted = design.T * fit.counts
    gains = np.zeros((len(fit.variances), columns.shape[1]))
    normal = weighted @ design + np.diag(1 / fit.variances[active])
    gains[active] = np.linalg.lstsq(normal, weighted @ columns, rcond=1e-15)[0]
    left = (columns.T * fit.counts) @ (columns - fit.design @ gains)
    freedom = len(fit.values) - np.count_nonzero(fit.variances > 1e3) - 1
    added, certain = np.zeros((len(gains[shift]),) * 2), False
    for number, (_, adds) in enumerate(rivals, start=1):
        information, pull = left[number, number], left[0, number]
        if not (information > 1e-9 and freedom > 3):
            continue
        # A wrong shape swells the measured noise, so that is taken from the rival's own fit.
        variance = max((left[0, 0] - pull**2 / information) / freedom, (fit.noise / 4) ** 2)
        score = abs(pull) / np.sqrt(information * variance)
        size = abs(pull) / information if score > _SUSPECT else 0.0
        if unseen and adds.any():
            precision = information / variance + 1 / unseen**2
            size = max(size, np.hypot(pull / variance / precision, precision**-0.5))
        moved = (adds - gains[shift, number]) * size
        if moved @ moved > added.trace():
            added = np.outer(moved, moved)
        certain |= score > _CERTAIN
    return added, bool(certain)
