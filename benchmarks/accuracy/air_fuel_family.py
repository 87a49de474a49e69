"""The air/fuel observers on exhausts of other shapes, with sensors that have aged since the fit."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from benchmarks.accuracy.coverage import Case, coverage_row
from benchmarks.table import Row
from rt.blocks.crank.afr import AfrObserver
from rt.blocks.crank.balancing import Balancer
from rt.crank.phase import NUMBERED

ORDERS = {3: [1, 3, 2], 4: [1, 3, 4, 2], 5: [1, 2, 4, 5, 3], 6: [1, 5, 3, 6, 2, 4]}
PRESSURE, TEMPERATURE, RATIO = 1.5e5, 750.0, 0.55
POINTS = 360  # in a cycle
FUEL, CHARGE, SWEPT = 2.5e-5, 0.7e-3, 0.55e-3  # kg, kg and m^3 of a cylinder
SCATTER, NOISE = 0.01, 3e-4
CYCLES, HELD = 160, 20


class Exhaust:
    """Skewed pulses through runners of unequal length, two stirred volumes, a delay and the sensor.

    The observer is told the sums of the volumes and of the delays, and the sensor as it was new.
    """

    def __init__(self, seed: int, aged: bool, **fixed) -> None:
        chance = self.chance = np.random.default_rng(seed)
        self.count = count = fixed.get("count", chance.choice([3, 4, 4, 4, 5, 6]))
        self.rpm = fixed.get("rpm", chance.uniform(1000, 2600))
        self.errors = chance.normal(0, 0.035, count)
        self.flow, step = count * CHARGE * self.rpm / 120, 120 / self.rpm / POINTS
        volume = count * SWEPT * chance.uniform(0.6, 1.1)
        mixing = PRESSURE * volume / (287 * TEMPERATURE) / self.flow
        lags, delay = [chance.uniform(0.02, 0.06), 0.012], chance.uniform(0.01, 0.025)
        self.told = {"exhaust_volume": volume, "first_lag": lags[0], "second_lag": lags[1]}
        self.told_delay, housing = delay, chance.uniform(0.0003, 0.0012)
        if aged:
            lags[0] *= fixed.get("slower", chance.uniform(1.2, 2.2))
            delay += fixed.get("later", chance.uniform(0.002, 0.02))
        self._poles = np.poly(np.exp(-step / np.array([mixing, housing, *lags])))
        self._state = np.zeros(4)
        self._waiting = np.zeros(round((delay - housing) / step) + 2)

        skew, width = chance.uniform(0.55, 0.9), chance.uniform(220, 270)
        through = np.linspace(0, 1, round(width / 2))
        shape = np.sin(math.pi * through**skew)
        self._pulses = np.zeros((count, 2 * POINTS))
        for place, number in enumerate(ORDERS[count]):
            middle = (228 + 720 * place / count + chance.uniform(-5, 5)) / 2
            start = round(middle - np.average(range(len(shape)), weights=shape))
            self._pulses[number - 1, start : start + len(shape)] = shape / shape.sum()
        self._pulses *= POINTS / count
        self._spill = np.zeros(POINTS)

    def cycle(self, moved: np.ndarray) -> np.ndarray:
        """The sensor's reading at each 6 degrees."""
        ratios = RATIO * (1 + self.errors + moved + self.chance.normal(0, SCATTER, self.count))
        usual = RATIO * 15.5 / (14.5 + RATIO)
        waves = (ratios * 15.5 / (14.5 + ratios) - usual) @ self._pulses
        inflow, self._spill = waves[:POINTS] + self._spill, waves[POINTS:]
        sensed, self._state = lfilter([self._poles.sum()], self._poles, inflow, zi=self._state)
        sensed, self._waiting = np.split(np.append(self._waiting, sensed), [POINTS])
        return usual + sensed[::3] + self.chance.normal(0, NOISE, POINTS // 3)

    def observer(self, **settings) -> AfrObserver:
        engine = {"cylinders": int(self.count), "displacement": self.count * SWEPT}
        known = {"firing_order": ORDERS[self.count], "pipe_volume": 0.0, **self.told}
        block = AfrObserver(**engine | known | settings)
        block.dead_time = lambda speed, flow: self.told_delay
        block.start()
        block.aspirated_flow = block.air_flow = self.flow
        block.intake_pressure, block.intake_temperature, block.burned_gas_rate = 1.3e5, 310.0, 0.0
        block.exhaust_pressure, block.exhaust_temperature = PRESSURE, TEMPERATURE
        block.crank_angle, block.crank_speed = np.arange(120) * 6.0, np.full(120, self.rpm)
        return block


class Outcome(NamedTuple):
    """At the end: each cylinder's share, and the true spread of the shares before and after."""

    cases: list[Case]
    block: AfrObserver
    before: float
    after: float


def run(exhaust: Exhaust, trial: str, cycles: int = CYCLES, **settings) -> Outcome:
    """`trial` is "walking" or "standing" offsets, "balancing", "disarmed" or "steady"."""
    count, block = exhaust.count, exhaust.observer(**settings)
    balancer = Balancer(cylinders=int(count), displacement=count * SWEPT, source="afr")
    balancer.start()
    balancer.engine_speed, balancer.fuel, balancer.crank_sync = exhaust.rpm, FUEL, NUMBERED
    moved = np.zeros(count)
    for cycle in range(cycles):
        if trial in ("walking", "standing"):
            richest = cycle // HELD % count if trial == "walking" else 0
            moved = block.injection_offset = 0.12 * (np.eye(count)[richest] - 1 / count)
        elif trial != "steady":
            block.fuel_trim = balancer.fuel_trim
            moved = balancer.fuel_trim * (trial == "balancing")
        block.fast_oxygen = exhaust.cycle(moved)
        block.step(120 / exhaust.rpm)
        balancer.equivalence_ratio = block.equivalence_ratio
        balancer.step(120 / exhaust.rpm)
    truth, found = 1 + exhaust.errors + moved, block.equivalence_ratio
    errors = found / found.mean() - truth / truth.mean()
    cases = [Case(error, block.afr_uncertainty) for error in errors]
    return Outcome(cases, block, np.ptp(exhaust.errors), np.ptp(truth))


def family(trial: str, aged: bool, seeds: range = range(100, 160)) -> list[Outcome]:
    methods = "nonlinear", "kalman"
    return [run(Exhaust(seed, aged), trial, method=methods[seed % 2]) for seed in seeds]


def rows() -> Iterator[Row]:
    for trial in ("walking", "balancing", "standing", "steady"):
        for aged, sensor in enumerate(("a sound sensor", "an aged sensor")):
            outcomes = family(trial, bool(aged))
            cases = [case for outcome in outcomes for case in outcome.cases]
            yield coverage_row(f"Air/fuel, {trial}, {sensor}", cases)
            if trial == "balancing":
                worse = sum(each.after > each.before for each in outcomes)
                spread = np.median([each.after for each in outcomes])
                what = f"Balancing with {sensor}: median spread of fuel at the end"
                yield Row(
                    what, f"{spread:.1%}", f"worse than at first in {worse} of {len(outcomes)}"
                )
