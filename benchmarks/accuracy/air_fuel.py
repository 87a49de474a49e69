"""Each cylinder's air/fuel ratio, balancing from it, and the timing correction, all simulated."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

import hil
from benchmarks.afr_rig import INJECTOR_ERRORS, run_trial, walking_offsets
from benchmarks.table import Row

METHODS = ("nonlinear", "kalman")
# By rpm and bar of IMEP: the mean error in percent, of each of METHODS.
TABLE_5_2 = {
    (1250, 3): (8.0, 7.4),
    (1250, 6): (2.8, 1.0),
    (1500, 3): (6.1, 6.4),
    (1500, 6): (1.5, 2.1),
    (1500, 9): (2.1, 3.7),
    (2000, 3): (5.0, 6.2),
    (2000, 6): (2.8, 2.6),
    (2000, 9): (2.4, 2.4),
    (2500, 3): (8.0, 9.4),
    (2500, 6): (3.0, 3.2),
    (2500, 9): (4.0, 4.5),
    (3500, 6): (12.0, 9.6),
    (3500, 9): (6.7, 5.5),
}


def rows() -> Iterator[Row]:
    yield from table_rows()
    yield from robustness_rows()
    yield balancing_row()
    yield from timing_rows()


def score_point(point: tuple[int, int]) -> list[tuple[float, ...]]:
    """For each method: the mean error and the share withheld in percent, and the settling."""
    trial, scores = run_trial(*point, walking_offsets(rounds=4)), []
    for method in METHODS:
        estimates = trial.observe(method=method)
        errors = 100 * trial.errors(estimates)
        withheld = 100 * np.isnan(errors).mean()
        scores.append((np.nanmean(errors), withheld, *trial.settling(estimates)))
    return scores


def table_rows() -> Iterator[Row]:
    with ProcessPoolExecutor(2) as pool:
        scores = np.array(list(pool.map(score_point, TABLE_5_2)))
    printed = np.array(list(TABLE_5_2.values()))
    for (rpm, imep), ours, theirs in zip(TABLE_5_2, scores, printed, strict=True):
        yield Row(
            f"Mean error at {rpm} rpm and {imep} bar: nonlinear, kalman",
            f"{ours[0, 0]:.1f}%, {ours[1, 0]:.1f}%; settled in {ours[0, 3]:.1f}, {ours[1, 3]:.1f}"
            " cycles",
            f"{theirs[0]}%, {theirs[1]}%",
            "below the table",
            bool((ours[:, 0] < theirs).all()),
        )
    for column, method in enumerate(METHODS):
        errors, withheld, risen, settled = scores[:, column].T
        yield Row(
            f"The mean of those points, {method}",
            f"{errors.mean():.2f}%; NaN for at most {withheld.max():.1f}% of a point's time",
            f"{printed[:, column].mean():.2f}%",
            "2%",
            bool(errors.mean() <= 2),
        )
        yield Row(
            f"Cycles to reach 90% of a step, at the slowest point, {method}", f"{risen.max():.1f}"
        )
        yield Row(
            f"Points at which it stays within 10% of the step after 4 cycles, {method}",
            f"{(settled <= 4).sum()} of {len(settled)}",
            "4 cycles",
            "all",
            bool((settled <= 4).all()),
        )


def robustness_rows() -> Iterator[Row]:
    """The imbalance of section 5.7: equivalence ratios of 0.8, 0.7, 0.6 and 0.5."""
    imbalance = np.array([0.8, 0.7, 0.6, 0.5]) / 0.65 - 1 - INJECTOR_ERRORS
    trial = run_trial(1500, 6, [imbalance] * 3)
    pressure, heating = trial.settings["pressure_ratio"], trial.settings["heating"]

    def errors(**wrong) -> str:
        found = [trial.errors(trial.observe(method=each, **wrong)) for each in METHODS]
        return ", ".join(f"{100 * np.nanmean(each):.1f}%" for each in found)

    yield Row("Section 5.7, with the right model: nonlinear, kalman", errors())
    for gain in (0.8, 1.2):
        scaled = replace(pressure, values=((gain * pressure.cells[0],),))
        for what, wrong in {
            "the cylinders' flow": {"scales": {"aspirated_flow": gain}},
            "the turbine's flow": {"scales": {"air_flow": gain}},
            "the exhaust pressure": {"pressure_ratio": scaled},
            "the exhaust's rise in temperature": {"heating": gain * heating},
        }.items():
            yield Row(f"The same with {what} times {gain}", errors(**wrong))


def balancing_row() -> Row:
    spread = hil.run_scenario("afr_balancing").signals["plant.imep_spread"]
    before = 100 * spread.values[(spread.time > 30) & (spread.time < 35)].min()
    after = 100 * spread.values[spread.time > 48].max()
    return Row(
        "Figure 5.12: highest less lowest IMEP, before and after balancing",
        f"{before:.1f}%, {after:.2f}% at its peak",
        f"{100 * spread.values[spread.time > 46].mean():.2f}% as a mean over the last 4 s",
        target="1%",
        met=bool(after <= 1),
    )


def phasing_shift(rpm: float, start: float, end: float, limit: float) -> float:
    """The furthest that the middle of combustion is from where it ends, after a step of load."""
    settings = [
        "duration=14 s",
        f"stimulus.engine_speed={rpm}",
        f'stimulus.imep_demand={{ unit = "bar", steps = [[0, {start}], [7, {end}]] }}',
        f"blocks.timing.limit={limit}",
    ]
    phasing = hil.run_scenario("crank_bench", settings).signals["plant.combustion_phasing"]
    # Every cylinder has fired with the new fuel a cycle and a half after the step.
    after = phasing.values[phasing.time >= 7 + 180 / rpm]
    return float(np.abs(after - phasing.values[phasing.time > 13].mean()).max())


def timing_rows() -> Iterator[Row]:
    for rpm, start, end in ((1500, 9, 3), (1250, 9, 3), (2500, 9, 3), (1500, 3, 9)):
        without, corrected = (phasing_shift(rpm, start, end, limit) for limit in (0, 6))
        judged = (rpm, start) == (1500, 9)
        yield Row(
            f"Largest shift of combustion phasing, {start} to {end} bar at {rpm} rpm",
            f"{corrected:.2f}°",
            f"{without:.2f}° without the correction",
            "half" if judged else "",
            corrected <= without / 2 if judged else None,
        )
