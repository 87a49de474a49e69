"""Fits a model by its prediction errors, with a model of the noise beside it (Box–Jenkins).

    output = model(input) + offset + drift·t + what is left of the start + ARMA noise

The noise model takes up wandering disturbances. It is also what keeps the fit right in closed loop,
where the input answers to them. What enters linearly is solved for inside each trial of the rest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from rt.core.ports import Array
from rt.tools.identify.experiment import TrialSignal
from rt.tools.identify.models import ProcessModel

_MOST_CELLS = 120_000
# No plant is linear to this share of its swing. Without such a floor, clean data would be whitened
# until only its rounding and its fastest ripples were fitted.
_NOISE_FLOOR = 0.005
_WHITE, _WANDERING = (0.3, 0.2), (3.0, 1.2)


@dataclass(frozen=True)
class Form:
    """What a fit has beside its gain and offset."""

    order: int = 1
    lead: bool = False
    drift: bool = True
    start: bool = True


@dataclass(frozen=True)
class Fit:
    """`shape` is the lag's logarithm, the delay, and the logarithms of square/lag² and `third`.

    Its times are in samples of the output.

    `noise` has the reflection coefficients of the ARMA model before their tanh, pole and zero in
    turn. `linear` starts with the gain. A lower `score`, the Bayesian criterion, is better.
    """

    form: Form
    shape: tuple[float, ...]
    noise: tuple[float, ...]
    linear: tuple[float, ...] = ()
    score: float = math.inf


class Data:
    """The input on an even grid, and the output at its own times. Both are scaled to about 1.

    An input that is not `held` runs straight from one sample to the next. The output's first `skip`
    samples are not fitted.
    """

    def __init__(
        self, given: TrialSignal, output: TrialSignal, *, held: bool = True, skip: int = 0
    ) -> None:
        self.held, self._skip = held, skip
        self.times = output.times - output.times[0]
        self.span, self.pace = float(self.times[-1]), output.spacing
        self.timing = min(given.spacing, self.pace) / 2
        """How well the moment is known at which the input changed between two samples."""
        self._step = max(self.timing, self.span / _MOST_CELLS)
        self._grid = np.arange(math.ceil(self.span / self._step) + 2) * self._step
        self._input = _cell_means(given, output.times[0] + self._grid, held)
        swing = float(np.ptp(self._input))
        self._input = (self._input - self._input[0]) / swing
        self.level, self.size = float(output.values.mean()), float(output.values.std())
        self._gain_scale = self.size / swing
        self.output = (output.values - self.level) / self.size
        floor = _NOISE_FLOOR * np.random.default_rng(0).standard_normal(len(self.times))
        self._target = self.output + floor
        self.used = np.ones(len(self.times), bool)
        """The samples that a fit may see."""

    def model(self, fit: Fit) -> ProcessModel:
        lag, gain = self.pace * math.exp(fit.shape[0]), fit.linear[0] if fit.linear else 1.0
        square = lag**2 * math.exp(fit.shape[2]) if fit.form.order > 1 else 0.0
        third = self.pace * math.exp(fit.shape[3]) if fit.form.order > 2 else 0.0
        lead = lag * fit.linear[1] / gain if fit.form.lead and fit.linear else 0.0
        return ProcessModel(
            gain * self._gain_scale, lag, self.pace * fit.shape[1], square, lead, third
        )

    def columns(self, fit: Fit) -> Array:
        """A row for each linear parameter. The drift's is the last."""
        model, form = self.model(replace(fit, linear=())), fit.form
        shapes = model.shapes(self._input, self._step)[: 1 + form.lead]
        rows = [np.interp(self.times - model.delay, self._grid, shape) for shape in shapes]
        if form.lead:
            rows[1] *= model.lag
        if form.start:
            since = np.maximum(self.times - self.times[self._skip], 0)
            modes = [np.exp(pole * since) for pole in model.poles]
            # Less its start, or that of a slow plant could not be told from the offset.
            rows.append(modes[0].real - 1)
            if form.order > 2:
                rows.append(np.exp(-since / model.third))
            if form.order > 1:
                rows.append(
                    ((modes[0] - modes[1]) / (model.poles[0] - model.poles[1])).real / model.lag
                )
        rows.append(np.ones(len(self.times)))
        return np.array([*rows, self.times / self.span] if form.drift else rows)

    def predicted(self, fit: Fit) -> Array:
        return np.asarray(np.array(fit.linear) @ self.columns(fit))

    def response(self, model: ProcessModel) -> Array:
        """To the input, from rest."""
        shapes = model.shapes(self._input, self._step)
        whole = (shapes[0] + model.lead * shapes[-1]) * model.gain / self._gain_scale
        return np.asarray(np.interp(self.times - model.delay, self._grid, whole))

    def _whitened(self, rows: Array, fit: Fit) -> Array:
        return _whitened(rows[..., self._skip :], fit.noise)

    def _solve(self, fit: Fit, first_column: int = 0) -> tuple[Array, Array]:
        """The prediction errors, and the linear parameters that make them least."""
        rows = np.vstack([self.columns(fit)[first_column:], self._target])
        rows = self._whitened(rows, fit)[:, self.used[self._skip :]]
        products = rows @ rows.T
        ridge = np.diag(1e-12 * products.diagonal()[:-1] + 1e-30)
        linear = np.linalg.solve(products[:-1, :-1] + ridge, products[:-1, -1])
        return rows[-1] - linear @ rows[:-1], np.asarray(linear, float)

    def squared_error(self, fit: Fit) -> float:
        return float(np.sum(self._solve(fit)[0] ** 2))

    def refine(self, fit: Fit) -> Fit:
        count, longest = len(fit.shape), self.span / self.pace
        low = [-2.0, 0.0, -7.0, -2.0][:count] + [-6.0] * len(fit.noise)
        high = [math.log(1000 * longest), longest / 2, 6.0, math.log(longest)][:count] + [
            6.0
        ] * len(fit.noise)
        scales = [1.0, max(0.3 * math.exp(fit.shape[0]), 1.0), 1.0, 1.0][:count] + [1.0] * len(
            fit.noise
        )

        def with_numbers(numbers: Array) -> Fit:
            return Fit(fit.form, tuple(numbers[:count].tolist()), tuple(numbers[count:].tolist()))

        found = least_squares(
            lambda numbers: self._solve(with_numbers(numbers))[0],
            np.clip([*fit.shape, *fit.noise], np.add(low, 1e-3), np.subtract(high, 1e-3)),
            bounds=(low, high),
            x_scale=scales,
            ftol=0.02 / len(self.times),
            max_nfev=40,
        )
        errors, linear = self._solve(best := with_numbers(found.x))
        score = _score(errors, len(found.x) + len(linear))
        return replace(best, linear=tuple(linear.tolist()), score=score)

    def score_without_input(self, fit: Fit) -> float:
        """Of the best account of the output as drift and noise alone."""
        idle = Fit(Form(start=False), fit.shape[:2], ())

        def errors(noise: Array) -> Array:
            return self._solve(replace(idle, noise=tuple(noise)), first_column=1)[0]

        starts = {fit.noise, _WANDERING}
        found = [
            least_squares(errors, np.clip(x, -5, 5), bounds=(-6, 6), max_nfev=20) for x in starts
        ]
        return min(_score(each.fun, len(each.x) + 2) for each in found)

    def search(self) -> list[Fit]:
        """The best lag and delay of a coarse grid, once for white noise and once for wandering."""
        longest = self.span / self.pace
        delays = np.append(0, np.geomspace(1, max(longest / 4, 2), 36))
        lags = np.geomspace(1, longest / 2, 9)
        line = np.array([np.ones(len(self.times)), self.times / self.span])
        found = []
        shapes = [
            ProcessModel(1, x * self.pace, 0).shapes(self._input, self._step)[0] for x in lags
        ]
        for noise in (_WHITE, _WANDERING):
            basis = np.linalg.qr(_whitened(line, noise).T)[0]
            target = _whitened(self._target, noise)
            target = target - basis @ (target @ basis)
            explained = {}
            for (lag, shape), delay in product(zip(lags, shapes, strict=True), delays):
                row = _whitened(np.interp(self.times - delay * self.pace, self._grid, shape), noise)
                energy = row @ row - np.sum((row @ basis) ** 2)
                explained[math.log(lag), float(delay)] = (row @ target) ** 2 / max(energy, 1e-9)
            found.append(Fit(Form(), max(explained, key=explained.__getitem__), noise))
        return found

    def deviations(
        self, fit: Fit, figures: Callable[[ProcessModel], list[float]], *, known_lag: bool = False
    ) -> list[float]:
        """The standard deviation of each of a model's figures, from the errors' curvature."""
        if not fit.form.drift:  # that none was seen does not prove that there is none
            fit = replace(fit, form=replace(fit.form, drift=True), linear=(*fit.linear, 0.0))
        centre, count = np.array([*fit.shape, *fit.linear]), len(fit.shape)

        def moved(by: Array) -> Fit:
            numbers = (centre + by).tolist()
            return replace(fit, shape=tuple(numbers[:count]), linear=tuple(numbers[count:]))

        def errors(each: Fit) -> Array:
            return self._whitened(self._target - self.predicted(each), fit)

        nudges = 1e-3 * np.eye(len(centre))[int(known_lag) :]
        base, values = errors(fit), np.array(figures(self.model(fit)))
        slopes = np.array([errors(moved(by)) - base for by in nudges])
        effects = np.array([figures(self.model(moved(by))) - values for by in nudges])
        curvature = slopes @ slopes.T
        curvature += np.diag(1e-12 * curvature.diagonal() + 1e-30)
        variances = (effects * np.linalg.solve(curvature, effects)).sum(0) * base.var()
        return [math.sqrt(abs(variance)) for variance in variances]


def fit_first_order(data: Data) -> Fit:
    return _with_best_noise(data, _best(*map(data.refine, data.search())))


def _with_best_noise(data: Data, fit: Fit) -> Fit:
    return _best(fit, data.refine(replace(fit, noise=(*fit.noise, 0.1, 0.05))))


def fit_higher_order(data: Data, first: Fit, order: int) -> Fit:
    """Of the second or the third order, with a zero if the data calls for one."""
    form, (lag, delay) = replace(first.form, order=order), first.shape
    with_lead, whole = replace(form, lead=True), math.exp(lag) + delay
    # What one lag took for delay may be a further lag, a swing or an inverse response.
    grid = product(
        whole * np.geomspace(0.08, 1.5, 6),
        (0.15, 0.5, 1.3),
        (0.1, 0.35, 0.55, 0.75, 0.95),
        whole * np.array([0.07, 0.6] if order > 2 else [1]),
    )
    shapes = [
        (math.log(2 * damping * time), delay * share, -2 * math.log(2 * damping), math.log(third))
        for time, damping, share, third in grid
    ]
    found = [
        min((Fit(with_lead, x[: order + 1], noise) for x in shapes), key=data.squared_error)
        for noise in (_WHITE, _WANDERING)
    ]
    led = _with_best_noise(data, _best(*map(data.refine, found)))
    near_first = Fit(form, (lag + 0.1, delay / 2, -2.0, lag - 3)[: order + 1], first.noise)
    plain = _best(*map(data.refine, (near_first, replace(led, form=form))))
    return led if is_better(led, plain) else plain


def pruned(data: Data, fit: Fit) -> Fit:
    """Without the drift, if the data shows no need of it."""
    steady = data.refine(replace(fit, form=replace(fit.form, drift=False)))
    # The criterion alone would drop a drift of three standard deviations.
    return steady if steady.score + math.log(len(data.times)) - 2 < fit.score else fit


def is_better(richer: Fit, simpler: Fit) -> bool:
    return richer.score < simpler.score - 6


def _best(*fits: Fit) -> Fit:
    return min(fits, key=lambda fit: fit.score)


def _score(errors: Array, parameters: int) -> float:
    return len(errors) * math.log(np.mean(errors**2)) + parameters * math.log(len(errors))


def _whitened(rows: Array, noise: tuple[float, ...]) -> Array:
    def polynomial(reflections: tuple[float, ...]) -> list[float]:
        first, second = (*map(math.tanh, reflections), 0.0)[:2]
        return [1.0, -first * (1 - second), -second]

    return np.asarray(lfilter(polynomial(noise[::2]), polynomial(noise[1::2]), rows))


def _cell_means(given: TrialSignal, edges: Array, held: bool) -> Array:
    """The input's mean from each edge to the next, so that no switching time is rounded."""
    step = edges[1] - edges[0]
    edges = np.append(edges, edges[-1] + step)
    if not held:
        return np.asarray(np.interp(edges[:-1] + step / 2, given.times, given.values))
    times = np.concatenate([[min(edges[0], given.times[0])], given.times, [edges[-1] + step]])
    values = np.append(given.values[0], given.values) - given.values[0]
    area = np.append(0, np.cumsum(values * np.diff(times)))
    return np.asarray(np.diff(np.interp(edges, times, area)) / step)
