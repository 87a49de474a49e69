"""What a drive can tell about a catalyst: information, observability, and the model's own error."""

from dataclasses import replace

import numpy as np

from rt.blocks.exhaust.storage import CELLS, Brick, CatalystFeed, simulate
from rt.core.ports import Array

SENSORS = {
    "wideband": (0.7, 4.0),
    "switch 4": (0.9, 1.1),
    "switch 3": (0.95, 1.05),
    "switch 2": (0.99, 1.01),
    "switch 1": (0.998, 1.002),
}
"""The range of lambda that each resolves. The switches are those of the paper's Table 2."""

FINE_CELLS = 15
HALF_FULL = np.full(CELLS, 0.5)


def fisher_information(brick: Brick, drive: CatalystFeed, noise: float) -> dict[str, float]:
    """About the capacity, in (mol/m³)⁻², from each sensor behind the brick.

    It is Σ(∂λ/∂capacity)²/noise², with λ cut to the sensor's range. Its inverse is the Cramér-Rao
    bound on the variance of any unbiased estimate.
    """
    nudge = 1e-3 * brick.capacity
    more, less = (
        simulate(replace(brick, capacity=brick.capacity + step), drive, HALF_FULL).downstream_lambda
        for step in (nudge, -nudge)
    )
    return {
        name: float(np.sum((more.clip(*limits) - less.clip(*limits)) ** 2))
        / (2 * nudge * noise) ** 2
        for name, limits in SENSORS.items()
    }


def observability_ranks(brick: Brick, drive: CatalystFeed, every: int) -> dict[str, Array]:
    """For each sensor, the rank of [C; CA; CA²; CA³] at every so many steps.

    The states are the paper's: three shares and the capacity. A sensor beyond its range has C = 0.
    """
    response = simulate(brick, drive, HALF_FULL, slopes=True)
    slopes, outlet = response.slopes[::every], response.downstream_lambda[::every]
    states = CELLS + 1
    # Powers of (A - I)/dt span the same rows as those of A, and do not all look alike at 10 ms.
    rates = np.zeros((len(slopes), states, states))
    rates[:, :CELLS] = (slopes[:, :CELLS, :states] - np.eye(CELLS, states)) / drive.dt
    rows = [slopes[:, CELLS:, :states]]
    for _ in range(CELLS):
        rows.append(rows[-1] @ rates)
    matrices = np.concatenate(rows, axis=1)
    matrices /= np.linalg.norm(matrices, axis=2, keepdims=True) + 1e-300
    ranks = np.linalg.matrix_rank(matrices)
    return {
        name: ranks * ((low < outlet) & (outlet < high)) for name, (low, high) in SENSORS.items()
    }


def storage_noise(brick: Brick, drive: CatalystFeed) -> Array:
    """The standard deviation by which each of 3 cells differs from its part of 15.

    As in the paper it is taken as that cell's process noise, here for each second.
    """
    fine = simulate(brick, drive, np.full(FINE_CELLS, 0.5)).shares
    coarse = simulate(brick, drive, HALF_FULL).shares
    noise: Array = np.std(fine.reshape(len(fine), CELLS, -1).mean(axis=2) - coarse, axis=0)
    return noise
