from typing import Annotated

import typer

from rt.cli.options import AppFile, Out, Overrides
from rt.cli.service_flags import Dashboard, DashboardAddress, Xcp, XcpWrite, service_options


def run(
    app: AppFile,
    arm: Annotated[bool, typer.Option("--arm", help="Send the app's commands.")] = False,
    duration: Annotated[
        str | None, typer.Option(metavar="S", help="Stop after so many seconds, or '20 min'.")
    ] = None,
    out: Out = None,
    overrides: Overrides = None,
    xcp: Xcp = None,
    xcp_write: XcpWrite = False,
    dashboard: Dashboard = False,
    dashboard_address: DashboardAddress = None,
) -> None:
    """Run an app live, on the wall clock. Without --arm it only listens and records."""
    from rt.app.load import load_app
    from rt.cli.outcome import print_outcome
    from rt.cli.terminal import console, warn
    from rt.core.errors import InputError, located
    from rt.core.units import nanoseconds
    from rt.live.calibration_service import CalibrationService
    from rt.live.recorder.status_line import describe_run
    from rt.live.session import run_live

    with located("--duration"):
        length = None if duration is None else nanoseconds(duration)
        if length is not None and length <= 0:
            raise InputError(f"'{duration}' must be a time above zero")
    options = service_options(xcp, xcp_write, dashboard, dashboard_address)
    loaded = load_app(app, overrides or ())
    for warning in loaded.warnings:
        warn(warning)
    services = [CalibrationService(loaded, options)]
    outcome = run_live(loaded, out=out, armed=arm, duration=length, services=services)
    for line in describe_run(outcome.summary):
        console.print(line)
    # The app's own warnings came before the run, when they could still help.
    later = [each for each in outcome.summary["warnings"] if each not in loaded.warnings]
    print_outcome(outcome.folder, outcome.summary | {"warnings": later})
    raise typer.Exit(int(outcome.failed))


def register(app: typer.Typer) -> None:
    app.command()(run)
