"""Seeded experiments on linear plants with delay, simulated by SciPy on a fine grid."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from rt.tools.identify.experiment import Experiment, TrialSignal

EXCITATIONS = ("step", "prbs", "chirp")
TROUBLES = ("plain", "drift", "wander", "uneven", "held", "quantised", "spikes", "closed")
_FINE = 4  # steps of the simulation for each row


@dataclass(frozen=True)
class Plant:
    gain: float
    lag: float
    delay: float
    experiment: Experiment


def experiment(seed, excitation, trouble, noise=0.03, rows=2000, numerator=(1,), second=(1,)):
    """The noise is a share of the response to the input's amplitude. A row is a 25th of the lag.

    `numerator` and `second` are further polynomials of the plant, in s times the lag.
    """
    chance = np.random.default_rng(seed)
    gain = chance.choice([-1, 1]) * 10 ** chance.uniform(-2, 2)
    lag = 10 ** chance.uniform(-1, 1.3)
    count, step = rows * _FINE, 1 / 25 / _FINE  # time is in lags until the end
    late = round(chance.uniform(0.25, 1.0) / step)
    times = np.arange(count) * step
    push = _excitation(excitation, times, chance)
    above, below, _ = signal.cont2discrete((numerator, np.polymul([1, 1], second)), step)
    above = np.append(np.zeros(late), above[0])
    error = noise * np.repeat(chance.standard_normal(rows), _FINE)
    if trouble == "drift":
        error += chance.choice([-1, 1]) * times / times[-1]
    if trouble in ("wander", "closed"):
        error += 0.3 * np.cumsum(chance.standard_normal(count)) / np.sqrt(count)
    if trouble == "closed":
        push = _closed_loop(push, error, above, below, late * step, step)
    answer = signal.lfilter(above, below, push) + error

    kept = np.arange(0, count, _FINE)
    if trouble == "uneven":
        kept = np.sort(chance.choice(count, rows, replace=False))
    measured = answer[kept // (5 * _FINE) * (5 * _FINE) if trouble == "held" else kept]
    if trouble == "quantised":
        measured = np.round(measured * 10) / 10
    if trouble == "spikes":
        measured[chance.choice(rows, 8)] += 20
    given = TrialSignal("u", "%", times[kept] * lag, 40 + 5 * push[kept])
    output = TrialSignal("y", "kPa", given.times, 5 * gain * (measured + chance.uniform(-50, 50)))
    return Plant(gain, lag, late * step * lag, Experiment(given, output))


def _excitation(kind, times, chance):
    if kind == "step":
        return 2.0 * (times > times[-1] * chance.uniform(0.15, 0.4))
    if kind == "chirp":
        held = np.repeat(times[::_FINE], _FINE)
        return signal.chirp(held, 0.02, times[-1], 1.0, "logarithmic", phi=-90)
    if kind == "none":
        return np.zeros(len(times))
    bits = signal.max_len_seq(9, state=[1, *chance.integers(0, 2, 8)])[0]
    return 2.0 * bits[(times / 0.8 + 1e-9).astype(int) % len(bits)] - 1


def _closed_loop(setpoint, error, above, below, delay, step):
    """The command of a PI controller that steps once for each row."""
    kp = 0.4 / delay
    command, state, integral = np.zeros(len(setpoint)), np.zeros(len(above) - 1), 0.0
    for row in range(0, len(setpoint), _FINE):
        miss = setpoint[row] - state[0] - error[row]
        integral += kp * miss * step * _FINE
        command[row : row + _FINE] = kp * miss + integral
        _, state = signal.lfilter(above, below, command[row : row + _FINE], zi=state)
    return command
