"""The runs of teeth and the gaps that a wheel with missing teeth shows in a log."""

import math
from itertools import accumulate, groupby

import numpy as np

from rt.core.errors import InputError
from rt.core.ports import Array
from rt.crank.wheel import GAP_PITCHES, Wheel, parse_wheel

_SHARP = 1.58  # a gap over the shorter interval beside it; no swing of the speed is so abrupt

Run = tuple[int, int]  # teeth, and how many are missing after them


def runs_of_teeth(intervals: Array) -> list[Run]:
    """A gap's size is taken with its neighbours, over which a sensor may have smeared it."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(intervals, 5, mode="reflect"), 11)
    pitches = intervals / np.median(around, axis=1)
    gaps: list[tuple[int, int]] = []
    for is_long, group in groupby(range(len(pitches)), lambda place: pitches[place] > GAP_PITCHES):
        places = list(group)
        if is_long and places[0] > 2 and places[-1] < len(pitches) - 3:
            widths, beside = pitches[places], pitches[[places[0] - 1, places[-1] + 1]]
            if widths.max() < _SHARP * beside.min():
                continue
            plain = _pace_across(pitches, places[0] - 2, places[-1] + 2)
            missing = round(float(np.sum(pitches[places[0] - 1 : places[-1] + 2] / plain - 1.0)))
            if len(places) == 2 and widths.min() > 1.9 and missing >= 3:  # a lone tooth
                first = round(float((missing + 2) * widths[0] / widths.sum())) - 1
                gaps += [(places[0], first), (places[1], missing - first)]
            elif missing:
                gaps.append((places[int(np.argmax(widths))], missing))
    return [(end - gaps[place][0], missing) for place, (end, missing) in enumerate(gaps[1:])]


def _pace_across(pitches: Array, before: int, after: int) -> float:
    """The mean pitch between two plain intervals, by a cubic that leaves each at its slope."""
    outer = pitches[[before - 1, before, after, after + 1]]
    if not (outer.min() > 0.6 and outer.max() < 1.6):
        return 1.0
    earlier, first, last, later = np.log(outer).tolist()
    bend = (first - earlier - later + last) * float(pitches[before:after].sum())
    return math.exp(0.5 * (first + last) + min(max(bend / 12.0, -0.2), 0.2))


def commonest_turn(runs: list[Run]) -> list[Run]:
    for period in range(1, 5):
        turns = [runs[place : place + period] for place in range(len(runs) - period)]
        repeated = [turn for place, turn in enumerate(turns) if turn[0] == runs[place + period]]
        if len(turns) >= period and len(repeated) >= 0.6 * len(turns):
            turn = max(repeated, key=repeated.count)
            if len({teeth for teeth, _ in turn}) == 1:  # gaps that differ only as the speed swings
                turn = [(turn[0][0], round(sum(missing for _, missing in turn) / period))]
            return max(rotations(turn), key=lambda rotation: rotation[-1][::-1])
    return []


def in_pitches(wheel: Wheel) -> list[Run]:
    ends = [*wheel.gap_ends, len(wheel.angles)]
    return [
        (end - ends[place], round(wheel.intervals[end % ends[-1]] / wheel.pitch) - 1)
        for place, end in enumerate(ends[1:])
    ]


def rotations(runs: list[Run]) -> list[list[Run]]:
    return [runs[shift:] + runs[:shift] for shift in range(len(runs))]


def spell(runs: list[Run]) -> str:
    return ", ".join(
        f"{teeth} {'tooth' if teeth == 1 else 'teeth'}, {missing} missing"
        for teeth, missing in runs
    )


def name_of(turn: list[Run], repeats: int) -> str | list[float]:
    """What `wheel` must be for a wheel that has these runs so many times in a turn."""
    runs = turn * repeats
    places = list(accumulate((teeth + missing for teeth, missing in runs), initial=0))
    plain = "-".join(map(str, [places[-1], *(missing for _, missing in runs[-1:] + runs[:-1])]))
    names = [plain, f"{repeats}x{name_of(turn, 1)}"] if repeats > 1 else [plain]
    for name in names:
        try:
            if runs in rotations(in_pitches(parse_wheel(name))):
                return name
        except InputError:
            continue
    teeth = (
        start + n for start, (count, _) in zip(places, runs, strict=False) for n in range(count)
    )
    return [round(360.0 * place / places[-1], 3) for place in teeth]
