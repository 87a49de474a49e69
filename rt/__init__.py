"""crankloop: a real-time controller service for rapid prototyping of engine control."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rt.core.block import Block, Plot
    from rt.core.declarations import Fact, Param
    from rt.core.errors import InputError, Trip
    from rt.core.kernel import Kernel
    from rt.core.lookup import Axis, Curve, Map
    from rt.core.ports import Input, Output
    from rt.offline.arrays import load_run, replay
    from rt.tools.attached_run import attach

# Loaded on first use, so that `crankloop --help` does not wait for NumPy.
_HOMES = {
    "Axis": "rt.core.lookup",
    "Block": "rt.core.block",
    "Curve": "rt.core.lookup",
    "Fact": "rt.core.declarations",
    "Input": "rt.core.ports",
    "InputError": "rt.core.errors",
    "Kernel": "rt.core.kernel",
    "Map": "rt.core.lookup",
    "Output": "rt.core.ports",
    "Param": "rt.core.declarations",
    "Plot": "rt.core.block",
    "Trip": "rt.core.errors",
    "attach": "rt.tools.attached_run",
    "load_run": "rt.offline.arrays",
    "replay": "rt.offline.arrays",
}

__all__ = [
    "Axis",
    "Block",
    "Curve",
    "Fact",
    "Input",
    "InputError",
    "Kernel",
    "Map",
    "Output",
    "Param",
    "Plot",
    "Trip",
    "attach",
    "load_run",
    "replay",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rt' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
