"""The simulated bench: plants, an ECU, faults, scenarios and verdicts."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hil.plant import Plant, PlantInput

__all__ = ["Plant", "PlantInput"]

# Loaded on first use, since the command line imports this package and must start quickly.
_HOMES = {"Plant": "hil.plant", "PlantInput": "hil.plant"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hil' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)
