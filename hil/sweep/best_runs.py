"""Runs a sweep's best values once more with a recording, and lays their traces over each other."""

import re
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hil.sweep.plan import Plan
from hil.sweep.ranking import Row
from hil.sweep.sweep import Runner
from rt.core.errors import InputError
from rt.record.files import REPORT
from rt.record.open_run import open_run
from rt.record.report.viewer import Layer, plain_panels, render_viewer

_MOST_RUNS, _MOST_PANELS = 3, 4
_KEY_LENGTH = 12

BestRuns = dict[Path, str]  # labels by run folder, best first


def record_best(folder: Path, plan: Plan, rows: Sequence[Row], runner: Runner) -> BestRuns:
    """A run's folder is named by what decides its result, so a resumed sweep keeps it."""
    usable = [row for row in rows if row.outcome.status != "error"]
    if plan.varied:  # traces compare only over the same case
        usable = [row for row in usable if row.case == usable[0].case]
    best = folder / "best"
    places = {best / plan.key(x.values, x.case)[:_KEY_LENGTH]: x for x in usable[:_MOST_RUNS]}
    for old in list(best.glob("*")):
        is_ours = re.fullmatch(f"[0-9a-f]{{{_KEY_LENGTH}}}", old.name)
        if is_ours and not (old in places and (old / REPORT).exists()):
            shutil.rmtree(old)
    jobs = [replace(plan.job(x.values, x.case), out=p) for p, x in places.items() if not p.exists()]
    list(runner.run(jobs))
    return {place: _label(plan, row) for place, row in places.items()}


def _label(plan: Plan, row: Row) -> str:
    values = zip(plan.varied, row.values, strict=True)
    parts = [f"{each.key.removeprefix('blocks.')}={value}" for each, value in values]
    if not parts:
        parts = [row.case.path.name, *([f"seed {row.case.seed}"] if row.case.seed else [])]
    return f"{row.rank}: {', '.join(parts)}"


def plot_best(page: Path, plan: Plan, runs: BestRuns) -> tuple[str, list[str]]:
    """The viewer with the runs' own panels, after the signals that a metric names; and warnings."""
    layers, warnings = [], []
    named = dict.fromkeys(re.findall(r"[\w.]+", " ".join(plan.metrics)))
    for place, label in runs.items():
        try:
            run = open_run(place)
        except InputError as error:
            warnings.append(f"the run '{label}' has no traces: {error}")
            continue
        panels = Layer.of_run(label, run.signals, run.summary).panels
        shown = {name for panel in panels for name in panel["signals"]}
        measured = [name for name in named if len(run.signals.get(name, ())) and name not in shown]
        signals = {name: x for name, x in run.signals.items() if name in (*shown, *measured)}
        layers.append(layer := Layer.of_run(label, signals, run.summary))
        layer.panels = [*plain_panels(measured), *panels][:_MOST_PANELS]
    return render_viewer(page, layers)[0] if layers else "", warnings
