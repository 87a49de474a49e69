"""The observer of an unknown periodic input, from chapters 7 and 8 of Chauvin's thesis."""

from collections.abc import Iterable
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rt._kernels import ffi, lib
from rt.core.errors import InputError, suggest
from rt.estimation import arrays
from rt.estimation.arrays import Floats, NumericalError, pointer
from rt.estimation.periodic_gains import DESIGNS, fastest_gain, multipliers
from rt.estimation.periodic_plant import FourierBasis, Varying, sample_plant

_RICCATI_GAIN = 4.0
_BARELY_STABLE = 1 - 1e-12


class PeriodicObserver:
    """Estimates x and w in dx/dt = A x + A0 w + B u, y = C x, where w repeats every `period`.

    Args:
        A, A0, B, C: each a constant, a periodic function of t, or a stack of one for each sample.
        period: in the unit of t.
        samples: how often y comes in a period. The known input u is held between samples.
        harmonics: the orders in w, where 0 is its mean. A number h stands for 0 to h.
        design: how the gains are found; docs/estimation.md compares the choices.
        gain: about the number of e-folds per period of the quickest harmonic. Without it, the
            thesis's designs take the one that converges fastest.
        decay: the least rate, per unit of t, at which the state's error dies out when w is known.
            By default it is the highest harmonic's angular frequency.
        weights: share the gain out among the harmonics; by default 1/(k² + 1).

    The attribute `multipliers` tells by what factors a period shrinks the error.

    Example:
        >>> lag = PeriodicObserver([[-1]], [[1]], [[1]], period=1, samples=8, harmonics=0)
        >>> bool(abs(lag.multipliers[0]) < 1)
        True
    """

    def __init__(
        self,
        A: Varying,
        A0: Varying,
        C: Varying,
        *,
        period: float,
        samples: int,
        harmonics: int | Iterable[int],
        B: Varying | None = None,
        design: str = "riccati",
        gain: float | None = None,
        decay: float | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        if design not in DESIGNS:
            raise InputError(f"there is no design '{design}'{suggest(design, DESIGNS)}")
        period = arrays.positive_number("period", period)
        samples = arrays.whole_number("samples", samples, least=1)
        self._series = series = FourierBasis(_checked_orders(harmonics, samples), period)
        plant = sample_plant(A, A0, B, C, series, samples, period / samples)
        self._unknowns = plant.A0.shape[-1]
        if decay is None:
            decay = max(series.frequencies.max(), 2 * np.pi / period)
        gains_for = DESIGNS[design](
            plant,
            arrays.positive_number("decay", decay),
            series.per_coefficient(_checked_weights(weights, series.harmonics), self._unknowns),
        )
        if gain is None:
            gain = _RICCATI_GAIN if design == "riccati" else fastest_gain(plant, gains_for)
        self.gain = arrays.positive_number("gain", gain)
        gains = gains_for(self.gain)
        self.multipliers: NDArray[np.complex128] = multipliers(plant, gains)
        if not abs(self.multipliers[0]) < _BARELY_STABLE:
            raise NumericalError(
                f"the observer's error has a multiplier of {abs(self.multipliers[0]):.4g}: "
                "the gain is too high, or a harmonic does not reach the measurements"
            )

        (p, n), d = plant.C.shape[1:], plant.G.shape[-1]
        self._x, self._c = np.zeros(n), np.zeros(d)
        tables = {"F": plant.F, "G": plant.G, "B": plant.B, "C": plant.C, **gains._asdict()}
        memory = {"x": self._x, "c": self._c, "work": np.empty(lib.cl_periodic_work_size(n, p, d))}
        self._pointers = {
            name: pointer(np.ascontiguousarray(array)) for name, array in (tables | memory).items()
        }
        sizes = {"states": n, "measurements": p, "inputs": plant.B.shape[-1], "coefficients": d}
        self._kernel = ffi.new("cl_periodic *", sizes | self._pointers)
        self._kernel.period, self._kernel.plain = samples, arrays.plain_path()

    @property
    def x(self) -> Floats:
        """The state predicted for the next sample, as a live view."""
        return self._x

    @x.setter
    def x(self, value: ArrayLike) -> None:
        x = arrays.vector("x", value, len(self._x))
        arrays.check_finite("x", x)
        self._x[:] = x

    @property
    def phase(self) -> int:
        """The next sample's number within the period."""
        return int(self._kernel.phase)

    @phase.setter
    def phase(self, value: int) -> None:
        self._kernel.phase = arrays.whole_number("phase", value) % self._kernel.period

    @property
    def coefficients(self) -> Floats:
        """Of shape (harmonics, 2, unknown inputs): each harmonic's cosine, then its sine."""
        return self._unpacked(self._c)

    def input(self, t: ArrayLike) -> Floats:
        """Returns the estimate of w at the times `t`, with a last axis over the unknown inputs.

        Example:
            >>> lag = PeriodicObserver([[-1]], [[1]], [[1]], period=1, samples=8, harmonics=0)
            >>> lag.input([0.0, 0.25, 0.5]).shape
            (3, 1)
        """
        angles = arrays.floats("t", t)[..., None] * self._series.frequencies
        cosines, sines = self.coefficients.swapaxes(0, 1)
        return np.asarray(np.cos(angles) @ cosines + np.sin(angles) @ sines)

    def advance(self, Y: ArrayLike, U: ArrayLike | None = None) -> None:
        """Takes a row of measurements `Y`, and of inputs `U` if any, per sample. A NaN is skipped.

        Example:
            >>> lag = PeriodicObserver([[-1]], [[1]], [[1]], period=1, samples=8, harmonics=0)
            >>> lag.advance([3.0] * 80)
            >>> lag.input(0.0).round(3)
            array([3.])
        """
        self._run(arrays.rows_of("Y", Y, self._kernel.measurements), U, None)

    def filter(self, Y: ArrayLike, U: ArrayLike | None = None) -> Floats:
        """Takes `Y` and `U` as `advance` does, and returns the `coefficients` after each sample.

        Example:
            >>> lag = PeriodicObserver([[-1]], [[1]], [[1]], period=1, samples=8, harmonics=0)
            >>> lag.filter([3.0] * 80).shape
            (80, 1, 2, 1)
        """
        rows = arrays.rows_of("Y", Y, self._kernel.measurements)
        history = np.empty((len(rows), len(self._c)))
        self._run(rows, U, history)
        return self._unpacked(history)

    def __reduce__(self) -> NoReturn:
        raise TypeError("an observer cannot be copied or pickled; make another")

    def _run(self, Y: Floats, U: ArrayLike | None, history: Floats | None) -> None:
        known = pointer(arrays.input_rows(U, self._kernel.inputs, len(Y)))
        if lib.cl_periodic_advance(self._kernel, pointer(Y), known, len(Y), pointer(history)):
            raise InputError("Y holds an infinity, or a number so large that the state overflows")

    def _unpacked(self, packed: Floats) -> Floats:
        kept, rows = self._series.kept, packed.shape[:-1]
        coefficients = np.zeros((*rows, *kept.shape, self._unknowns))
        coefficients[..., kept, :] = packed.reshape(*rows, kept.sum(), self._unknowns)
        return coefficients


def _checked_orders(harmonics: int | Iterable[int], samples: int) -> NDArray[np.int64]:
    if not isinstance(harmonics, Iterable):
        harmonics = range(arrays.whole_number("harmonics", harmonics) + 1)
    orders = [arrays.whole_number("a harmonic", order) for order in harmonics]
    if not orders or len(set(orders)) < len(orders):
        raise InputError("harmonics must list at least one order, and each only once")
    if 2 * max(orders) >= samples:
        raise InputError(f"harmonic {max(orders)} needs more than {2 * max(orders)} samples")
    return np.array(orders)


def _checked_weights(weights: ArrayLike | None, orders: NDArray[np.int64]) -> Floats:
    if weights is None:
        return 1 / (orders**2 + 1.0)
    checked = arrays.vector("weights", weights, len(orders))
    if not ((checked > 0) & (checked < np.inf)).all():
        raise InputError("weights must be finite and above 0")
    return checked
