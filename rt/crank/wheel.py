"""Toothed wheels and their names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rt._kernels import lib
from rt.core.errors import InputError
from rt.core.ports import Array

MOST_TEETH: int = lib.CL_TEETH_MOST
GAP_PITCHES = 1.4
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
        return [int(tooth) for tooth in np.flatnonzero(self.intervals > GAP_PITCHES * self.pitch)]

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
    if times := re.fullmatch(r"([1-9])[x×*]([0-9]{1,3}(-[0-9]{1,3}){1,6})", name):
        return _repeated(parse_wheel(times[2]), int(times[1]))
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


def _repeated(part: Wheel, times: int) -> Wheel:
    if times * len(part.angles) > MOST_TEETH:
        raise InputError(f"a wheel has at most {MOST_TEETH} teeth")
    angles = ((angle + 360.0 * place) / times for place in range(times) for angle in part.angles)
    return Wheel(f"{times}x{part.name}", tuple(angles))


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
