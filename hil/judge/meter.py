"""One figure of a run: a signal, less a reference, within windows and under a condition."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hil.judge.measures import FIGURES, HeldValues, Overshoot, Settling, Statistics, Travel
from hil.scenario.file_schema import MeasureTable
from rt.app.wiring import bridge
from rt.config.quantities import read_number
from rt.core.errors import InputError, located, suggest
from rt.core.oscillation import Oscillation
from rt.core.ports import Array
from rt.core.rows import SignalInfo, Times
from rt.core.store import NEVER
from rt.core.units import Conversion, check_unit

MEASURES = ("range", *FIGURES, "overshoot", "settling", "travel", "oscillation")
_DIFFERENCES = ("peak_to_peak", "std", "iae", "overshoot", "settling", "travel", "oscillation")


class NewSamples(NamedTuple):
    """A signal's new samples. `before` is the value that it had until the first of them."""

    times: Times
    values: Array
    before: float

    def held_at(self, times: Times) -> Array:
        return np.append(self.before, self.values)[np.searchsorted(self.times, times, "right")]


def find_signal(name: str, signals: Mapping[str, SignalInfo]) -> SignalInfo:
    if name not in signals:
        raise InputError(f"there is no signal '{name}'{suggest(name, signals)}")
    return signals[name]


def read_level(given: object, signal: SignalInfo, unit: str, *, difference: bool = False) -> float:
    """A number, a quantity, or the name of one of the signal's values."""
    if signal.values and isinstance(given, str) and not given[:1].isdigit():
        if given not in signal.values:
            raise InputError(
                f"'{given}' is no value of {signal.name}{suggest(given, signal.values)}"
            )
        return float(signal.values.index(given))
    return read_number(given, unit, difference=difference)


class Meter:
    """It is evaluated at the signal's own samples, each of which holds until the next."""

    def __init__(self, table: MeasureTable, signals: Mapping[str, SignalInfo], usual: str) -> None:
        if table.signal is None:
            raise InputError("the key 'signal' is missing")
        self.table = table
        self.signal = find_signal(table.signal, signals)
        self.measure = table.measure or usual
        if self.measure not in MEASURES:
            raise InputError(f"'{self.measure}' is not a measure{suggest(self.measure, MEASURES)}")
        self.signal_unit = self.signal.unit if table.unit is None else table.unit
        with located("unit"):
            if table.unit is not None:
                check_unit(table.unit)
            self._convert = bridge(self.signal.unit, self.signal_unit)
        self.is_difference = table.minus is not None or self.measure in _DIFFERENCES
        self.needs = {self.signal.name}
        with located("minus"):
            self._read_reference(table.minus, signals)
        with located("when"):
            self._read_condition(signals)
        self.windows = table.during or [(0, NEVER)]
        self.statistics = Statistics()
        self._read_band()
        self._travel = Travel() if self.measure == "travel" else None
        self._oscillation = Oscillation() if self.measure == "oscillation" else None
        self.first_gap: int | None = None
        """When the signal first had no value where it needed one."""
        self._has_begun = table.during is not None
        self._held = (math.nan, math.nan)
        self._time = 0

    def _read_reference(self, minus: object, signals: Mapping[str, SignalInfo]) -> None:
        self.reference, self._from_reference = None, Conversion(0.0, 0.0)
        if isinstance(minus, str) and (minus[:1].isalpha() or minus[:1] == "_"):
            self.reference = minus
            self._from_reference = bridge(find_signal(minus, signals).unit, self.signal_unit)
            self.needs.add(minus)
        elif minus is not None:
            self._from_reference = Conversion(0.0, read_number(minus, self.signal_unit))
        elif self.measure == "overshoot":
            raise InputError("'overshoot' needs the set point here")

    def _read_condition(self, signals: Mapping[str, SignalInfo]) -> None:
        if not (when := self.table.when):
            return
        gate = find_signal(when.signal, signals)
        self.needs.add(gate.name)
        tests = {np.greater: when.above, np.less: when.below, np.equal: when.equals}
        self._tests = [
            (f, read_level(x, gate, gate.unit)) for f, x in tests.items() if x is not None
        ]
        if not self._tests:
            raise InputError("needs one of the keys 'above', 'below' and 'equals'")

    def _read_band(self) -> None:
        given, self.overshoot, self.settling = self.table.band, None, None
        with located("band"):
            band = None if given is None else read_number(given, self.signal_unit, difference=True)
        if self.measure == "overshoot":
            self.overshoot = Overshoot(band, fixed_reference=self.reference is None)
        elif self.measure == "settling":
            if band is None:
                raise InputError("'settling' needs the key 'band'")
            self.settling = Settling(band, self.windows)
        elif band is not None:
            raise InputError("'band' goes with the measures 'overshoot' and 'settling'")

    @property
    def unit(self) -> str:
        """Of the figure."""
        plain = "" if self.signal_unit == "1" else self.signal_unit
        if self.measure == "iae":
            return f"{plain}*s" if plain else "s"
        return "s" if self.measure == "settling" else self.signal_unit

    def take(self, samples: Mapping[str, NewSamples], until: int) -> None:
        """Takes the samples since the last call, which reach up to `until`."""
        own = samples[self.signal.name]
        references = np.full(len(own.times), self._from_reference.offset)
        if self.reference:
            references += samples[self.reference].held_at(own.times) * self._from_reference.scale
        values = own.values * self._convert.scale + self._convert.offset - references
        starts = np.append(self._time, own.times.clip(self._time, until))
        values, references = np.append(self._held[0], values), np.append(self._held[1], references)
        self._held, self._time = (values[-1], references[-1]), until
        is_sample = np.arange(len(starts)) > 0
        wanted = np.ones(len(starts), bool)
        if when := self.table.when:
            gate = samples[when.signal]
            starts = np.append(starts, gate.times.clip(starts[0], until))
            order = np.argsort(starts, kind="stable")
            is_sample = np.append(is_sample, np.zeros(len(gate.times), bool))[order]
            latest = np.cumsum(is_sample)
            starts, values, references = starts[order], values[latest], references[latest]
            levels = gate.held_at(starts)
            wanted = np.logical_and.reduce([test(levels, level) for test, level in self._tests])
        ends = np.append(starts[1:], until)
        seconds, inside = np.zeros(len(starts)), np.zeros(len(starts), bool)
        for start, end in self.windows:
            if start <= until and end > starts[0]:
                seconds += (ends.clip(start, end) - starts.clip(start, end)) / 1e9
                inside |= (starts >= start) & (starts < end)
        wanted &= (seconds > 0) | (inside & is_sample)
        counts = wanted & np.isfinite(values)
        self._note_gaps(starts, wanted & ~counts, np.isfinite(values))
        stretches = HeldValues(starts, ends, values, references, seconds, counts)
        self.statistics.take(stretches)
        if shape := self.overshoot or self.settling or self._travel:
            shape.take(stretches)
        if self._oscillation:
            self._oscillation.take(*stretches.path())

    def _note_gaps(self, starts: Times, missing: np.ndarray, finite: np.ndarray) -> None:
        """Without windows, the time before the first value is no gap."""
        if not self._has_begun:
            missing = missing & np.logical_or.accumulate(finite)
            self._has_begun = bool(finite.any())
        if self.first_gap is None and not self.table.allow_nan and missing.any():
            self.first_gap = self.inside(int(starts[missing.argmax()]))

    def inside(self, time: int) -> int:
        """The first moment in a window, for a value that may have been held from before it."""
        return next((max(start, time) for start, end in self.windows if time < end), time)

    @property
    def flaw(self) -> str | None:
        """Why there is no figure."""
        names = " or ".join(filter(None, (self.signal.name, self.reference)))
        start, end = self.windows[-1]
        if (last := start if end == NEVER else end) > self._time:
            return f"the run ended before {last / 1e9:g} s, which its window needs"
        if self.first_gap is not None:
            return f"{names} has no value at {self.first_gap / 1e9:g} s"
        if math.isnan(self.statistics.final):
            return "its condition was never met" if self.table.when else f"{names} has no value"
        return None

    @property
    def figure(self) -> float:
        """NaN if there is a flaw. That of a range is its largest value."""
        if self.flaw:
            return math.nan
        if self.overshoot:
            return self.overshoot.worst[0]
        if self.settling:
            return self.settling.seconds(self._time)
        if self._travel:
            return self._travel.total
        if self._oscillation:
            return self._oscillation.worst.amplitude
        return FIGURES.get(self.measure, FIGURES["max"])(self.statistics)
