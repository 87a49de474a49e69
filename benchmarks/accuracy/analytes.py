"""The analyte filters on the simulated coated sensor: 1 Hz of noise, drift, and 5% spikes."""

import itertools
from collections.abc import Iterator

import numpy as np

from benchmarks.table import Row
from hil.plants.coated_sensor import CoatedSensor
from rt.blocks.sensor.analytes import Analytes

# The plant's own copy of the thesis's PECH coating: time constant, its doubt, and sensitivity.
PECH = {"benzene": (26.5, 8.4, -109.0), "toluene": (77.6, 2.8, -435.0)}
MIXTURE = {"benzene": 1000.0, "toluene": 500.0}
EXACT = {name: {"time_constant": tau, "sensitivity": hz} for name, (tau, _, hz) in PECH.items()}
LISTED = {"coating": "PECH", "analytes": {name: {} for name in PECH}}


def readings(
    seed: int,
    schedule=((240, 0), (192, 1)),
    mixture=MIXTURE,
    off=(0.0, 0.0),
    **settings,
) -> Iterator[tuple[float, float, float]]:
    """Time, frequency and valve. `schedule` is seconds and valve; `off` moves each time constant
    by so many of its stated deviations."""
    analytes = {
        name: {"concentration": mixture[name], "time_constant": tau + by * doubt, "sensitivity": hz}
        for (name, (tau, doubt, hz)), by in zip(PECH.items(), off, strict=True)
    }
    plant = CoatedSensor(seed=seed, analytes=analytes, **settings)
    plant.start()
    for seconds, plant.sample_valve in schedule:
        for _ in range(round(seconds / plant.period)):
            plant.step(plant.period)
            yield plant.readings * plant.period, plant.frequency, plant.exposed


def run(rows, **settings) -> Analytes:
    block = Analytes(**settings)
    block.start()
    last = None
    for time, block.frequency, block.exposed in rows:
        block.step(0.0 if last is None else time - last)
        last = time
    return block


def misses(block: Analytes) -> list[list[float]]:
    """For each analyte, the relative error, and the error over its standard deviation."""
    found = [getattr(block, f"{name}_concentration") - MIXTURE[name] for name in MIXTURE]
    stds = [getattr(block, f"{name}_concentration_std") for name in MIXTURE]
    return [np.divide(found, list(MIXTURE.values())), np.divide(found, stds)]


def summary(blocks: list[Analytes]) -> tuple[float, str]:
    relative, scores = np.transpose([misses(block) for block in blocks], (1, 0, 2))
    benzene, toluene = np.mean(np.abs(relative), axis=0)
    score = np.sqrt(np.mean(scores**2))
    text = f"benzene {benzene:.1%}, toluene {toluene:.1%}; error over deviation {score:.2f}"
    return max(benzene, toluene), text


def rows() -> list[Row]:
    blocks = [run(readings(seed), analytes=EXACT) for seed in range(200)]
    worst, text = summary(blocks)
    table = [
        Row("Analytes: mean error after 3 min", text, "published 20% after 5", "3%", worst < 0.03)
    ]
    for method in ("linear", "ekf"):
        off = [
            run(readings(seed, off=signs), method=method, **LISTED)
            for seed, signs in enumerate(list(itertools.product((-1, 1), repeat=2)) * 10)
        ]
        table.append(Row(f"Analytes: time constants off by their doubt, {method}", summary(off)[1]))
    alone = [
        run(
            readings(seed, mixture={"benzene": 0.0, "toluene": 500.0}),
            method="ekf",
            analytes={"toluene": {"time_constant": 30.0, "sensitivity": -435.0}},
        )
        for seed in range(40)
    ]
    amount = np.mean([abs(block.toluene_concentration / 500 - 1) for block in alone])
    pace = np.mean([abs(block.toluene_time_constant / 77.6 - 1) for block in alone])
    table.append(
        Row(
            "Analytes: toluene alone, from a time constant of 30 s",
            f"concentration {amount:.1%}, time constant {pace:.1%}",
            "published 10% after 1 to 4 min",
        )
    )
    named = [
        run(readings(seed, ((240, 0), (612, 1))), coating="PECH").mixture == 3 for seed in range(40)
    ]
    table.append(Row("Analytes: mixture named among 8, after 10 min", f"{sum(named)} of 40"))
    return table
