"""crankloop replay"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rt.cli.options import Channels, Out, Overrides, read_channels, with_file_settings
from rt.cli.service_flags import Dashboard, DashboardAddress, service_options
from rt.core.errors import InputError

if TYPE_CHECKING:
    from rt.io.captures import SettingsByFile
    from rt.offline.replay import Watcher


@with_file_settings()
def replay(
    subject: Annotated[
        Path, typer.Argument(metavar="APP|RUN_FOLDER", help="An app file, or a recorded run.")
    ],
    captures: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[CAPTURE]...", help="CAN captures, tooth logs or tables."),
    ] = None,
    out: Out = None,
    overrides: Overrides = None,
    channel: Channels = None,
    realtime: Annotated[bool, typer.Option("--realtime", help="Keeps the capture's pace.")] = False,
    app: Annotated[
        Path | None,
        typer.Option("--app", metavar="APP", help="Runs this app in place of the folder's own."),
    ] = None,
    dashboard: Dashboard = False,
    dashboard_address: DashboardAddress = None,
    *,
    settings: "SettingsByFile",
) -> None:
    """Run an app over captures, or a recorded run again.

    A run folder's replay exits with 0 if all that was recorded matches, else 1.
    """
    can_save = app is not None or not subject.is_dir()
    watching = _watching(dashboard, dashboard_address, can_save)
    if subject.is_dir():
        if captures or channel or realtime or settings.entries:
            raise InputError(f"{subject}: a run folder is replayed from its own journal alone")
        with watching as watcher:
            good = _replay_run(subject, app, overrides or [], out, watcher)
    elif app:
        raise InputError(f"--app goes with a run folder, which {subject} is not")
    elif not captures:
        if not subject.exists():
            raise InputError(f"{subject}: there is no such file or folder")
        raise InputError(f"{subject}: give a capture too, as in 'crankloop replay APP CAPTURE'")
    else:
        with watching as watcher:
            good = _replay_captures(
                subject, captures, out, overrides or [], channel, settings, realtime, watcher
            )
    raise typer.Exit(0 if good else 1)


@contextmanager
def _watching(dashboard: bool, address: str | None, can_save: bool) -> Iterator["Watcher | None"]:
    options = service_options(None, False, dashboard, address)
    if not options.dashboard:
        yield None
        return
    from rt.cli.replay_dashboard import ReplayDashboard

    watcher = ReplayDashboard(options, can_save=can_save)
    try:
        yield watcher
    finally:
        watcher.finish()  # also closes the server of a replay that was interrupted


def _replay_captures(
    app: Path,
    captures: Sequence[Path],
    out: Path | None,
    overrides: Sequence[str],
    channels: list[str] | None,
    settings: "SettingsByFile",
    realtime: bool,
    watcher: "Watcher | None",
) -> bool:
    from rt.cli.outcome import print_outcome
    from rt.cli.terminal import progress
    from rt.offline.replay import replay_captures

    with progress("Replaying") as advance:
        folder, summary = replay_captures(
            app,
            captures,
            out=out,
            overrides=overrides,
            channels=read_channels(channels),
            settings=settings,
            realtime=realtime,
            watcher=watcher,
            progress=advance,
        )
    print_outcome(folder, summary)
    return bool(summary["passed"])


def _replay_run(
    folder: Path,
    app: Path | None,
    overrides: Sequence[str],
    out: Path | None,
    watcher: "Watcher | None",
) -> bool:
    from rt.cli.outcome import print_faults
    from rt.cli.terminal import console, print_table, progress, warn
    from rt.offline.rerun import rerun

    with progress("Replaying") as advance:
        result = rerun(
            folder, app_path=app, overrides=overrides, out=out, watcher=watcher, progress=advance
        )
    for warning in result.warnings:
        warn(warning)
    print_faults(result.summary)
    for problem in result.problems:
        console.print(f"Not exact: {problem}.")
    span = f"{result.signals} signals over {result.summary['duration']:,.2f} s"
    if not result.differences:
        console.print(f"All {span} match bit for bit.")
    else:
        first = result.differences[0]
        console.print(
            f"{len(result.differences)} of {span} differ. The first difference is in "
            f"{first.signal} at {first.time:.3f} s: {first.recorded:.9g} was recorded, "
            f"{first.replayed:.9g} replayed."
        )
        rows = [
            (
                each.signal,
                f"{each.time:.3f}",
                f"{each.largest:.4g}",
                f"{each.rms:.4g}",
                each.unit,
                each.note,
            )
            for each in result.differences
        ]
        print_table(("Signal", "From, s", "Largest", "RMS", "Unit", ""), rows)
    if out:
        console.print(f"The report is {out / 'report.html'}")
    elif result.differences:
        console.print("With --out FOLDER, a report plots the old, the new and their difference.")
    return result.exact


def register(app: typer.Typer) -> None:
    app.command()(replay)
