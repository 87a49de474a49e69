"""Gain designs for the periodic-input observer.

The first three are the sampled forms of those in chapter 7 of Chauvin's thesis. Each first fixes L,
so that the state's error dies out when the input is known, and then adapts the coefficients along
a direction of its own. The fourth takes both from the Riccati equation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rt.core.errors import InputError
from rt.estimation.arrays import Floats, NumericalError, transposed
from rt.estimation.periodic_plant import SampledPlant
from rt.estimation.riccati import steady_prior


class PeriodicGains(NamedTuple):
    L: Floats
    Kt: Floats  # K transposed, as the kernel takes it


# Takes the plant, the rate of decay and a weight per coefficient; gives the gains for any `gain`.
Design = Callable[[SampledPlant, float, Floats], Callable[[float], PeriodicGains]]


def full_state(
    plant: SampledPlant, decay: float, weights: Floats
) -> Callable[[float], PeriodicGains]:
    """(7.5) to (7.7) with Ā = −decay·I, whose Lyapunov matrix is a multiple of I."""
    n = plant.F.shape[-1]
    if plant.C.shape[1] != n or (np.linalg.matrix_rank(plant.C) < n).any():
        raise InputError("the full_state design needs a square C that can be inverted")
    inverse = np.linalg.inv(plant.C)
    L = (plant.F - np.exp(-decay * plant.step) * np.eye(n)) @ inverse
    direction = transposed(inverse) @ plant.series.columns(plant.phasors * plant.A0[:, None])
    return _adapting(L, direction * weights, plant.C @ _periodic_response(plant, L))


def time_invariant(
    plant: SampledPlant, decay: float, weights: Floats
) -> Callable[[float], PeriodicGains]:
    """(7.8): each harmonic adapts along the error's frequency response to it."""
    if not plant.constant:
        raise InputError("the time_invariant design needs constant A, A0 and C")
    L = _state_gain(plant, decay)[0]
    loop = plant.F[0] - L[0] @ plant.C[0]
    turns = np.exp(1j * plant.series.frequencies * plant.step)[:, None, None]
    response = np.linalg.solve(turns * np.eye(len(loop)) - loop, plant.forcing[0])
    seen = plant.C @ plant.series.columns(plant.phasors * response)
    return _adapting(L, seen * weights, seen)


def periodic(
    plant: SampledPlant, decay: float, weights: Floats
) -> Callable[[float], PeriodicGains]:
    """(7.9) and (7.10): each harmonic adapts along the error's periodic response to it."""
    L = _state_gain(plant, decay)[0]
    seen = plant.C @ _periodic_response(plant, L)
    return _adapting(L, seen * weights, seen)


def riccati(plant: SampledPlant, decay: float, weights: Floats) -> Callable[[float], PeriodicGains]:
    """The settled Kalman gains, with each coefficient a random walk of variance ∝ its weight."""
    L, state_noise, innovation = _state_gain(plant, decay)
    seen = plant.C @ _periodic_response(plant, L)
    samples, p, n = plant.C.shape
    d = len(weights)
    information = (seen * np.linalg.solve(innovation, seen)).sum(axis=(0, 1))
    # A random walk of variance q, with information i per sample, is tracked at the rate √(q i).
    walk = weights / _strongest(weights * information) / samples

    # In coordinates that turn with the harmonics a constant plant stays constant: one equation.
    period = 1 if plant.constant else samples
    turns = _turns(plant) if plant.constant else None
    F, Q = np.zeros((2, period, n + d, n + d))
    F[:, :n] = np.concatenate([plant.F, plant.G], axis=2)[:period]
    F[:, n:, n:] = np.eye(d) if turns is None else turns(np.eye(d)[None], np.ones(1))[0].T
    Q[:, :n, :n] = state_noise[:period]
    H = np.concatenate([plant.C, np.zeros((samples, p, d))], axis=2)[:period]
    R = np.tile(np.eye(p), (period, 1, 1))

    def gains(gain: float) -> PeriodicGains:
        Q[:, n:, n:] = np.diag(gain**2 * walk)
        HP = H @ steady_prior(np.roll(F, 1, axis=0), H, np.roll(Q, 1, axis=0), R)
        Kt = np.broadcast_to(np.linalg.solve(HP @ transposed(H) + R, HP), (samples, p, n + d))
        adaptation = Kt[..., n:] if turns is None else turns(Kt[..., n:], -np.arange(samples))
        return PeriodicGains(plant.F @ transposed(Kt[..., :n]), adaptation)

    return gains


DESIGNS: dict[str, Design] = {
    design.__name__: design for design in (riccati, full_state, time_invariant, periodic)
}


def multipliers(plant: SampledPlant, gains: PeriodicGains) -> Any:
    """The Floquet multipliers of the observer's error, largest first."""
    n, d = plant.G.shape[1:]
    x, c = np.split(np.eye(n + d), [n])
    with np.errstate(over="ignore", invalid="ignore"):
        for F, G, C, L, Kt in zip(plant.F, plant.G, plant.C, *gains, strict=True):
            error = C @ x
            c = c - Kt.T @ error
            x = F @ x + G @ c - L @ error
    monodromy = np.vstack([x, c])
    if not np.isfinite(monodromy).all():
        return np.full(n + d, np.inf, complex)
    values = np.linalg.eigvals(monodromy).astype(complex)
    return values[np.argsort(-np.abs(values), kind="stable")]


def fastest_gain(plant: SampledPlant, gains: Callable[[float], PeriodicGains]) -> float:
    """The thesis asks only for a gain that is small enough. This one converges fastest."""

    def radius(gain: float) -> float:
        return float(abs(multipliers(plant, gains(gain))[0]))

    coarse = min(2.0 ** np.arange(-6, 9), key=radius)
    return float(min(coarse * 2.0 ** np.linspace(-0.75, 0.75, 7), key=radius))


def _adapting(L: Floats, direction: Floats, seen: Floats) -> Callable[[float], PeriodicGains]:
    """Scales ε so that a small `gain` is the quickest coefficient's decay per period."""
    unit = direction / _strongest((direction * seen).sum(axis=(0, 1)))
    return lambda gain: PeriodicGains(L, gain * unit)


def _strongest(rates: Floats) -> float:
    if not rates.max() > 0:
        raise NumericalError("the unknown input does not reach the measurements")
    return float(rates.max())


def _state_gain(plant: SampledPlant, decay: float) -> tuple[Floats, Floats, Floats]:
    """A fading-memory filter's L, under which the state's error dies out at `decay` or faster.

    Also the process noise that makes L the Kalman gain for R = I, and the innovation's covariance.
    """
    samples, p, _ = plant.C.shape
    period = 1 if plant.constant else samples
    F, C = plant.F[:period], plant.C[:period]
    growth = np.exp(decay * plant.step)
    R = np.tile(np.eye(p), (period, 1, 1))
    # Fading alone sets the gain. The trace of noise only keeps a mode at exactly `decay` solvable.
    reach = np.abs(plant.G).max(axis=(0, 2))
    trace = np.diag((1e-3 * reach / ((np.abs(C) @ reach).max() or 1)) ** 2)
    Q = np.tile(trace * (growth - 1) ** 2, (period, 1, 1))
    try:
        P = steady_prior(growth * np.roll(F, 1, axis=0), C, Q, R)
    except NumericalError:
        raise NumericalError(
            f"C does not see a mode that is slower than the decay of {decay:.3g}; ask for less"
        ) from None
    innovation = C @ P @ transposed(C) + R
    update = transposed(np.linalg.solve(innovation, C @ P))
    carried = F @ (P - update @ C @ P) @ transposed(F)
    noise = Q + (growth**2 - 1) * (carried + transposed(carried)) / 2
    L, noise, innovation = (
        np.repeat(stack, samples // period, axis=0) for stack in (F @ update, noise, innovation)
    )
    return L, noise, innovation


def _periodic_response(plant: SampledPlant, L: Floats) -> Floats:
    """The periodic W of W[j+1] = (F[j] − L[j] C[j]) W[j] + G[j]."""
    loops = plant.F - L @ plant.C
    monodromy, forced = np.eye(loops.shape[-1]), np.zeros_like(plant.G[0])
    for loop, G in zip(loops, plant.G, strict=True):
        monodromy, forced = loop @ monodromy, loop @ forced + G
    W = np.empty_like(plant.G)
    W[0] = np.linalg.solve(np.eye(len(monodromy)) - monodromy, forced)
    for j in range(len(W) - 1):
        W[j + 1] = loops[j] @ W[j] + plant.G[j]
    return W


def _turns(plant: SampledPlant) -> Callable[[Floats, Any], Floats]:
    """A function that shifts rows of coefficients, as (stack, rows, d), so many samples ahead."""
    series, inputs = plant.series, plant.A0.shape[-1]

    def turn(rows: Floats, samples: Any) -> Floats:
        parts = np.zeros((*rows.shape[:2], *series.kept.shape, inputs))
        parts[:, :, series.kept] = rows.reshape(*rows.shape[:2], -1, inputs)
        angles = np.outer(samples * plant.step, series.frequencies)[..., None, None]
        phasors = (parts[..., 0, :] + 1j * parts[..., 1, :]).swapaxes(1, 2)
        return series.columns(phasors * np.exp(-1j * angles))

    return turn
