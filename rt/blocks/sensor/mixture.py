"""Which analytes a sample holds."""

import numpy as np

from rt.core.ports import Array

PRICE = 9.0
"""What an analyte must take off χ² to earn its place: three standard deviations."""


def mixture_names(analytes: list[str]) -> list[str]:
    """Every mixture, by number: bit k is set where analyte k is in it."""
    return [
        " + ".join(name for bit, name in enumerate(analytes) if number >> bit & 1) or "none"
        for number in range(2 ** len(analytes))
    ]


def likeliest_mixture(amounts: Array, covariance: Array) -> tuple[int, float]:
    """The number and the probability of the mixture that best explains the estimated amounts.

    Each candidate is the estimate on condition that the analytes it lacks are zero.
    """
    count = len(amounts)
    scale = np.sqrt(np.diag(covariance))
    amounts, covariance = amounts / scale, covariance / np.outer(scale, scale)
    absent = (np.arange(2**count)[:, None] >> np.arange(count) & 1) == 0
    among_absent = np.where(absent[:, :, None] & absent[:, None, :], covariance, np.eye(count))
    pull = np.linalg.solve(among_absent + 1e-12 * np.eye(count), (absent * amounts)[..., None])
    cost = pull[..., 0] @ amounts + PRICE * (~absent).sum(axis=1)
    negative = ~absent & (amounts - pull[..., 0] @ covariance < 0)
    cost[negative.any(axis=1)] = np.inf
    odds = np.exp((cost.min() - cost) / 2)
    return int(cost.argmin()), float(1 / odds.sum())
