"""What the fork server of `running.py` imports, once for all commands."""

from importlib import import_module

from rt.cli.main import build
from rt.io.quick_import import import_drivers_only

build()
import_drivers_only()
for module in ("pytest", "hil.realtime", "hil.standalone", "hil.suite", "tests.live.running"):
    import_module(module)
