"""What an override costs the air path's tick, in processor time."""

import time
from collections.abc import Iterator

from benchmarks.table import Row
from hil.run.load import load_scenario
from hil.run.lockstep import Lockstep
from rt.run.controller import Controller

_SETTLING_TICKS = 200


def rows() -> Iterator[Row]:
    scenario, ticks = load_scenario("diesel_bench", [], None), []
    with Lockstep(scenario, record=False) as lockstep:
        tick = lockstep.controller.tick
        vars(lockstep.controller)["tick"] = lambda *given: ticks.append(given) or tick(*given)
        lockstep.run_until(scenario.duration)

    def cost(is_held: bool) -> float:
        controller = Controller(scenario.app, armed=True)
        for given in ticks[:_SETTLING_TICKS]:
            controller.tick(*given)
        if is_held:
            controller.command({"override": {"egr_command": 0.3}})
        began = time.thread_time()
        for given in ticks[_SETTLING_TICKS:]:
            controller.tick(*given)
        return 1e6 * (time.thread_time() - began) / (len(ticks) - _SETTLING_TICKS)

    free, held = map(min, zip(*((cost(False), cost(True)) for _ in range(5)), strict=True))
    yield Row("The air path's tick with a command held", f"{held:.0f} µs", f"{free:.0f} µs without")
