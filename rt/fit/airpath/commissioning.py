"""From a survey to an app that is ready to arm: the model, the maps, the gains and the limits."""

import math

import numpy as np

from rt.fit.airpath import report
from rt.fit.airpath.actuators import ActuatorModel, fit_actuator
from rt.fit.airpath.app_edits import AppEdits, rounded
from rt.fit.airpath.breathing import Breathing
from rt.fit.airpath.exhaust_side import (
    VALVE_POINTS,
    VANE_POINTS,
    ExhaustSide,
    Flows,
    errors,
    fit_exhaust_side,
    unfitted_side,
)
from rt.fit.airpath.gains import valve_gains, vane_gains
from rt.fit.airpath.samples import AirPathSamples, signal_name
from rt.fit.airpath.setpoint_maps import Maps, find_maps
from rt.fit.airpath.turbocharger import fit_turbocharger
from rt.fit.job import Finding, Job, Score

_LOOPS = ("planner", "egr_loop", "turbine_loop")
_WORST_EGR_ERROR, _WORST_PRESSURE_ERROR = 0.12, 0.06  # RMS: of the aspirated flow; of the pressure
_WORST_POWER_ERROR = 0.3
_WORTH_THE_TRAVEL = 0.55  # least area per stroke, over the valve's mean, at which it opens further
_HEADROOM = 1.1  # of a limit, over the highest steady value
_NAMED_CELLS = 5  # in the terminal; the report has all
_ASSUMED = ActuatorModel(0.08, 0.05)


def is_survey(job: Job) -> bool:
    coverage = signal_name(job.app, "survey_coverage")
    return any(coverage in recording.signals for recording in job.recordings)


class Commissioning:
    """Each step that fails says why, and leaves the app with what works without it."""

    def __init__(self, job: Job, observer: str, finding: Finding) -> None:
        self.job, self.finding, self.note = job, finding, finding.notes.append
        self.edits, self.observer = AppEdits(job.app, finding.changes), observer
        self.limits = [self._limit(key) for key in ("highest_pressure", "highest_exhaust_pressure")]

    def run(self, samples: AirPathSamples, trial: Breathing, final: Breathing) -> None:
        """`trial` has not seen the held-out samples."""
        edits = self.edits
        valve, vanes = self._actuator("EGR valve", "egr"), self._actuator("Vanes", "turbine")
        edits.add(
            ("setpoints",)
            if edits.has_signal("imep_demand") and not edits.has_signal("pressure_setpoint")
            else (),
            self.observer,
        )
        self._replace_survey()
        edits.suggest(self.observer, learning_time="20 s")
        if edits.has("fuel"):
            edits.suggest("fuel", foresight="0.15 s")

        cylinders = self.job.app.facts.get("cylinders", 0)
        usable = samples if self.job.until is None else samples.where(samples.held_out == 0)
        flows = Flows.of(usable, final, cylinders)
        side = self._exhaust_side(Flows.of(samples, trial, cylinders), flows, final)
        maps = self._maps(flows, final, side) if side and edits.has("setpoints") else None
        if edits.has("egr_loop"):
            self._valve_loop(valve, side, final.volume * samples.density / final.inflow(samples))
        if edits.has("turbine_loop") and maps:
            self._vane_loop(vanes, maps)
        if edits.has("turbine_loop"):
            self._write_limits(maps)
        if edits.has("planner"):
            # The fuel is known before the exhaust shows it, which makes up for the valve's delay.
            lag = rounded(0.22 + 0.8 * valve.dead_time, 2)
            edits.suggest("planner", shortest_time=0.08, exhaust_lag=lag)
        if edits.has("monitor"):
            slowest = max(each.dead_time + 3.0 * each.lag for each in (valve, vanes))
            edits.set("monitor", actuator_time=rounded(max(slowest + 0.3, 0.6), 2))
            edits.suggest("monitor", flow_tolerance=0.1)

    def _limit(self, key: str) -> float:
        owners = [kind for kind in ("turbine_loop", "survey") if self.edits.is_given(kind, key)]
        return float(self.edits.value(owners[0], key)) if owners else math.inf

    def _replace_survey(self) -> None:
        edits = self.edits
        if edits.has("survey"):
            edits.add((*_LOOPS, "monitor"), "survey")
            edits.remove("survey")
            self.note("The planner, both loops and the monitor take the survey's place.")
        elif edits.has("egr_loop"):
            edits.add(("monitor",), "egr_loop")

    def _actuator(self, title: str, name: str) -> ActuatorModel:
        signals = (signal_name(self.job.app, f"{name}_{end}") for end in ("command", "position"))
        found = fit_actuator(self.job.recordings, *signals)
        shown = found or _ASSUMED
        times = f"{shown.dead_time * 1e3:.0f} ms of dead time and a lag of {shown.lag * 1e3:.0f} ms"
        if found is None:
            self.note(f"{title}: no position follows the command, so {times} are assumed.")
        else:
            self.note(
                f"{title}: {times}, with the bus; {found.error:.1%} of a stroke is left over."
            )
            self.finding.charts += report.step_response(title, found)
        return shown

    def _exhaust_side(self, trial: Flows, flows: Flows, engine: Breathing) -> ExhaustSide | None:
        side = fit_exhaust_side(flows, engine)
        if side is None:
            self.finding.misfit = (
                "the valve and the turbine, which need the signal 'fuel', the key 'cylinders' in "
                "[engine], and 20 s with the valve open; the loops will work without their model"
            )
            return None
        of_flow, of_pressure = errors(side, flows)
        if of_flow > _WORST_EGR_ERROR or of_pressure > _WORST_PRESSURE_ERROR:
            self.finding.misfit = (
                f"the valve and the turbine, since two orifices miss the EGR flow by {of_flow:.0%} "
                "of all flow"
                + (f" and the exhaust pressure by {of_pressure:.0%}" if of_pressure > 0.0 else "")
                + "; check the positions' sense and the pressures' units"
            )
            return None
        is_judged = trial.samples.held_out > 0
        if is_judged.any() and (first := fit_exhaust_side(trial.where(~is_judged), engine)):
            pairs = (errors(x, trial.where(is_judged)) for x in (unfitted_side(engine), first))
            titles = ("EGR flow by the valve, of all flow", "Exhaust pressure by the turbine")
            for what, before, after in zip(titles, *pairs, strict=True):
                self.finding.scores.append(Score(f"{what}, RMS", "%", 100 * before, 100 * after))
        source = "its sensor" if of_pressure > 0.0 else "the turbine's flow, as there is no sensor"
        self.note(
            f"Valve: up to {side.valve_area[-1] * 1e6:.0f} mm². Turbine: "
            f"{side.turbine_area[0] * 1e6:.0f} to {side.turbine_area[-1] * 1e6:.0f} mm². "
            f"The exhaust pressure is from {source}."
        )
        self.finding.charts += report.orifices(side, flows)
        self._write_model(side)
        return side

    def _write_model(self, side: ExhaustSide) -> None:
        edits, positions, units = self.edits, VALVE_POINTS.tolist(), {"values": "mm^2"}
        shape = rounded(side.valve_area / side.valve_area[-1])
        edits.set(self.observer, egr_area={"position": positions, "values": shape})
        areas = {"units": units, "position": positions, "values": rounded(side.valve_area * 1e6)}
        self.finding.changes["engine", "egr_valve_area"] = areas
        if edits.has("egr_loop") and edits.has_signal("fuel"):
            edits.add(("exhaust_model",), self.observer)
        if edits.has("exhaust_model"):
            edits.set("exhaust_model", **{k: rounded(v) for k, v in side.constants().items()})
            areas = {"position": VANE_POINTS.tolist(), "values": rounded(side.turbine_area * 1e6)}
            edits.set("exhaust_model", turbine_area={"units": units, **areas})

    def _maps(self, flows: Flows, engine: Breathing, side: ExhaustSide) -> Maps | None:
        edits, charger = self.edits, fit_turbocharger(flows, side)
        if not (charger and charger.error < _WORST_POWER_ERROR and (flows.samples.imep > 0).any()):
            self.finding.misfit = (
                "the vanes' feedforward, which needs a minute without gaps, the signal "
                "'imep_demand', and a boost that follows the turbine's power"
            )
            return None
        maps = find_maps(edits, flows, (engine, side, charger), (self.limits[0], self.limits[1]))
        firsts = {
            "pressure": maps.table(maps.pressure, "bar", 1e-5),
            "burned_gas": maps.table(maps.burned_gas, "%", 100.0),
        }
        if new := [key for key in firsts if not edits.is_given("setpoints", key)]:
            self.note(f"{' and '.join(new)}: first set points, from the EGR and lambda schedules.")
        edits.suggest("setpoints", **firsts)
        edits.set("setpoints", turbine=maps.table(maps.turbine, "%", 100.0))
        self.note(
            f"Vanes' feedforward: {maps.is_surveyed.sum()} of {maps.is_surveyed.size} cells lie "
            f"in the survey. The turbocharger's power balances within {charger.error:.0%}."
        )
        if maps.is_surveyed.mean() < 0.5:
            self.note(
                "Elsewhere the model is a guess: survey more before you run the engine there."
            )
        cells = maps.out_of_reach()
        self.note(
            f"The engine cannot reach {len(cells)} of the surveyed set points, which stay as they "
            "are; the report has the nearest that it can, as maps for the app."
            if cells
            else "The engine can reach every surveyed set point."
        )
        self.finding.notes += [report.out_of_reach(maps, cell) for cell in cells[:_NAMED_CELLS]]
        self.finding.charts += report.setpoint_charts(maps, flows.samples)
        self.finding.tables += report.setpoint_tables(maps)
        return maps

    def _valve_loop(
        self, valve: ActuatorModel, side: ExhaustSide | None, flush_times: np.ndarray
    ) -> None:
        gains, mixing = valve_gains(valve, np.percentile(flush_times[flush_times > 0], (5, 50, 95)))
        times = {"dead_time": rounded(valve.dead_time, 3), "lag": rounded(valve.lag, 3)}
        self.edits.set(
            "egr_loop", plain=False, kp=gains.kp, ki=gains.ki, burned_gas_gain=mixing, **times
        )
        if side:
            # Near its end a valve's area hardly grows, and the travel there would be wasted.
            worth = side.valve_area / side.valve_area[-1] - _WORTH_THE_TRAVEL * VALVE_POINTS
            self.edits.suggest("egr_loop", widest=max(float(VALVE_POINTS[worth.argmax()]), 0.5))
        self.note(f"EGR loop: {gains.describe()}.")

    def _vane_loop(self, vanes: ActuatorModel, maps: Maps) -> None:
        rates, times = maps.engine.vane_response(maps.nearest)
        telling = maps.is_surveyed & (rates > 0.0) & (times > 0.0)
        if not telling.any():
            self.note("Turbine loop: left as it was, since the vanes moved the boost nowhere.")
            return
        # A few cells at the edge of the data must not set the gains of all.
        telling &= rates <= np.percentile(rates[telling], 95)
        gains = vane_gains(vanes, rates[telling], times[telling])
        # The exhaust model's ceiling gives the valve its drop, in place of this feedback.
        self.edits.set("turbine_loop", plain=False, kp=gains.kp, ki=gains.ki, egr_help=0.0)
        self.note(f"Turbine loop: {gains.describe()}.")

    def _write_limits(self, maps: Maps | None) -> None:
        boost, exhaust = self.limits
        if maps and math.isinf(boost):
            boost = _HEADROOM * float(maps.pressure.max())
        if maps and math.isinf(exhaust):
            exhaust = _HEADROOM * float(
                maps.nearest.exhaust_pressure[maps.is_surveyed].max(initial=maps.pressure.max())
            )
        limits = {"highest_pressure": boost, "highest_exhaust_pressure": exhaust}
        written = {key: f"{x / 1e5:.3g} bar" for key, x in limits.items() if math.isfinite(x)}
        self.edits.suggest("turbine_loop", **written)
        if (
            self.edits.has("planner")
            and self.edits.value("planner", "highest_pressure") < boost < math.inf
        ):
            self.edits.suggest("planner", highest_pressure=written["highest_pressure"])
        if written:
            named = " and ".join(f"{key} {text}" for key, text in written.items())
            self.note(f"Limits: {named}. Hold them against your engine's ratings.")
