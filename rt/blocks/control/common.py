"""What the everyday blocks share."""

import math

from rt.core.errors import InputError

FADE_TIME = 0.5
"""In s: the time constant with which a block gives up an offset that kept a change bumpless."""
ROUNDING = 1e-9
"""In s: a sum of steps that falls short of a time by less than this has reached it."""
NO_YES = ("no", "yes")


def faded(offset: float, dt: float) -> float:
    return offset * math.exp(-dt / FADE_TIME) if abs(offset) > 1e-200 else 0.0


def check_limits(low: float, high: float) -> None:
    if low > high:
        raise InputError(f"low, {low:g}, is above high, {high:g}")


def clipped(value: float, low: float, high: float) -> float:
    """NaN stays NaN."""
    return high if value > high else low if value < low else value
