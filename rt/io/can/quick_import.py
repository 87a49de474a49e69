"""Starts python-can a second sooner, for a process that only drives adapters."""

import sys
from importlib import import_module


def import_drivers_only() -> None:
    """Leaves out python-can's MDF files, for which it would import asammdf and pandas."""
    if "can" in sys.modules or "asammdf" in sys.modules:
        return
    sys.modules["asammdf"] = None  # type: ignore[assignment]
    try:
        import_module("can")
    finally:
        del sys.modules["asammdf"]
