"""The catalyst's filter on the 15-slice plant, from a wrong start."""

from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.table import SHARED_DATA, Row
from hil.plants.catalyst import Catalyst as Plant
from rt.blocks.exhaust.catalyst import Catalyst
from rt.blocks.exhaust.catalyst_memory import CatalystMemory

STEP = 0.01
WRONG_STARTS = {"green": 75.0, "mid_life": 50.0, "worn": 50.0}  # the truth is 50, 35 and 17.5


class Log(NamedTuple):
    """Rows of flow, brick temperature, both lambdas and gas temperature; and the truth."""

    sensors: np.ndarray
    storage: np.ndarray
    capacity: float


@cache
def drive(age: str, seed: int, seconds: float, cycle: str = "", **settings) -> Log:
    plant = Plant(seed=seed, age=age, **settings)
    times = np.arange(round(seconds / STEP)) * STEP
    speeds = np.full(len(times), np.nan)
    if cycle:
        trace = np.loadtxt(
            SHARED_DATA / "cycles" / cycle, delimiter=",", skiprows=1, usecols=(0, 1)
        )
        speeds = np.interp(times % trace[-1, 0], *trace.T)
    plant.start()
    rows = []
    for plant.vehicle_speed in speeds.tolist():
        plant.step(STEP)
        lambdas = plant.upstream_sensor, plant.downstream_sensor
        heat = plant.brick_thermocouple
        rows.append((plant.flow_sensor, heat, *lambdas, plant.gas_thermocouple, plant.storage))
    table = np.array(rows)
    return Log(table[:, :5], table[:, 5], plant.capacity)


def estimate(sensors: np.ndarray, block: Catalyst) -> np.ndarray:
    """Rows of storage, its deviation, capacity, its deviation, predicted lambda and status."""
    rows = []
    for flow, heat, block.upstream_lambda, block.downstream_lambda in sensors[:, :4].tolist():
        block.exhaust_flow, block.catalyst_temperature = flow, heat
        block.step(STEP)
        storage = block.oxygen_storage, block.oxygen_storage_std
        capacity = block.storage_capacity, block.storage_capacity_std
        rows.append((*storage, *capacity, block.predicted_lambda, block.catalyst_status))
    return np.array(rows)


def started(**settings) -> Catalyst:
    block = Catalyst(**settings)
    block.start()
    return block


class Outcome(NamedTuple):
    """Settling is in s; the rest is over the second half. A score is error over deviation, RMS."""

    settling: float
    bias: float
    scatter: float
    lambda_error: float
    capacity_score: float
    storage_score: float


def judge(log: Log, **settings) -> Outcome:
    storage, storage_std, capacity, std, predicted, _ = estimate(log.sensors, started(**settings)).T
    error = capacity / log.capacity - 1
    late = slice(len(error) // 2, None)
    return Outcome(
        (np.flatnonzero(np.abs(error) > 0.05).max(initial=-1) + 1) * STEP,
        error[late].mean(),
        error[late].std(),
        np.sqrt(np.nanmean((predicted - log.sensors[:, 3])[late] ** 2)),
        np.sqrt(np.mean(((capacity - log.capacity) / std)[late] ** 2)),
        np.sqrt(np.mean(((storage - log.storage) / storage_std)[late] ** 2)),
    )


def settled(what: str, outcomes: list[Outcome], published: str) -> Row:
    settling, bias, _, lambda_error, capacity_score, storage_score = np.transpose(outcomes)
    scores = np.sqrt(np.mean([capacity_score**2, storage_score**2], axis=1))
    measured = (
        f"settles in {np.median(settling):.0f} s (median), {np.sum(settling < 300)} of "
        f"{len(settling)} under 300 s; bias up to {np.abs(bias).max():.1%}; lambda error up to "
        f"{lambda_error.max():.2%}; error over deviation {scores[0]:.2f} capacity, "
        f"{scores[1]:.2f} storage"
    )
    met = settling.max() < 300 and lambda_error.max() < 0.013
    return Row(what, measured, published, "300 s, 1.3%", bool(met))


def rows() -> list[Row]:
    published = {"green": "1400 s, 1.6%", "mid_life": "600 s, 2.0%", "worn": "1000 s, 1.4%"}
    drives = {"town drives": [(seed, "") for seed in range(30, 38)]}
    if (SHARED_DATA / "cycles").is_dir():
        drives["UDDS, US06, WLTC"] = list(enumerate(("udds.csv", "us06.csv", "wltc_3b.csv"), 40))
    table = [
        settled(
            f"Catalyst: {age}, {name}",
            [judge(drive(age, seed, 600, cycle), first_capacity=start) for seed, cycle in cases],
            f"published {published[age]}",
        )
        for name, cases in drives.items()
        for age, start in WRONG_STARTS.items()
    ]
    return table + trade()


def trade() -> list[Row]:
    """The paper's Figure 12: a filter that is sure of a capacity 30% too high has only its process
    noise to get away with."""
    table = []
    log = drive("mid_life", 10, 1500)
    for noise in (2e-4, 1e-3, 3e-3, 1e-2):
        block = started(capacity_noise=noise, storage_model="kinetics")
        sure = np.diag([0.0, 0.1, 0.1, 1e-6, 1e-6])
        CatalystMemory(np.array([np.log(1.3 * log.capacity), 0, 0, 0, 0]), sure).restore(
            block.kernel
        )
        block.kernel.count, block.kernel.leeway = 1, np.inf  # without rivals, as in the paper
        error = estimate(log.sensors, block)[:, 2] / log.capacity - 1
        reached = np.flatnonzero(np.abs(error) < 0.05)
        when = f"after {reached[0] * STEP:.0f} s" if len(reached) else "not in 1500 s"
        measured = f"within 5% {when}; scatter {error[-50_000:].std():.1%}"
        table.append(Row(f"Catalyst: capacity_noise = {noise:g}", measured))
    return table
