"""crankloop sweep"""

import os
from pathlib import Path
from typing import Annotated

import typer

from rt.cli.options import Channels, Overrides, read_channels


def sweep(
    subjects: Annotated[
        list[str],
        typer.Argument(
            metavar="[APP] CASE...",
            help="Scenarios; or an app, then captures, folders of captures or scenarios.",
        ),
    ],
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES",
            help="Values as 1,2,4 or LOW:HIGH:COUNT; for a search, LOW:HIGH. Keys as for --set.",
        ),
    ] = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="A scenario's metric, or such as rms(a-b). The first one ranks."
        ),
    ] = None,
    bound: Annotated[
        list[str] | None,
        typer.Option(
            metavar='"METRIC<=N"',
            help="A limit on another metric, with <= or >=. Values that meet them rank first.",
        ),
    ] = None,
    after: Annotated[
        str | None, typer.Option(metavar="TIME", help="Where a metric such as rms(a-b) starts.")
    ] = None,
    seeds: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Runs each scenario with seeds 1 to N.")
    ] = None,
    search: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Minimises the metric, in up to N sets of values."),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Local processes; one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Runs on this Dask cluster instead.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="For the results. Give it again to resume."),
    ] = None,
    overrides: Overrides = None,
    channel: Channels = None,
) -> None:
    """Run an app many times, and rank the results. It varies captures, scenarios, seeds and values.

    Exits with 1 if a run gave no result, or the best values fail a check or a bound.
    """
    from hil.cli.actions.sweep import run_sweep
    from hil.sweep.plan import Request

    request = Request(
        subjects,
        vary or [],
        overrides or [],
        metric or [],
        after,
        seeds,
        search,
        read_channels(channel),
        bound or [],
    )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    raise typer.Exit(0 if run_sweep(request, out, jobs or cores or 1, scheduler) else 1)


def register(app: typer.Typer) -> None:
    app.command()(sweep)
