"""crankloop export"""

from pathlib import Path
from typing import Annotated

import typer

from rt.core.errors import InputError


def register(app: typer.Typer) -> None:
    app.command()(export)


def export(
    folder: Annotated[Path, typer.Argument(metavar="RUN_FOLDER", help="A recorded run.")],
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help="Signals: .mf4, .csv or .parquet. Raw frames: .log (candump), .asc or .blf.",
        ),
    ],
    signal: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this signal or pattern. May be repeated."),
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="Seconds from the run's start.")
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="Seconds from the run's start.")
    ] = None,
    resample: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="A full row at this interval, of the latest values."),
    ] = None,
    units: Annotated[
        bool, typer.Option("--units", help="Writes a CSV's headings as 'name [unit]'.")
    ] = False,
) -> None:
    """Write a run's signals or raw CAN frames in another format."""
    from rt.cli.terminal import console, print_dropped, warn
    from rt.io.captures.writers import FRAME_WRITERS
    from rt.record.files import SIGNALS
    from rt.record.open_run import open_run
    from rt.tools.captures.choices import (
        SIGNAL_SUFFIXES,
        TimeRange,
        check_suffix,
        counted,
        replacing,
    )
    from rt.tools.captures.exporting import export_frames, export_signals

    as_frames = check_suffix(out, [*SIGNAL_SUFFIXES, *FRAME_WRITERS]) in FRAME_WRITERS
    for flag, given in (("--signal", signal), ("--resample", resample), ("--units", units)):
        if as_frames and given:
            raise InputError(f"{out}: this format holds raw frames, so {flag} does not apply")
    span = TimeRange.parse(start, end)
    run = open_run(folder)
    with replacing(out, [folder / SIGNALS]) as draft:
        if as_frames:
            written = export_frames(run, draft, span)
        else:
            written = export_signals(run, draft, signal or (), span, step=resample, units=units)
    for warning in written.warnings:
        warn(warning)
    frames = f"Wrote {counted(written.frames, 'frame')} to {out}."
    console.print(frames if as_frames else written.describe(out))
    print_dropped(written.dropped)
