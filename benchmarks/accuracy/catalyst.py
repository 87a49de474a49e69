"""The catalyst's filter on the 15-slice plant, from a wrong start."""

from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.table import SHARED_DATA, Row
from hil.plants.catalyst import Catalyst as Plant
from rt.blocks.exhaust.catalyst import Catalyst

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
