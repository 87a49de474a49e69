"""crankloop report"""

from pathlib import Path
from typing import Annotated

import typer


def report(
    folder: Annotated[Path, typer.Argument(metavar="RUN_FOLDER", help="A recorded run.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Writes the page here instead.")
    ] = None,
) -> None:
    """Summarise a run and write its report again. A killed run is recovered first."""
    from rt.cli.outcome import print_outcome
    from rt.core.errors import InputError
    from rt.record.open_run import open_run
    from rt.record.report import write_report

    if out and out.exists():
        raise InputError(f"{out}: it exists already, and is never overwritten")
    run, page = open_run(folder), out or folder / "report.html"
    print_outcome(folder, run.summary, write_report(run.path, run.summary, page))


def register(app: typer.Typer) -> None:
    app.command()(report)
