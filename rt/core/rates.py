"""When a block steps."""

from typing import NamedTuple

from rt.core.errors import InputError, suggest
from rt.core.units import nanoseconds

ANGLE_RATES = ("tdc", "cycle", "crank")
NAMED_RATES = (*ANGLE_RATES, "sample")


class Rate(NamedTuple):
    """`kind` is one of NAMED_RATES, or "period" with the period in ns."""

    kind: str
    period: int = 0

    def __str__(self) -> str:
        return show_time(self.period) if self.kind == "period" else self.kind


def show_time(time: int) -> str:
    return f"{time / 1e9:.10g} s" if time >= 1_000_000_000 else f"{time / 1e6:.10g} ms"


def read_rate(given: object, step: int) -> Rate:
    if isinstance(given, str) and given in NAMED_RATES:
        return Rate(given)
    if isinstance(given, str) and not any(letter.isdigit() for letter in given):
        ending = suggest(given, NAMED_RATES)
        raise InputError(f"'{given}' is neither a period such as \"10 ms\" nor a rate{ending}")
    period = nanoseconds(given)
    if period < step or period % step:
        nearest = show_time(max(round(period / step), 1) * step)
        raise InputError(
            f"{show_time(period)} is not a multiple of the step, {show_time(step)}; "
            f"the nearest is {nearest}"
        )
    return Rate("period", period)
