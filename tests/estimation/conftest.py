import numpy as np
import pytest

from rt.estimation.riccati_kernel import idle_solvers


@pytest.fixture(params=["vector", "plain"])
def path(request, monkeypatch):
    """Runs a test on both paths of the kernels."""
    monkeypatch.setenv("CRANKLOOP_PLAIN_KERNELS", "1" if request.param == "plain" else "0")
    idle_solvers.clear()
    yield request.param
    idle_solvers.clear()


@pytest.fixture
def random():
    return np.random.default_rng(7)


@pytest.fixture
def covariance(random):
    def make(n, *period):
        root = random.normal(size=(*period, n, n))
        return root @ root.swapaxes(-1, -2) / n + 0.1 * np.eye(n)

    return make


@pytest.fixture
def linear_model(random, covariance):
    """A filter's arguments. With a period, every matrix varies."""

    def make(n, m, *period):
        return {
            "F": random.normal(size=(*period, n, n)) * 0.8 / np.sqrt(n),
            "H": random.normal(size=(*period, m, n)),
            "Q": covariance(n, *period),
            "R": covariance(m, *period),
            "x": random.normal(size=n),
            "P": covariance(n),
        }

    return make
