"""Kalman filters, Riccati solvers and periodic observers, on the C kernels."""

from rt.estimation.arrays import NumericalError
from rt.estimation.information import cramer_rao_bound, fisher_information, observability_rank
from rt.estimation.kalman import ExtendedKalmanFilter, KalmanFilter, UnscentedKalmanFilter
from rt.estimation.model import Model
from rt.estimation.periodic import PeriodicObserver
from rt.estimation.riccati import (
    floquet_multipliers,
    kalman_gain,
    lqr_gain,
    solve_dare,
    solve_periodic_dare,
)

__all__ = [
    "ExtendedKalmanFilter",
    "KalmanFilter",
    "Model",
    "NumericalError",
    "PeriodicObserver",
    "UnscentedKalmanFilter",
    "cramer_rao_bound",
    "fisher_information",
    "floquet_multipliers",
    "kalman_gain",
    "lqr_gain",
    "observability_rank",
    "solve_dare",
    "solve_periodic_dare",
]
