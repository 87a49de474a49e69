"""A COMPU_METHOD: between the number in the ECU's memory and the physical value."""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from rt.core.errors import InputError
from rt.io.a2l.formula import Function, read_formula
from rt.io.a2l.syntax import Section, number, text_of

Label = tuple[float, float, str]
"""The text for the raw values from one number to another."""


@dataclass(frozen=True)
class CompuMethod:
    """Both functions give NaN where they have no value. `to_raw` is None if there is no inverse.

    `linear` is the scale and offset from raw to physical, if that is all. A value with `labels` is
    a state, and stays a number. The raw values in `statuses` mean that there is no value.
    """

    to_physical: Function = float
    to_raw: Function | None = float
    linear: tuple[float, float] | None = (1.0, 0.0)
    unit: str = ""
    labels: Sequence[Label] = ()
    statuses: Sequence[Label] = ()


@dataclass(frozen=True)
class Context:
    """`find` gives the section that has a name and one of some tags, or raises InputError."""

    find: Callable[..., Section]
    constants: Mapping[str, str] = field(default_factory=dict)
    old_notation: bool = False


def read_method(name: str, context: Context, limits: tuple[float, float]) -> CompuMethod:
    """`limits` are the variable's own, which choose between the two roots of a quadratic."""
    if name == "NO_COMPU_METHOD":
        return CompuMethod()
    section = context.find(name, "COMPU_METHOD")
    method = _read_kind(section, context, limits)
    unit = text_of(section.word(4))
    if reference := section.after("REF_UNIT", 5):
        unit = text_of(context.find(reference, "UNIT").word(2))
    statuses = section.after("STATUS_STRING_REF", 5)
    labels = _labels(context.find(statuses, "COMPU_VTAB", "COMPU_VTAB_RANGE")) if statuses else []
    return replace(method, unit=unit.strip(), statuses=labels)


def _read_kind(section: Section, context: Context, limits: tuple[float, float]) -> CompuMethod:
    kind = section.word(2)

    def numbers(keyword: str, count: int) -> list[float]:
        if not (words := next(section.each_after(keyword, count, 5), None)):
            raise InputError(f"its conversion {section.words[0]} has no {keyword}")
        return [number(word) for word in words]

    if kind == "IDENTICAL":
        return CompuMethod()
    if kind == "LINEAR":
        return _linear(*numbers("COEFFS_LINEAR", 2))
    if kind == "RAT_FUNC":
        return _rational(numbers("COEFFS", 6), limits)
    if kind == "FORM" and (formula := section.first("FORMULA")):
        forward, back = (
            read_formula(text_of(x), context.constants, old_notation=context.old_notation)
            if x
            else None
            for x in (formula.word(0), formula.after("FORMULA_INV"))
        )
        return CompuMethod(forward or float, back, None)
    if kind.startswith("TAB_") and (name := section.after("COMPU_TAB_REF", 5)):
        table = context.find(name, "COMPU_TAB", "COMPU_VTAB", "COMPU_VTAB_RANGE")
        return _table(table) if table.tag == "COMPU_TAB" else CompuMethod(labels=_labels(table))
    raise InputError(f"its conversion {section.words[0]} is of an unknown kind, or incomplete")


def _linear(scale: float, offset: float) -> CompuMethod:
    if not (scale and math.isfinite(scale) and math.isfinite(offset)):
        raise InputError(f"its conversion has the factor {scale:g} and the offset {offset:g}")
    return CompuMethod(
        lambda raw: raw * scale + offset, lambda value: (value - offset) / scale, (scale, offset)
    )


def _rational(coefficients: Sequence[float], limits: tuple[float, float]) -> CompuMethod:
    """Unlike all other kinds, these coefficients give the raw value from the physical one."""
    a, b, c, d, e, f = coefficients
    if not (a or d or e):
        return _linear(_divided(f, b), _divided(-c, b))

    def to_physical(raw: float) -> float:
        square, slope, rest = a - raw * d, b - raw * e, c - raw * f
        if not square:
            return _divided(-rest, slope)
        if not (discriminant := slope * slope - 4 * square * rest) >= 0:
            return math.nan
        half = -(slope + math.copysign(math.sqrt(discriminant), slope)) / 2
        roots = {half / square, rest / half if half else 0.0}
        margin = 1e-9 * (limits[1] - limits[0])
        inside = [each for each in roots if limits[0] - margin <= each <= limits[1] + margin]
        return inside[0] if len(inside) == 1 else math.nan

    return CompuMethod(
        to_physical, lambda x: _divided((a * x + b) * x + c, (d * x + e) * x + f), None
    )


def _divided(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.nan


def _rows(table: Section, start: int, width: int) -> list[list[str]]:
    """The count before them is often wrong in edited files, so the rows end at a keyword."""
    words = table.words[start:]
    end = next((at for at, x in enumerate(words) if x.startswith("DEFAULT_VALUE")), len(words))
    if end % width or not end:
        raise InputError(f"its table {table.word(0)} is incomplete")
    return [words[at : at + width] for at in range(0, end, width)]


def _labels(table: Section) -> list[Label]:
    ranged = table.tag == "COMPU_VTAB_RANGE"
    rows = _rows(table, 3, 3) if ranged else _rows(table, 4, 2)
    return [(number(row[0]), number(row[-2]), text_of(row[-1])) for row in rows]


def _table(table: Section) -> CompuMethod:
    pairs = sorted((number(raw), number(value)) for raw, value in _rows(table, 4, 2))
    default = table.after("DEFAULT_VALUE_NUMERIC", 4)
    interpolates = table.word(2) == "TAB_INTP"
    steps = [after[1] - before[1] for before, after in pairwise(pairs)]
    is_monotonic = all(step > 0 for step in steps) or all(step < 0 for step in steps)
    back = _look_up(sorted((value, raw) for raw, value in pairs), interpolates, math.nan)
    return CompuMethod(
        _look_up(pairs, interpolates, number(default) if default else math.nan),
        back if is_monotonic or not interpolates else None,
        None,
    )


def _look_up(pairs: Sequence[tuple[float, float]], interpolates: bool, default: float) -> Function:
    points = [point for point, _ in pairs]

    def look_up(at: float) -> float:
        index = bisect_right(points, at) - 1
        if index >= 0 and points[index] == at:
            return pairs[index][1]
        if not (interpolates and 0 <= index < len(points) - 1):
            return math.nan if math.isnan(at) else default
        (left, low), (right, high) = pairs[index : index + 2]
        return low + (high - low) * (at - left) / (right - left)

    return look_up
