"""Runs every fitter that has a block in the app, and joins what they find."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rt.app.app import App
from rt.app.load import load_app
from rt.app.rewrite import rewrite
from rt.core.errors import InputError, listing, located
from rt.core.task import TaskPlan
from rt.fit.airpath import fitter as air_path
from rt.fit.control import noise
from rt.fit.crank import coupling, exhaust_delay
from rt.fit.exhaust import brick_temperature, catalyst
from rt.fit.job import Finding, Fitter, Job
from rt.fit.recordings import Replays, read_run
from rt.io.captures import SettingsByFile
from rt.io.captures.joined import describe_times
from rt.offline.capture_files import open_captures
from rt.offline.capture_ticks import units_from_tables

FITTERS: Sequence[Fitter] = (air_path, brick_temperature, catalyst, coupling, exhaust_delay, noise)


@dataclass(frozen=True)
class Fitted:
    """`text` is the new app file. `findings` are by block."""

    text: str
    findings: Mapping[str, Finding]
    warnings: Sequence[str]
    dropped: Mapping[str, int]
    time_axes: Sequence[str] = ()  # what was taken as each file's time

    @property
    def explains_nothing(self) -> bool:
        return not any(each.changes or each.scores for each in self.findings.values())


def fit_app(
    path: Path,
    captures: Sequence[Path],
    folder: Path,
    *,
    overrides: Sequence[str] = (),
    channels: Mapping[str, str] | None = None,
    settings: SettingsByFile | None = None,
    until: float | None = None,
    reference: str | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> Fitted:
    """`folder` is where the new file will stand. A capture may also be a run folder."""
    app = load_app(path, overrides)
    work = _match(app)
    sources = open_captures([each for each in captures if not each.is_dir()], app, settings)
    added = units_from_tables(app, sources)
    for fitter in dict.fromkeys(fitter for fitter, _ in work if sources):
        for name, table in fitter.extra_inputs(app, reference).items():
            keys = ", ".join(f"{key} = {json.dumps(value)}" for key, value in table.items())
            added.append(f"inputs.{name}={{ {keys} }}")
    fed = load_app(path, [*overrides, *added]) if added else app

    replays = Replays(fed, channels or {}, progress)
    recordings = replays.read(sources) + [read_run(each) for each in captures if each.is_dir()]
    job = Job(fed, recordings, until, reference)
    findings, changes = {}, dict[tuple[str, ...], Any]()
    for fitter, task in _match(fed):
        with located(f"blocks.{task.name}"):
            finding = findings[task.name] = fitter.fit(job, task)
        changes = finding.changes | changes  # of two blocks that fit one fact, the first decides
    warnings = [*app.warnings, *replays.warnings]
    text = rewrite(app, changes, folder)
    return Fitted(text, findings, warnings, replays.dropped, describe_times(sources))


def _match(app: App) -> list[tuple[Fitter, TaskPlan]]:
    work = [(each, task) for task in app.tasks for each in FITTERS if task.type in each.block_types]
    if not work:
        types = listing(name for each in FITTERS for name in each.block_types)
        raise InputError(f"{app.path}: it has no block that can be fitted; those are {types}")
    return work
