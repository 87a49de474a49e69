"""Torque per cylinder from tooth times, against the simulated engines' truth and the real logs."""

from collections.abc import Iterator

import numpy as np

from benchmarks.crank_rig import (
    ENGINES,
    ToothLog,
    app_text,
    curve_error,
    learn_wheel,
    observe,
    score_misfires,
    simulate,
    simulate_imeps,
)
from benchmarks.table import SHARED_DATA, Row
from hil.plants.crank_train import Build, WheelGeometry

DIESEL = Build()
METHODS = ("fourier", "kalman")
TABLE_3_1 = {"HCCI": (5.67, 6.41, 6.25, 5.83), "conventional": (8.93, 9.00, 9.14, 9.22)}
TABLE_6_1 = (87.6, 20.9, 11.8, 11.2, 10.5, 8.2, 7.3, 5.9, 4.5, 3.2)
LEARNED = 'wheel = "60-2"\ncam_column = "cam"\ngap_to_tdc = 114\ntooth_errors = "errors.toml"'
SEEDS = range(1, 9)


def rows() -> Iterator[Row]:
    files = {seed: {"errors.toml": learn_wheel(DIESEL, WheelGeometry(), seed)} for seed in SEEDS}
    yield from real_rows()
    yield from imbalance_rows(files)
    yield from curve_rows(files)
    yield from misfire_rows()
    yield from other_engine_rows()


def real_rows() -> Iterator[Row]:
    text = 'step = "5 ms"\n[crank]\nwheel = "36-2-1"\ncolumn = "crank"\nedge = "row"\n'
    for glitches, name in enumerate(("4b11-running.csv", "4b11-running-doubled-edge.csv")):
        if not (path := SHARED_DATA / "crank" / name).is_file():
            yield Row(f"Real 4B11, {name}", "not measured: the log is not here")
            continue
        seconds, level, _ = np.loadtxt(path, delimiter=",", skiprows=1).T
        edges = np.round(1e9 * (seconds - seconds[0]))[1:][np.diff(level) > 0].astype(np.int64)
        outcome = observe(ToothLog(edges, edges[:0]), text)
        speeds, found = outcome.signals["engine_speed"][1], outcome.source.results()
        chart = found["charts"][0]
        order = chart["x"][np.argmax(chart["series"]["crank_speed"])]
        seen = f"{speeds.min():.1f} to {speeds.max():.1f} rpm, glitches: {found['glitches']}"
        stated = f"1398.5 to 1438.7 rpm, glitches: {glitches}"
        yield Row(
            f"Real 4B11, {name}",
            f"{seen}, losses of sync: {found['sync_losses']}, largest order: {order:g}",
            target=f"{stated}, order 2",
            met=seen == stated and order == 2,
        )


def imbalance_rows(files) -> Iterator[Row]:
    for mode, imeps in TABLE_3_1.items():
        worst = {(method, learned): [] for method in METHODS for learned in (False, True)}
        for seed in SEEDS:
            log = simulate_imeps(DIESEL, WheelGeometry(), 1500, imeps, 60, seed=seed)
            for method, learned in worst:
                text = app_text(DIESEL, LEARNED if learned else "", f'method = "{method}"')
                found = observe(log, text, files[seed]).last("imep_deviation") / 1e5
                worst[method, learned].append(np.abs(found - imeps + np.mean(imeps)).max())
        for (method, learned), errors in worst.items():
            yield Row(
                f"Table 3.1, {mode}, {method}, wheel {'learned' if learned else 'not learned'}: "
                f"worst cylinder on {len(errors)} wheels",
                f"{max(errors):.3f} bar (median wheel {np.median(errors):.3f})",
                target="0.06 bar",
                met=bool(max(errors) <= 0.06),
            )


def curve_rows(files) -> Iterator[Row]:
    def error(log, seed, block="", cycles=20, crank=LEARNED, shaft=True):
        outcome = observe(log, app_text(DIESEL, crank, block, shaft=shaft), files[seed])
        return 100 * curve_error(outcome.torque_curve(cycles), log.torque_curve)

    for rpm, imep in ((800, 2), (1500, 2), (1500, 6), (1500, 9), (2500, 6), (4000, 9)):
        logs = {
            seed: simulate(DIESEL, WheelGeometry(), rpm, imep, 50, seed=seed) for seed in SEEDS[:3]
        }
        for method in METHODS:
            worst = max(error(log, seed, f'method = "{method}"') for seed, log in logs.items())
            yield Row(
                f"Torque curve over 20 cycles, {rpm} rpm, {imep} bar, {method}: worst of 3 wheels",
                f"{worst:.1f}% RMS",
                "3.2% (Table 6.1, 1500 rpm)" if method == "fourier" else "",
                "3.2%" if method == "fourier" else "",
                bool(worst <= 3.2) if method == "fourier" else None,
            )
    log = simulate(DIESEL, WheelGeometry(), 1500, 2, 50)
    single = simulate(DIESEL, WheelGeometry(), 1500, 2, 50, curve_cycles=1)
    for count, printed in enumerate(TABLE_6_1, 1):
        block = f"harmonics = {count}"
        yield Row(
            f"Torque curve with {count} firing harmonics, 1500 rpm, 2 bar: 20 cycles; one cycle",
            f"{error(log, 1, block):.1f}%; {error(single, 1, block, 1):.1f}%",
            f"{printed}% (H¹ norm)",
        )
    kalman = error(single, 1, 'method = "kalman"', 1)
    yield Row("The same for one cycle, kalman", f"{kalman:.1f}%")
    yield Row("The same over 20 cycles, wheel not learned", f"{error(log, 1, crank=''):.1f}%")
    yield Row("The same over 20 cycles, shaft taken as rigid", f"{error(log, 1, shaft=False):.1f}%")


def _misfire_run(build, rpm, imep, cycles, seed):
    """One misfire in every 3 to 8 cycles, in an engine whose injectors differ by up to 7%."""
    chance, count = np.random.default_rng(seed), len(build.firing_order)
    when = 12 + np.cumsum(chance.integers(3, 9, cycles))
    misfires = {int(cycle): [int(chance.integers(1, count + 1))] for cycle in when}
    shares = 1 + chance.uniform(-0.07, 0.07, count)
    settings = {"shares": shares, "misfires": misfires, "scatter": 0.02, "seed": seed}
    return simulate(build, WheelGeometry(), rpm, imep, cycles, **settings)


def misfire_rows() -> Iterator[Row]:
    points = [(rpm, imep) for rpm in (800, 1500, 2500, 4000) for imep in (2, 5, 10)]
    logs = [_misfire_run(DIESEL, *point, 700, seed) for seed, point in enumerate(points)]
    for method in METHODS:
        text = app_text(DIESEL, block=f'method = "{method}"')
        scores = [score_misfires(log, observe(log, text)) for log in logs]
        misfires, found, false, firings = np.sum(scores, axis=0)
        yield Row(
            f"Single misfires on the right cylinder, 800 to 4000 rpm, 2 to 10 bar, {method}",
            f"{found} of {misfires}",
            target="99%",
            met=bool(found >= 0.99 * misfires),
        )
        yield Row(
            f"False alarms in those runs, {method}",
            f"{false} in {firings:,} firings",
            target="under 1 in 10,000",
            met=bool(false < 1e-4 * firings),
        )


def other_engine_rows() -> Iterator[Row]:
    for name, build in ENGINES.items():
        errors, scores = [], []
        speeds = (800, 1200, 1800) if build.bore > 0.1 else (800, 1500, 3000)
        for seed, rpm in enumerate(speeds):
            log = _misfire_run(build, rpm, 6, 120, seed)
            scores.append(score_misfires(log, observe(log, app_text(build))))
            shares = 1 + np.random.default_rng(seed).uniform(-0.07, 0.07, len(build.firing_order))
            log = simulate(build, WheelGeometry(), rpm, 6, 50, shares=shares, seed=seed)
            true = log.imep(40) - log.imep(40).mean()
            found = observe(log, app_text(build)).last("imep_deviation")
            errors.append(f"{np.abs(found - true).max() / 1e5:.2f}")
        misfires, found, false, _ = np.sum(scores, axis=0)
        yield Row(
            f"{name}, wheel not learned, shaft not given: worst deviation at "
            f"{', '.join(map(str, speeds))} rpm; misfires",
            f"{', '.join(errors)} bar; {found} of {misfires}, {false} false",
        )
