"""The simulated bench: plants, an ECU, faults, scenarios and verdicts."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hil.plant import Plant, PlantInput
    from hil.run.bench import Bench
    from hil.run.lockstep import run_scenario
    from hil.run.result import Result

__all__ = ["Bench", "Plant", "PlantInput", "Result", "run_scenario"]

# Loaded on first use, since the command line imports this package and must start quickly.
_HOMES = {
    "Bench": "hil.run.bench",
    "Plant": "hil.plant",
    "PlantInput": "hil.plant",
    "Result": "hil.run.result",
    "run_scenario": "hil.run.lockstep",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hil' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)
