"""Turns captures and run folders into recordings: all signals of the app, in memory."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from rt.app.app import App
from rt.core.errors import InputError, listing
from rt.core.ports import Array
from rt.core.rows import split_rows
from rt.fit.job import FitData, FitSignal
from rt.offline.capture_files import Capture
from rt.offline.capture_ticks import Feed
from rt.offline.replay import TICKS_BETWEEN_FLUSHES
from rt.record.open_run import open_run
from rt.run.controller import Controller


def read_run(folder: Path) -> FitData:
    run = open_run(folder)
    signals = {name: FitSignal(*series.read(), series.unit) for name, series in run.signals.items()}
    return FitData(str(folder), run.summary["duration"], signals)


class Replays:
    """Replays captures without a run folder, and keeps count of what was dropped."""

    def __init__(
        self, app: App, channels: Mapping[str, str], progress: Callable[[float], None]
    ) -> None:
        self.app, self.channels, self.progress = app, channels, progress
        self.warnings: list[str] = []
        self.dropped: Counter[str] = Counter()

    def read(self, sources: Sequence[Capture]) -> list[FitData]:
        """Each capture is a trial of its own, unless it takes them all to feed the inputs."""
        if len(sources) > 1 and (apart := self._apart(sources)):
            return apart
        self.warnings.clear()
        self.dropped.clear()
        return [self._replay(sources)] if sources else []

    def _apart(self, sources: Sequence[Capture]) -> list[FitData]:
        try:
            recordings = [self._replay([source]) for source in sources]
        except InputError:
            return []  # if they cannot drive the app together either, that says why
        names = [source.name for source in self.app.sources] + ["engine_speed"]
        fed = [
            {name for name in names if np.isfinite(each.signals.get(name, [[], []])[1]).any()}
            for each in recordings
        ]
        return recordings if set[str]().union(*fed) in fed else []

    def _replay(self, sources: Sequence[Capture]) -> FitData:
        app, feed = self.app, Feed(self.app, sources, self.channels)
        controller = Controller(app, armed=False)
        if spacings := feed.spacings():
            controller.command({"spacing": spacings})
        parts: dict[int, list[tuple[Array, Array]]] = defaultdict(list)

        def collect() -> None:
            for group, times, values in split_rows(app.layout, controller.drain()[1]):
                parts[group].append((times / 1e9, values))

        for count, (now, frames, samples) in enumerate(feed.ticks(), 1):
            controller.idle_until(now)
            controller.tick(now, frames, samples)
            if count % TICKS_BETWEEN_FLUSHES == 0:
                collect()
                self.progress(feed.progress)
        collect()
        self.warnings += feed.warnings()
        self.dropped.update(feed.dropped())
        self.dropped.update(controller.dropped())

        signals = {}
        for number, group in enumerate(app.layout):
            chunks = parts.pop(number, [(np.empty(0), np.empty((0, len(group.signals))))])
            times, values = (np.concatenate(column) for column in zip(*chunks, strict=True))
            for place, signal in enumerate(group.signals):
                signals[signal.name] = FitSignal(times, values[:, place], signal.unit)
        name = listing(str(source.path) for source in sources)
        return FitData(name, controller.now / 1e9, signals)
