"""The `[[checks]]` and `[metrics]` of a scenario, judged while its signals stream past."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hil.ecu.faults import Fault
from hil.judge.meter import Meter, NewSamples, read_level
from hil.judge.safety import SafeCheck
from hil.scenario.file_schema import CheckTable
from hil.scenario.scenario import Scenario
from rt.config.tables import dotted
from rt.core.errors import InputError, located
from rt.core.ports import Array
from rt.core.rows import SignalInfo, Times
from rt.core.supervisor import STATE_SIGNAL, State, TripRecord

# Signals reach the judge by different ways, so it stays this far behind the run.
_LAG = 1_000_000_000


@dataclass(frozen=True)
class Verdict:
    """`value` is the figure that was judged, in `unit`; NaN if there is none."""

    name: str
    passed: bool
    detail: str
    value: float = math.nan
    unit: str = ""

    @classmethod
    def of_refusal(cls, time: int, refusal: Exception) -> "Verdict":
        return cls(f"the command at {time / 1e9:g} s is accepted", False, str(refusal))

    @classmethod
    def of_failure(cls, failure: object) -> "Verdict":
        return cls("the plant runs to the end", False, str(failure))


def show(value: float, unit: str) -> str:
    text = f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    return text if unit in ("", "1") else f"{text} {unit}"


class LimitCheck:
    def __init__(self, table: CheckTable, signals: Mapping[str, SignalInfo]) -> None:
        self.meter = meter = Meter(table, signals, "range")
        if table.of is not None:
            raise InputError("'of' goes with the key 'safe_within'")
        given = {key: getattr(table, key) for key in ("at_least", "at_most", "equals")}
        bounds = {}
        for key in (key for key in given if given[key] is not None):
            with located(key):
                bounds[key] = read_level(
                    given[key], meter.signal, meter.unit, difference=meter.is_difference
                )
        if not bounds or ("equals" in bounds and len(bounds) > 1):
            raise InputError("needs 'at_least', 'at_most' or both, or else 'equals'")
        self.low = bounds.get("equals", bounds.get("at_least", -math.inf))
        self.high = bounds.get("equals", bounds.get("at_most", math.inf))
        if self.low > self.high:
            raise InputError("'at_least' is above 'at_most'")
        words = (f"{key.replace('_', ' ')} {self._show(x)}" for key, x in bounds.items())
        self._wanted = " and ".join(words).removeprefix("equals ")
        what = meter.signal.name + ("" if table.minus is None else f" - {table.minus}")
        what = what if meter.measure == "range" else f"{meter.measure} of {what}"
        self.name = table.name or f"{what} is {self._wanted}"

    def _show(self, value: float) -> str:
        meter = self.meter
        is_named = meter.measure in ("range", "min", "max", "final") and not meter.is_difference
        if is_named and value in range(len(meter.signal.values)):
            return f"'{meter.signal.values[int(value)]}'"
        return show(value, meter.unit)

    def verdict(self) -> Verdict:
        meter = self.meter
        if meter.flaw:
            return Verdict(self.name, False, meter.flaw, unit=meter.unit)
        lowest, highest = meter.statistics.low, meter.statistics.high
        value, time = meter.figure, None
        if meter.measure == "range":
            # The extreme that is nearest to its bound, or furthest past it.
            value, time = lowest if lowest[0] - self.low < self.high - highest[0] else highest
        elif meter.measure in ("min", "max", "max_abs"):
            is_low = meter.measure == "min" or (meter.measure != "max" and value != highest[0])
            time = (lowest if is_low else highest)[1]
        elif meter.overshoot and value:
            time = meter.overshoot.worst[1]
        # Converting units may leave the last bit off a value that is exactly on its bound.
        slack = 1e-12 * abs(value) if math.isfinite(value) else 0.0
        passed = self.low - slack <= value <= self.high + slack
        found = "it never settles" if meter.settling and math.isinf(value) else self._show(value)
        if time is not None and lowest[0] != highest[0]:
            found += f" at {meter.inside(time) / 1e9:g} s"
        return Verdict(self.name, passed, f"{found}; wanted {self._wanted}", value, meter.unit)


class Judge:
    def __init__(self, scenario: Scenario, faults: Sequence[Fault]) -> None:
        spec, signals = scenario.spec, scenario.signals
        self.checks: list[LimitCheck | SafeCheck] = []
        for number, table in enumerate(spec.checks, 1):
            with located(dotted("checks", number)):
                if table.safe_within is None:
                    self.checks.append(LimitCheck(table, signals))
                else:
                    self.checks.append(SafeCheck(table, scenario, faults))
        self.metrics: dict[str, Meter] = {}
        for name, measure in spec.metrics.items():
            with located(dotted("metrics", name)):
                if measure.measure in (None, "range"):
                    raise InputError('needs a measure that gives one number, such as "rms"')
                self.metrics[name] = Meter(measure, signals, "")
        limits = [check.meter for check in self.checks if isinstance(check, LimitCheck)]
        self.safe_checks = [check for check in self.checks if isinstance(check, SafeCheck)]
        self.meters = [*limits, *self.metrics.values()]
        self._judges_state = any(meter.signal.name == STATE_SIGNAL for meter in limits)
        self._ordered_trips = {each["trip"] for _, each in scenario.commands if "trip" in each}
        self.awaited: list[TripRecord] = []
        """Trips that a test has waited for."""
        self._has_outputs = bool(scenario.app.outputs)
        needs = {name for meter in self.meters for name in meter.needs}
        self._waiting = {
            name: NewSamples(np.empty(0, np.int64), np.empty(0), math.nan) for name in needs
        }
        self._judged = 0
        self._took_control = False

    def take(self, signals: Sequence[SignalInfo], times: Times, values: Array) -> None:
        """Takes rows of one group."""
        if signals and signals[0].name == STATE_SIGNAL and State.CONTROLLING in values:
            self._took_control = True
        for place, signal in enumerate(signals):
            if waiting := self._waiting.get(signal.name):
                joined = (
                    np.append(waiting.times, times),
                    np.append(waiting.values, values[:, place]),
                )
                self._waiting[signal.name] = NewSamples(*joined, waiting.before)

    def catch_up(self, now: int, *, is_end: bool = False) -> None:
        until = now if is_end else now - _LAG
        if until < self._judged + (0 if is_end else _LAG):
            return
        self._judged, ready = until, {}
        for name, (times, values, before) in self._waiting.items():
            count = int(np.searchsorted(times, until, "right" if is_end else "left"))
            ready[name] = NewSamples(times[:count], values[:count], before)
            last = float(values[count - 1]) if count else before
            self._waiting[name] = NewSamples(times[count:], values[count:], last)
        for meter in self.meters:
            meter.take(ready, until)

    def verdicts(self, trips: Sequence[TripRecord]) -> list[Verdict]:
        """Unless the scenario judges the state itself, a trip that it does not expect fails it."""
        verdicts = [
            check.verdict() if isinstance(check, LimitCheck) else Verdict(*check.verdict(trips))
            for check in self.checks
        ]
        if self._judges_state:
            return verdicts
        strays = [
            trip
            for trip in trips
            if trip.reason not in self._ordered_trips
            and trip not in self.awaited
            and not any(check.expects(trip) for check in self.safe_checks)
        ]
        name = "the controller takes control, and does not trip unexpectedly"
        if strays:
            detail = f"it tripped at {strays[0].time / 1e9:g} s: {strays[0].reason}"
            verdicts.append(Verdict(name, False, detail))
        elif self._has_outputs:
            detail = "" if self._took_control else "some output never had a valid value"
            verdicts.append(Verdict(name, self._took_control, detail))
        return verdicts
