"""The spectra of an injection-offset trial: of the fuel that was added, and of the torque.

The firings sample the offsets, so one frequency of theirs shows in the torque again on both
sides of every firing order. A row of a spectrum holds those orders, which all have the same cause.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rt.blocks.crank.torque_design import half_inertia
from rt.core.ports import Array
from rt.core.task import TaskPlan
from rt.crank.mechanics import RAD_PER_S, SAMPLES, STEP, WORK_PER_FUEL, Mechanics, Phasors, Slots
from rt.fit.crank.offset_trial import LEAST_STEP, recorded_offsets
from rt.fit.job import FitData

FEWEST_CYCLES = 20

_MOST_CYCLES = 192
_STEADY_SPEED = 0.04
_STEADY_FUEL = 0.15
_LOWEST_ORDER = 0.15  # below it the dynamometer's loop and the fuel have their own way
_FUEL_LEAD = math.radians(120.0)  # before TDC, by when an injection's quantity is settled


@dataclass(frozen=True)
class Cycles:
    """A recording by whole cycles. `shares` are by slot; `imep` is NaN without the fuel."""

    times: Array
    energy: Array
    speed: Array
    imep: Array
    shares: Array


@dataclass(frozen=True)
class Spectrum:
    """One steady stretch. `orders` may be negative. `offsets` has a value for each row."""

    speed: float
    imep: float
    cycles: int
    orders: Array
    torque: Phasors
    offsets: Phasors


def read_cycles(
    recording: FitData, task: TaskPlan, mechanics: Mechanics, slots: Slots
) -> Cycles | None:
    offsets = recorded_offsets(recording, mechanics.cylinders)
    angle, speed = (recording.port(task, name) for name in ("crank_angle", "crank_speed"))
    if not (offsets and angle and speed) or len(angle.times) != len(speed.times):
        return None
    starts = np.flatnonzero(angle.values[: -SAMPLES - 1] == 0.0)
    places = starts[:, None] + np.arange(SAMPLES + 1)
    places = places[(angle.values[places] == 6.0 * (np.arange(SAMPLES + 1) % SAMPLES)).all(axis=1)]
    times, speeds = angle.times[places], speed.values[places] * RAD_PER_S
    mean = 4.0 * math.pi / (times[:, -1] - times[:, 0])
    shares = np.empty((len(times), mechanics.cylinders))
    for series, slot in zip(offsets, slots, strict=True):
        shares[:, slot] = series.held(times[:, 0] + (slot * mechanics.interval - _FUEL_LEAD) / mean)
    fuel = recording.port(task, "fuel")
    imep = (fuel.held(times[:, 0]) if fuel else mean * math.nan) * WORK_PER_FUEL
    energy = np.resize(half_inertia(mechanics), SAMPLES + 1) * speeds**2
    return Cycles(times[:, [0, -1]], energy, mean, imep / mechanics.swept_volume, shares)


def spectra(cycles: Cycles, since: float = -math.inf, until: float = math.inf) -> list[Spectrum]:
    """Of each steady stretch between these times in which the offsets change."""
    found = []
    for stretch in _steady_stretches(cycles, since, until):
        if np.ptp(cycles.shares[stretch], axis=0).max() >= LEAST_STEP:
            found.append(_spectrum(cycles, stretch))
    return found


def _steady_stretches(cycles: Cycles, since: float, until: float) -> Iterator[slice]:
    usable = np.isfinite(cycles.shares.sum(axis=1) + cycles.energy.sum(axis=1))
    usable &= (cycles.times[:, 0] >= since) & (cycles.times[:, 1] <= until) & ~(cycles.imep <= 0.0)
    joined = np.append(cycles.times[1:, 0] == cycles.times[:-1, 1], False)
    # A coupling swings the speed from cycle to cycle, and that is what is looked for.
    speed = np.convolve(np.pad(cycles.speed, 2, mode="edge"), np.ones(5) / 5.0, "valid")
    start = 0
    while start < len(usable):
        end = start
        while end < len(usable) and end - start < _MOST_CYCLES and usable[end]:
            speeds, loads = speed[start : end + 1], cycles.imep[start : end + 1]
            if (
                np.ptp(speeds) > _STEADY_SPEED * speeds[0]
                or np.ptp(loads) > _STEADY_FUEL * loads[0]
            ):
                break
            end += 1
            if not joined[end - 1]:
                break
        if end - start >= FEWEST_CYCLES:
            yield slice(start, end)
            start = end
        else:
            start += 1


def _spectrum(cycles: Cycles, stretch: slice) -> Spectrum:
    count, cylinders = stretch.stop - stretch.start, cycles.shares.shape[1]

    def transform(by_cycle: Array, shift: float) -> Phasors:
        """Without what every cycle has, such as the teeth's errors, and with its ends faded."""
        values = (by_cycle - by_cycle.mean(axis=0)).ravel()
        place = (np.arange(len(values)) + shift) / by_cycle.shape[1]
        fade = np.clip(np.minimum(place, count - place) / 4.0, 0.0, 1.0)
        return np.fft.fft(values * np.sin(0.5 * math.pi * fade) ** 2) / math.sqrt(count)

    rows = np.arange(1, (count * cylinders + 1) // 2)
    rows = rows[(rows % count > 0) & (rows > 2 * count * _LOWEST_ORDER)]
    reach = max(round(7 / cylinders), 1)
    bins = rows[:, None] + count * cylinders * np.arange(-reach, reach)
    orders = bins / (2.0 * count)
    torque = transform(np.diff(cycles.energy[stretch]) / STEP, 0.5)[bins] * 2.0 / SAMPLES
    torque *= np.exp(-0.5j * STEP * orders) / np.sinc(orders * STEP / (2.0 * math.pi)) ** 2
    offsets = transform(cycles.shares[stretch], 0.25)[rows]
    speed, imep = float(cycles.speed[stretch].mean()), float(cycles.imep[stretch].mean())
    return Spectrum(speed, imep, count, orders, torque, offsets)
