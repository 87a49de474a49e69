import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.accuracy.mathieu import COEFFICIENTS, MATHIEU, SETTINGS, mathieu_states, simulate
from rt.core.errors import InputError
from rt.estimation import NumericalError, PeriodicObserver

LAGS = {"A": [[-40, 0], [50, -50]], "A0": [40, 0], "C": [0, 1]}  # an oxygen sensor: 25 and 20 ms
CYCLE = {"period": 0.08, "samples": 24, "harmonics": 3}


@pytest.fixture(scope="module")
def states():
    return mathieu_states(periods=20)


def lagged(periods):
    """The sensor's settled response to 1 + 0.1 cos 2θ − 0.05 sin 3θ, by its frequency response."""
    t, omega = np.arange(24 * periods) * 0.08 / 24, 2 * np.pi / 0.08
    return sum(
        (c * np.exp(s * t) / (1 + 0.025 * s) / (1 + 0.02 * s)).real
        for c, s in ((1, 0j), (0.1, 2j * omega), (0.05j, 3j * omega))
    )


@pytest.mark.parametrize("design", ["riccati", "periodic", "full_state"])
def test_the_mathieu_example_recovers_its_eight_coefficients(path, states, design):
    C = np.eye(2) if design == "full_state" else np.eye(2)[:1]
    observer = PeriodicObserver(*MATHIEU, C, **SETTINGS, design=design)
    observer.advance(states @ C.T)
    assert_allclose(observer.coefficients[..., 0], COEFFICIENTS, atol=0.005)


@pytest.mark.parametrize("design", ["riccati", "periodic", "time_invariant"])
def test_a_sensor_is_inverted_exactly_from_coarse_samples(path, design):
    observer = PeriodicObserver(**LAGS, **CYCLE, design=design)
    observer.advance(lagged(300))
    assert_allclose(
        observer.coefficients[..., 0], [[1, 0], [0, 0], [0.1, 0], [0, -0.05]], atol=1e-9
    )
    assert_allclose(observer.input([0, 0.02]), [[1.1], [0.95]], atol=1e-9)


@pytest.mark.parametrize("designs", [("time_invariant", "periodic"), ("riccati", "riccati")])
def test_the_shortcuts_for_a_constant_plant_give_the_general_gains(designs):
    held = LAGS | {"A": np.tile(LAGS["A"], (24, 1, 1))}
    short = PeriodicObserver(**LAGS, **CYCLE, design=designs[0], gain=1)
    general = PeriodicObserver(**held, **CYCLE, design=designs[1], gain=1)
    assert_allclose(short.filter(lagged(3)), general.filter(lagged(3)), atol=1e-8)


def test_the_error_shrinks_by_the_largest_multiplier_each_period():
    observer = PeriodicObserver(-1, 1, 1, period=1, samples=8, harmonics=0, gain=0.2)
    errors = 3 - observer.filter(np.full(400, 3.0))[::8, 0, 0, 0]
    assert errors[41] / errors[40] == pytest.approx(abs(observer.multipliers[0]), rel=1e-4)


def test_by_default_harmonic_k_adapts_in_proportion_to_one_over_k_squared_plus_one():
    observer = PeriodicObserver(-1, 1, 1, **CYCLE, design="full_state", gain=1)
    cosines = observer.filter([1.0])[0, :, 0, 0]
    assert_allclose(cosines / cosines[0], [1, 1 / 2, 1 / 5, 1 / 10])


def test_riccati_gains_converge_faster_than_the_best_of_the_thesis():
    riccati, thesis = (
        PeriodicObserver(**LAGS, **CYCLE, design=design) for design in ("riccati", "periodic")
    )
    assert abs(riccati.multipliers[0]) < abs(thesis.multipliers[0])


def test_two_unknown_inputs_a_known_one_and_gaps(random):
    A = np.array([[-1, 2, 0], [-2, -1, 1], [0, 0, -3]])
    A0, B = np.array([[1, 0], [0, 0], [0, 1]]), np.array([0, 1, 1])

    def C(t):
        return np.array([[1, 0.3 * np.sin(t), 0], [0, 0, 1]])

    def slope(t, x):
        return A @ x + A0 @ [np.cos(t), 2 - np.sin(2 * t)] + 4 * B

    times = 2 * np.pi / 16 * np.arange(16 * 25)
    Y = np.array([C(t) @ x for t, x in zip(times, simulate(slope, [1, 0, 0], times), strict=True)])
    Y[random.random(Y.shape) < 0.05] = np.nan
    observer = PeriodicObserver(A, A0, C, B=B, period=2 * np.pi, samples=16, harmonics=2)
    observer.advance(Y, np.full(len(Y), 4))
    expected = np.zeros((3, 2, 2))
    expected[1, 0, 0], expected[0, 0, 1], expected[2, 1, 1] = 1, 2, -1
    assert_allclose(observer.coefficients, expected, atol=1e-3)


def test_samples_may_come_in_any_portions_and_a_bad_one_changes_nothing(path):
    whole, parts = (PeriodicObserver(**LAGS, **CYCLE) for _ in range(2))
    whole.advance(lagged(4))
    for part in np.split(lagged(4), [1, 1, 30, 77]):
        parts.advance(part)
        with pytest.raises(InputError, match="infinity"):
            parts.advance([1, np.inf, 1])
    assert_array_equal(parts.coefficients, whole.coefficients)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"design": "ricatti"}, InputError, "did you mean 'riccati'"),
        ({"harmonics": 12}, InputError, "harmonic 12 needs more than 24 samples"),
        ({"harmonics": [1, 1]}, InputError, "each only once"),
        ({"harmonics": [0.5]}, InputError, "a harmonic must be a whole number"),
        ({"weights": [1, 1, 0, 1]}, InputError, "weights must be finite and above 0"),
        ({"period": -1}, InputError, "period must be a finite number above 0"),
        ({"A": np.zeros((5, 2, 2))}, InputError, "A has 5 matrices for 24 samples"),
        ({"design": "full_state"}, InputError, "needs a square C"),
        ({"design": "time_invariant", "C": lambda t: [0, 1]}, InputError, "needs constant"),
        ({"design": "periodic", "gain": 500}, NumericalError, "the gain is too high"),
        ({"C": [1, 0]}, NumericalError, "C does not see a mode"),
        ({"A0": [0, 0]}, NumericalError, "does not reach the measurements"),
    ],
)
def test_a_design_that_cannot_work_is_refused(change, error, message):
    with pytest.raises(error, match=message):
        PeriodicObserver(**LAGS | CYCLE | change)
