"""PI and PID gains by Skogestad's SIMC rules, and the margins of the loops that they close."""

import math
from dataclasses import dataclass

import numpy as np

from rt.core.ports import Array
from rt.tools.identify.models import ProcessModel, Spectrum

HIGHEST_SENSITIVITY = 1.6  # assures a gain margin of 2.7 and a phase margin of 36°


@dataclass(frozen=True)
class Gains:
    """In the parallel form of `control.pid`, with its filter of kd/kp/10 on the derivative."""

    kp: float
    ki: float
    kd: float = 0.0

    def at(self, frequencies: Array) -> Spectrum:
        s = 1j * frequencies
        return np.asarray(self.kp + self.ki / s + self.kd * s / (self.kd / self.kp / 10 * s + 1))


@dataclass(frozen=True)
class Margins:
    """The gain margin is a factor, the phase margin in degrees and the crossover in rad/s."""

    gain_margin: float
    phase_margin: float
    delay_margin: float
    crossover: float
    peak_sensitivity: float
    stable: bool


@dataclass(frozen=True)
class Tuning:
    gains: Gains
    response_time: float
    margins: Margins


def margins(plant: ProcessModel, gains: Gains) -> Margins:
    """The least of each kind, with the delay exact."""
    slowest = min(abs(plant.gain * gains.ki), 1 / plant.lag)
    fastest = 100 / max(plant.delay, 1e-3 * plant.lag)
    frequencies = np.geomspace(slowest / 100, max(fastest, 1e3 * slowest), 6000)
    loop = plant.at(frequencies) * gains.at(frequencies)
    turned = plant.delay * frequencies
    phase = np.unwrap(np.angle(loop * np.exp(1j * turned))) - turned
    size = np.log(abs(loop))

    crossings = np.flatnonzero(np.diff(size > 0))
    share = -size[crossings] / np.diff(size)[crossings]
    phases, crossovers = (
        x[crossings] + share * np.diff(x)[crossings] for x in (phase, frequencies)
    )
    spare = (phases + math.tau) % math.tau - math.pi
    turns = np.floor((phase + math.pi) / math.tau)
    reversals = np.flatnonzero(np.diff(turns))
    passed = np.maximum(turns[reversals], turns[reversals + 1]) * math.tau - math.pi
    share = (passed - phase[reversals]) / np.diff(phase)[reversals]
    sizes = size[reversals] + share * np.diff(size)[reversals]
    # Nyquist: the plant is stable, so the loop must not pass to the left of −1 on balance.
    stable = not np.diff(turns)[reversals][sizes > 0].sum()
    relevant = sizes[sizes < 0] if stable else sizes
    least = int(np.argmin(abs(spare))) if len(spare) else None
    return Margins(
        gain_margin=math.exp(-relevant.max()) if len(relevant) else math.inf,
        phase_margin=math.inf if least is None else math.degrees(spare[least]),
        delay_margin=float(np.min(spare % math.tau / crossovers, initial=math.inf)) * stable,
        crossover=math.nan if least is None else float(crossovers[least]),
        peak_sensitivity=float(np.max(1 / abs(1 + loop))),
        stable=stable,
    )


def simc(model: ProcessModel, response_time: float, *, derivative: bool) -> Gains:
    """For a closed loop that follows its set point with the delay and a lag of `response_time`."""
    horizon = response_time + model.delay + max(-model.lead, 0)
    poles = model.poles
    if poles[0].imag:
        ki = 1 / (model.gain * horizon)
        return Gains(ki * model.lag, ki, ki * model.square)
    lag = -1 / poles[0].real
    # Beside one lag, the derivative makes up for a part of the delay.
    second = -1 / poles[1].real if model.square else model.delay / 3
    gain, reset = lag / (model.gain * horizon), min(lag, 4 * horizon)
    second *= derivative
    return Gains(gain * (1 + second / reset), gain / reset, gain * second if derivative else 0.0)


def tune(
    design: ProcessModel,
    plant: ProcessModel,
    pace: float,
    response_time: float | None,
    *,
    derivative: bool,
) -> Tuning:
    """Gains from `design`, judged on `plant`. `pace` is the time between two measurements.

    Without a `response_time`, it is the shortest that keeps the peak sensitivity low.
    """
    # With little delay, the actuator's range and the noise set the limit, and no model shows those.
    gentle = min(design.lag / 5, max(3 * design.delay, 20 * pace))
    time = response_time or max(design.delay, gentle, 3 * pace)
    for _ in range(100):
        gains = simc(design, time, derivative=derivative)
        found = margins(plant, gains)
        if response_time or (found.stable and found.peak_sensitivity <= HIGHEST_SENSITIVITY):
            break
        time *= 1.1
    return Tuning(gains, time, found)
