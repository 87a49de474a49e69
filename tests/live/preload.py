"""What the fork server of `running.py` imports, once for all commands."""

from importlib import import_module

from rt.cli.main import build
from rt.io.can.quick_import import import_drivers_only

build()
import_drivers_only()
for module in (
    "pytest",
    "hil.run.realtime",
    "hil.cli.actions.standalone",
    "hil.cli.actions.suite",
    "tests.live.running",
):
    import_module(module)
