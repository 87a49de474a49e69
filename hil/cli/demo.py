"""crankloop demo"""

from typing import Annotated

import typer

from rt.cli.options import Out, Overrides
from rt.cli.service_flags import DashboardAddress, Xcp, service_options
from rt.core.errors import InputError

# Whoever sets one of these means the scripted scenario, whose stimulus gives speed and load.
_SCRIPTING_KEYS = {"stimulus", "sensors", "app"}


def demo(
    out: Out = None,
    overrides: Overrides = None,
    live: Annotated[
        bool,
        typer.Option("--live", help="In real time with the dashboard, over and over until Ctrl-C."),
    ] = False,
    xcp: Xcp = None,
    dashboard_address: DashboardAddress = None,
) -> None:
    """Close the loop against the simulated engine. It needs no file and no hardware."""
    from hil.cli.actions.suite import run_one
    from hil.run.load import load_scenario
    from rt.config.overrides import split_override
    from rt.core.shipped import EXAMPLES_FOLDER

    if (xcp or dashboard_address) and not live:
        raise InputError(f"--{'xcp' if xcp else 'dashboard-address'} needs --live")
    services = service_options(xcp, False, True, dashboard_address) if live else None
    path, changes = EXAMPLES_FOLDER / "demo.toml", overrides or []
    if live:
        # Balancing is on from the start, so that it is on in the reference page too.
        balancing = ["commands=[]", "blocks.balancer.enabled=true"]
        if not any(split_override(each)[0][0] in _SCRIPTING_KEYS for each in changes):
            path = EXAMPLES_FOLDER / "demo_live.toml"
        changes = [*load_scenario(path).as_loop("1 h"), *balancing, *changes]
    result = run_one(load_scenario(path, changes), out, services)
    raise typer.Exit(0 if result.passed else 1)


def register(app: typer.Typer) -> None:
    app.command()(demo)
