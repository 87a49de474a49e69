import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.accuracy.riccati_problems import FAMILIES, error_of, exact_solution, problem_of
from rt.core.errors import InputError
from rt.estimation import (
    KalmanFilter,
    NumericalError,
    floquet_multipliers,
    kalman_gain,
    lqr_gain,
    solve_dare,
    solve_periodic_dare,
)

I2 = np.eye(2)
TURN = np.array([[0.6, -0.8], [0.8, 0.6]])


def by_scipy(A, B, Q, R):
    """A periodic equation, as an algebraic one with a block of states for each phase."""
    n = A.shape[-1]
    a, b, q, r = (scipy.linalg.block_diag(*stack) for stack in (A, B, Q, R))
    X = scipy.linalg.solve_discrete_are(np.roll(a, n, axis=0), np.roll(b, n, axis=0), q, r)
    return np.array([X[k : k + n, k : k + n] for k in range(0, len(X), n)])


def test_the_darex_collection(path, shared_data):
    for name, case in json.loads((shared_data / "riccati" / "darex.json").read_text()).items():
        error = error_of(solve_dare(*(case[key] for key in "ABQR")), np.array(case["X"]))
        assert error <= max(1e-9, 10 * case["scipy_1_17_1_relative_error"]), name


def test_the_periodic_problem_of_hench_and_laub(path, shared_data):
    case = json.loads((shared_data / "riccati" / "hench-laub-periodic.json").read_text())
    problem = [case[key] for key in "ABQR"]
    assert_allclose(solve_periodic_dare(*problem), case["X"], rtol=1e-9)
    assert_allclose(lqr_gain(*problem), case["K"], rtol=1e-9)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 6, 7, 12, 33])
@pytest.mark.parametrize("m", [1, 2, 5])
def test_random_problems_match_scipy(path, random, covariance, n, m):
    A, B = random.normal(size=(n, n)) / np.sqrt(n), random.normal(size=(n, m))
    problem = A, B, covariance(n), covariance(m)
    X = solve_dare(*problem)
    assert error_of(X, scipy.linalg.solve_discrete_are(*problem)) < 1e-10
    assert_array_equal(X, X.T)


@pytest.mark.parametrize("family", FAMILIES)
def test_awkward_problems_match_a_solution_of_sixty_digits(path, random, family):
    for _ in range(4):
        problem = problem_of(family, random, largest=4)
        X = solve_dare(*problem)
        assert error_of(X, exact_solution(*problem, guess=X)) < 1e-9


@pytest.mark.parametrize(
    ("period", "n", "m"), [(1, 3, 1), (2, 4, 2), (7, 6, 1), (5, 6, 3), (3, 9, 2), (40, 2, 1)]
)
@pytest.mark.parametrize("trouble", ["none", "no Q", "singular R", "singular A", "weak B"])
def test_periodic_problems_match_scipy(path, random, covariance, period, n, m, trouble):
    A = 1.02 * np.linalg.qr(random.normal(size=(period, n, n)))[0]
    B, Q, R = random.normal(size=(period, n, m)), covariance(n, period), covariance(m, period)
    Q *= trouble != "no Q"
    R[0] *= trouble != "singular R"
    A[0, 0] *= trouble != "singular A"
    B *= 1e-3 if trouble == "weak B" else 1
    assert error_of(solve_periodic_dare(A, B, Q, R), by_scipy(A, B, Q, R)) < 1e-8


@pytest.mark.parametrize(("period", "seen"), [(120, 1), (120, 0), (3000, 1), (3000, 0)])
def test_a_long_period_of_an_unstable_plant(path, random, period, seen):
    A, B = 1.5 * np.linalg.qr(random.normal(size=(6, 6)))[0], random.normal(size=(6, 2))
    expected = scipy.linalg.solve_discrete_are(A, B, seen * np.eye(6), I2)
    X = solve_periodic_dare(np.tile(A, (period, 1, 1)), B, seen * np.eye(6), I2)
    assert_allclose(X, np.broadcast_to(expected, X.shape), atol=1e-10 * expected.max())


@pytest.mark.parametrize(
    ("problem", "X"),
    [
        ((2, 1, 0, 1), 3),  # doubling from Q stays at 0
        ((0.5, 1, 0, 1), 0),
        ((0.5, 0, 3, 1), 4),
        ((2, 1, 5, 0), 5),
        ((1, 1, 1, 1), (1 + np.sqrt(5)) / 2),
        ((0, 1, -0.5, 1), -0.5),
        ((1 + 1e-6, 1, 0, 1), (1 + 1e-6) ** 2 - 1),
        ((1, 1, 1e-16, 1), 1e-8),
        ((2, 1, 1e200, 1e200), (2 + np.sqrt(5)) * 1e200),
        ((2, 1, 1e-200, 1e-200), (2 + np.sqrt(5)) * 1e-200),
    ],
)
def test_scalar_closed_forms(path, problem, X):
    assert_allclose(solve_dare(*problem), [[X]], rtol=1e-8)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        ((1, 1, 0, 1), "mode at 1 is on the unit circle and Q does not see it"),
        ((-1, 1, 0, 1), "mode at -1 is on the unit circle"),
        ((TURN, [1, 0], 0 * I2, 1), "on the unit circle and Q does not see it"),
        (([[1, 1], [0, 1]], [0, 1], np.diag([0, 1]), 1), "on the unit circle"),
        ((np.diag([1, 2]), [1, 1], np.diag([0, 1]), 1), "on the unit circle"),
        ((TURN @ np.diag([1, 2]) @ TURN.T, [1, 0], np.outer(*[TURN[:, 1]] * 2), 1), "unit circle"),
        ((2, 0, 1, 1), "not stabilisable, as the mode at 2 is not stable and B cannot move it"),
        ((1, 0, 1, 1), "not stabilisable"),
        ((np.diag([3, 0.5]), [0, 1], np.diag([0, 1]), 1), "not stabilisable, as the mode at 3"),
        ((TURN @ np.diag([3, 0.5]) @ TURN.T, TURN[:, 1], I2, 1), "not stabilisable"),
        ((0.5, 1, -1, 1), "Q is indefinite"),
        ((0.5, [[1, 0]], 1, np.diag([1, 0])), r"R \+ B'XB is singular"),
    ],
)
def test_the_cause_of_no_solution_is_named(path, problem, cause):
    with pytest.raises(NumericalError, match=cause):
        solve_dare(*problem)


def test_periodic_and_filter_problems_name_their_causes_in_their_own_terms():
    with pytest.raises(NumericalError, match="Floquet multiplier at 1 is on the unit circle"):
        solve_periodic_dare([[[2]], [[0.5]]], 1, 0, 1)
    with pytest.raises(NumericalError, match=r"stabilisable, as the Floquet multiplier at 1\.5"):
        solve_periodic_dare([[[3]], [[0.5]]], 0, 1, 1)
    with pytest.raises(NumericalError, match=r"\(F, H\) is not detectable"):
        kalman_gain(2, 0, 1, 1)


@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_value_that_is_not_finite_is_named(path, place, value):
    problem = [np.tile(M, (200, 1, 1)) for M in (0.1 * I2, I2, I2, I2)]
    problem[place][3, 1, 1] = value
    with pytest.raises(InputError, match=f"{'ABQR'[place]} holds a NaN or an infinity"):
        solve_periodic_dare(*problem)


@pytest.mark.parametrize(
    ("solve", "problem", "message"),
    [
        (solve_dare, (np.ones((2, 3)), I2, I2, I2), "A must be square"),
        (solve_dare, (I2, np.ones((3, 1)), I2, 1), r"B must have the shape \(2, any\)"),
        (solve_dare, (I2, I2, I2, np.eye(3)), r"R must have the shape \(2, 2\)"),
        (solve_dare, (I2, I2, TURN, I2), "Q is not symmetric"),
        (solve_dare, (I2, I2, I2, TURN), "R is not symmetric"),
        (solve_dare, (I2 * 1j, I2, I2, I2), "real numbers"),
        (solve_dare, [np.zeros((0, 0))] * 4, "A must have the shape"),
        (solve_dare, [np.ones((2, 1, 1))] * 4, "takes single matrices"),
        (solve_periodic_dare, (np.ones((2, 1, 1)), np.ones((3, 1, 1)), 1, 1), "A has 2, B has 3"),
    ],
)
def test_a_bad_argument_is_named(solve, problem, message):
    with pytest.raises(InputError, match=message):
        solve(*problem)


def test_transposes_integers_and_read_only_arrays_are_taken(random):
    A, B = random.normal(size=(3, 3)), random.normal(size=(2, 6))[:, ::2]
    Q = np.eye(3)
    Q.flags.writeable = False
    expected = scipy.linalg.solve_discrete_are(A.T, B.T, Q, I2)
    assert_allclose(solve_dare(A.T, B.T, Q, I2), expected, rtol=1e-9)
    assert_allclose(solve_dare(A.T, B.T, Q.astype(int), I2.tolist()), expected, rtol=1e-9)


def test_threads_do_not_share_a_work_area(random):
    problems = [(A, np.eye(20), np.eye(20), np.eye(20)) for A in random.normal(size=(40, 20, 20))]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(solve_dare, *zip(*problems, strict=True)))
    assert_array_equal(found, [solve_dare(*problem) for problem in problems])


def test_the_lqr_gain_of_an_integrator_is_the_golden_section():
    assert_allclose(lqr_gain(1, 1, 1, 1), [[(np.sqrt(5) - 1) / 2]])


@pytest.mark.parametrize("period", [(), (5,)])
def test_the_kalman_gain_is_what_the_filter_settles_to(linear_model, period):
    model = linear_model(4, 2, *period)
    P = KalmanFilter(**model).filter(np.zeros((300, 2)), covariances=True)[1]
    settled = P[-5:] if period else P[-1]
    expected = settled @ model["H"].swapaxes(-1, -2) @ np.linalg.inv(model["R"])
    assert_allclose(kalman_gain(*(model[name] for name in "FHQR")), expected, atol=1e-10)


def test_floquet_multipliers_follow_the_order_of_time_and_survive_overflow(random):
    A = random.normal(size=(3, 4, 4))
    expected = np.linalg.eigvals(A[2] @ A[1] @ A[0])
    assert_allclose(np.sort_complex(floquet_multipliers(A)), np.sort_complex(expected))
    swelling = [1e10 * np.diag([1, 1.01])] * 50 + [1e-10 * I2] * 50
    assert_allclose(floquet_multipliers(swelling), [1.01**50, 1])
