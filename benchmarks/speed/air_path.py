"""The air path in lockstep: its speed, the cost of its tick, and its memory over a long run."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.table import Row
from hil.run.load import load_scenario
from hil.run.lockstep import Lockstep
from rt.core.shipped import EXAMPLES_FOLDER
from rt.run.controller import Controller

SECOND = 1_000_000_000
STEPS = EXAMPLES_FOLDER / "torque_steps.toml"


def tick_cost(scenario: Path) -> float:
    """The median µs of a tick that decodes, steps every block, encodes and journals."""
    ticks = []
    with Lockstep(load_scenario(scenario), record=False) as lockstep:
        tick = lockstep.controller.tick
        lockstep.controller.tick = lambda *given: (ticks.append(given), tick(*given))[1]
        lockstep.run_until(25 * SECOND)
    rounds = []
    for _ in range(5):
        controller, costs = Controller(lockstep.scenario.app, armed=True), []
        for now, frames, samples in ticks:
            start = time.perf_counter()
            controller.tick(now, frames, samples)
            if frames:
                costs.append(time.perf_counter() - start)
        rounds.append(statistics.median(costs))
    return 1e6 * min(rounds)


def long_run() -> tuple[float, float]:
    """Times real time over the best 25 s, and the MB gained from 100 s to 500 s; all recorded."""
    scenario = load_scenario(STEPS, ["duration=500 s", "stimulus.imep_demand.repeat=25 s"])
    process, spans, memory = psutil.Process(), [], []
    with (
        tempfile.TemporaryDirectory() as folder,
        Lockstep(scenario, record=True, out=Path(folder, "run")) as lockstep,
    ):
        for end in range(25, 501, 25):
            start = time.perf_counter()
            lockstep.run_until(end * SECOND)
            spans.append(time.perf_counter() - start)
            memory.append(process.memory_info().rss / 1e6)
    return 25 / min(spans), memory[-1] - memory[3]


def rows() -> Iterator[Row]:
    speed, growth = long_run()
    yield Row("Lockstep, torque steps", f"{speed:.0f} × real time", "", "≥ 50", speed >= 50)
    ours, plain = tick_cost(STEPS), tick_cost(EXAMPLES_FOLDER / "torque_steps_baseline.toml")
    beside = f"{plain:.0f} µs with decentralised PI"
    yield Row("Tick of the whole air path", f"{ours:.0f} µs", beside, "< 100 µs", ours < 100)
    yield Row("Memory gained from 100 s to 500 s", f"{growth:.1f} MB", "", "flat", growth < 2)
