"""Runs an app over captures, on their own clock. Nothing is sent, so nothing trips."""

import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rt.app.load import load_app
from rt.app.plausibility import Plausibility, UnsetOutputs
from rt.core.errors import listing, located
from rt.core.observer import Observer
from rt.core.summary import Summary
from rt.io.captures import SettingsByFile
from rt.io.captures.joined import describe_times
from rt.offline.capture_files import open_captures
from rt.offline.capture_ticks import Feed, units_from_tables
from rt.run.create_folder import check_new
from rt.run.observed_run import standard_observers
from rt.run.recorded_run import Run

Progress = Callable[[float], None]

TICKS_BETWEEN_FLUSHES = 2000


class Watcher(Observer):
    """An observer that also sets a replay's pace, and may give commands between its ticks."""

    def start(self, run: Run) -> None:
        """Called before the first tick. It adds itself to the run's observers."""

    def before_tick(self, now: int) -> None:
        """May wait, flush the run and give commands."""

    def replayed(self, command: Mapping[str, Any]) -> None:
        """Is told of each command that the replay took from a journal."""


def replay_captures(
    app_path: Path,
    captures: Sequence[Path],
    *,
    out: Path | None = None,
    overrides: Sequence[str] = (),
    channels: Mapping[str, str] | None = None,
    settings: SettingsByFile | None = None,
    realtime: bool = False,
    report: bool = True,
    watcher: Watcher | None = None,
    progress: Progress = lambda share: None,
) -> tuple[Path, Summary]:
    """Returns the run folder and its summary."""
    check_new(out)
    app = load_app(app_path, overrides)
    sources = open_captures(captures, app, settings)
    if units := units_from_tables(app, sources):
        app = load_app(app_path, [*overrides, *units])
    feed = Feed(app, sources, channels or {})
    with Run(app, out, "replay", False, feed.start_time) as run:
        scheduler = run.controller.scheduler
        run.observers.add(*standard_observers(app), UnsetOutputs(app, scheduler.tasks))
        if spacings := feed.spacings():
            run.controller.command({"spacing": spacings})
        if watcher:
            watcher.start(run)
        _drive(run, feed, realtime, watcher, progress)
        run.flush()
        with located(listing(map(str, captures))):
            if scheduler.angle:
                scheduler.angle.verify()
            for observer in run.observers.members:
                if isinstance(observer, Plausibility):
                    observer.verify()
        more: Summary = {
            "captures": [path.name for path in captures],
            "time_axes": describe_times(sources),
            "warnings": list(feed.warnings()),
            "dropped": feed.dropped(),
            "other_frames": run.controller.decoder.unknown,
        }
        return run.folder, run.finish(more, report=report)


def _drive(
    run: Run, feed: Feed, realtime: bool, watcher: Watcher | None, progress: Progress
) -> None:
    controller, began, flushed = run.controller, time.monotonic(), 0
    for now, frames, samples in feed.ticks():
        if now - controller.now > controller.app.step:
            controller.idle_until(now)
        if watcher:
            watcher.before_tick(now)
        elif realtime:
            time.sleep(max(began + now / 1e9 - time.monotonic(), 0.0))
        controller.tick(now, frames, samples)
        if controller.ticks - flushed >= (50 if realtime or watcher else TICKS_BETWEEN_FLUSHES):
            flushed = controller.ticks
            run.flush()
            progress(feed.progress)
