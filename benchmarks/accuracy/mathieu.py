"""The Mathieu equation of section 7.6.2 in Chauvin's thesis, integrated by SciPy."""

import numpy as np
from scipy.integrate import solve_ivp

COEFFICIENTS = np.array([[3, 0], [0, 1], [2, 0], [1, -0.5]])  # cosine and sine of harmonics 1 to 4
SAMPLES = 60
SETTINGS = {"period": np.pi, "samples": SAMPLES, "harmonics": [1, 2, 3, 4]}
MATHIEU = (lambda t: [[0, 1], [-1 - 0.1 * np.cos(2 * t), 0]], [0, 1])  # A and A0


def simulate(slope, start, times):
    return solve_ivp(slope, times[[0, -1]], start, "DOP853", times, rtol=1e-9, atol=1e-10).y.T


def mathieu_states(periods: int, pumping: float = 0.1):
    """Position and speed at each sample. Without pumping the plant is constant."""

    def slope(t, x):
        angles = 2 * t * np.arange(1, 5)
        force = COEFFICIENTS[:, 0] @ np.cos(angles) + COEFFICIENTS[:, 1] @ np.sin(angles)
        return x[1], force - (1 + pumping * np.cos(2 * t)) * x[0]

    return simulate(slope, [1, 0], np.pi / SAMPLES * np.arange(SAMPLES * periods))
