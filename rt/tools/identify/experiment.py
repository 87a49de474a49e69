"""One input and one output over time, read from a run or a table and made fit for a fit."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rt.core.errors import InputError, suggest
from rt.core.ports import Array
from rt.core.samples import SAMPLE
from rt.core.supervisor import STATE_SIGNAL, State
from rt.io.captures import FrameSource, Settings, open_source
from rt.io.captures.joined import describe_times
from rt.record.open_run import open_run

FEWEST_SAMPLES = 30
_MOST_SAMPLES = 30_000  # more are averaged
_LONGEST_GAP = 20  # of the output's usual spacings


class TrialSignal(NamedTuple):
    """Times are in s. An input's value holds until its next."""

    name: str
    unit: str
    times: Array
    values: Array

    def only(self, kept: np.ndarray) -> "TrialSignal":
        return self._replace(times=self.times[kept], values=self.values[kept])

    def held_at(self, times: Array) -> Array:
        return self.values[np.maximum(self.times.searchsorted(times, "right") - 1, 0)]

    @property
    def spacing(self) -> float:
        steps = np.diff(self.times)
        return float(np.median(steps[steps > 0])) if (steps > 0).any() else np.inf


@dataclass
class Experiment:
    """`notes` say what was assumed of the data."""

    input: TrialSignal
    output: TrialSignal
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)


def read_experiment(path: Path, names: tuple[str, str], settings: Settings) -> Experiment:
    """`names` are the input's and the output's. Time counts from the start of the file."""
    if names[0] == names[1]:
        raise InputError(f"--input and --output both name '{names[0]}'")
    return _from_run(path, names) if path.is_dir() else _from_table(path, names, settings)


def _from_run(path: Path, names: tuple[str, str]) -> Experiment:
    signals = open_run(path).signals
    for name in (name for name in names if name not in signals):
        raise InputError(f"{path}: there is no signal '{name}'{suggest(name, signals)}")
    given, output = (TrialSignal(name, signals[name].unit, *signals[name].read()) for name in names)
    state = TrialSignal("", "", *signals[STATE_SIGNAL].read())
    if len(given.times) and (state.values == State.CONTROLLING).any():
        # At other times the actuators have their safe values, whatever a block commands.
        times = np.union1d(given.times, state.times[state.times > given.times[0]])
        is_sent = state.held_at(times) == State.CONTROLLING
        given = given._replace(times=times, values=np.where(is_sent, given.held_at(times), np.nan))
    return Experiment(given, output)


def _from_table(path: Path, names: tuple[str, str], settings: Settings) -> Experiment:
    source = open_source(path, settings)
    table = source.signals if isinstance(source, FrameSource) else source
    if table is None:
        raise source.refuse("this is a CAN capture; 'crankloop decode' makes a table of it")
    chunks = table.chunks({name: index for index, name in enumerate(names)})
    samples = np.concatenate([np.empty(0, SAMPLE), *chunks])
    times = (samples["time"] - samples["time"][:1]) / 1e9
    given, output = (
        TrialSignal(name, table.columns[name], times, samples["value"]).only(
            samples["index"] == index
        )
        for index, name in enumerate(names)
    )
    return Experiment(given, output, describe_times([table]), table.warnings, table.dropped)


def prepare(experiment: Experiment, start: float = -np.inf, end: float = np.inf) -> None:
    """Keeps the output's real samples, in the longest stretch in which the input is known."""
    given, output = experiment.input, experiment.output
    output = output.only((output.times >= start) & (output.times <= end))
    experiment.dropped["output samples without a value"] += int((~np.isfinite(output.values)).sum())
    output = output.only(np.isfinite(output.values))
    _require_samples(given, output)
    first, last = _longest_stretch(given, output)
    inside = (output.times >= first) & (output.times <= last)
    if inside.mean() < 0.95:
        experiment.warnings.append(
            f"'{given.name}' is not known or not sent throughout, so only the time from "
            f"{first:g} s to {last:g} s is used; --start and --end choose another"
        )
    experiment.dropped["output samples outside the stretch that is used"] += int((~inside).sum())
    given, output = given.only(np.isfinite(given.values)), output.only(inside)
    _require_samples(given, output)
    before = given.times.searchsorted(output.times[0], "right") - 1
    given = given.only(np.arange(max(before, 0), given.times.searchsorted(last, "right")))
    output = _without_repeats(output, experiment)
    output = _without_spikes(output, experiment)
    _require_samples(given, output)
    if (group := -(-len(output.times) // _MOST_SAMPLES)) > 1:
        whole = len(output.times) // group * group
        times, values = (x[:whole].reshape(-1, group).mean(1) for x in output[2:])
        output = output._replace(times=times, values=values)
        experiment.notes.append(f"Each {group} samples of '{output.name}' were averaged.")
    experiment.input, experiment.output = given, output


def _require_samples(given: TrialSignal, output: TrialSignal) -> None:
    if not np.isfinite(given.values).any():
        raise InputError(f"'{given.name}' has no values")
    if (count := len(np.unique(output.times))) < FEWEST_SAMPLES:
        raise InputError(
            f"'{output.name}' has {count} usable samples, and {FEWEST_SAMPLES} are needed"
        )


def _longest_stretch(given: TrialSignal, output: TrialSignal) -> tuple[float, float]:
    """Of those in which the input moves, if there are any. Short gaps are bridged."""
    known = given.only(np.isfinite(given.values))
    watched = output.times[np.isfinite(given.held_at(output.times))]
    times = np.union1d(known.times, watched)
    times = times[(times >= max(known.times[0], output.times[0])) & (times <= output.times[-1])]
    if not len(times):
        raise InputError(f"'{given.name}' and '{output.name}' have no time in common")
    parts = np.split(times, np.flatnonzero(np.diff(times) > _LONGEST_GAP * output.spacing) + 1)
    best = max(parts, key=lambda part: (np.ptp(known.held_at(part)) > 0, part[-1] - part[0]))
    return float(best[0]), float(best[-1])


def _without_repeats(output: TrialSignal, experiment: Experiment) -> TrialSignal:
    """A logger repeats a slower signal in each row, which would look like a further delay."""
    changes = np.flatnonzero(np.diff(output.values)) + 1
    if len(changes) < FEWEST_SAMPLES:
        return output
    intervals = np.diff(output.times[changes])
    period = float(np.median(intervals))
    # The steps of a coarsely quantised signal come at no regular interval.
    is_regular = np.mean(abs(intervals - period) < 0.55 * period) > 0.6
    is_regular &= np.mean(intervals < 0.55 * period) < 0.1
    if not is_regular or period < 1.4 * output.spacing:
        return output
    since = np.zeros(len(output.times), int)
    since[changes] = changes
    since = np.maximum.accumulate(since)
    # A value that stays for whole periods was measured again.
    ages = np.floor((output.times - output.times[since]) / period + 1e-6)
    remaining = np.append(output.times[changes], np.inf)[changes.searchsorted(since, "right")]
    is_new = np.diff(ages, prepend=0) > 0
    is_new &= remaining - output.times > 0.5 * period
    is_new[changes] = True
    experiment.notes.append(
        f"'{output.name}' is renewed only every {period:.3g} s; its repeats were left out."
    )
    return output.only(is_new)


def _without_spikes(output: TrialSignal, experiment: Experiment) -> TrialSignal:
    values = output.values
    middle = np.median(sliding_window_view(np.pad(values, 2, "reflect"), 5), axis=1)
    usual = max(6 * np.percentile(abs(np.diff(values)), 90), 0.1 * np.ptp(middle))
    is_spike = (abs(values - middle) > usual) & (usual > 0)
    experiment.dropped["spikes in the output"] += int(is_spike.sum())
    return output.only(~is_spike)
