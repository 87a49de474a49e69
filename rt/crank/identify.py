"""Which wheel and which cam a log of edges shows.

Times alone cannot tell one turn from two: 10 teeth and a gap may be a 12-2 wheel, or a third of
another. A cam settles it, since its pattern takes two turns. Without one, a pattern is taken for a
whole turn only if no wheel that is made has it more than once.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rt.core.errors import InputError
from rt.core.ports import Array
from rt.crank import gaps
from rt.crank.cam import reference_edge
from rt.crank.wheel import MOST_TEETH, Wheel, parse_wheel

WheelValue: TypeAlias = str | int | list[float]

_FEWEST_EDGES = 13
_USUAL_PITCHES = (12, 24, 36, 60)  # of wheels whose pattern repeats
_MOST_REPEATS = 4
_MOST_REPEATED_TEETH = 9  # of an irregular wheel
_LONGEST_PATTERN = 40  # teeth, of an irregular wheel
_EVEN = 0.12  # no interval of an even wheel differs by more from the next, as a logarithm
_FINE = 24  # pitches
_RUNNING = 450.0  # rpm; below it compression distorts the intervals of a coarse wheel


class Cam(NamedTuple):
    """`period` counts the crank's edges. `places` are the cam's edges in that count, and
    `pauses` the shares of the period that lie before each."""

    teeth: int
    period: float
    places: Array
    pauses: Array


class Choice(NamedTuple):
    """What `wheel` would be, and the rpm that the log then has at its usual pace."""

    value: WheelValue
    wheel: Wheel
    speed: float

    def __str__(self) -> str:
        return f"wheel = {json.dumps(self.value)} at about {self.speed:,.0f} rpm"


@dataclass
class WheelSurvey:
    """`teeth` is the length of the pattern: 1 for an even wheel, and 0 if none was found. A wheel
    with gaps has `runs`; any other has `shares`, each interval's part of the pattern, timed where
    it took `seconds`. `rough` says that they were timed in cranking."""

    edges: int
    teeth: int = 0
    runs: list[gaps.Run] = field(default_factory=list)
    shares: Array = field(default_factory=lambda: np.ones(1))
    seconds: float = 0.0
    cam: Cam | None = None
    choices: list[Choice] = field(default_factory=list)
    by_cam: bool = False
    rough: bool = False

    @property
    def found(self) -> Choice | None:
        return self.choices[0] if len(self.choices) == 1 and not self.rough else None

    def describe(self) -> str:
        """The end of a sentence that says what the edges show."""
        if self.edges < _FEWEST_EDGES:
            return f"there are only {self.edges} edges"
        if not self.teeth:
            return f"its {self.edges:,} edges show no pattern that repeats"
        if not self.choices:
            return (
                f"its {self.edges:,} edges show no gap, as those of a plain encoder; give its "
                "pulses in a turn as wheel"
            )
        seen = "no gap"
        if self.teeth > 1:
            seen = gaps.spell(self.runs) or f"{self.teeth} unevenly spaced teeth"
        if len(self.choices) > 1:
            seen += ", over and over, and that may come more than once in a turn; it is "
            seen += ", or ".join(map(str, self.choices))
        else:
            wheel = self.choices[0].wheel
            repeats = len(wheel.angles) * wheel.divider // self.teeth
            seen += (
                "" if self.teeth == 1 else f", {repeats} times" * (repeats > 1) + " in each turn"
            )
            seen += f"{', going by the cam' * self.by_cam}, which is {self.choices[0]}"
        rough = "; but that was timed in cranking, which can make it a pitch or 10 deg wrong"
        return f"it shows {seen}{rough * self.rough}"

    def describe_cam(self) -> str:
        if not self.cam:
            return "no pattern that repeats"
        teeth = f"{self.cam.teeth} {'tooth' if self.cam.teeth == 1 else 'teeth'}"
        if len(self.choices) != 1:
            return f"{teeth} for every {self.cam.period:.0f} of the crank's"
        wheel = self.choices[0].wheel
        turns = self.cam.period / len(wheel.angles) / wheel.divider
        if abs(turns - 2.0) > 0.1:
            return f"{teeth} in {360 * turns:.0f} deg, so it cannot tell the two turns apart"
        if self.cam.teeth == 1:
            return f"{teeth} in each cycle"
        pauses = 720.0 * self.cam.pauses
        first = reference_edge(pauses.tolist()) or 0
        listed = ", ".join(f"{10 * round(pause / 10)}" for pause in np.roll(pauses, -first))
        return f"{teeth} in each cycle, after pauses of roughly {listed} deg"

    def contradicts(self, wheel: Wheel) -> bool:
        """Whether the edges are plainly not this wheel's, even if a decoder has followed them."""
        count = len(wheel.angles) * wheel.divider
        if self.cam and self.cam.period > 2.2 * count:
            places = self.cam.places
            later = places[places + 2 * count < places[-1]] + 2 * count
            if np.mean(np.abs(later[:, None] - places).min(axis=1) < count / 12) < 0.7:
                return True
        if not self.teeth:
            return False
        steps = _steps(wheel.intervals)
        own = next(n for n in range(1, len(steps) + 1) if np.ptp(steps - np.roll(steps, n)) < 0.2)
        if self.runs:
            pitches = wheel.intervals / wheel.pitch
            return self.teeth != own and bool(np.abs(pitches - pitches.round()).max() < 0.1)
        running = 60.0 * self.teeth / count / self.seconds > _RUNNING
        if self.teeth == 1:
            return own > 1 and (running or steps.max() > 0.5)
        if own == 1:
            is_marked = _steps(self.shares).max() > 0.35
            return bool(is_marked and (count >= 4 * self.teeth or (running and count % self.teeth)))
        if self.teeth % own or 2 * count % self.teeth:
            return True  # the speed cannot make a pattern that the engine's cycle does not repeat
        seen = _steps(self.shares).reshape(-1, own).mean(axis=0)
        error = min(np.abs(np.roll(steps[:own], shift) - seen).max() for shift in range(own))
        return bool(running and error > 0.35)


def survey_edges(times: Sequence[int], cam_times: Sequence[int] = ()) -> WheelSurvey:
    """Takes the crank's edges and the cam's, in ns."""
    edges = _without_doubles(np.array(times, dtype=np.int64))
    survey = WheelSurvey(len(times))
    if len(edges) < _FEWEST_EDGES:
        return survey
    intervals = np.diff(edges) * 1e-9
    cam = _without_doubles(np.array(cam_times, dtype=np.int64), 0.004)
    cam = cam[(cam > edges[0]) & (cam < edges[-1])]
    survey.cam = _find_cam(cam, edges)
    turn = gaps.commonest_turn(gaps.runs_of_teeth(intervals))
    if turn and np.median(np.abs(np.diff(np.log(intervals)))) < 0.25:
        survey.runs, survey.teeth = turn, sum(teeth for teeth, _ in turn)
        survey.seconds = (
            float(np.quantile(edges[survey.teeth :] - edges[: -survey.teeth], 0.1)) / 1e9
        )
    else:
        _fold(survey, np.log(intervals))
    if survey.teeth:
        usual = float(np.median(edges[survey.teeth :] - edges[: -survey.teeth])) * 1e-9
        _offer(survey, usual)
    return survey


def describe_edges(times: Sequence[int], wheel: Wheel, cam_times: Sequence[int] = ()) -> str:
    """The end of a sentence that says what the edges show, when `wheel` does not fit them."""
    survey, ours = survey_edges(times, cam_times), gaps.in_pitches(wheel)
    if survey.runs and not survey.contradicts(wheel):
        runs = survey.runs * wheel.repeats
        seen = f"it shows {gaps.spell(runs)} in each turn, which is that wheel"
        if runs in gaps.rotations(ours):
            return f"{seen}, but too seldom or too unsteadily to take sync"
        backwards = [(teeth, ours[place - 1][1]) for place, (teeth, _) in enumerate(ours)][::-1]
        if runs in gaps.rotations(backwards):
            return f"{seen} turning backwards"
    return survey.describe()


def _without_doubles(edges: np.ndarray, share: float = 0.03) -> np.ndarray:
    if len(edges) < 3:
        return edges
    intervals = np.diff(edges)
    around = np.median(sliding_window_view(np.pad(intervals, 3, mode="edge"), 7), axis=1)
    return np.asarray(edges[np.append(True, intervals > share * around)])


def _steps(intervals: Array) -> Array:
    logs = np.log(intervals)
    return np.asarray(logs - np.roll(logs, 1))


def _find_cam(times: np.ndarray, edges: np.ndarray) -> Cam | None:
    """The fewest teeth after which its edges are back at the same teeth of the crank."""
    places = np.interp(times - edges[0], edges - edges[0], np.arange(len(edges)))
    found = []
    for teeth in range(1, min((len(places) - 1) // 2, 32) + 1):
        spans = places[teeth:] - places[:-teeth]
        period = float(np.median(spans))
        steady = np.abs(spans - period) < max(0.03 * period, 0.25)
        if period > 0.5 and steady.mean() >= 0.6:
            cycles = np.where(steady, times[teeth:] - times[:-teeth], np.inf)
            pauses = np.diff(times[cycles.argmin() :][: teeth + 1]) / cycles.min()
            found.append((steady.mean(), Cam(teeth, period, places, pauses)))
    if not found:
        return None
    _, best = max(found, key=lambda pair: pair[0])
    pace = best.period / best.teeth
    parts = (cam for _, cam in found if best.teeth % cam.teeth == 0)
    return next(cam for cam in parts if abs(cam.period / cam.teeth / pace - 1.0) < 0.02)


def _fold(survey: WheelSurvey, logs: Array) -> None:
    """Finds the shortest pattern that much of the log repeats, and times it where it is fastest."""
    steps = np.diff(logs)
    if np.mean(np.abs(steps) < _EVEN) > 0.995:
        survey.teeth, survey.seconds = 1, float(np.exp(np.quantile(logs, 0.1)))
        return
    fits = {}
    for teeth in range(1, min(len(steps) // 3, _LONGEST_PATTERN) + 1):
        span = min(max(2 * teeth, 12), len(steps) - teeth)
        change = sliding_window_view(np.abs(steps[teeth:] - steps[:-teeth]), span).max(axis=1)
        if teeth == 1:
            span = min(2 * _LONGEST_PATTERN, len(steps))
            fits[1] = sliding_window_view(np.abs(steps), span).max(axis=1) < _EVEN
        else:
            size = sliding_window_view(np.abs(steps[teeth:]), span).max(axis=1)
            fits[teeth] = (change < 0.25 * size) & (size >= _EVEN)
    most = max(fit.mean() for fit in fits.values())
    if most < 0.4:
        return
    teeth = survey.teeth = next(n for n, fit in fits.items() if fit.mean() >= 0.6 * most)
    starts = np.flatnonzero(fits[teeth][: len(logs) - 2 * teeth])
    windows = sliding_window_view(logs, 2 * teeth)[starts]
    seconds = np.exp(windows[:, :teeth]).sum(axis=1)
    fast = seconds <= 1.3 * np.quantile(seconds, 0.1)
    # Each window is freed of its drift, and turned so that the longest interval comes last.
    drift = (windows[fast, teeth:] - windows[fast, :teeth]).mean(axis=1, keepdims=True) / teeth
    shapes = np.exp(windows[fast, :teeth] - drift * np.arange(teeth))
    shapes /= shapes.sum(axis=1, keepdims=True)
    turns = np.array([np.roll(shapes, shift, axis=1) for shift in range(teeth)])
    best = np.abs(turns - shapes[0]).sum(axis=2).argmin(axis=0)
    shares = np.median(turns[best, np.arange(len(shapes))], axis=0)
    shares = _without_ripple(shares)
    survey.teeth, survey.shares = len(shares), np.roll(shares, -1 - shares.argmax()) / shares.sum()
    survey.seconds = float(np.median(seconds[fast])) * len(shares) / teeth


def _without_ripple(shares: Array) -> Array:
    """The shortest pattern from which these differ only as smoothly as a speed can."""
    logs, teeth = np.log(shares), len(shares)
    for length in (n for n in range(1, teeth) if teeth % n == 0):
        own = logs.reshape(-1, length).mean(axis=0)
        rest = np.abs(np.fft.rfft(logs - np.resize(own, teeth))[1:]) ** 2
        slow = rest[: teeth // 4].sum()
        if slow > 0.95 * rest.sum() or np.ptp(logs - np.resize(own, teeth)) < 0.5 * np.ptp(own):
            return np.asarray(np.exp(own))
    return shares


def _offer(survey: WheelSurvey, usual: float) -> None:
    teeth, pitches = survey.teeth, sum(map(sum, survey.runs))
    more = range(2, _MOST_REPEATS + 1)
    if survey.runs:
        repeats = [1, *(n for n in more if n * pitches in _USUAL_PITCHES)]
    else:
        repeats = [1, *(n for n in more if n * teeth <= _MOST_REPEATED_TEETH)] * (teeth > 1)
    if survey.cam:
        by_cam = survey.cam.period / teeth / 2.0
        fits = abs(by_cam - round(by_cam)) < (0.1 if teeth > 1 else 0.3) and by_cam > 0.5
        if fits and (teeth == 1 or round(by_cam) * teeth <= MOST_TEETH):
            repeats, survey.by_cam = [round(by_cam)], repeats != [round(by_cam)]
    for count in repeats:
        value: WheelValue = count
        if survey.runs:
            value = gaps.name_of(survey.runs, count)
            is_unsure = count * pitches < _FINE or 720 % (count * pitches) > 0
            is_slow = 60.0 / count / survey.seconds < _RUNNING
            survey.rough |= len(repeats) == 1 and is_unsure and is_slow
        elif teeth > 1:
            angles = np.cumsum(np.append(0.0, np.tile(survey.shares, count)[:-1])) * 360.0 / count
            value = [_round_angle(angle) for angle in angles.tolist()]
            survey.rough |= len(repeats) == 1 and 60.0 / count / survey.seconds < _RUNNING
        try:
            survey.choices.append(Choice(value, parse_wheel(value), 60.0 / count / usual))
        except InputError:
            continue


def _round_angle(angle: float) -> int:
    """Teeth are cut at round angles, and times show them only to a degree or two."""
    return 5 * round(angle / 5) if abs(angle - 5 * round(angle / 5)) < 1.6 else round(angle)
