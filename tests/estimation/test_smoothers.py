import numpy as np
import pytest
from filterpy.kalman import rts_smoother
from numpy.testing import assert_allclose

from rt.estimation import KalmanFilter


def by_filterpy(model, Z):
    X, P = KalmanFilter(**model).filter(Z, covariances=True)
    return rts_smoother(X, P, [model["F"]] * len(Z), [model["Q"]] * len(Z))[:2]


@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 1), (6, 2), (9, 3)])
def test_fixed_interval_matches_filterpy(path, linear_model, random, n, m):
    model, Z = linear_model(n, m), random.normal(size=(25, m))
    Z[10] = np.nan
    found = KalmanFilter(**model).smooth(Z, covariances=True)
    for ours, expected in zip(found, by_filterpy(model, Z), strict=True):
        assert_allclose(ours, expected, atol=1e-10)


@pytest.mark.parametrize("lag", [0, 1, 4])
def test_fixed_lag_is_the_interval_smoother_cut_short(path, linear_model, random, lag):
    model, Z = linear_model(3, 2), random.normal(size=(14, 2))
    X, P = KalmanFilter(**model).smooth(Z, lag=lag, covariances=True)
    live = KalmanFilter(**model, lag=lag)
    for k, z in enumerate(Z):
        expected_X, expected_P = by_filterpy(model, Z[: k + lag + 1])
        assert_allclose(X[k], expected_X[k], atol=1e-10)
        assert_allclose(P[k], expected_P[k], atol=1e-10)
        live.step(z)
        if k >= lag:
            assert_allclose(live.smoothed(), X[k - lag], atol=1e-10)
            assert_allclose(live.smoothed_covariance(), P[k - lag], atol=1e-10)


def test_a_constant_is_smoothed_to_the_mean_of_all_that_was_seen():
    kalman = KalmanFilter(np.eye(2), [1, 1], np.zeros((2, 2)), 1, [0, 5], np.diag([1e14, 0]), lag=9)
    kalman.filter([6, 7, 11])
    assert_allclose(kalman.smoothed(), [3, 5])


def test_a_new_state_forgets_the_history():
    kalman = KalmanFilter(1, 1, 1, 1, lag=3)
    kalman.filter([1, 2, 3, 4])
    kalman.x = 40
    assert kalman.smoothed() == 40
