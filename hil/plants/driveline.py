"""The chain of inertias of hil_crank.h, with springs that give it the wanted modes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rt.core.ports import Array

_NOSE_SHARE = 0.2  # of the crank's inertia: the pulley


@dataclass(frozen=True)
class Coupled:
    """An inertia behind a soft spring: a dynamometer, or the second mass of a flywheel.

    `frequency`, in Hz, and `damping` are those of the mode in which it would swing against all
    that is before it, were that rigid. The rest is as in `hil_rotor`.
    """

    inertia: float
    frequency: float
    damping: float = 0.08
    dry_friction: float = 0.0
    hardening: float = 0.0


class Chain(NamedTuple):
    """`throws` has each cylinder's rotor."""

    rotors: list[dict[str, float]]
    throws: list[int]
    flywheel: int
    longest_step: float


class Crankshaft(NamedTuple):
    """`piston` is the mean inertia that one adds. The frequency is the first mode's."""

    cylinders: int
    inertia: float
    piston: float
    flywheel: float
    frequency: float
    damping: float
    separate_throws: bool


def build_chain(shaft: Crankshaft, driven: Sequence[Coupled]) -> Chain:
    count = shaft.cylinders
    if shaft.separate_throws:
        per_throw = 2 if count > 6 else 1  # a V engine
        throws = [1 + place // per_throw for place in range(count)]
        each = (1.0 - _NOSE_SHARE) * shaft.inertia / throws[-1]
        inertias = [_NOSE_SHARE * shaft.inertia, *[each] * throws[-1], shaft.flywheel]
    else:
        throws, inertias = [0] * count, [shaft.inertia, shaft.flywheel]
    carried = np.bincount(throws, minlength=len(inertias))
    loaded = inertias + shaft.piston * carried
    modes = _modes(loaded)
    natural = 2.0 * math.pi * shaft.frequency
    stiffness = (natural / modes[0]) ** 2
    damping = 2.0 * shaft.damping * stiffness / natural
    rotors = [
        {"inertia": own, "stiffness": stiffness, "damping": damping, "friction_share": share}
        for own, share in zip(inertias, (carried / count).tolist(), strict=True)
    ]
    before = float(loaded.sum())
    for load in driven:
        reduced, soft = 1.0 / (1.0 / before + 1.0 / load.inertia), 2.0 * math.pi * load.frequency
        rotors[-1] |= {
            "stiffness": reduced * soft**2,
            "damping": 2.0 * load.damping * reduced * soft,
            "dry_friction": load.dry_friction,
            "hardening": load.hardening,
        }
        rotors.append({"inertia": load.inertia})
        before += load.inertia
    # The step is stable while it is short beside the highest mode, and beside that mode's damping.
    highest = natural * _modes(np.array(inertias))[-1] / modes[0]
    ratio = shaft.damping * highest / natural
    longest_step = 1.6 / highest / (ratio + math.hypot(ratio, 1.0))
    return Chain(rotors, throws, len(inertias) - 1, longest_step)


def _modes(inertias: Array) -> Array:
    """In rad/s, on springs of unit stiffness, without the rigid one."""
    twists = np.diff(np.eye(len(inertias)), axis=0) / np.sqrt(inertias)
    return np.asarray(np.sqrt(np.linalg.eigvalsh(twists @ twists.T)))
