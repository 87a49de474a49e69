"""crankloop hil run, crankloop hil ecu"""

from pathlib import Path
from typing import Annotated

import typer

from rt.cli.options import Out, Overrides

Seed = Annotated[int | None, typer.Option(min=0, help="In place of the scenario's own seed.")]


def run(
    scenarios: Annotated[
        list[Path],
        typer.Argument(metavar="SCENARIO...", help="Files, folders of them, or examples by name."),
    ],
    out: Out = None,
    overrides: Overrides = None,
    seed: Seed = None,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="On the wall clock, with the ECU in its own process.")
    ] = False,
    junit: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Writes the verdicts as JUnit XML.")
    ] = None,
) -> None:
    """Run scenarios against the simulated ECU, and judge them.

    --set changes the scenario (plant.KEY=VALUE, duration=…) or its app. Several scenarios each get
    a run folder inside --out. Exits with 1 if a check fails.
    """
    from hil.suite import run_suite

    good = run_suite(scenarios, overrides or [], seed=seed, out=out, junit=junit, realtime=realtime)
    raise typer.Exit(0 if good else 1)


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        help="Scenarios with verdicts, and the simulated ECU.",
        no_args_is_help=True,
        rich_markup_mode=None,
    )
    group.command()(run)
    app.add_typer(group, name="hil")
