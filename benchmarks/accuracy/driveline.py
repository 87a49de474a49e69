"""Torque, misfires and TDCs on rigs that the observer's model is not, against their truth."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from benchmarks.accuracy.coverage import Case, coverage_row
from benchmarks.crank_rig import (
    ENGINES,
    ToothLog,
    app_text,
    fit_trial,
    fitted_keys,
    learn_wheel,
    load_keys,
    observe,
    score_misfires,
    simulate,
)
from benchmarks.table import Row
from hil.plants.crank_train import Build, WheelGeometry
from hil.plants.driveline import Coupled
from rt.core.misfit import MISFIT

FOUR = Build(separate_throws=True, shaft_frequency=400.0, shaft_damping=0.06)
FREQUENCIES = (5, 8, 12, 17, 23, 30)
LOADS = (0.12, 0.6)
POINTS = ((800, 3), (1200, 5), (1600, 6), (2500, 8), (3200, 4), (4000, 6))
LEARNED = 'wheel = "60-2"\ncam_column = "cam"\ngap_to_tdc = 114\ntooth_errors = "errors.toml"'
FAMILY = 240
TDC_DEVIATION = 6.0  # degrees, as the manual states it


def rows() -> Iterator[Row]:
    yield from coupling_rows()
    yield from family_rows()


def _misfires(chance: np.random.Generator, count: int, cycles: int) -> dict[int, list[int]]:
    when = 12 + np.cumsum(chance.integers(3, 9, cycles))
    return {int(cycle): [int(chance.integers(1, count + 1))] for cycle in when}


def _errors(log: ToothLog, outcome) -> tuple[np.ndarray, float, bool]:
    """Each cylinder's error and the stated deviation in bar, and whether it is a misfit."""
    if "imep_uncertainty" not in outcome.signals:
        return np.full(len(log.imep(1)), np.nan), np.nan, False
    error = outcome.last("imep_deviation") - log.imep(20) + log.imep(20).mean()
    stated, status = (outcome.signals[n][1][-1] for n in ("imep_uncertainty", "torque_status"))
    return error / 1e5, stated / 1e5, status == MISFIT


def coupling_rows() -> Iterator[Row]:
    worst = {"declared": [], "fitted": []}
    scores = {how: np.zeros(4, int) for how in worst}
    misses = []
    for seed, (frequency, inertia) in enumerate(product(FREQUENCIES, LOADS)):
        build, chance = (
            replace(FOUR, driven=(Coupled(inertia, frequency),)),
            np.random.default_rng(seed),
        )
        files = {"errors.toml": learn_wheel(build, WheelGeometry(), seed, engine=load_keys(build))}
        fitted = fit_trial(build, WheelGeometry(), 1500, 5, app_text(build, shaft=True), seed=seed)
        misses.append(
            abs(
                fitted.findings["torque"].changes.get(("engine", "coupling_frequency"), 0)
                / frequency
                - 1
            )
        )
        keys = {"declared": load_keys(build), "fitted": fitted_keys(fitted)}
        for rpm, imep in POINTS:
            settings = {"shares": 1 + chance.uniform(-0.1, 0.1, 4), "seed": seed}
            steady = simulate(build, WheelGeometry(), rpm, imep, 50, **settings)
            failing = simulate(
                build, WheelGeometry(), rpm, imep, 90, misfires=_misfires(chance, 4, 90), **settings
            )
            for how, engine in keys.items():
                text = app_text(build, LEARNED, shaft=True, engine=engine)
                error, stated, _ = _errors(steady, observe(steady, text, files))
                worst[how].append((np.abs(error).max(), stated))
                scores[how] += score_misfires(failing, observe(failing, text, files))
    yield Row(
        f"The coupling's frequency from one trial at 1500 rpm: error on {len(misses)} rigs",
        f"{max(misses):.1%} at worst (median {np.median(misses):.1%})",
    )
    for how, pairs in worst.items():
        errors, stated = np.transpose(pairs)
        over = ~(errors <= 0.1)
        yield Row(
            f"Coupling {how}, 5 to 30 Hz, 800 to 4000 rpm: worst cylinder at {len(errors)} points",
            f"{errors.max():.3f} bar (median {np.median(errors):.3f}); {over.sum()} over 0.1 bar",
            f"stated: median {np.median(stated):.3f}, at most {stated.max():.3f} bar",
            "0.1 bar, or the uncertainty says so",
            bool((errors <= 2 * stated)[over].all()),
        )
        misfires, found, false, firings = scores[how]
        yield Row(
            f"Coupling {how}: single misfires on the right cylinder",
            f"{found} of {misfires}; {false} false in {firings:,} firings",
            target="99%",
            met=bool(found >= 0.99 * misfires),
        )


@dataclass(frozen=True)
class Rig:
    """`told` is the build as the app has it, and `engine` its further keys."""

    build: Build
    told: Build
    engine: str
    shaft: bool
    gap_to_tdc: float
    rpm: float
    imep: float


def draw_rig(chance: np.random.Generator) -> Rig:
    """A crank of separate throws, with no load, a dynamometer, a dual-mass flywheel that rubs and
    hardens, or both. Half of the apps declare the first load and the wheel's place, roughly."""
    names = ["1.2 L three", "2.2 L four", "2.2 L four", "2.5 L five", "12.9 L six", "5 L eight"]
    build = ENGINES[chance.choice(names)]
    engine = build.crank_inertia + build.flywheel_inertia
    dyno = Coupled(engine * chance.uniform(1, 6), chance.uniform(5, 30), chance.uniform(0.05, 0.15))
    second = Coupled(engine * chance.uniform(0.4, 1), chance.uniform(8, 16), 0.08, 5 * engine, 1.5)
    build = replace(
        build,
        separate_throws=True,
        shaft_frequency=build.shaft_frequency * chance.uniform(0.8, 1.2),
        shaft_damping=chance.uniform(0.04, 0.1),
        wheel_on_nose=chance.random() < 0.2,
        driven=[(), (), (dyno,), (dyno,), (second,), (second, dyno)][chance.integers(6)],
        dyno_bandwidth=chance.uniform(3, 8),
    )

    def roughly(value: float, share: float) -> float:
        return float(value * (1 + chance.uniform(-share, share)))

    loads = [
        replace(x, inertia=roughly(x.inertia, 0.1), frequency=roughly(x.frequency, 0.05))
        for x in build.driven
    ]
    told = replace(
        build,
        flywheel_inertia=roughly(build.flywheel_inertia, 0.06),
        reciprocating_mass=roughly(build.reciprocating_mass, 0.1),
        shaft_frequency=roughly(build.shaft_frequency, 0.05),
        driven=loads,
    )
    rpm = chance.uniform(800, 2000 if build.bore > 0.1 else 4000)
    imep = chance.uniform(3, min(rpm / 180, 12))
    declared, shaft = (chance.random(2) < 0.5).tolist()
    return Rig(build, told, load_keys(told) * declared, shaft, roughly(114, 0.02), rpm, imep)


def family_rows() -> Iterator[Row]:
    deviations, tdcs, stated, verdicts = [], [], [], np.zeros(5, int)
    for seed in range(FAMILY):
        chance = np.random.default_rng(1000 + seed)
        rig, wheel = draw_rig(chance), WheelGeometry(edge_jitter=chance.uniform(0.001, 0.004))
        count = len(rig.build.firing_order)
        settings = {
            "shares": 1 + chance.uniform(-0.1, 0.1, count),
            "retard": chance.uniform(-4, 8) + chance.normal(0, 0.4, count),
            "scatter": chance.uniform(0.005, 0.025),
            "seed": seed,
        }
        crank = 'wheel = "60-2"\ncam_column = "cam"\n'
        text = app_text(
            rig.told, f"{crank}gap_to_tdc = {rig.gap_to_tdc}", shaft=rig.shaft, engine=rig.engine
        )
        log = simulate(rig.build, wheel, rig.rpm, rig.imep, 45, **settings)
        errors, deviation, misfit = _errors(log, observe(log, text))
        deviations += [Case(error, deviation, misfit) for error in errors]
        stated += [deviation] * (not misfit)
        tdcs.append(_tdc_case(log, app_text(rig.told, crank, shaft=rig.shaft, engine=rig.engine)))
        misfires = _misfires(chance, count, 60)
        log = simulate(rig.build, wheel, rig.rpm, rig.imep, 60, misfires=misfires, **settings)
        verdicts += _misfire_verdicts(log, observe(log, text))
    yield coverage_row(f"Torque, each cylinder's IMEP deviation on {FAMILY} rigs", deviations)
    yield Row(
        "The deviation that was stated where none was withheld",
        f"median {np.nanmedian(stated):.3f} bar",
    )
    yield coverage_row(f"TDC from the ripple, stated to {TDC_DEVIATION:g} deg", tdcs)
    misfires, found, withheld, false, firings = verdicts
    yield Row(
        f"Misfires on those rigs: on the right cylinder or withheld, of {misfires:,}",
        f"{(found + withheld) / misfires:.1%}; {false} false in {firings:,} firings",
        f"{withheld / misfires:.1%} withheld",
        "99%",
        bool(found + withheld >= 0.99 * misfires),
    )


def _tdc_case(log: ToothLog, text: str) -> Case:
    first = replace(log, teeth=log.teeth[: 16 * 116])
    first = replace(first, cam=log.cam[log.cam < first.teeth[-1]])
    told = " ".join(observe(first, text.split("[blocks")[0]).source.results()["warnings"])
    found, interval = re.search(r"firing TDC about (-?\d+)", told), 720 / len(log.imep(1))
    error = (float(found[1]) - 114 + interval / 2) % interval - interval / 2 if found else np.nan
    return Case(error, TDC_DEVIATION)


def _misfire_verdicts(log: ToothLog, outcome) -> np.ndarray:
    """Misfires; those flagged; those with a verdict of NaN; false alarms; firings."""
    counts = np.zeros(5, int)
    for number in np.unique(log.firings[:, 1]).astype(int):
        times, flags = outcome.signals.get(f"misfire_{number}", (np.zeros(1), np.full(1, np.nan)))
        own = log.firings[log.firings[:, 1] == number]
        ends = own[:, 0] + 1.5 * np.gradient(own[:, 0])
        rises = times[1:][(flags[1:] == 1) & (flags[:-1] != 1)]
        explains = (rises[:, None] > own[:, 0]) & (rises[:, None] < ends) & (own[:, 3] == 1)
        failed, flagged = (own[:, 3] == 1) & (ends < log.teeth[-1]), explains.any(axis=0)
        verdict_by = own[:, 0] + 1.2 * np.gradient(own[:, 0])
        unknown = np.isnan(flags[np.searchsorted(times, verdict_by) - 1])
        counts += [
            failed.sum(),
            (failed & flagged).sum(),
            (failed & ~flagged & unknown).sum(),
            (~explains.any(axis=1)).sum(),
            len(own),
        ]
    return counts
