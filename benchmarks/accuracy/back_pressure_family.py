"""The back-pressure loop on valves and stacks that differ from what its observer is told."""

from collections.abc import Iterator

import numpy as np

from benchmarks.accuracy.back_pressure import GAINS, Trial, observer_loop, trial
from benchmarks.accuracy.coverage import Case, coverage_row, log_uniform
from benchmarks.table import Row
from hil.plants.exhaust_stack import ExhaustStack

STROKE, DEAD_TIME = 11.0, 0.4  # s, as declared
KNOWN = {"stroke_time": 10.0, "filling_time": 0.6, "timing_doubt": 0.15}
SEEDS = range(200, 220)
# What the observer is told besides, and the plant.
WRONG = {
    "a stroke 25% slower": ({}, {"stroke_time": 1.25 * STROKE}),
    "a stroke 50% slower": ({}, {"stroke_time": 1.5 * STROKE}),
    "a stroke 50% quicker": ({}, {"stroke_time": 0.5 * STROKE}),
    "a dead time 50% longer": ({"dead_time": DEAD_TIME}, {"dead_time": 1.5 * DEAD_TIME}),
    "a dead time 50% shorter": ({"dead_time": DEAD_TIME}, {"dead_time": 0.5 * DEAD_TIME}),
    "both 50% longer": (
        {"dead_time": DEAD_TIME},
        {"stroke_time": 1.5 * STROKE, "dead_time": 1.5 * DEAD_TIME},
    ),
    "a dead time of 0.5 s, not declared": ({}, {"dead_time": 0.5}),
    "a filling time of 2 s for 0.5 s": ({}, {"filling_time": 2.0}),
}


def rig(seed: int) -> dict:
    chance = np.random.default_rng(seed)
    return {
        "valve": ("butterfly", "gate", "equal_percentage")[seed % 3],
        "stroke_time": STROKE * chance.uniform(0.5, 1.5),
        "dead_time": DEAD_TIME * chance.uniform(0.5, 1.5),
        "actuator_lag": log_uniform(chance, 0.15, 0.6),
        "filling_time": log_uniform(chance, 0.3, 1.5),
        "sensor_lag": chance.uniform(0, 0.2),
        "dead_band": chance.uniform(0, 0.035),
        "stiction": chance.uniform(0, 0.004),
        "noise": chance.uniform(300, 800),
    }


def closed_loop(seed: int, told: dict, plant: dict) -> tuple[Trial, list[Case]]:
    """With the filtered pressure at each second, against the truth."""
    controller, cases = observer_loop(*GAINS["observer"], **told), []

    def note(stack: ExhaustStack) -> None:
        observer = controller.observer
        error = observer.filtered_pressure - stack.left_pressure
        cases.append(Case(error, observer.filtered_pressure_std, observer.watch.misfit))

    return trial(controller, seed, 60, note, **plant), cases[19::10]


def overshoot_row(what: str, trials: list[Trial]) -> Row:
    settling, _, overshoot, _ = np.transpose(trials)
    measured = f"{overshoot.mean():.1%}, at worst {overshoot.max():.1%}"
    beside = f"settles in {np.median(settling):.1f} s (median)"
    return Row(f"Overshoot with {what}", measured, beside, "10%", bool(overshoot.max() < 0.1))


def rows() -> Iterator[Row]:
    for what, (told, plant) in WRONG.items():
        yield overshoot_row(what, [closed_loop(seed, told, plant)[0] for seed in SEEDS])
    sure = [closed_loop(seed, KNOWN, {})[0] for seed in range(20)]
    mean = Trial(*np.mean(sure, axis=0))
    yield Row("Settling with the true timing and timing_doubt = 0.15", f"{mean.settling:.1f} s")
    runs = [closed_loop(seed, {"dead_time": DEAD_TIME}, rig(seed)) for seed in range(300, 390)]
    yield overshoot_row("90 stacks of three kinds of valve", [each for each, _ in runs])
    yield coverage_row("Back-pressure", [case for _, cases in runs for case in cases])
