"""The elastic load, such that the crank's speed answers known injection offsets as it did."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import minimize

from rt.core.ports import Array
from rt.core.task import TaskPlan
from rt.crank.driveline import USUAL_COUPLING_DAMPING, USUAL_SPEED_LOOP, ElasticLoad
from rt.crank.mechanics import BURNS, RAD_PER_S, Mechanics, Phasors, firing_slots
from rt.fit.crank import exhaust_delay
from rt.fit.crank.offset_trial import LEAST_STEP, OFFSET
from rt.fit.crank.trial_spectrum import FEWEST_CYCLES, Spectrum, read_cycles, spectra
from rt.fit.job import Finding, Job, Score

block_types = ("crank.torque_observer",)
extra_inputs = exhaust_delay.extra_inputs

_MOST_STRETCHES = 8
_USUAL_IMEP = 6e5
_OFFSET_ERROR = 0.1  # of an offset, from when it takes hold
_SHAPE_ERROR = 0.03  # for each unit of order
_WORST = 0.4  # share of the offsets that a fit may leave unexplained
_EVIDENCE = 12.0  # the logarithm of the odds that a coupling needs over none
_LEAST_EFFECT = 0.04
_BLIND_ABOVE = 2.0 * math.pi * 18.0  # rad/s of order 0.5; a faster trial can miss a soft coupling
_LOOSE = 0.1  # relative deviation of the frequency
_LOAD = slice(0, 4)


def fit(job: Job, task: TaskPlan) -> Finding:
    block: Any = task.build()
    mechanics = Mechanics.from_facts(vars(block))
    slots = firing_slots(block.cylinders, block.firing_order)
    read = [(each, read_cycles(each, task, mechanics, slots)) for each in job.recordings]
    trials = [(job.held_out_from(each), cycles) for each, cycles in read if cycles]
    early = [one for split, cycles in trials for one in spectra(cycles, until=split)]
    late = [one for split, cycles in trials for one in spectra(cycles, since=split)]
    usable = early if job.until is not None else [s for _, each in trials for s in spectra(each)]
    if not usable or mechanics.cylinders < 2:
        return Finding(
            notes=[
                f"Nothing was fitted: a coupling takes {FEWEST_CYCLES} cycles at a steady speed "
                f"and load, with the TDCs known, in which the signals {OFFSET}_N or fuel_trim_N "
                f"change by {LEAST_STEP:.0%} or more."
            ]
        )

    model = _Model(mechanics, usable)
    unknowns, load = model.solve()
    left = model.unexplained(unknowns, load)
    if not left < _WORST:
        return Finding(
            misfit=f"the best coupling leaves {min(left, 1.0):.0%} of the offsets unexplained; "
            "check firing_order, gap_to_tdc, the cam, and that each offset reaches its own injector"
        )
    finding = _report(model, unknowns, load)
    if late and early:
        judged = load if usable is early else _Model(mechanics, early).solve(unknowns)[1]
        held_out = _Model(mechanics, late)
        sizes = held_out.refine(held_out.start(unknowns), load)
        before, after = (
            100 * held_out.unexplained(sizes, each) for each in (mechanics.load, judged)
        )
        finding.scores.append(
            Score("RMS error of the cylinders' steps of IMEP", "%", before, after)
        )
    return finding


def _report(model: "_Model", unknowns: Array, load: ElasticLoad | None) -> Finding:
    speeds = sorted(round(each.speed / RAD_PER_S, -1) for each in model.stretches)
    rpm = f"{speeds[0]:,.0f}" + f" to {speeds[-1]:,.0f}" * (speeds[-1] > 1.05 * speeds[0])
    source = f"From {sum(each.cycles for each in model.stretches)} cycles at {rpm} rpm"
    finding = Finding()
    if load is None and 0.5 * speeds[0] * RAD_PER_S > _BLIND_ABOVE:
        finding.notes.append(f"{source}: no elastic load shows, but one could at a lower speed.")
    elif load is None:
        finding.changes["engine", "load_inertia"] = 0
        finding.notes.append(f"{source}: no elastic load shows, so load_inertia is 0.")
    else:
        keys = ("load_inertia", "coupling_frequency", "coupling_damping", "load_damping")
        values = [float(f"{value:.4g}") for value in model.physical(unknowns)]
        finding.changes = {("engine", key): value for key, value in zip(keys, values, strict=True)}
        finding.notes.append(
            f"{source}: load_inertia {values[0]:.3g} kg*m^2, coupling_frequency {values[1]:.3g} "
            f"Hz, coupling_damping {values[2]:.2g}, and load_damping {values[3]:.2g} N*m*s."
        )
        if (spread := model.frequency_spread(unknowns)) > _LOOSE:
            finding.notes.append(
                f"The frequency is known only to {spread:.0%}, so the fit holds near the trial's "
                f"speed. A trial near {max(120 * values[1], 800):,.0f} rpm shows it best."
            )
    if abs(gain := model.work_per_fuel(unknowns)) > math.log(1.35):
        finding.notes.append(
            f"The offsets did {math.exp(gain):.2f} times the work that is usual for their fuel; if "
            "the fuel is right, inertia is off by as much, and so are the deviations."
        )
    return finding


class _Model:
    """The likelihood of the torque's spectra. The cylinders' scatter is an input too, if an unknown
    one, and shows the load between the few frequencies that the offsets have.

    The unknowns are logarithms over usual values: the load's inertia, frequency and two dampings;
    the scatter, the edges' jitter and the load's noise. Then come how early and how late the burn
    is, and the logarithm of each stretch's IMEP.
    """

    _SPREADS = (1.3, 1.5, 0.7, 1.0, 1.5, 2.0, 2.0, 1.0, 1.0)

    def __init__(self, mechanics: Mechanics, stretches: Sequence[Spectrum]) -> None:
        longest = sorted(stretches, key=lambda each: -each.cycles)
        self.stretches = stretches = longest[:_MOST_STRETCHES]
        self._engine = mechanics.mean_inertia
        sizes = [len(each.offsets) for each in stretches]
        self._stretch = np.repeat(np.arange(len(sizes)), sizes)
        self._orders = orders = np.vstack([each.orders for each in stretches])
        self._torque = np.vstack([each.torque for each in stretches])
        self._offsets = np.concatenate([each.offsets for each in stretches])
        self._imep = np.nan_to_num([each.imep for each in stretches], nan=_USUAL_IMEP)
        self._frequency = orders * np.repeat([each.speed for each in stretches], sizes)[:, None]
        self._shaft = mechanics.transmission(self._frequency)
        grid = np.linspace(orders.min(), orders.max(), 200)
        burns = (np.interp(orders, grid, mechanics.firing_phasors(grid, *each)) for each in BURNS)
        self._burn, early, late = burns
        self._early, self._late = np.log(early / self._burn), np.log(late / self._burn)
        near_mode = np.abs(self._frequency) / (2.0 * math.pi * mechanics.likely_mode)
        twist = 0.4 * (mechanics.nose_swing or 1.0) * near_mode**2
        self._rough = (_SHAPE_ERROR * np.maximum(np.abs(orders), 0.7)) ** 2 + twist**2
        self._jitter = (self._engine * self._frequency**2 * 3e-6) ** 2
        self._shaking = (np.abs(self._burn).max() * 0.01e5) ** 2 / (orders**2 + 0.1)
        self._cylinders = mechanics.cylinders
        given = [0.3 if math.isfinite(each.imep) else 1.0 for each in stretches]
        self._spreads = np.array([*self._SPREADS, *given])

    def physical(self, unknowns: Array) -> list[float]:
        inertia, frequency, ratio, loop = np.exp(unknowns[_LOAD]).tolist()
        inertia *= 1.5 * self._engine
        slope = USUAL_SPEED_LOOP * loop * (inertia + self._engine)
        return [inertia, 14.0 * frequency, USUAL_COUPLING_DAMPING * ratio, slope]

    def start(self, other: Array | None = None) -> Array:
        shared = np.zeros(len(self._SPREADS)) if other is None else other[: len(self._SPREADS)]
        return np.append(shared, np.zeros(len(self.stretches)))

    def solve(self, near: Array | None = None) -> tuple[Array, ElasticLoad | None]:
        rigid = self._minimise(self._cost_of_brake, self.start())
        starts = [self.start(near)]
        if near is None:
            grid = product((-1.4, -0.4, 0.6, 1.6), np.linspace(-1.3, 1.3, 27), (0.0,), (0.0,))
            tried = sorted(
                (np.append(each, starts[0][4:]) for each in grid), key=self._cost_of_load
            )
            starts = [next(x for x in tried if x[0] == size) for size in (-1.4, -0.4, 0.6, 1.6)]
        best = min((self._minimise(self._cost_of_load, x) for x in starts), key=self._cost_of_load)
        load = self._load(best)
        weights = np.abs(self._offsets[:, None] * self._burn) ** 2
        effect = np.average(np.abs(self._response(load) - self._shaft) ** 2, weights=weights) ** 0.5
        odds = self._cost_of_brake(rigid) - self._cost(best, load)
        return (best, load) if odds > _EVIDENCE and effect > _LEAST_EFFECT else (rigid, None)

    def refine(self, unknowns: Array, load: ElasticLoad | None) -> Array:
        """All that is not the load."""
        return self._minimise(lambda each: self._cost(each, load), unknowns)

    def unexplained(self, unknowns: Array, load: ElasticLoad | None) -> float:
        """Of the offsets, at the orders below the firing order, when this load is undone."""
        wanted = self._shape(unknowns) * (self._gains(unknowns) * self._offsets)[:, None]
        power = np.abs(self._offsets) ** 2
        chosen = (np.abs(self._orders) < 0.5 * self._cylinders) & (power > 0.1 * power.max())[
            :, None
        ]
        error = (self._torque / self._response(load) - wanted)[chosen]
        return float(np.linalg.norm(error) / np.linalg.norm(wanted[chosen]))

    def work_per_fuel(self, unknowns: Array) -> float:
        """As a logarithm over the usual; 0 without the fuel."""
        known = [math.isfinite(each.imep) for each in self.stretches]
        return float(unknowns[len(self._SPREADS) :][known].mean()) if any(known) else 0.0

    def frequency_spread(self, unknowns: Array) -> float:
        """Its relative deviation, from how much worse the best fits on both sides of it are."""
        rise, step = 0.0, 0.15
        for side in (-step, step):
            moved = unknowns + side * (np.arange(len(unknowns)) == 1)
            best = self._minimise(self._cost_of_load, moved, fixed=1)
            rise += self._cost_of_load(best) - self._cost_of_load(unknowns)
        return min(step / math.sqrt(max(rise, 1e-9)), 1.0)

    def _minimise(self, cost: Any, start: Array, fixed: int | None = None) -> Array:
        bounds = [(-3.0, 3.0), (-2.0, 1.8), (-2.5, 2.0), *[(-4.0, 4.0)] * (len(start) - 3)]
        if fixed is not None:
            bounds[fixed] = (start[fixed], start[fixed])
        options = {"maxiter": 60, "ftol": 1e-6}
        return np.asarray(
            minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=options).x
        )

    def _load(self, unknowns: Array) -> ElasticLoad:
        return ElasticLoad.of_mode(self._engine, *self.physical(unknowns))

    def _response(self, load: ElasticLoad | None) -> Phasors:
        return self._shaft + (load.response(self._frequency, self._engine) - 1.0 if load else 0.0)

    def _shape(self, unknowns: Array) -> Phasors:
        return np.asarray(self._burn * np.exp(unknowns[7] * self._early + unknowns[8] * self._late))

    def _gains(self, unknowns: Array) -> Array:
        return np.asarray((self._imep * np.exp(unknowns[len(self._SPREADS) :]))[self._stretch])

    def _cost_of_load(self, unknowns: Array) -> float:
        return self._cost(unknowns, self._load(unknowns))

    def _cost_of_brake(self, unknowns: Array) -> float:
        """A dynamometer's speed loop resists the swings even without a spring."""
        slope = USUAL_SPEED_LOOP * math.exp(unknowns[3]) * self._engine
        return self._cost(unknowns, ElasticLoad(1e-9, 1e12, 0.0, slope))

    def _cost(self, unknowns: Array, load: ElasticLoad | None) -> float:
        """Minus the logarithm of the likelihood and of the prior."""
        scatter, jitter, shaking = np.exp(2.0 * unknowns[4:7]).tolist()
        shape, gains = self._shape(unknowns) * self._response(load), self._gains(unknowns)
        work, power = gains * self._offsets, shape.real**2 + shape.imag**2
        shared = (
            scatter * self._cylinders * (0.015 * gains) ** 2 + np.abs(_OFFSET_ERROR * work) ** 2
        )
        alone = jitter * self._jitter + shaking * self._shaking
        alone += self._rough * power * (np.abs(work) ** 2 + 8.0 * shared)[:, None]
        left = self._torque - shape * work[:, None]
        # A row's covariance is diagonal but for one term, so Sherman and Morrison invert it.
        along = (shape.conj() * left / alone).sum(axis=1)
        widened = 1.0 + shared * (power / alone).sum(axis=1)
        misfit = (np.abs(left) ** 2 / alone).sum(axis=1) - shared * np.abs(along) ** 2 / widened
        # Long tails, for the rows that a misfire or a jolt has spoiled.
        robust = 24.0 * np.log1p(misfit / 20.0)
        prior = 0.5 * ((unknowns / self._spreads) ** 2).sum()
        return float(robust.sum() + np.log(widened).sum() + np.log(alone).sum() + prior)
