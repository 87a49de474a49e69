import numpy as np
import pytest
from numpy.testing import assert_allclose

from rt.core.errors import InputError
from rt.estimation import (
    ExtendedKalmanFilter,
    KalmanFilter,
    Model,
    cramer_rao_bound,
    fisher_information,
    observability_rank,
)

DRIFT, I2 = [[1, 1], [0, 1]], np.eye(2)


def test_the_bound_for_a_straight_line_is_that_of_least_squares():
    kalman, t = KalmanFilter(DRIFT, [1, 0], I2, 0.25), np.arange(1, 21)
    design = np.c_[np.ones(20), t]
    assert_allclose(fisher_information(kalman, 20), design.T @ design / 0.25)
    covariance = 0.25 * np.linalg.inv(design.T @ design)
    assert_allclose(cramer_rao_bound(kalman, 20), np.diag(covariance))


def test_an_unseen_state_lowers_the_rank_and_has_no_bound():
    kalman = KalmanFilter(DRIFT, [0, 1], I2, 2)
    assert observability_rank(kalman, 10) == 1
    assert_allclose(cramer_rao_bound(kalman, 10), [np.inf, 0.2])


def test_the_rank_does_not_depend_on_units():
    assert observability_rank(KalmanFilter([[1, 1e-15], [0, 1]], [1, 0], I2, 1), 3) == 2
    assert observability_rank(KalmanFilter(I2, [[1e15, 1e15], [1, -1]], I2, I2), 1) == 2


def test_a_periodic_sensor_needs_its_whole_period():
    kalman = KalmanFilter(np.eye(3), np.eye(3)[:, None], np.eye(3), 1)
    assert [observability_rank(kalman, steps) for steps in (1, 2, 3)] == [1, 2, 3]


def test_the_information_in_a_decay_matches_its_derivatives():
    model = Model(lambda x, u: x[0] * np.exp(-0.1 * x[1]), lambda x, u: x[0], parameters=1)
    decay, t = ExtendedKalmanFilter(model, I2, 0.01, [3, 2], I2), 0.1 * np.arange(1, 31)
    S = np.c_[np.exp(-2 * t), -3 * t * np.exp(-2 * t)]
    assert_allclose(fisher_information(decay, 30), S.T @ S / 0.01, rtol=1e-8)
    assert decay.x.tolist() == [3, 2]


def test_a_gain_and_an_offset_are_told_apart_only_by_a_changing_input():
    model = Model(lambda x, u: [], lambda x, u: x[0] * u[0] + x[1], inputs=1, parameters=2)
    sensor = ExtendedKalmanFilter(model, 0 * I2, 1, [2.3, 0.7], I2)
    assert observability_rank(sensor, 4, [3, 3, 3, 3]) == 1
    assert np.isinf(cramer_rao_bound(sensor, 4, [3, 3, 3, 3])).all()
    assert observability_rank(sensor, 4, [3, 3, 3, 4]) == 2


def test_a_sensor_without_noise_is_refused():
    with pytest.raises(InputError, match="R is singular"):
        fisher_information(KalmanFilter(1, 1, 1, 0), 3)
