"""What the fork server of `running.py` imports, once for all commands."""

from importlib import import_module

from rt.cli.main import build

build()
for module in (
    "cantools",
    "pytest",
    "hil.run.realtime",
    "hil.cli.actions.standalone",
    "hil.cli.actions.suite",
    "tests.live.running",
):
    import_module(module)
