"""Awkward Riccati equations, and their solutions by Newton's method in decimals of 60 digits."""

from decimal import Decimal, localcontext

import numpy as np
from scipy.linalg import expm

FAMILIES = (
    "ordinary",
    "states in mixed units",
    "costs far apart",
    "singular R",
    "singular A",
    "no Q",
    "modes unseen by Q",
    "very unstable",
    "sampled very fast",
    "indefinite Q",
    "cheap control",
    "weak B",
)


def problem_of(family: str, random: np.random.Generator, largest: int = 7):
    n = random.integers(1, largest + 1)
    m = random.integers(1, min(n, 3) + 1)
    A, B, C, D = (random.normal(size=shape) for shape in ((n, n), (n, m), (n, n), (m, m)))
    Q, R = C @ C.T, D @ D.T + 0.1 * np.eye(m)

    def decades(low, high, size=None):
        return 10 ** random.uniform(low, high, size)

    match family:
        case "states in mixed units":
            units = decades(-6, 6, n)
            A, B, Q = A * units / units[:, None], B / units[:, None], Q * np.outer(units, units)
        case "costs far apart":
            Q, R = Q * decades(-12, 12), R * decades(-12, 12)
        case "singular R":
            R = D[:, 1:] @ D[:, 1:].T
        case "singular A":
            A[:, 0] = 0
        case "no Q":
            Q = 0 * Q
        case "modes unseen by Q":
            A[n // 2 :, : n // 2] = Q[: n // 2] = Q[:, : n // 2] = 0
        case "very unstable":
            A = A * decades(0, 1)
        case "sampled very fast":
            step = decades(-7, -2)
            A, B = expm(A * step), B * step
        case "indefinite Q":
            A, Q, R = 0.1 * A, Q - 0.3 * np.eye(n), R + 30 * np.eye(m)
        case "cheap control":
            Q, R = np.outer(C[0], C[0]), R * decades(-14, 0)
        case "weak B":
            B = B * decades(-9, -3)
    return A, B, (Q + Q.T) / 2, (R + R.T) / 2


def error_of(X, exact) -> float:
    return float(np.linalg.norm(X - exact) / (np.linalg.norm(exact) or 1))


def exact_solution(A, B, Q, R, guess):
    """The stabilising solution is unique, so any guess that stabilises leads to the same one."""
    with localcontext(prec=60):
        A, B, Q, R, X = map(np.vectorize(Decimal, otypes=[object]), (A, B, Q, R, guess))
        for _ in range(30):
            K = _solve(R + B.T @ X @ B, B.T @ X @ A)
            previous, X = X, _cost_of(A - B @ K, Q + K.T @ R @ K)
            if abs(X - previous).max() <= abs(X).max() * Decimal("1e-15"):
                return X.astype(float)
    raise ArithmeticError("Newton's method does not converge")


def _cost_of(loop, cost):
    for _ in range(60):
        cost, loop = cost + loop.T @ cost @ loop, loop @ loop
        if abs(loop).max() < Decimal("1e-30"):
            return cost
    raise ArithmeticError("the guess does not stabilise")


def _solve(S, Y):
    rows = np.hstack([S, Y])
    for j in range(len(S)):
        pivot = j + int(np.argmax(abs(rows[j:, j])))
        rows[[j, pivot]] = rows[[pivot, j]]
        unit = rows[j] / rows[j, j]
        rows = rows - np.outer(rows[:, j], unit)
        rows[j] = unit
    return rows[:, len(S) :]
