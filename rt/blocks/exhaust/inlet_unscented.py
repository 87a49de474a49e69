"""Wilson's unscented filter of an FTIR's inlet, once for each order of the scans."""

import math

import numpy as np

from rt._kernels import ffi, lib
from rt.estimation import Model, UnscentedKalmanFilter

FLOW_CHANGE = 0.25  # variance in a scan, slpm²
FLOW_NOISE = 0.01  # variance of the meter, slpm²
UNSEEN = 1e8  # variance of a species that has had no reading yet, ppm²


class InletUnscented:
    """The states are the inlet, the cell and the cell before for each species, then the flow."""

    def __init__(
        self, species: int, centreburst_weight: float, inlet_noise: float, reading_noise: float
    ) -> None:
        self._species = ffi.new("size_t *", species)
        self.residual = 0.0
        """The RMS of the last scan's innovations, over their deviations."""
        self._weight = centreburst_weight
        self._reading_variance = reading_noise**2
        self._intensities = np.array([inlet_noise**2] * species + [FLOW_CHANGE])
        model = Model(
            lib.cl_inlet_paper_transition,
            lib.cl_inlet_paper_measure,
            inputs=2,
            context=self._species,
        )
        states = 3 * species + 1
        R = np.diag([self._reading_variance] * species + [FLOW_NOISE])
        self._filters = [
            UnscentedKalmanFilter(model, np.eye(states), R, np.zeros(states), np.eye(states))
            for _ in range(2)
        ]

    def restart(self, readings: list[float], flow: float) -> None:
        doubts = np.where(np.isnan(readings), UNSEEN, self._reading_variance)
        for each in self._filters:
            each.x = np.append(np.repeat(np.nan_to_num(readings), 3), flow)
            each.P = np.diag(np.append(np.repeat(doubts, 3), FLOW_NOISE))

    def scan(
        self, readings: list[float], flow: float, turnover_per_flow: float, even: bool
    ) -> float:
        """Returns the log likelihood that even scans are forward, less that of the odd ones."""
        likelihoods, residuals = [], []
        species = np.arange(len(readings))
        for each, forward in zip(self._filters, (even, not even), strict=True):
            # Equation (2): how a change of the inlet or of the flow reaches the cell in this scan.
            x = each.x
            kept = math.exp(-turnover_per_flow * max(x[-1], 0.0))
            G = np.zeros((len(x), len(readings) + 1))
            G[3 * species, species] = G[-1, -1] = 1.0
            G[3 * species + 1, species] = 1 - kept
            G[1:-1:3, -1] = turnover_per_flow * kept * (x[0:-1:3] - x[1:-1:3])
            each.Q[:] = (G * self._intensities) @ G.T
            from_end = 1 - self._weight if forward else self._weight
            each.step([*readings, flow], (turnover_per_flow, from_end))
            variance = each.innovation_variance
            likelihoods.append(-0.5 * np.nansum(each.innovation**2 / variance + np.log(variance)))
            residuals.append(np.nansum(each.innovation[:-1] ** 2 / variance[:-1]) / len(readings))
        self.residual = math.sqrt(min(residuals))
        return float(likelihoods[0] - likelihoods[1])

    def estimate(self, species: int, belief: float, mixing_doubt: float) -> list[float]:
        row = 3 * species
        first, second = (float(each.x[row]) for each in self._filters)
        variance = belief * (1 - belief) * (first - second) ** 2
        for each, weight in zip(self._filters, (belief, 1 - belief), strict=True):
            unmixed = mixing_doubt * (each.x[row] - each.x[row + 1])
            variance += weight * (each.P[row, row] + unmixed**2)
        return [belief * first + (1 - belief) * second, math.sqrt(variance), math.nan, math.nan]
