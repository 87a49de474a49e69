import numpy as np
import pytest
from filterpy import kalman as filterpy
from numpy.testing import assert_allclose

from rt._kernels import ffi
from rt.core.errors import InputError
from rt.estimation import (
    ExtendedKalmanFilter,
    KalmanFilter,
    Model,
    NumericalError,
    UnscentedKalmanFilter,
)

both = pytest.mark.parametrize("kind", [ExtendedKalmanFilter, UnscentedKalmanFilter])
PENDULUM = {"Q": 1e-3 * np.eye(2), "R": [[0.01]], "x": np.array([0.5, 0]), "P": 0.2 * np.eye(2)}


def swing(x, u):
    return np.array([x[0] + 0.1 * x[1], x[1] - 0.1 * np.sin(x[0])])


def sideways(x, u):
    return np.sin(x[:1])


def as_model(F, H, **rest):
    return Model(lambda x, u: F @ x, lambda x, u: H @ x), rest


@both
@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 2), (4, 1), (4, 6), (7, 3)])
def test_on_a_linear_model_the_filters_agree(path, linear_model, random, kind, n, m):
    linear, Z = linear_model(n, m), random.normal(size=(12, m))
    Z[3, 0], Z[6], Z[8, -1] = np.nan, np.nan, 1e3
    model, rest = as_model(**linear)
    for method in ("filter", "smooth"):
        ours, kalman = kind(model, **rest, gate=8), KalmanFilter(**linear, gate=8)
        results = [getattr(each, method)(Z, covariances=True) for each in (ours, kalman)]
        for found, expected in zip(*results, strict=True):
            assert_allclose(found, expected, atol=1e-8)
        assert np.argwhere(ours.rejected).tolist() == [[8, m - 1]]


@both
@pytest.mark.parametrize("rank", [0, 1, 3])
def test_a_singular_covariance_is_no_failure(path, linear_model, random, kind, rank):
    G, Z = random.normal(size=(4, rank)), random.normal(size=(10, 2))
    linear = linear_model(4, 2) | {"F": np.eye(4), "Q": G @ G.T, "P": 3 * G @ G.T}
    model, rest = as_model(**linear)
    assert_allclose(kind(model, **rest).smooth(Z), KalmanFilter(**linear).smooth(Z), atol=1e-6)


@pytest.mark.parametrize("scaling", [(1, 2, 0), (0.1, 2, 1), (1, 0, 1), (1e-3, 2, 0)])
def test_the_unscented_filter_matches_filterpy(path, random, scaling):
    points = filterpy.MerweScaledSigmaPoints(2, *scaling)
    peer = filterpy.UnscentedKalmanFilter(2, 1, 0.1, lambda x: sideways(x, None), swing, points)
    peer.Q, peer.R, peer.x, peer.P = (np.array(PENDULUM[name]) for name in "QRxP")
    settings = dict(zip(("alpha", "beta", "kappa"), scaling, strict=True))
    ours = UnscentedKalmanFilter(Model(swing, sideways), **PENDULUM, **settings)
    for z in random.normal(0.3, 0.1, size=(25, 1)):
        peer.predict()
        # Some versions of filterpy update with the points from before Q was added.
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(z)
        assert_allclose(ours.step(z), peer.x, atol=1e-7)
        assert_allclose(ours.P, peer.P, atol=1e-7)


@pytest.mark.parametrize("analytic", [True, False])
def test_the_extended_filter_matches_filterpy(path, random, analytic):
    def F(x, u=None):
        return np.array([[1, 0.1], [-0.1 * np.cos(x[0]), 1]])

    def H(x, u=None):
        return np.array([[np.cos(x[0]), 0]])

    peer = filterpy.ExtendedKalmanFilter(2, 1)
    peer.Q, peer.R, peer.x, peer.P = (np.array(PENDULUM[name]) for name in "QRxP")
    ours = ExtendedKalmanFilter(Model(swing, sideways, *([F, H] if analytic else [])), **PENDULUM)
    for z in random.normal(0.3, 0.1, size=(25, 1)):
        peer.F, moved = F(peer.x), swing(peer.x, None)
        peer.predict()
        peer.x = moved
        peer.update(z, H, lambda x: sideways(x, None))
        assert_allclose(ours.step(z), peer.x, atol=1e-9)


@both
def test_a_parameter_is_learned_without_leaving_its_bounds(path, random, kind):
    def lag(x, u):
        assert 0.01 <= x[1] <= 2
        return x[0] + (1 - np.exp(-0.1 / x[1])) * (u[0] - x[0])

    U, level, Z = np.sign(np.sin(np.arange(300) / 8)), 0, []
    for u in U:
        level += (1 - np.exp(-0.1 / 0.4)) * (u - level)
        Z.append(level + 0.01 * random.normal())
    model = Model(lag, lambda x, u: x[0], inputs=1, parameters=1)
    bounds = {"low": [-np.inf, 0.01], "high": [np.inf, 2]}
    X = kind(model, np.diag([1e-6, 1e-6]), 1e-4, [0, 1.9], np.diag([1, 4]), **bounds).filter(Z, U)
    assert X[:, 1].min() >= 0.01 and X[:, 1].max() <= 2
    assert X[-1, 1] == pytest.approx(0.4, rel=0.03)


@both
def test_resting_on_a_bound_does_not_shrink_the_covariance(kind):
    model = Model(lambda x, u: x, lambda x, u: x)
    bounded, free = kind(model, 0.1, 1, 0, 9, low=0, high=1), KalmanFilter(1, 1, 0.1, 1, 0, 9)
    assert (bounded.filter(np.full(30, -2.0)) == 0).all()
    free.filter(np.zeros(30))
    assert_allclose(bounded.P, free.P, rtol=1e-8)


@both
def test_a_bound_takes_back_what_correlation_gave_other_states(kind):
    model, P = Model(lambda x, u: x, lambda x, u: x[0]), [[1, 0.5], [0.5, 1]]
    x = kind(model, np.zeros((2, 2)), 1, [0, 0], P, high=[1, np.inf]).step(10)
    assert_allclose(x, [1, 0.5])  # the mean of the second state, given that the first is 1


@both
def test_c_functions_get_their_context_and_a_prefilled_result(kind):
    @ffi.callback("cl_model_function")
    def transition(context, x, u, out):
        out[0] = ffi.cast("double *", context)[0] * x[0] + u[0]

    @ffi.callback("cl_model_function")
    def measure(context, x, u, out):
        out[0] = x[0] + x[1]

    model = Model(transition, measure, inputs=1, context=ffi.new("double *", 0.5))
    rest, Z, U = {"Q": np.eye(2), "R": 1, "x": [1, 2], "P": np.eye(2)}, [1, 4, 2], [1, 0, -1]
    expected = KalmanFilter(np.diag([0.5, 1]), [1, 1], **rest, B=[1, 0]).filter(Z, U)
    assert_allclose(kind(model, **rest).filter(Z, U), expected, atol=1e-9)


@both
def test_a_models_exception_reaches_the_caller_and_the_state_is_kept(kind):
    ours = kind(Model(lambda x, u: x, lambda x, u: x * (1 / float(u[0])), inputs=1), 1, 1, 2, 1)
    with pytest.raises(ZeroDivisionError):
        ours.filter([5, 5], [1, 0])
    assert (ours.x, ours.P) == (2, 1)
    assert_allclose(ours.step(5, 1), 4)


@both
def test_a_model_that_is_not_finite_fails_even_behind_a_gate(kind):
    with pytest.raises(NumericalError, match="NaN or an infinity"):
        kind(Model(lambda x, u: x, lambda x, u: np.inf), 1, 1, 0, 1, gate=3).step(1)


@both
def test_mistakes_in_a_model_are_named(kind):
    with pytest.raises(InputError, match=r"measure must return the shape \(1,\), not \(2,\)"):
        kind(Model(swing, swing), **PENDULUM).step(0)
    with pytest.raises(InputError, match="the result of transition must be"):
        kind(Model(lambda x, u: None, sideways), **PENDULUM).step(0)
    with pytest.raises(InputError, match=r"x\[0\] is 0.5, outside its bounds"):
        kind(Model(swing, sideways), **PENDULUM, high=0.1)
    with pytest.raises(InputError, match="low must be below high"):
        kind(Model(swing, sideways), **PENDULUM, low=[0, 0], high=[1, 0])
    with pytest.raises(InputError, match="must be a cl_model_function"):
        kind(Model(ffi.callback("int(int)", abs), sideways), **PENDULUM)


def test_sigma_points_need_a_real_spread():
    with pytest.raises(InputError, match="kappa finite and above -2"):
        UnscentedKalmanFilter(Model(swing, sideways), **PENDULUM, kappa=-2)
