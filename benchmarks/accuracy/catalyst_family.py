"""The catalyst's block on bricks of five storage laws, behind sensors that it is not told of."""

import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.accuracy.catalyst import STEP, Log, drive, estimate, started
from benchmarks.accuracy.coverage import Case, coverage_row, log_uniform
from benchmarks.speed.catalyst import write_table
from benchmarks.table import Row
from rt.blocks.exhaust.catalyst import VERDICTS
from rt.fit.fitting import fit_app

LAWS = ("reversible", "first_order", "two_sites", "limited_integrator", "isotherm")
SECONDS = 400
JUDGED_AT = (200, 300, 400)  # s
RIGS, FITTED_RIGS = range(400, 425), range(300, 310)
APP = """step = "10 ms"
[inputs]
upstream_lambda = { column = "UpstreamLambda" }
downstream_lambda = { column = "DownstreamLambda" }
exhaust_flow = { column = "ExhaustFlow" }
catalyst_temperature = { column = "BrickTemperature" }
[blocks.catalyst]
type = "exhaust.catalyst"
"""


def rig(number: int) -> dict:
    chance = np.random.default_rng(number)
    return {
        "storage_law": LAWS[number % len(LAWS)],
        "activity": log_uniform(chance, 0.5, 2),
        "dither": chance.uniform(0.005, 0.025),
        "upstream_lag": log_uniform(chance, 0.03, 0.15),
        "downstream_lag": log_uniform(chance, 0.05, 0.5),
        "upstream_delay": chance.uniform(0, 0.05),
        "downstream_delay": chance.uniform(0, 0.15),
        "pipe_volume": chance.uniform(0, 1.5e-3),
    }


def rig_drive(number: int, age: str, trip: int) -> Log:
    return drive.__wrapped__(age, 10 * number + trip, SECONDS, **rig(number))


def follow(log: Log, **settings) -> tuple[list[Case], list[Case], list[str]]:
    """The capacity and the stored share at JUDGED_AT, and the verdict at every second."""
    block, capacities, shares, verdicts = started(**settings), [], [], []
    for second, part in enumerate(np.split(log.sensors, SECONDS), start=1):
        share, share_std, capacity, std, *_ = estimate(part, block)[-1]
        verdicts.append(VERDICTS[int(block.ageing)])
        if second in JUDGED_AT:
            truth = log.storage[round(second / STEP) - 1]
            capacities.append(Case(capacity - log.capacity, std, block.watch.misfit))
            shares.append(Case(share - truth, share_std, block.watch.misfit))
    return capacities, shares, verdicts


def fitted(log: Log) -> dict:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "app.toml").write_text(APP)
        table = write_table(folder / "fresh.csv", log.sensors)
        settings = tomllib.loads(fit_app(folder / "app.toml", [table], folder).text)
    return {key: value for key, value in settings["blocks"]["catalyst"].items() if key != "type"}


def rows() -> Iterator[Row]:
    capacities, shares, ever_wrong, last = [], [], 0, []
    for number in RIGS:
        for trip, age in enumerate(VERDICTS[1:]):
            capacity, share, verdicts = follow(rig_drive(number, age, trip))
            capacities += capacity
            shares += share
            ever_wrong += not {age, "undecided"}.issuperset(verdicts)
            last.append((age, verdicts[-1]))
    yield coverage_row("Catalyst, not fitted: capacity", capacities)
    yield coverage_row("Catalyst, not fitted: stored share", shares)
    wrong = sum(verdict not in (age, "undecided") for age, verdict in last)
    undecided = [age for age, verdict in last if verdict == "undecided"]
    yield Row(
        f"Catalyst, not fitted: wrong verdicts after {len(last)} drives",
        f"{wrong}; at any moment of a drive {ever_wrong}",
        "undecided: " + ", ".join(f"{undecided.count(age)} {age}" for age in VERDICTS[1:]),
        "0",
        ever_wrong == 0,
    )
    found = []
    for number in FITTED_RIGS:
        settings = fitted(rig_drive(number, "green", 0))
        found += [follow(rig_drive(number, "worn", trip), **settings)[2][-1] for trip in (1, 2, 3)]
    yield Row(
        "Catalyst, fitted on a green one: drives that find a worn one",
        f"{found.count('worn')} of {len(found)}",
        f"{found.count('undecided')} undecided",
        "9 in 10",
        found.count("worn") >= 0.9 * len(found),
    )
