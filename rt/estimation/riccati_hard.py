"""The slow route, for Riccati equations that the kernel's own guesses do not settle.

It scales the problem and takes better guesses from SciPy's QZ method and from the recursion. The
kernel corrects and checks each, and Newton's method takes over where doubles run out of digits.
If none passes, it looks for the mode that is to blame.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from rt._kernels import lib
from rt.estimation.arrays import Floats, NumericalError, pointer
from rt.estimation.riccati_kernel import new_solver

_LARGEST_LIFT = 240  # states in the cyclic form that is handed to SciPy
_RECURSION_STEPS = 300
_NEAR_CIRCLE = 1e-7
_ROUNDING = 1e-13
_GOAL = 1e-10
_WORST_ERROR = 1e-6
_NEWTON_STEPS = 10
_MOST_DOUBLINGS = 48


class _Problem(NamedTuple):
    A: Floats
    B: Floats
    Q: Floats
    R: Floats


def solve_hard(A: Floats, B: Floats, Q: Floats, R: Floats, dual: bool) -> Floats:
    """Takes checked stacks. With `dual`, an error speaks of a filter's F and H."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem, scales = _balanced(_Problem(A, B, Q, R))
        X = _best_solution(problem)
        if X is None or _radius(problem, X) > 1 - 100 * _NEAR_CIRCLE:
            cause = _blame(problem, dual, solved=X is not None)
            if cause or X is None:
                cause = cause or _general_cause(problem)
                raise NumericalError(f"the Riccati equation has no stabilising solution: {cause}")
    return np.asarray(X / np.outer(scales, scales))


def _balanced(problem: _Problem) -> tuple[_Problem, Floats]:
    """Scales states and inputs by powers of two, which is exact, to even out the sizes."""
    A, B, Q, R = problem
    n, m = B.shape[1:]
    a, b, q, r = (np.abs(stack).max(axis=0) for stack in problem)
    pencil = np.block([[a, np.zeros((n, n)), b], [q, a.T, np.zeros((n, m))], [0 * b.T, b.T, r]])
    np.fill_diagonal(pencil, 0)
    powers = np.log2(scipy.linalg.matrix_balance(pencil, permute=False, separate=True)[1][0])
    states = np.exp2(np.round((powers[:n] - powers[n : 2 * n]) / 2))
    A, B, Q = A * states / states[:, None], B / states[:, None], Q * np.outer(states, states)
    reach = np.abs(B).max(axis=(0, 1))
    inputs = np.exp2(-np.round(np.log2(np.where(reach > 0, reach, 1))))
    return _Problem(A, B * inputs, _symmetric(Q), _symmetric(R * np.outer(inputs, inputs))), states


def _symmetric(stack: Floats) -> Floats:
    return np.ascontiguousarray(stack / 2 + stack.swapaxes(-1, -2) / 2)


def _best_solution(problem: _Problem) -> Floats | None:
    kernel, _work = new_solver(problem.B.shape)
    found: list[tuple[float, Floats]] = []
    for guess in _guesses(problem):
        kernel.warm = guess is not None
        X = np.zeros_like(problem.A) if guess is None else guess.copy()
        if lib.cl_riccati_solve(kernel, *map(pointer, (*problem, X))) == lib.CL_OK:
            found.append((kernel.error, X))
            if kernel.error > _GOAL:
                found.append(_polished(problem, X))
        elif guess is not None:
            found.append(_polished(problem, guess))
        if any(error <= _GOAL for error, _ in found):
            break
    error, X = min(found, key=lambda each: each[0], default=(np.inf, problem.A))
    return X if error <= _WORST_ERROR else None


def _polished(problem: _Problem, guess: Floats) -> tuple[float, Floats]:
    """Newton's method in the platform's widest floats. Gives the last correction's size, and X."""
    wide = _Problem(*(stack.astype(np.longdouble) for stack in problem))  # type: ignore[arg-type]
    X: Any = guess.astype(np.longdouble)
    best = np.inf, guess
    with suppress(ValueError):
        for _ in range(_NEWTON_STEPS):
            earlier, loop = _step(wide, np.roll(X, -1, axis=0))
            correction = _accumulated(loop, earlier - X)
            X = X + correction
            error = float(np.abs(correction).max() / np.abs(X).max())
            if error < best[0]:
                best = error, X.astype(np.float64)
            if not error > _GOAL:
                break
    return best


def _accumulated(loop: Floats, residual: Floats) -> Floats:
    """The periodic D of D[k] = residual[k] + loop[k]' D[k+1] loop[k], if the loop is stable."""

    def sweep(last: Floats) -> Floats:
        D = np.empty_like(residual)
        for k in reversed(range(len(D))):
            last = D[k] = residual[k] + loop[k].T @ last @ loop[k]
        return D

    power, total = _monodromy(loop), sweep(np.zeros_like(residual[0]))[0]
    for _ in range(_MOST_DOUBLINGS):
        if np.abs(power).max() < _ROUNDING:
            return _symmetric(sweep(total))
        power, total = power @ power, total + power.T @ total @ power
    raise ValueError("the loop is not stable")


def _guesses(problem: _Problem) -> Iterator[Floats | None]:
    """None stands for the kernel's own."""
    yield None
    period, n, _ = problem.B.shape
    if period == 1 or period * n <= _LARGEST_LIFT:
        for balanced in (True, False):
            with suppress(ValueError):
                yield _by_qz(problem, balanced)
    with suppress(ValueError):
        yield _by_recursion(problem)


def _by_qz(problem: _Problem, balanced: bool) -> Floats:
    """A periodic equation is an algebraic one, with a block of states for each phase."""
    period, n, _ = problem.B.shape
    A, B, Q, R = (scipy.linalg.block_diag(*stack) for stack in problem)
    A, B = np.roll(A, n, axis=0), np.roll(B, n, axis=0)
    X = scipy.linalg.solve_discrete_are(A, B, Q, R, balanced=balanced)
    return np.array([X[k * n : (k + 1) * n, k * n : (k + 1) * n] for k in range(period)])


def _by_recursion(problem: _Problem) -> Floats:
    period, n, _ = problem.B.shape
    X = np.tile(np.eye(n) * (np.abs(problem.Q).max() + np.abs(problem.R).max()), (period, 1, 1))
    for step in reversed(range(period * (2 + _RECURSION_STEPS // period))):
        k = step % period
        X[k] = _step(_Problem(*(stack[k] for stack in problem)), X[(k + 1) % period])[0]
    return X


def _step(problem: _Problem, following: Floats) -> tuple[Floats, Floats]:
    """X a step earlier, and the closed loop; for single matrices or for stacks."""
    A, B, Q, R = problem
    BX = B.swapaxes(-1, -2) @ following
    S, K = R + BX @ B, np.zeros_like(BX)
    for _ in range(2):  # LAPACK has only doubles, so a second pass gains the further digits
        K += np.linalg.solve(S.astype(np.float64), (BX @ A - S @ K).astype(np.float64))
    loop = A - B @ K
    return _symmetric(
        Q + K.swapaxes(-1, -2) @ R @ K + loop.swapaxes(-1, -2) @ following @ loop
    ), loop


def _monodromy(stack: Floats) -> Floats:
    product = np.eye(stack.shape[-1])
    for matrix in stack:
        product = matrix @ product
    return product


def _radius(problem: _Problem, X: Floats) -> float:
    """The closed loop's largest Floquet multiplier, in size."""
    try:
        loop = _step(problem, np.roll(X, -1, axis=0))[1]
        return float(np.abs(np.linalg.eigvals(_monodromy(loop))).max())
    except np.linalg.LinAlgError:
        return np.inf


def _blame(problem: _Problem, dual: bool, solved: bool) -> str | None:
    """Hautus's test on the period as a whole.

    Rounding can turn a problem with no solution into one whose closed loop is barely stable. So a
    `solved` one is tested too, but only a mode hidden to within rounding counts against it.
    """
    A, B, Q, _ = problem
    n = A.shape[-1]
    M, reached, seen = np.eye(n), np.zeros((n, 0)), np.zeros((0, n))
    for k in range(len(A)):
        seen = _compressed(np.vstack([seen, Q[k] @ M]))
        reached = _compressed(np.hstack([A[k] @ reached, B[k]]).T).T
        M = A[k] @ M
    if not all(np.isfinite(matrix).all() for matrix in (M, reached, seen)):
        return None
    tolerance, band = (_ROUNDING, _ROUNDING) if solved else (_NEAR_CIRCLE, 100 * _NEAR_CIRCLE)
    kind = "mode" if len(A) == 1 else "Floquet multiplier"
    modes = sorted(np.linalg.eigvals(M), key=abs, reverse=True)
    for mode in modes:
        if abs(mode) >= 1 - band and _hidden(M.T, reached.T, mode, tolerance):
            fault = "H does not see it" if dual else "B cannot move it"
            pair = "(F, H) is not detectable" if dual else "(A, B) is not stabilisable"
            return f"{pair}, as the {kind} at {_named(mode)} is not stable and {fault}"
    for mode in modes:
        if abs(abs(mode) - 1) <= band and _hidden(M, seen, mode / abs(mode), tolerance):
            fault = "Q puts no noise into it" if dual else "Q does not see it"
            return f"the {kind} at {_named(mode)} is on the unit circle and {fault}"
    return None


def _compressed(rows: Floats) -> Any:
    """At most a square of rows, which see what these do."""
    return np.linalg.qr(rows, mode="r")


def _hidden(M: Floats, C: Floats, mode: complex, tolerance: float) -> bool:
    shifted = (M - mode * np.eye(len(M))) / max(np.abs(M).max(), 1)
    stacked = np.vstack([shifted, C / (np.abs(C).max() or 1)])
    return bool(np.linalg.svd(stacked, compute_uv=False)[-1] <= tolerance)


def _named(mode: complex) -> str:
    return f"{mode.real:.6g}" if abs(mode.imag) < 1e-6 * abs(mode) else f"{mode:.6g}"


def _general_cause(problem: _Problem) -> str:
    _, B, Q, R = problem
    if (np.linalg.matrix_rank(np.concatenate([B, R], axis=1)) < B.shape[-1]).any():
        return "R + B'XB is singular, as some input has neither a cost nor an effect"
    for name, stack in (("Q", Q), ("R", R)):
        if np.linalg.eigvalsh(stack).min() < -_ROUNDING * np.abs(stack).max():
            return f"{name} is indefinite, and leaves a closed-loop mode on the unit circle"
    if (np.linalg.matrix_rank(R) < B.shape[-1]).any():
        return "R is singular, and so is R + B'XB or a closed-loop mode is on the unit circle"
    return "it is too ill-conditioned to tell from one with a mode on the unit circle"
