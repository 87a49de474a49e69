"""The exhaust's delay and mixing, such that the air/fuel observer sees known injection offsets."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from rt.app.app import App
from rt.core.ports import Array
from rt.core.task import TaskPlan
from rt.fit.crank.offset_trial import LEAST_CYCLES, LEAST_STEP, OFFSET, OffsetTrial, find_trial
from rt.fit.job import Finding, Job, Score

block_types = ("crank.afr_observer",)

_LEAST_STEPS = 4
_PIPES = np.arange(0.0, 1.25, 0.05)  # in displacements; the cost has a valley for each cycle late
_USUAL_ERROR = 0.02  # of a share in one step
_LOST = 0.2  # the error that stands for no estimate
_WORST = 0.5  # share of the offsets that a fit may leave unexplained
# Each step must stand alone, so the observer forgets quickly, and never withholds a result.
_TRIAL_SETTINGS = {
    "method": "kalman",
    "average_cycles": 2.0,
    "most_uncertainty": 1.0,
    "follow_sensor": False,
}


def extra_inputs(app: App, reference: str | None) -> dict[str, dict[str, str]]:
    """In a capture, the offsets are the trims that were sent, not those that a replay computes."""
    known = {source.name for source in app.sources}
    sent = {
        drive.source.replace("fuel_trim", OFFSET): signal.name
        for output in app.outputs
        for signal, drive in zip(output.signals, output.drives, strict=True)
        if isinstance(drive.source, str) and drive.source.startswith("fuel_trim_")
    }
    return {name: {"signal": signal} for name, signal in sent.items() if name not in known}


def fit(job: Job, task: TaskPlan) -> Finding:
    model = _Model(task)
    found = [(each, find_trial(each, task, model.cylinders)) for each in job.recordings]
    pairs = [(job.held_out_from(each), trial) for each, trial in found if trial]
    early = _select(pairs, held_out=False)
    usable = early if job.until is not None else [trial for _, trial in pairs]
    if (count := _count(usable)) < _LEAST_STEPS:
        return Finding(
            notes=[
                f"Nothing was fitted: it takes {_LEAST_STEPS} steps of the injection offsets, each "
                f"of {LEAST_STEP:.0%} or more and held for {LEAST_CYCLES} cycles at a steady "
                f"operating point, and there are {count}."
            ]
        )

    final = model.solve(usable)
    offsets = np.concatenate([step.change for trial in usable for step in trial.steps])
    if (left := _rms(model.errors(final, usable)) / _rms(offsets)) > _WORST:
        return Finding(
            misfit=f"the best delay leaves {left:.0%} of the offsets unexplained; check the firing "
            "order, the cylinders' numbers and the sensor's lags, or run the trial at a lower speed"
        )

    values = {name: float(f"{value:.4g}") for name, value in model.named(final).items()}
    finding = Finding({("blocks", task.name, name): value for name, value in values.items()})
    finding.notes.append(
        f"From {count} steps of the injection offsets: pipe_volume "
        f"{values['pipe_volume'] * 1e3:.3g} L, exhaust_volume {values['exhaust_volume'] * 1e3:.3g} "
        f"L, dispersion {values['dispersion']:.2f}, and a pulse {values['pulse_width']:.0f} deg "
        f"wide at {values['pulse_centre']:.0f} deg."
    )
    finding.notes.append(
        f"dead_time is {values['dead_time'] * 1e3:.1f} ms. Only trials at several speeds and flows "
        "tell it from pipe_volume and pulse_centre."
        if "dead_time" in values
        else "dead_time is a map, and stays as it is."
    )
    late = _select(pairs, held_out=True)
    if late and _count(early) >= _LEAST_STEPS:
        judged = final if usable is early else model.solve(early, final)
        before, after = (100 * _rms(model.errors(each, late)) for each in (model.prior, judged))
        finding.scores.append(Score("RMS error of a cylinder's step of fuel", "%", before, after))
    return finding


class _Model:
    """The unknowns are counted in how far each may usually be from its prior."""

    def __init__(self, task: TaskPlan) -> None:
        block: Any = task.build()
        block.start()
        self.cylinders: int = block.cylinders
        self._settings: dict[str, Any] = {
            name: getattr(block, name) for name in block.declarations if name not in block.ports
        } | _TRIAL_SETTINGS
        unknowns = {
            "pipe_volume": (block.chain.pipe_volume, block.displacement),
            "exhaust_volume": (block.chain.manifold_volume, block.displacement),
            "dispersion": (block.dispersion, 0.1),
            "pulse_centre": (block.pulse_centre, 15.0),
            "pulse_width": (block.pulse_width, 30.0),
        }
        if len(block.dead_time.cells) == 1:
            unknowns["dead_time"] = (block.dead_time.cells[0], 0.005)
        self._names = list(unknowns)
        priors, self._scales = np.array(list(unknowns.values())).T
        self.prior = priors / self._scales
        params = [block.declarations[name] for name in unknowns]
        self._bounds = np.array([(each.low, each.high) for each in params]).T / self._scales

    def named(self, unknowns: Array) -> dict[str, float]:
        return dict(zip(self._names, (unknowns * self._scales).tolist(), strict=True))

    def errors(self, unknowns: Array, trials: Sequence[OffsetTrial]) -> Array:
        settings = self._settings | self.named(unknowns)
        if "dead_time" in self._names:
            flat = ((settings["dead_time"],),)
            settings["dead_time"] = replace(self._settings["dead_time"], values=flat)
        errors = np.concatenate([trial.errors(settings) for trial in trials]).ravel()
        return np.nan_to_num(errors, nan=_LOST)

    def solve(self, trials: Sequence[OffsetTrial], start: Array | None = None) -> Array:
        def residuals(unknowns: Array) -> Array:
            return np.append(self.errors(unknowns, trials) / _USUAL_ERROR, unknowns - self.prior)

        def jacobian(unknowns: Array) -> Array:
            # Wide differences, since the observer's average restarts in jumps.
            here = residuals(unknowns)
            widths = np.append([0.01, 0.03], np.full(len(unknowns) - 2, 0.1))
            widths = np.where(unknowns + widths < self._bounds[1], widths, -widths)
            moved = [residuals(unknowns + move) - here for move in np.diag(widths)]
            return np.asarray(np.transpose(moved) / widths)

        if start is None:
            starts = [np.append(pipe, self.prior[1:]) for pipe in (self.prior[0], *_PIPES)]
            start = min(starts, key=lambda each: float(np.abs(residuals(each)).sum()))
        inside = np.clip(start, self._bounds[0] + 1e-3, self._bounds[1] - 1e-3)
        options = {"loss": "soft_l1", "ftol": 1e-3, "xtol": 1e-3, "max_nfev": 12}
        return np.asarray(least_squares(residuals, inside, jacobian, self._bounds, **options).x)


def _select(pairs: Sequence[tuple[float, OffsetTrial]], *, held_out: bool) -> list[OffsetTrial]:
    parts = [
        replace(trial, steps=[step for step in trial.steps if (step.time > split) == held_out])
        for split, trial in pairs
    ]
    return [trial for trial in parts if trial.steps]


def _count(trials: Sequence[OffsetTrial]) -> int:
    return sum(len(trial.steps) for trial in trials)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
