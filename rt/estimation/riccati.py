"""The discrete Riccati equation, periodic or not, and the gains that follow from it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rt._kernels import ffi, lib
from rt.core.errors import InputError
from rt.estimation import arrays
from rt.estimation.arrays import Floats, transposed
from rt.estimation.riccati_kernel import idle_solvers, new_solver

_DOUBLES = ffi.typeof("double[]")
_buffer, _solve, _asarray, _empty = ffi.from_buffer, lib.cl_riccati_solve, np.asarray, np.empty
_FLOAT = np.dtype(np.float64)

# Beyond either, the kernel's answer gets a second look.
_TRUSTED_ERROR = 1e-10
_TRUSTED_DOUBLINGS = 20


def solve_dare(A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike) -> Floats:
    """Returns the stabilising X of X = Q + A'XA − A'XB (R + B'XB)⁻¹ B'XA.

    Args:
        A, B: the system x ← A x + B u.
        Q, R: symmetric weights, which may be singular or indefinite.

    Raises:
        NumericalError: if there is no such X. It names the cause.

    Example:
        >>> solve_dare([[1]], [[1]], [[1]], [[2]])
        array([[2.]])
    """
    if (X := _solve_directly(A, B, Q, R, 2)) is not None:
        return X
    problem = _checked(A, B, Q, R)
    if any(matrix.ndim == 3 for matrix in problem.values()):
        raise InputError("solve_dare takes single matrices; solve_periodic_dare takes stacks")
    return np.asarray(_solve_stacks(arrays.common_period(**problem))[0])


def solve_periodic_dare(A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike) -> Floats:
    """Returns the stabilising periodic X, as a stack. X[k] follows from X[k+1] as in `solve_dare`.

    Args:
        A, B, Q, R: each a stack of shape (period, ., .), or one matrix that holds throughout.

    Example:
        >>> solve_periodic_dare([[[1]], [[0]]], [[1]], [[1]], [[1]]).ravel()
        array([1.5, 1. ])
    """
    if (X := _solve_directly(A, B, Q, R, 3)) is not None:
        return X
    return _solve_stacks(arrays.common_period(**_checked(A, B, Q, R)))


def lqr_gain(A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike) -> Floats:
    """Returns the K of u = −K x that minimises Σ x'Qx + u'Ru.

    Args:
        A, B, Q, R: as for `solve_periodic_dare`. If any is a stack, so is K.

    Example:
        >>> lqr_gain([[1]], [[1]], [[1]], [[2]])
        array([[0.5]])
    """
    problem = _checked(A, B, Q, R)
    a, b, _, r = stacks = arrays.common_period(**problem)
    BX = transposed(b) @ np.roll(_solve_stacks(stacks), -1, axis=0)
    return _shaped_like(np.linalg.solve(r + BX @ b, BX @ a), problem)


def kalman_gain(F: ArrayLike, H: ArrayLike, Q: ArrayLike, R: ArrayLike) -> Floats:
    """Returns the K of x += K (z − H x) that a Kalman filter settles to.

    Args:
        F, H, Q, R: as for `KalmanFilter`. If any is a stack, so is K, with K[k] for the step k.

    Example:
        >>> kalman_gain([[1]], [[1]], [[1]], [[2]])
        array([[0.5]])
    """
    model = {"F": arrays.square_matrices("F", F)}
    n = model["F"].shape[-1]
    model["H"] = arrays.matrices("H", H, None, n)
    model["Q"] = arrays.covariances("Q", Q, n)
    model["R"] = arrays.covariances("R", R, model["H"].shape[-2])
    f, h, q, r = arrays.common_period(**model)
    HP = h @ steady_prior(f, h, q, r)
    return _shaped_like(transposed(np.linalg.solve(HP @ transposed(h) + r, HP)), model)


def steady_prior(F: Floats, H: Floats, Q: Floats, R: Floats) -> Floats:
    """From stacks of one period, the settled covariance after each step's prediction."""
    # The filter's equation is the regulator's, transposed and backwards in time.
    dual = (transposed(F), transposed(np.roll(H, 1, axis=0)), Q, np.roll(R, 1, axis=0))
    return _solve_stacks([np.ascontiguousarray(stack[::-1]) for stack in dual], dual=True)[::-1]


def floquet_multipliers(A: ArrayLike) -> np.ndarray[Any, np.dtype[np.complex128]]:
    """Returns the eigenvalues of A[period−1] ⋯ A[1] A[0], largest first.

    The system is stable if all are below 1 in size. They are taken from the product, so one below
    1e-16 of its norm is only rounding.

    Args:
        A: a stack of square matrices, one for each step of the period.

    Example:
        >>> floquet_multipliers([[[2.0]], [[0.25]]])
        array([0.5+0.j])
    """
    stack = arrays.square_matrices("A", A)
    product, exponent = np.eye(stack.shape[-1]), 0
    for matrix in stack.reshape(-1, *product.shape):
        product = matrix @ product
        shift = int(np.frexp(np.abs(product).max())[1])
        product, exponent = np.ldexp(product, -shift), exponent + shift
    values = np.linalg.eigvals(product).astype(np.complex128)
    values = values[np.argsort(-np.abs(values), kind="stable")]
    with np.errstate(over="ignore"):
        return np.ldexp(values.view(np.float64), exponent).view(np.complex128)


def _solve_directly(A: Any, B: Any, Q: Any, R: Any, ndim: int) -> Floats | None:
    """The usual call, with as little Python as can be. None leaves it to the careful route."""
    try:
        if not (A.dtype is B.dtype is Q.dtype is R.dtype is _FLOAT and B.ndim == ndim):
            return None
        sizes, square = B.shape, A.shape
        rest, m = sizes[:-1], sizes[-1]
        if not (square == Q.shape == (*rest, sizes[-2]) and R.shape == (*rest[:-1], m, m)):
            return None
    except AttributeError:
        return None
    solver = idle_solvers.pop(sizes, None) or new_solver(sizes)
    kernel = solver[0]
    X = _empty(square)
    status = _solve(
        kernel,
        _buffer(_DOUBLES, _asarray(A, _FLOAT, "C")),
        _buffer(_DOUBLES, _asarray(B, _FLOAT, "C")),
        _buffer(_DOUBLES, _asarray(Q, _FLOAT, "C")),
        _buffer(_DOUBLES, _asarray(R, _FLOAT, "C")),
        _buffer(_DOUBLES, X),
    )
    trusted = (
        not status and kernel.error <= _TRUSTED_ERROR and kernel.doublings <= _TRUSTED_DOUBLINGS
    )
    idle_solvers[sizes] = solver
    return X if trusted else None


def _checked(A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike) -> dict[str, Floats]:
    problem = {"A": arrays.square_matrices("A", A)}
    n = problem["A"].shape[-1]
    problem["B"] = arrays.matrices("B", B, n, None)
    for name, value, size in (("Q", Q, n), ("R", R, problem["B"].shape[-1])):
        problem[name] = arrays.matrices(name, value, size, size)
        arrays.check_symmetric(name, problem[name])
    return problem


def _solve_stacks(stacks: list[Floats], dual: bool = False) -> Floats:
    A, B, Q, R = stacks
    if (X := _solve_directly(A, B, Q, R, 3)) is not None:
        return X
    from rt.estimation.riccati_hard import solve_hard  # brings in SciPy

    return solve_hard(A, B, Q, R, dual)


def _shaped_like(gains: Any, given: dict[str, Floats]) -> Floats:
    periodic = any(matrix.ndim == 3 for matrix in given.values())
    return np.ascontiguousarray(gains if periodic else gains[0])
