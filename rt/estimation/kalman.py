"""The linear, extended and unscented Kalman filters."""

from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from rt._kernels import lib
from rt.core.errors import InputError
from rt.estimation import arrays
from rt.estimation.arrays import Floats, pointer
from rt.estimation.filter import Filter, Matrices
from rt.estimation.model import BoundModel, Model


def matrix_at(matrices: Floats, k: int) -> Floats:
    return matrices if matrices.ndim == 2 else np.asarray(matrices[k % len(matrices)])


class KalmanFilter(Filter):
    """Estimates x in x ← F x + B u + w and z = H x + v.

    Args:
        F, B, H: the model. Any of these, Q and R may be a stack, of which step k takes number
            k % period.
        Q, R: the covariances of w and v.
        x, P: the first estimate and its covariance; by default zero and the identity.
        gate: rejects measurements that lie beyond so many standard deviations.
        lag: how many steps of history to keep for `smoothed`.

    Example:
        >>> level = KalmanFilter(F=[[1]], H=[[1]], Q=[[0]], R=[[1]])
        >>> level.step(4.0)
        array([2.])
    """

    F = Matrices("states", "states")
    B = Matrices("states", "inputs")
    H = Matrices("measurements", "states")

    def __init__(
        self,
        F: ArrayLike,
        H: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        x: ArrayLike | None = None,
        P: ArrayLike | None = None,
        *,
        B: ArrayLike | None = None,
        gate: float | None = None,
        lag: int = 0,
    ) -> None:
        states = arrays.square_matrices("F", F).shape[-1]
        measurements = arrays.matrices("H", H, None, states).shape[-2]
        inputs = 0 if B is None else arrays.matrices("B", B, states, None).shape[-1]
        super().__init__(lib.CL_FILTER_LINEAR, (states, measurements, inputs), gate, lag)
        self.F, self.H, self.Q, self.R = F, H, Q, R
        if B is not None:
            self.B = B
        self.x = np.zeros(states) if x is None else x
        self.P = np.eye(states) if P is None else P

    def _linearise(self, x: Floats, u: Floats | None, k: int) -> tuple[Floats, Floats, Floats]:
        # The Jacobians do not depend on x, so it need not move.
        return x, matrix_at(self.F, k), matrix_at(self.H, k)


class _NonlinearFilter(Filter):
    _METHOD: int

    def __init__(
        self,
        model: Model,
        Q: ArrayLike,
        R: ArrayLike,
        x: ArrayLike,
        P: ArrayLike,
        *,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        gate: float | None = None,
        lag: int = 0,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError("the model must be an rt.estimation.Model")
        states = arrays.floats("x", x).size
        if not states:
            raise InputError("x is empty")
        measurements = arrays.square_matrices("R", R).shape[-1]
        super().__init__(self._METHOD, (states, measurements, model.inputs), gate, lag)
        self.Q, self.R, self.x, self.P = Q, R, x, P
        self._model = BoundModel(model, self._kernel.model, states, measurements)
        if low is not None or high is not None:
            self._bounds = self._checked_bounds(low, high)
            self._kernel.model.low, self._kernel.model.high = map(pointer, self._bounds)

    def _checked_bounds(self, low: ArrayLike | None, high: ArrayLike | None) -> Floats:
        bounds = np.repeat([[-np.inf], [np.inf]], len(self.x), axis=1)
        for row, name, value in zip(bounds, ("low", "high"), (low, high), strict=True):
            if value is not None:
                row[:] = arrays.vector(name, value, len(row) if np.ndim(value) else 1)
        for index, (least, start, most) in enumerate(np.c_[bounds[0], self.x, bounds[1]]):
            if not least < most:
                raise InputError(f"low must be below high, but state {index} has {least}, {most}")
            if not least <= start <= most:
                raise InputError(f"x[{index}] is {start}, outside its bounds of {least} to {most}")
        return bounds

    def _fail(self, place: str) -> NoReturn:
        self._model.raise_failure()
        super()._fail(place)

    def _linearise(self, x: Floats, u: Floats | None, k: int) -> tuple[Floats, Floats, Floats]:
        n, m = len(x), len(self.innovation)
        moved, F, z, H = np.empty(n), np.empty((n, n)), np.empty(m), np.empty((m, n))
        if lib.cl_filter_linearise_transition(
            self._kernel, *map(pointer, (x, u, moved, F))
        ) or lib.cl_filter_linearise_measure(self._kernel, *map(pointer, (moved, u, z, H))):
            self._fail(f"step {k}")
        return moved, F, H


class ExtendedKalmanFilter(_NonlinearFilter):
    """A Kalman filter that linearises a nonlinear model about its estimate.

    Args:
        model: a `Model`.
        Q, R, x, P, gate, lag: as for `KalmanFilter`.
        low, high: bounds on the states. The estimate stays within them, and the model is never
            called outside them.

    Example:
        >>> square = Model(lambda x, u: x, lambda x, u: x**2)
        >>> root = ExtendedKalmanFilter(square, Q=[[0.01]], R=[[0.01]], x=[1], P=[[1]], low=0)
        >>> root.filter([9.0] * 20)[-1].round(3)
        array([3.])
    """

    _METHOD = lib.CL_FILTER_EXTENDED


class UnscentedKalmanFilter(_NonlinearFilter):
    """A Kalman filter that passes 2 n + 1 scaled sigma points through a nonlinear model.

    Args:
        model, Q, R, x, P, low, high, gate, lag: as for `ExtendedKalmanFilter`.
        alpha, beta, kappa: the points' spread and weights. The defaults make no weight negative.

    Example:
        >>> square = Model(lambda x, u: x, lambda x, u: x**2)
        >>> root = UnscentedKalmanFilter(square, Q=[[0.01]], R=[[0.01]], x=[2], P=[[1]])
        >>> root.filter([9.0] * 20)[-1].round(2)
        array([3.])
    """

    _METHOD = lib.CL_FILTER_UNSCENTED

    def __init__(
        self,
        model: Model,
        Q: ArrayLike,
        R: ArrayLike,
        x: ArrayLike,
        P: ArrayLike,
        *,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        gate: float | None = None,
        lag: int = 0,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
    ) -> None:
        super().__init__(model, Q, R, x, P, low=low, high=high, gate=gate, lag=lag)
        self._kernel.alpha = arrays.positive_number("alpha", alpha)
        self._kernel.beta, self._kernel.kappa = beta, kappa
        if lib.cl_filter_check(self._kernel):
            raise InputError(f"beta must be finite, and kappa finite and above {-len(self.x)}")
