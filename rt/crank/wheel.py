"""Toothed wheels: their names, and what a log shows of one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, groupby

import numpy as np

from rt._kernels import lib
from rt.core.errors import InputError
from rt.core.ports import Array

MOST_TEETH: int = lib.CL_TEETH_MOST
_GAP_PITCHES = 1.4
# Wheels whose gaps are not evenly spread: the pitches that are missing.
_UNEVEN: dict[tuple[int, ...], Sequence[int]] = {(36, 2, 2, 2): (13, 14, 31, 32, 34, 35)}


@dataclass(frozen=True)
class Wheel:
    """`angles` rise from 0, in degrees. One edge in `divider` is a tooth, on a fine encoder."""

    name: str
    angles: tuple[float, ...]
    divider: int = 1

    @cached_property
    def intervals(self) -> Array:
        """The angle that leads up to each tooth."""
        return np.diff(self.angles, prepend=self.angles[-1] - 360.0)

    @cached_property
    def pitch(self) -> float:
        return float(np.quantile(self.intervals, 0.5, method="lower"))

    @cached_property
    def gap_ends(self) -> list[int]:
        """The first tooth after each gap."""
        return [int(tooth) for tooth in np.flatnonzero(self.intervals > _GAP_PITCHES * self.pitch)]

    @cached_property
    def repeats(self) -> int:
        """How often the pattern comes round in a turn. Above 1 it cannot tell the angle."""
        turned = (np.roll(self.intervals, shift) for shift in range(len(self.angles)))
        return sum(bool(np.abs(other - self.intervals).max() < 0.01) for other in turned)


def parse_wheel(given: str | int | Sequence[float]) -> Wheel:
    """Takes a name such as "60-2", an encoder's pulses in a turn, or the angles of the teeth."""
    if not isinstance(given, str | int):
        return _from_angles(given)
    name = re.sub(r"\s", "", re.sub("[–−]", "-", str(given)))
    if not re.fullmatch(r"[0-9]{1,6}(-[0-9]{1,3}){0,6}", name):
        raise InputError(
            f'{given!r} is not a wheel; give a name such as "60-2" or "36-2-1", '
            "an encoder's pulses in a turn, or a list of tooth angles"
        )
    pitches, *gaps = (int(part) for part in name.split("-"))
    gaps = [gap for gap in gaps if gap]
    if not gaps:
        return _encoder(pitches)
    if not 4 <= pitches <= MOST_TEETH or pitches // len(gaps) < max(gaps) + 2:
        raise InputError(
            f"a wheel has 4 to {MOST_TEETH} pitches and teeth between its gaps, and {name} has not"
        )
    missing = _UNEVEN.get((pitches, *gaps)) or [
        (round(pitches * place / len(gaps)) - back) % pitches
        for place, gap in enumerate(gaps)
        for back in range(1, gap + 1)
    ]
    teeth = (place for place in range(pitches) if place not in missing)
    return Wheel(name, tuple(360.0 * place / pitches for place in teeth))


def _encoder(pulses: int) -> Wheel:
    fitting = (teeth for teeth in range(min(pulses, MOST_TEETH), 1, -1) if pulses % teeth == 0)
    teeth = next(fitting, 0)
    if teeth < (2 if pulses <= MOST_TEETH else 60):
        raise InputError(
            f"an encoder needs 2 to {MOST_TEETH} pulses in a turn, or a multiple of 60 or more "
            f"such pulses, not {pulses}"
        )
    angles = tuple(360.0 * place / teeth for place in range(teeth))
    return Wheel(f"an encoder of {pulses} pulses", angles, pulses // teeth)


def _from_angles(given: Sequence[float]) -> Wheel:
    angles = np.array(given, dtype=float)
    if not 2 <= len(angles) <= MOST_TEETH:
        raise InputError(f"a wheel has 2 to {MOST_TEETH} teeth, not {len(angles)}")
    intervals = np.diff(angles, prepend=angles[-1] - 360.0)
    if not np.all(intervals > 0.01):
        raise InputError("the teeth's angles must rise, in degrees, and lie within one turn")
    first = int(np.argmax(intervals > intervals.max() - 1e-6))
    angles = (np.roll(angles, -first) - angles[first]) % 360.0
    return Wheel(f"the wheel of {len(angles)} teeth", tuple(angles.tolist()))


def describe_edges(times: Sequence[int], wheel: Wheel) -> str:
    """The end of a sentence that says what pattern the edges show."""
    intervals = np.diff(np.array(times, dtype=np.int64)).astype(float)
    intervals = intervals[intervals > 0.03 * np.median(intervals)] if len(intervals) else intervals
    if len(intervals) < 12:
        return f"there are only {len(times)} edges"
    runs = _runs_of_teeth(intervals)
    if not runs:
        return f"its {len(times)} edges show no gap, as those of a plain encoder"
    turn = _commonest_turn(runs)
    if not turn:
        return f"its {len(times)} edges show no pattern that repeats; they begin {_spell(runs[:4])}"
    places = list(accumulate((teeth + missing for teeth, missing in turn), initial=0))
    name = "-".join(map(str, [places[-1], *(missing for _, missing in turn[-1:] + turn[:-1])]))
    seen = f"it shows {_spell(turn)} in each turn"
    ours = _in_pitches(wheel)
    if turn in _rotations(ours):
        return f"{seen}, which is that wheel, but too seldom or too unsteadily to take sync"
    backwards = [(teeth, ours[place - 1][1]) for place, (teeth, _) in enumerate(ours)][::-1]
    if turn in _rotations(backwards):
        return f"{seen}, which is that wheel turning backwards"
    try:
        if turn in _rotations(_in_pitches(parse_wheel(name))):
            return f'{seen}, which is wheel = "{name}"'
    except InputError:
        pass
    return f"{seen}, a {name} wheel that needs its teeth's angles as a list"


_Run = tuple[int, int]  # teeth, and how many are missing after them


def _runs_of_teeth(intervals: Array) -> list[_Run]:
    """A gap's size is taken with its neighbours, over which a sensor may have smeared it."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(intervals, 5, mode="reflect"), 11)
    pitches = intervals / np.median(around, axis=1)
    gaps: list[tuple[int, int]] = []
    for is_long, group in groupby(range(len(pitches)), lambda place: pitches[place] > _GAP_PITCHES):
        places = list(group)
        if is_long and places[0] > 0 and places[-1] < len(pitches) - 1:
            missing = round(float(np.sum(pitches[places[0] - 1 : places[-1] + 2] - 1.0)))
            widths = pitches[places]
            if len(places) == 2 and widths.min() > 1.9 and missing >= 3:  # a lone tooth
                first = round(float(widths[0])) - 1
                gaps += [(places[0], first), (places[1], missing - first)]
            elif missing:
                gaps.append((places[int(np.argmax(widths))], missing))
    return [(end - gaps[place][0], missing) for place, (end, missing) in enumerate(gaps[1:])]


def _commonest_turn(runs: list[_Run]) -> list[_Run]:
    for period in range(1, 5):
        turns = [runs[place : place + period] for place in range(len(runs) - period)]
        repeated = [turn for place, turn in enumerate(turns) if turn[0] == runs[place + period]]
        if turns and len(repeated) >= 0.6 * len(turns):
            turn = max(repeated, key=repeated.count)
            return max(_rotations(turn), key=lambda rotation: rotation[-1][::-1])
    return runs if len(runs) == 1 else []


def _in_pitches(wheel: Wheel) -> list[_Run]:
    ends = [*wheel.gap_ends, len(wheel.angles)]
    return [
        (end - ends[place], round(wheel.intervals[end % ends[-1]] / wheel.pitch) - 1)
        for place, end in enumerate(ends[1:])
    ]


def _rotations(runs: list[_Run]) -> list[list[_Run]]:
    return [runs[shift:] + runs[:shift] for shift in range(len(runs))]


def _spell(runs: list[_Run]) -> str:
    return ", ".join(
        f"{teeth} {'tooth' if teeth == 1 else 'teeth'}, {missing} missing"
        for teeth, missing in runs
    )
