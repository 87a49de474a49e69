"""From an experiment to models and gains, or to the reason why it gives none."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rt.core.errors import InputError
from rt.core.ports import Array
from rt.tools.identify.estimation import (
    Data,
    Fit,
    fit_first_order,
    fit_higher_order,
    is_better,
    pruned,
)
from rt.tools.identify.experiment import Experiment, TrialSignal
from rt.tools.identify.models import ProcessModel
from rt.tools.identify.tuning import HIGHEST_SENSITIVITY, Tuning, tune

_FITTED_SHARE = 0.7
_DOUBTFUL, _USELESS = 0.05, 0.15  # a standard deviation, as a share of its figure
_REMEDY = "use a larger or a longer step, chirp or PRBS"


class Estimate(NamedTuple):
    """A model's figures by name, each with its standard deviation.

    `predicted` is the output by a fit that did not see the samples held out, and `fit_percent` is
    100·(1 − error/variation) on those.
    """

    model: ProcessModel
    figures: dict[str, tuple[float, float]]
    predicted: Array
    fit_percent: float


@dataclass(frozen=True)
class Identification:
    """`plant` is the model that explains the data, of up to three poles. The margins are its."""

    experiment: Experiment
    first: Estimate
    second: Estimate
    plant: ProcessModel
    held_out: np.ndarray
    pi: Tuning
    pid: Tuning

    @property
    def best_order(self) -> int:
        return 1 + bool(self.plant.square) + bool(self.plant.third)

    @property
    def best(self) -> Estimate:
        return self.first if self.best_order == 1 else self.second


def identify(experiment: Experiment, response_time: float | None = None) -> Identification:
    """Adds to the prepared experiment's warnings. Raises InputError if that shows too little."""
    given, output = experiment.input, experiment.output
    _require_movement(given, output)
    data, first = _settle_start(experiment, *_first_fit(experiment))
    best, second = pruned(data, first), pruned(data, fit_higher_order(data, first, 2))
    if is_better(second, best):
        # Too simple a model would be fitted at high frequencies, at the cost of its gain. So the
        # simpler ones are derived from the one that explains the data.
        third = pruned(data, fit_higher_order(data, first, 3))
        best = second = third if is_better(third, second) else second
    if best.score > data.score_without_input(best) - 10:
        raise InputError(
            f"too little excitation: no response of '{output.name}' to '{given.name}' stands out "
            f"from its noise and drift; {_REMEDY}"
        )
    held_out = _held_out(data, best)
    simple = _estimate(data, best, held_out, 1)
    full = _estimate(data, second, held_out, 2)
    _judge(experiment, data, best, simple)
    plant, pace = data.model(best), output.spacing
    pi = tune(simple.model, plant, pace, response_time, derivative=False)
    pid = tune(
        plant.reduced(2 if plant.lead <= 0 else 1), plant, pace, response_time, derivative=True
    )
    found = Identification(experiment, simple, full, plant, held_out, pi, pid)
    _warn_of_results(found)
    return found


def _require_movement(given: TrialSignal, output: TrialSignal) -> None:
    moves = given.held_at(output.times[:-1])
    if np.ptp(moves) <= 1e-12 * abs(moves).max():
        raise InputError(f"too little excitation: '{given.name}' never moves; {_REMEDY}")
    if not np.ptp(output.values):
        raise InputError(f"too little excitation: '{output.name}' never moves; {_REMEDY}")
    if _is_only_feedback(given.held_at(output.times), output.values):
        raise InputError(
            f"too little excitation: '{given.name}' only answers to '{output.name}', which shows "
            "the controller and not the plant; move the set point, or add a PRBS to the command"
        )


def _is_only_feedback(given: Array, output: Array) -> bool:
    """Whether a PID controller with a fixed set point would have given this input."""
    given, output = given - given.mean(), output - output.mean()
    ones = np.ones(len(given))

    def unexplained(*rows: Array) -> Array:
        columns = np.array([*rows, ones]).T[4:]
        return np.asarray(given[4:] - columns @ np.linalg.lstsq(columns, given[4:], None)[0])

    fed = [np.roll(output, lag) for lag in range(4)]
    own = [np.roll(given, lag) for lag in range(1, 4)]
    # A slow, clean chirp also follows from its response, but from its own past too.
    is_rough = unexplained(*own).std() > 0.1 * np.diff(given).std()
    miss = abs(unexplained(*fed, np.cumsum(output), np.cumsum(ones))).max()
    return bool(is_rough and miss < 0.3 * np.diff(given).std())


def _first_fit(experiment: Experiment) -> tuple[Data, Fit]:
    """Uneven samples show whether the input changed at them, or somewhere in between."""
    given, output = experiment.input, experiment.output
    data = Data(given, output)
    fit = fit_first_order(data)
    steps = np.diff(given.times)
    if len(steps) > len(output.times) / 2 and steps.std() > 0.1 * steps.mean():
        smooth = Data(given, output, held=False)
        other = smooth.refine(fit)
        # With less delay than that, a sample of the input would act before it was taken.
        if other.score < fit.score and smooth.model(other).delay > given.spacing:
            experiment.notes.append(f"'{given.name}' was taken to move between its samples.")
            return smooth, other
    return data, fit


def _settle_start(experiment: Experiment, data: Data, fit: Fit) -> tuple[Data, Fit]:
    """Unless the plant starts at rest, its first samples answer to an unrecorded input."""
    at_rest = data.refine(replace(fit, form=replace(fit.form, start=False)))
    if not is_better(fit, at_rest):
        return data, at_rest
    skip = min(int(data.times.searchsorted(1.1 * data.model(fit).delay)), len(data.times) // 4)
    data = Data(experiment.input, experiment.output, held=data.held, skip=skip)
    return data, data.refine(fit)


def _held_out(data: Data, fit: Fit) -> np.ndarray:
    """The end, if the plant moves there too. After one step, every fourth of 120 stretches."""
    response = data.columns(fit)[0]
    end = data.times > _FITTED_SHARE * data.span
    if min(_off_line(data.times[x], response[x]).std() for x in (end, ~end)) > 0.4 * response.std():
        return np.asarray(end)
    return np.asarray(np.arange(len(end)) // max(len(end) // 120, 1) % 4 == 3)


def _off_line(times: Array, values: Array) -> Array:
    return np.asarray(values - np.polynomial.Polynomial.fit(times, values, 1)(times))


def _first_order_figures(model: ProcessModel) -> dict[str, float]:
    model = model.reduced(1)
    return {"gain": model.gain, "time_constant": model.lag, "delay": model.delay}


def _second_order_figures(model: ProcessModel) -> dict[str, float]:
    model = model.reduced(2)
    frequency = 1 / math.sqrt(model.square)
    return {
        "gain": model.gain,
        "natural_frequency": frequency,
        "damping": model.lag * frequency / 2,
        "delay": model.delay,
        "lead": model.lead,
    }


def _estimate(data: Data, fit: Fit, held_out: np.ndarray, order: int) -> Estimate:
    figures = _first_order_figures if order == 1 else _second_order_figures
    model = data.model(fit)
    deviations = data.deviations(fit, lambda each: list(figures(each).values()))
    named = {
        key: (x, std) for (key, x), std in zip(figures(model).items(), deviations, strict=True)
    }

    named["delay"] = named["delay"][0], math.hypot(named["delay"][1], data.timing)

    data.used = ~held_out
    trial = data.refine(fit)
    data.used = np.ones_like(held_out)
    predicted = data.predicted(trial)
    if order < fit.form.order:
        whole = data.model(trial)
        predicted += data.response(whole.reduced(order)) - data.response(whole)
    times, errors = data.times[held_out], (data.output - predicted)[held_out]
    # No model knows where the offset has drifted to, so neither is charged with that.
    line = errors - _off_line(times, errors)
    predicted[held_out] += line
    variation = _off_line(times, data.output[held_out]).std()
    percent = 100 * (1 - (errors - line).std() / max(variation, 1e-12))
    shown = model.reduced(order)
    return Estimate(shown, named, predicted * data.size + data.level, float(percent))


def _judge(experiment: Experiment, data: Data, best: Fit, simple: Estimate) -> None:
    """Refuses or doubts a model that the data does not pin down."""
    (gain, gain_std), (lag, lag_std), (delay, delay_std) = simple.figures.values()
    if best.form.order > 1:
        # The one lag nearest to a swinging response is itself ill defined.
        whole = data.model(best)
        lag = max(whole.lag + whole.third, math.sqrt(whole.square))
        lag_std, delay_std = data.deviations(best, lambda x: [x.lag + x.third, x.delay])
    doubts = {"gain": gain_std / abs(gain), "time constant": lag_std / (lag + delay)}
    if lag < data.pace:  # that has a warning of its own
        del doubts["time constant"]
    name = max(doubts, key=doubts.__getitem__)
    if lag > data.span / 3:
        slope = data.deviations(
            best, lambda x: [math.log(abs(x.gain) / (x.lag + x.third))], known_lag=True
        )
        if slope[0] < _DOUBTFUL < doubts[name]:
            experiment.warnings.append(
                f"'{experiment.output.name}' does not settle within the record: only the ratio of "
                "gain to time constant is known, as for an integrator"
            )
            return
    if not doubts[name] <= _USELESS:
        share = f"by {doubts[name]:.0%}" if doubts[name] < 1 else "altogether"
        raise InputError(f"too little excitation: the {name} is uncertain {share}; {_REMEDY}")
    if doubts[name] > _DOUBTFUL:
        experiment.warnings.append(
            f"little excitation: the {name} is uncertain by {doubts[name]:.0%}; {_REMEDY}"
        )
    elif delay_std > 0.1 * (delay + lag / 5) + data.timing:
        experiment.warnings.append(
            f"little excitation at high frequencies: the delay is uncertain by {delay_std:.2g} s"
        )


def _warn_of_results(found: Identification) -> None:
    warn, pace = found.experiment.warnings.append, found.experiment.output.spacing
    if found.best.fit_percent < 50:
        warn(
            f"the model fits only {found.best.fit_percent:.0f}% on the data held out: the noise or "
            "a disturbance is strong, or the plant is not linear over this range"
        )
    elif found.first.fit_percent < found.best.fit_percent - 15:
        warn("one lag describes this plant poorly; use the second-order model")
    if found.plant.slowest_lag < 2 * pace:
        warn(f"samples {pace:.3g} s apart are too slow to tell the time constant from the delay")
    for name, tuning in (("PI", found.pi), ("PID", found.pid)):
        if not tuning.margins.stable:
            warn(f"the {name} loop is unstable; give a longer --response-time")
        elif tuning.margins.peak_sensitivity > 1.25 * HIGHEST_SENSITIVITY:
            warn(f"the {name} loop has little margin; give a longer --response-time")
