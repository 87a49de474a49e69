"""The air path's fit: efficiency map, manifold volume, valve curve and the observer's bandwidth."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rt.core.errors import InputError
from rt.core.ports import Array
from rt.core.task import TaskPlan
from rt.fit.airpath import report
from rt.fit.airpath.breathing import Breathing, fit_breathing
from rt.fit.airpath.commissioning import Commissioning, is_survey
from rt.fit.airpath.observed import observer_error, rms
from rt.fit.airpath.reference import describe, find_reference
from rt.fit.airpath.reference import extra_inputs as extra_inputs
from rt.fit.airpath.samples import SPACING, AirPathSamples, gather
from rt.fit.airpath.valve import fit_valve, flow_error
from rt.fit.job import Finding, Job, Score

block_types = ("airpath.isothermal_observer", "airpath.adiabatic_observer")

_SHORT_WINDOW = 11  # hundredths of a second: a survey's steps come too fast for the usual one
_LEAST_DATA = 2.0  # s
_SHUT_BAND = 0.005  # of the valve's travel above `shut_below`: room for the sensor's noise
_PLAUSIBLE = (0.3, 1.5)  # volumetric efficiencies
_WORTHWHILE = 0.97  # a setting must cut the error to this share, or it stays as it was
_WORST_VALVE_MODEL = 15.0  # % of error; beyond it, the curve would stand for something else
_TRIALS = {"bandwidth": (1.5, 3.0, 6.0, 12.0, 25.0), "shut_below": (0.002, 0.01, 0.02, 0.04)}


def fit(job: Job, task: TaskPlan) -> Finding:
    fitter = _Fitter(job, task)
    samples = gather(job, task, fitter.reference)
    if fitter.fit_engine(samples):
        if is_survey(job):
            steps = Commissioning(job, task.type.removeprefix("airpath."), fitter.finding)
            steps.run(
                gather(job, task, fitter.reference, _SHORT_WINDOW), fitter.trial, fitter.final
            )
        else:
            fitter.fit_area(samples)
        if fitter.reference:
            fitter.tune(fitter.reference, samples)
    return fitter.finding


class _Fitter:
    """Each step fits the first part, to judge it on the rest, and then all that it may use."""

    def __init__(self, job: Job, task: TaskPlan) -> None:
        self.job, self.task = job, task
        self.finding = Finding()
        self.note = self.finding.notes.append
        block: Any = task.build()
        self.block = block
        self.prior = self.trial = self.final = Breathing(
            block.displacement, block.volumetric_efficiency, block.manifold_volume
        )
        self.trial_settings: dict[str, Any] = {}
        self.reference = find_reference(job)
        if self.reference:
            self.note(f"The true EGR flow is taken from {describe(job.app, self.reference)}.")

    def _known(self, samples: AirPathSamples) -> tuple[AirPathSamples, Array]:
        """The samples whose inflow is known, and that inflow."""
        egr = samples.egr_reference
        if not self.reference:
            is_shut = samples.widest_position <= self.block.shut_below + _SHUT_BAND
            egr = np.where(is_shut, 0.0, np.nan)
        known = np.isfinite(egr)
        return samples.where(known), (samples.air_flow + egr)[known]

    def _usable(self, samples: AirPathSamples) -> AirPathSamples:
        return samples if self.job.until is None else samples.where(samples.held_out == 0)

    def fit_engine(self, samples: AirPathSamples) -> bool:
        usable, inflow = self._known(self._usable(samples))
        if len(usable) * SPACING < _LEAST_DATA:
            lack = "" if self.reference else " and the valve shut, and no reference EGR flow"
            self.note(
                f"Nothing was fitted: there are under {_LEAST_DATA:g} s with the engine "
                f"running, every input valid{lack}."
            )
            return False
        if not self.reference:
            self.note(
                f"With no reference EGR flow, the {len(usable) * SPACING:.0f} s with the valve "
                "shut were used."
            )
        self.final = self.trial = fit_breathing(self.prior, usable, inflow)
        self._report_engine(usable)
        self.finding.charts += report.breathing(self.final, usable, inflow)

        known, inflow = self._known(samples)
        is_judged = known.held_out > 0
        if self.job.until is None:
            if is_judged.mean() < 0.05 or is_judged.mean() > 0.7:
                is_judged = np.arange(len(known)) >= 0.7 * len(known)
            self.trial = fit_breathing(self.prior, known.where(~is_judged), inflow[~is_judged])
        judged, true = known.where(is_judged), inflow[is_judged]
        before, after = (rms(x.inflow(judged) - true) * 3600 for x in (self.prior, self.trial))
        self.finding.scores.append(Score("Mass balance, RMS", "kg/h", before, after))
        return True

    def _report_engine(self, samples: AirPathSamples) -> None:
        result, table = self.final, self.final.efficiency
        assert result.fitted is not None
        cells = np.array(table.values)[result.fitted]
        if not _PLAUSIBLE[0] < cells.min() <= cells.max() < _PLAUSIBLE[1]:
            raise InputError(
                f"the captures give a volumetric efficiency of {cells.min():.2f} to "
                f"{cells.max():.2f}, which no engine has; check the displacement, the units of "
                "the inputs, and that the pressure is absolute"
            )
        self.finding.changes["engine", "volumetric_efficiency"] = {
            "units": {"speed": "rpm", "pressure": "kPa"},
            "speed": _rounded(table.x.points, 3),
            "pressure": _rounded([point / 1e3 for point in table.y.points], 3),
            "values": [_rounded(row, 4) for row in table.values],
        }
        self.note(
            f"Volumetric efficiency: {cells.min():.3f} to {cells.max():.3f} in {cells.size} cells "
            f"around the data, which spans {samples.speed.min():.0f} to {samples.speed.max():.0f} "
            f"rpm and {samples.pressure.min() / 1e3:.0f} to {samples.pressure.max() / 1e3:.0f} "
            f"kPa; the other {result.fitted.size - cells.size} cells extend them smoothly."
        )
        litres = f"{result.volume * 1e3:.3g} L"
        if result.volume_error is None:
            self.note(f"Manifold volume: left at its prior {litres}; the data does not fix it.")
        else:
            self.finding.changes["engine", "manifold_volume"] = litres
            self.note(f"Manifold volume: {litres} ± {result.volume_error:.0%}.")

    def _egr_flow(self, samples: AirPathSamples, engine: Breathing) -> Array:
        if self.reference:
            return samples.egr_reference
        return engine.inflow(samples) - samples.air_flow

    def fit_area(self, samples: AirPathSamples) -> None:
        prior = self.block.egr_area
        first, usable = samples.where(samples.held_out == 0), self._usable(samples)
        trial = fit_valve(prior, first, self._egr_flow(first, self.trial))
        final = fit_valve(prior, usable, self._egr_flow(usable, self.final))
        if not (trial and final):
            self.note("Valve area: left at its prior; the valve did not dwell at enough positions.")
            return
        flow = self._egr_flow(samples, self.trial)
        before, after = (100 * flow_error(area, samples, flow) for area in (prior, trial.area))
        if not after < _WORST_VALVE_MODEL:
            has_drop = np.isfinite(samples.exhaust_pressure).any()
            self.note(
                "Valve area: left at its prior, since no curve explains the held-out flow; "
                f"{'' if has_drop else 'an input named exhaust_pressure, or '}a run of "
                "airpath.survey would tell more."
            )
            return
        if not after < _WORTHWHILE * before:
            self.note("Valve area: left at its prior, which explains the held-out flow as well.")
            return
        self.trial_settings["egr_area"] = trial.area
        self.finding.scores.append(Score("Valve's flow model, RMS", "%", before, after))
        self.finding.changes["blocks", self.task.name, "egr_area"] = {
            "position": _rounded(final.area.x.points, 4),
            "values": _rounded(final.area.values, 4),
        }
        reached = 100 * np.array(final.area.x.points)[final.fitted]
        self.note(
            f"Valve area: its shape is fitted at {len(reached)} points from {reached[0]:g}% to "
            f"{reached[-1]:g}% open; the others keep their prior values."
        )

    def tune(self, reference: str, samples: AirPathSamples) -> None:
        settings = self.trial_settings
        settings.update(
            volumetric_efficiency=self.trial.efficiency, manifold_volume=self.trial.volume
        )

        def error(changes: dict[str, Any], *, held_out: bool = False) -> float:
            return 3600 * observer_error(self.job, self.task, reference, changes, held_out=held_out)

        for key, trials in _TRIALS.items():
            present = error(settings)
            least, best = min((error({**settings, key: value}), value) for value in trials)
            if least < _WORTHWHILE * present:
                settings[key] = self.finding.changes["blocks", self.task.name, key] = best
                self.note(f"{key}: {best:g} follows the reference best.")
        before, after = error({}, held_out=True), error(settings, held_out=True)
        self.finding.scores.append(Score("Observer's EGR flow, RMS", "kg/h", before, after))


def _rounded(values: Sequence[float], digits: int) -> list[float]:
    return [round(float(value), digits) for value in values]
