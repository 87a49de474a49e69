"""What a sweep's flags ask for: the keys to vary, the metrics, and bounds on those."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from rt.config.overrides import split_override
from rt.core.errors import InputError, located
from rt.core.limits import MOST_SWEEP_RUNS

_NUMBER = r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)"
_RANGE = re.compile(rf"{_NUMBER} *: *{_NUMBER}(?: *: *(\d+))? *([^\d:,].*)?")
_METRIC = re.compile(r"(\w+)\( *([\w.]+) *(?:- *(.+?) *)?\)")
_BOUND = re.compile(rf" *(.*?\S) *([<>])=? *{_NUMBER} *")
_WIDE_RATIO = 20.0


@dataclass(frozen=True)
class Varied:
    """A key with a list of `values`, or with a range for a search to choose from."""

    key: str
    values: tuple[str, ...] = ()
    low: float = 0.0
    high: float = 0.0
    unit: str = ""

    @property
    def logarithmic(self) -> bool:
        return self.low > 0 and self.high >= _WIDE_RATIO * self.low

    def at(self, share: float) -> str:
        """The value that far through the range, rounded so that the table shows all of it."""
        if self.logarithmic:
            value = self.low * (self.high / self.low) ** share
        else:
            value = self.low + share * (self.high - self.low)
        digits = 4 + max(int(math.log10(abs(value) / (self.high - self.low) + 1e-30)), 0)
        return f"{float(f'{value:.{digits}g}'):.12g} {self.unit}".strip()


@dataclass(frozen=True)
class Bound:
    metric: str
    limit: float
    is_upper: bool

    def __str__(self) -> str:
        return f"{self.metric} {'<=' if self.is_upper else '>='} {self.limit:g}"

    def excess(self, figure: float | None) -> float:
        """By how much a figure breaks it, as a share of the limit. No figure breaks it wholly."""
        if figure is None:
            return math.inf
        beyond = figure - self.limit if self.is_upper else self.limit - figure
        return max(beyond, 0.0) / (abs(self.limit) or 1.0)


def read_bound(text: str) -> Bound:
    with suppress(ValueError):
        if (found := _BOUND.fullmatch(text)) and math.isfinite(limit := float(found[3])):
            return Bound(found[1], limit, found[2] == "<")
    raise InputError(
        f'--bound {text}: write it as "METRIC<=NUMBER" or "METRIC>=NUMBER", in quotes, '
        "with the number in the metric's own unit"
    )


def check_size(runs: int) -> None:
    if runs > MOST_SWEEP_RUNS:
        many = f"{runs:,}" if runs < 10**18 else "over 10^18"
        raise InputError(f"that makes {many} runs; the limit of a sweep is {MOST_SWEEP_RUNS:,}")


def count_values(text: str) -> int:
    """How many values a --vary asks for, without working any of them out."""
    given = text.partition("=")[2].strip()
    found = _RANGE.fullmatch(given)
    count = max(_count(found) if found else len(_split_list(given)), 1)
    with located(f"--vary {text}"):
        check_size(count)
    return count


def _count(found: re.Match[str]) -> int:
    return int((found[3] or "").lstrip("0")[:20] or 0)


def read_varied(text: str, *, searching: bool) -> Varied:
    key, _, given = (part.strip() for part in text.partition("="))
    if not given:
        raise InputError(f"--vary {text}: write it as KEY=1,2,4 or KEY=LOW:HIGH:COUNT")
    split_override(text)
    if not (found := _RANGE.fullmatch(given)):
        if searching:
            raise InputError(f"--vary {text}: a search needs a range, as in {key}=LOW:HIGH")
        if not (values := _split_list(given)):
            raise InputError(f"--vary {text}: there are no values between its commas")
        return Varied(key, tuple(dict.fromkeys(values)))
    try:
        span = Varied(key, (), float(found[1]), float(found[2]), found[4] or "")
    except ValueError:
        raise InputError(f"--vary {text}: the ends of the range must be numbers") from None
    if not 0 < span.high - span.low < math.inf:
        raise InputError(f"--vary {text}: the range must rise, between finite ends")
    if searching:
        return span
    if (count := _count(found)) < 2:
        raise InputError(f"--vary {text}: give a count of 2 or more, as in LOW:HIGH:5, or --search")
    return Varied(key, tuple(dict.fromkeys(span.at(step / (count - 1)) for step in range(count))))


def _split_list(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes."""
    values, depth = [""], 0
    for part in re.findall(r""""[^"]*"|'[^']*'|.""", text):
        depth += (part in ("[", "{")) - (part in ("]", "}"))
        if part == "," and not depth:
            values.append("")
        else:
            values[-1] += part
    return [value.strip() for value in values if value.strip()]


def read_formula(metric: str, after: str | None) -> Mapping[str, Any] | None:
    """Such as rms(a-b), as a table of a scenario's [metrics]. None for a plain name."""
    if "(" not in metric:
        return None
    if not (found := _METRIC.fullmatch(metric.strip())):
        raise InputError(f"--metric {metric}: write it as rms(SIGNAL) or rms(SIGNAL-REFERENCE)")
    table = {"measure": found[1], "signal": found[2], "allow_nan": True}
    table |= {"minus": found[3]} if found[3] else {}
    return table | ({"during": [after, "end"]} if after else {})
