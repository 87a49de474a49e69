"""One run of a sweep, and what it gives."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

import numpy as np

from hil.judge.meter import Meter, NewSamples
from hil.run.load import load_scenario
from hil.run.lockstep import Lockstep
from hil.scenario.file_schema import MeasureTable
from hil.scenario.scenario import Scenario
from rt.app.app import App
from rt.app.load import load_app
from rt.config.tables import dotted, validate
from rt.core.errors import InputError, located
from rt.core.failures import describe
from rt.core.rows import SignalInfo
from rt.offline.arrays import replay
from rt.record.files import APP
from rt.run.create_folder import copy_app

_SCENARIO = "scenario.toml"


@dataclass(frozen=True)
class JobOutcome:
    """`status` is "passed", "failed", or "error" for a run that gave no result."""

    status: str
    note: str = ""
    metrics: Mapping[str, float | None] = field(default_factory=dict)


@dataclass(frozen=True)
class SweepJob:
    """A scenario, or an app with a capture. `formulas` are metrics from the command line."""

    subject: Path
    capture: Path | None
    overrides: tuple[str, ...]
    seed: int | None
    formulas: Mapping[str, Mapping[str, Any]]
    channels: Mapping[str, str]
    out: Path | None = None  # a run folder to keep, on this machine

    def load(self) -> Scenario | App:
        """Checks all but the capture."""
        if self.capture:
            app = load_app(self.subject, self.overrides)
            self._meters({signal.name: signal for group in app.layout for signal in group.signals})
            return app
        metrics = [
            f"{dotted('metrics', name, key)}={value!r}".replace("=True", "=true")
            for name, table in self.formulas.items()
            for key, value in table.items()
        ]
        return load_scenario(self.subject, [*self.overrides, *metrics], self.seed)

    def files(self) -> dict[str, bytes]:
        """All that it needs but the capture, by place in one folder, with overrides written in."""
        loaded = self.load()
        with TemporaryDirectory(prefix="crankloop-") as scratch:
            folder = Path(scratch)
            copy_app(loaded.app if isinstance(loaded, Scenario) else loaded, folder)
            if isinstance(loaded, Scenario):
                loaded.save(folder)
            found = sorted(path for path in folder.rglob("*") if path.is_file())
            return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}

    def moved(self, folder: Path, capture: Path | None) -> Self:
        """The same job, for a folder that holds its `files`."""
        if self.capture:
            return replace(self, subject=folder / APP, capture=capture, overrides=())
        return replace(self, subject=folder / _SCENARIO, overrides=(), seed=None, formulas={})

    def run(self) -> JobOutcome:
        try:
            loaded = self.load()
            return self._simulate(loaded) if isinstance(loaded, Scenario) else self._replay(loaded)
        except InputError as error:
            return JobOutcome("error", str(error))
        except OSError as error:
            return JobOutcome(
                "error", f"{error.filename or self.subject}: {error.strerror or error}"
            )
        except Exception as error:
            return JobOutcome("error", describe(error))

    def _meters(self, signals: Mapping[str, SignalInfo]) -> dict[str, Meter]:
        meters = {}
        for name, table in self.formulas.items():
            with located(f"--metric {name}"):
                meters[name] = Meter(validate(MeasureTable, dict(table)), signals, "")
        return meters

    def _simulate(self, scenario: Scenario) -> JobOutcome:
        with Lockstep(scenario, record=bool(self.out), out=self.out) as lockstep:
            result = lockstep.complete()
        faults = [f"{each.name}: {each.detail}" for each in result.checks if not each.passed]
        return _outcome([*faults, *result.summary["failures"]], result.metrics)

    def _replay(self, app: App) -> JobOutcome:
        assert self.capture
        signals = {signal.name: signal for group in app.layout for signal in group.signals}
        needed = {name for meter in self._meters(signals).values() for name in meter.needs}
        run = replay(
            self.subject,
            self.capture,
            self.overrides,
            channels=self.channels,
            out=self.out,
            signals=needed,
        )
        # A table may have given units to inputs that had none.
        signals |= {name: replace(signals[name], unit=x.unit) for name, x in run.signals.items()}
        samples = {
            name: NewSamples(np.rint(series.time * 1e9).astype(np.int64), series.values, math.nan)
            for name, series in run.signals.items()
        }
        meters = self._meters(signals)
        for meter in meters.values():
            meter.take(samples, round(run.summary["duration"] * 1e9))
        faults = [*run.summary["failures"], *filter(None, (x.flaw for x in meters.values()))]
        outcome = _outcome(faults, {name: meter.figure for name, meter in meters.items()})
        return replace(outcome, note=outcome.note or "; ".join(run.summary["warnings"]))


def _outcome(faults: list[str], metrics: Mapping[str, float]) -> JobOutcome:
    figures = {name: float(x) if math.isfinite(x) else None for name, x in metrics.items()}
    return JobOutcome("failed" if faults else "passed", "; ".join(faults), figures)
