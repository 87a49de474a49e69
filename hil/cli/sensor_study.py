"""crankloop sensor-study"""

from pathlib import Path
from typing import Annotated

import typer

from rt.cli.options import Out


def sensor_study(
    drives: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[TRACE|RUN_FOLDER]...",
            help="Speed traces for the simulated car, or your own runs; by default a town drive.",
        ),
    ] = None,
    app: Annotated[
        Path | None,
        typer.Option("--app", metavar="APP", help="Takes the catalyst's constants from this app."),
    ] = None,
    column: Annotated[str | None, typer.Option(metavar="NAME", help="A trace's speed.")] = None,
    unit: Annotated[
        str | None, typer.Option("--unit", metavar="UNIT", help="Its unit, if the trace has none.")
    ] = None,
    noise: Annotated[float, typer.Option(help="Standard deviation of a lambda reading.")] = 0.002,
    out: Out = None,
) -> None:
    """Compare what lambda sensors tell of a catalyst's capacity."""
    from hil.studies.catalyst_sensors import run_study
    from rt.cli.terminal import console, print_table, warn

    folder, summary = run_study(drives or [], app, column, unit, noise, out)
    for text in summary["warnings"]:
        warn(text)
    for table in summary["tables"]:
        console.print(table["title"])
        print_table(table["rows"][0], table["rows"][1:])
    console.print(f"The report is {folder / 'report.html'}")


def register(app: typer.Typer) -> None:
    app.command()(sensor_study)
