"""Samples dx/dt = A x + A0 w + B u, y = C x exactly, where w is a Fourier series and u is held."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rt.core.errors import InputError
from rt.estimation import arrays
from rt.estimation.arrays import Floats, NumericalError

Varying = ArrayLike | Callable[[float], ArrayLike]

_GAUSS_NODES = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6
_TOLERANCE = 1e-8
_MOST_SUBSTEPS = 64


class FourierBasis:
    """The real Fourier basis, in the kernel's order: each harmonic's cosine, then its sine."""

    def __init__(self, harmonics: NDArray[np.int64], period: float) -> None:
        self.harmonics = harmonics
        self.frequencies = np.asarray(2 * np.pi / period * harmonics, np.float64)
        # Harmonic 0 has no sine.
        self.kept = np.c_[np.ones(len(harmonics), bool), harmonics > 0]

    def columns(self, responses: Any) -> Floats:
        """From responses to exp(ikωt), as (samples, harmonics, rows, inputs), a column for each
        coefficient."""
        parts = np.stack([responses.real, responses.imag], axis=2)[:, self.kept]
        return np.ascontiguousarray(parts.swapaxes(1, 2).reshape(len(parts), parts.shape[2], -1))

    def per_coefficient(self, per_harmonic: Floats, inputs: int) -> Floats:
        return np.repeat(per_harmonic, self.kept.sum(axis=1) * inputs)


@dataclass(frozen=True)
class SampledPlant:
    """x[j+1] = F[j] x[j] + G[j] c + B[j] u[j] and y[j] = C[j] x[j], for coefficients c."""

    F: Floats
    G: Floats
    B: Floats
    C: Floats
    A0: Floats  # at the samples
    series: FourierBasis
    step: float
    constant: bool
    forcing: Any  # G as complex responses, (samples, harmonics, states, inputs)

    @property
    def phasors(self) -> Any:
        """exp(ikωt) at the samples, shaped to multiply `forcing`."""
        times = self.step * np.arange(len(self.F))
        return np.exp(1j * np.outer(times, self.series.frequencies))[..., None, None]


class _Matrix:
    """A constant, a function of time, or a stack with each matrix held over its sample."""

    def __init__(
        self, name: str, value: Varying, shape: tuple[int | None, int | None], samples: int
    ) -> None:
        self._name, self._samples = name, samples
        self.function = value if callable(value) else None
        self._held = arrays.matrices(name, value(0.0) if callable(value) else value, *shape)
        self.rows, self.columns = self._held.shape[-2:]
        self.constant = self.function is None and self._held.ndim == 2
        if self._held.ndim == 3 and len(self._held) != samples:
            raise InputError(f"{name} has {len(self._held)} matrices for {samples} samples")

    def at(self, times: Floats) -> Floats:
        """At one time within each sample; a constant needs only the first sample's."""
        if self.function is None:
            return np.broadcast_to(self._held, (len(times), self.rows, self.columns)).copy()
        values = (self.function(float(time)) for time in times)
        return np.array([arrays.matrices(self._name, v, self.rows, self.columns) for v in values])


def sample_plant(
    A: Varying,
    A0: Varying,
    B: Varying | None,
    C: Varying,
    series: FourierBasis,
    samples: int,
    step: float,
) -> SampledPlant:
    dynamics = _Matrix("A", A, (None, None), samples)
    n = dynamics.rows
    if dynamics.columns != n:
        raise InputError(f"A must be square, but its shape is ({n}, {dynamics.columns})")
    unknown = _Matrix("A0", A0, (n, None), samples)
    known = None if B is None else _Matrix("B", B, (n, None), samples)
    output = _Matrix("C", C, (None, n), samples)
    starts = np.asarray(step * np.arange(samples), np.float64)
    F, forcing = _responses(dynamics, unknown, series.frequencies, starts, step)
    held = np.zeros((samples, n, 0))
    if known is not None:
        held = _responses(dynamics, known, np.zeros(1), starts, step)[1][:, 0].real.copy()
    constant = dynamics.constant and unknown.constant and output.constant
    G = series.columns(forcing)
    return SampledPlant(
        F, G, held, output.at(starts), unknown.at(starts), series, step, constant, forcing
    )


def _responses(
    A: _Matrix, drive: _Matrix, frequencies: Floats, starts: Floats, step: float
) -> tuple[Floats, Any]:
    """Over each sample: the transition, and the response to exp(iωt) at each frequency."""
    n = A.rows
    distinct = starts[:1] if A.constant and drive.constant else starts
    flow, substeps = _flow(A, drive, frequencies, distinct, step, 1), 1
    while (A.function or drive.function) and substeps < _MOST_SUBSTEPS:
        substeps *= 2
        coarse, flow = flow, _flow(A, drive, frequencies, distinct, step, substeps)
        # The method is of fourth order, so the finer result errs by a fifteenth of the gap.
        gap = np.abs(flow - coarse).max(axis=(0, 1)) / 15
        if (gap <= _TOLERANCE * np.abs(flow).max(axis=(0, 1))).all():
            break
    if not np.isfinite(flow).all():
        raise NumericalError("the plant's state overflows within one sample")
    phasors = np.exp(1j * np.outer(starts, frequencies))[..., None, None]
    F = np.broadcast_to(flow[:, 0, :, :n].real, (len(starts), n, n)).copy()
    return F, flow[..., n:] * phasors


def _flow(
    A: _Matrix, drive: _Matrix, frequencies: Floats, starts: Floats, step: float, substeps: int
) -> Any:
    """Magnus's method on the plant joined to an oscillator, exact where the matrices are held."""
    from scipy.linalg import expm

    n, size, length = A.rows, A.rows + drive.columns, step / substeps

    def generator(times: Floats) -> Any:
        joined = np.zeros((len(times), len(frequencies), size, size), complex)
        joined[..., :n, :] = np.concatenate([A.at(times), drive.at(times)], axis=2)[:, None]
        joined[..., n:, n:] = 1j * frequencies[:, None, None] * np.eye(drive.columns)
        return joined * length

    flow = np.eye(size)
    for substep in range(substeps):
        early, late = (generator(starts + (substep + node) * length) for node in _GAUSS_NODES)
        flow = expm((early + late) / 2 + np.sqrt(3) / 12 * (late @ early - early @ late)) @ flow
    return flow[..., :n, :]
