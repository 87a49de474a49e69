"""What the three Kalman filters share: state, stepping, batches and smoothing."""

import struct
from typing import Any, Literal, NoReturn, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rt._kernels import ffi, lib
from rt.core.errors import InputError
from rt.estimation import arrays
from rt.estimation.arrays import Floats, NumericalError, pointer

_step = lib.cl_filter_step


class Matrices:
    """A filter's matrix, or a period of them. Assigning checks it; writing into it does not."""

    def __init__(self, rows: str, columns: str | None = None) -> None:
        """Takes the sizes' names in `cl_filter`. Without columns it is a covariance."""
        self._rows, self._columns = rows, columns

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: "Filter", owner: type) -> Floats:
        if instance is None or self._name not in instance._matrices:
            raise AttributeError(f"this filter has no {self._name}")
        return instance._matrices[self._name]

    def __set__(self, instance: "Filter", value: ArrayLike) -> None:
        name, kernel = self._name, instance._kernel
        rows = getattr(kernel, self._rows)
        if self._columns is None:
            array = arrays.covariances(name, value, rows)
        else:
            array = arrays.matrices(name, value, rows, getattr(kernel, self._columns))
        instance._matrices[name] = array
        setattr(kernel, name, (pointer(array), len(array) if array.ndim == 3 else 1))


class Filter:
    """The face of `cl_filter`. One filter serves one thread at a time."""

    Q = Matrices("states")
    R = Matrices("measurements")

    def __init__(
        self, method: int, sizes: tuple[int, int, int], gate: float | None, lag: int
    ) -> None:
        states, measurements, inputs = sizes
        self._kernel = kernel = ffi.new("cl_filter *")
        kernel.method, kernel.plain = method, arrays.plain_path()
        kernel.states, kernel.measurements, kernel.inputs = sizes
        self._matrices: dict[str, Floats] = {}
        self._x, self._P = np.zeros(states), np.zeros((states, states))
        kernel.x, kernel.P = pointer(self._x), pointer(self._P)
        self._innovation: Floats = np.full(measurements, np.nan)
        self._variance = self._innovation.copy()
        kernel.innovation = pointer(self._innovation)
        kernel.innovation_variance = pointer(self._variance)
        self._verdicts = np.full(measurements, lib.CL_MEASUREMENT_MISSING, np.uint8)
        kernel.verdicts = ffi.from_buffer("uint8_t[]", self._verdicts)
        self._batch_verdicts: NDArray[np.uint8] | None = None
        self._work = kernel.work = pointer(np.empty(lib.cl_filter_work_size(states, measurements)))
        self._history = self._start_history(arrays.whole_number("lag", lag))
        self._inputs = inputs
        self._z, self._u = _Slot("z", measurements), _Slot("u", inputs)
        self.gate = gate

    @property
    def x(self) -> Floats:
        """The estimate, as a live view. Assigning to it clears the smoother's history."""
        return self._x

    @x.setter
    def x(self, value: ArrayLike) -> None:
        x = arrays.vector("x", value, len(self._x))
        arrays.check_finite("x", x)
        self._x[:] = x
        self._kernel.history.count = 0

    @property
    def P(self) -> Floats:
        """The estimate's covariance, as a live view."""
        return self._P

    @P.setter
    def P(self, value: ArrayLike) -> None:
        P = arrays.covariances("P", value, len(self._x))
        if P.ndim != 2:
            raise InputError(f"P must be one matrix, but its shape is {P.shape}")
        self._P[:] = P / 2 + P.T / 2

    @property
    def gate(self) -> float | None:
        """Rejects measurements beyond so many standard deviations from their prediction."""
        return self._kernel.gate or None

    @gate.setter
    def gate(self, value: float | None) -> None:
        wide_open = value is None or value == np.inf
        self._kernel.gate = 0 if wide_open else arrays.positive_number("gate", value or 0)

    @property
    def phase(self) -> int:
        """The k of the next step, which takes number k % period of each stack of matrices."""
        return int(self._kernel.phase)

    @phase.setter
    def phase(self, value: int) -> None:
        self._kernel.phase = arrays.whole_number("phase", value)

    @property
    def innovation(self) -> Floats:
        """The last measurements less their predictions."""
        return self._innovation

    @property
    def innovation_variance(self) -> Floats:
        return self._variance

    @property
    def rejected(self) -> NDArray[np.bool_]:
        """Which measurements the last call rejected; after a batch, a row per step."""
        verdicts = self._verdicts if self._batch_verdicts is None else self._batch_verdicts
        return np.asarray(verdicts == lib.CL_MEASUREMENT_REJECTED)

    def step(self, z: ArrayLike, u: ArrayLike | None = None) -> Floats:
        """Predicts, then updates, and returns a copy of the estimate.

        Args:
            z: the measurements, of which a NaN is skipped.
            u: the inputs, if the model has any.

        Example:
            >>> level = KalmanFilter(F=[[1]], H=[[1]], Q=[[0]], R=[[1]])
            >>> level.step(4.0), level.step(float("nan"))
            (array([2.]), array([2.]))
        """
        inputs = ffi.NULL if u is None and not self._inputs else self._put_inputs(u)
        self._batch_verdicts = None
        if _step(self._kernel, self._z.put(z), inputs):
            self._fail("the step")
        return self._x.copy()

    def predict(self, u: ArrayLike | None = None) -> Floats:
        """Moves the estimate one step on, with the inputs `u` if any, and returns a copy of it.

        Example:
            >>> tank = KalmanFilter(F=[[1]], H=[[1]], Q=[[0]], R=[[1]], B=[[0.5]])
            >>> tank.predict(u=6.0)
            array([3.])
        """
        inputs = ffi.NULL if u is None and not self._inputs else self._put_inputs(u)
        if lib.cl_filter_predict(self._kernel, inputs):
            self._fail("the prediction")
        return self._x.copy()

    def update(self, z: ArrayLike, u: ArrayLike | None = None) -> Floats:
        """Corrects the estimate by the measurements `z`, and returns a copy of it.

        A nonlinear model that has inputs also needs those, as `u`.

        Example:
            >>> level = KalmanFilter(F=[[1]], H=[[1]], Q=[[0]], R=[[1]])
            >>> level.update(4.0)
            array([2.])
        """
        needs_inputs = self._inputs and self._kernel.method != lib.CL_FILTER_LINEAR
        inputs = ffi.NULL if u is None and not needs_inputs else self._put_inputs(u)
        self._batch_verdicts = None
        if lib.cl_filter_update(self._kernel, self._z.put(z), inputs):
            self._fail("the update")
        return self._x.copy()

    @overload
    def filter(
        self, Z: ArrayLike, U: ArrayLike | None = None, *, covariances: Literal[False] = False
    ) -> Floats: ...

    @overload
    def filter(
        self, Z: ArrayLike, U: ArrayLike | None = None, *, covariances: Literal[True]
    ) -> tuple[Floats, Floats]: ...

    def filter(
        self, Z: ArrayLike, U: ArrayLike | None = None, *, covariances: bool = False
    ) -> Floats | tuple[Floats, Floats]:
        """Takes one step for each row, from the current estimate on.

        Args:
            Z, U: a row of measurements, and one of inputs if the model has any, for each step.
            covariances: whether to return the estimates' covariances too.

        Returns:
            A row of estimates for each step, or those and a stack of their covariances.

        Example:
            >>> level = KalmanFilter(F=[[1]], H=[[1]], Q=[[0]], R=[[1]])
            >>> level.filter([4.0, 5.0]).ravel()
            array([2., 3.])
        """
        X, P = self._run(arrays.rows_of("Z", Z, len(self._verdicts)), U, covariances)
        return X if P is None else (X, P)

    @overload
    def smooth(
        self,
        Z: ArrayLike,
        U: ArrayLike | None = None,
        *,
        lag: int | None = None,
        covariances: Literal[False] = False,
    ) -> Floats: ...

    @overload
    def smooth(
        self,
        Z: ArrayLike,
        U: ArrayLike | None = None,
        *,
        lag: int | None = None,
        covariances: Literal[True],
    ) -> tuple[Floats, Floats]: ...

    def smooth(
        self,
        Z: ArrayLike,
        U: ArrayLike | None = None,
        *,
        lag: int | None = None,
        covariances: bool = False,
    ) -> Floats | tuple[Floats, Floats]:
        """Like `filter`, but each estimate also uses the rows after it.

        Args:
            Z, U, covariances: as for `filter`, and so is the result.
            lag: how many later rows an estimate uses; by default all.

        Example:
            >>> level = KalmanFilter(F=[[1]], H=[[1]], Q=[[0]], R=[[1]])
            >>> level.smooth([4.0, 5.0]).ravel()
            array([3., 3.])
        """
        rows = arrays.rows_of("Z", Z, len(self._verdicts))
        lag = len(rows) if lag is None else arrays.whole_number("lag", lag)
        own_lag = self._kernel.history.capacity
        self._history = self._start_history(len(rows))
        try:
            X, P = self._run(rows, U, covariances)
            lib.cl_filter_smooth(self._kernel, len(rows), lag, pointer(X), pointer(P))
        finally:
            self._history = self._start_history(own_lag)
        return X if P is None else (X, P)

    def smoothed(self) -> Floats:
        """Returns the state `lag` steps ago, given all since; at first, the oldest one.

        Example:
            >>> level = KalmanFilter(F=[[1]], H=[[1]], Q=[[0]], R=[[1]], lag=1)
            >>> _ = level.filter([4.0, 5.0])
            >>> level.smoothed()
            array([3.])
        """
        return self._look_back(None)

    def smoothed_covariance(self) -> Floats:
        """Returns the covariance of `smoothed`.

        Example:
            >>> level = KalmanFilter(F=[[1]], H=[[1]], Q=[[0]], R=[[1]], lag=1)
            >>> _ = level.filter([4.0, 5.0, 3.0])
            >>> level.smoothed_covariance()
            array([[0.25]])
        """
        P = np.empty_like(self._P)
        self._look_back(P)
        return P

    def __reduce__(self) -> NoReturn:
        raise TypeError("a filter cannot be copied or pickled; make another from its x and P")

    def _look_back(self, P: Floats | None) -> Floats:
        x = np.empty_like(self._x)
        lib.cl_filter_look_back(self._kernel, self._kernel.history.count, pointer(x), pointer(P))
        return x

    def _start_history(self, capacity: int) -> Any:
        entries = pointer(np.empty(lib.cl_history_size(len(self._x), capacity)))
        self._kernel.history = (entries, capacity, 0, 0)
        return entries

    def _put_inputs(self, u: ArrayLike | None) -> Any:
        if u is None:
            raise InputError("the model has inputs, so u is needed")
        return self._u.put(u)

    def _run(
        self, Z: Floats, U: ArrayLike | None, covariances: bool
    ) -> tuple[Floats, Floats | None]:
        count, states = len(Z), len(self._x)
        inputs = arrays.input_rows(U, self._inputs, count)
        X = np.empty((count, states))
        P = np.empty((count, states, states)) if covariances else None
        verdicts = np.empty(Z.shape, np.uint8)
        buffers = [*map(pointer, (Z, inputs, X, P)), ffi.from_buffer("uint8_t[]", verdicts)]
        batch = ffi.new("cl_filter_batch *", (count, *buffers))
        if lib.cl_filter_run(self._kernel, batch):
            self._fail(f"row {batch.done}")
        self._batch_verdicts = verdicts
        return X, P

    def _fail(self, place: str) -> NoReturn:
        for name, array in {"x": self._x, "P": self._P, **self._matrices}.items():
            arrays.check_finite(name, array)
        raise NumericalError(
            f"{place} gave a NaN or an infinity: an input or the model is not finite there, "
            "or the filter has diverged"
        )

    def _linearise(self, x: Floats, u: Floats | None, k: int) -> tuple[Floats, Floats, Floats]:
        """Step k without noise: the next state, the transition's Jacobian, the measurement's."""
        raise NotImplementedError


class _Slot:
    """A vector's place in C memory. `struct` fills it, and checks its length, faster than NumPy."""

    __slots__ = ("_array", "_name", "_pack", "_pointer", "_view")

    def __init__(self, name: str, size: int) -> None:
        self._name = name
        self._array = np.zeros(size)
        self._view = self._array.data
        self._pointer = pointer(self._array)
        self._pack = struct.Struct(f"{size}d").pack_into

    def put(self, value: Any) -> Any:
        try:
            if type(value) is np.ndarray:
                self._view[:] = value  # type: ignore[call-overload]
            elif isinstance(value, float):
                self._pack(self._view, 0, value)
            elif type(value) in (tuple, list):
                self._pack(self._view, 0, *value)
            else:
                raise TypeError
        except (TypeError, ValueError, NotImplementedError, struct.error):
            self._array[:] = arrays.vector(self._name, value, len(self._array))
        return self._pointer
