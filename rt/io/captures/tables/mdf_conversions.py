"""Conversions of MDF channels that give a text for some raw values, and a number for the rest.

asammdf gives either an array of texts, or the raw codes among the scaled values.
"""

import re
from typing import Any, NamedTuple

import numpy as np

_VALUE_TO_TEXT, _RANGE_TO_TEXT = 7, 8
_RANGE_TO_TEXT_3 = 12
_NO_VALUE = re.compile(
    rb"^init|invalid|error|\bfault|fehler|reserved|not[ _]?avail|unavailable|\bn/?a\b|\bsna\b", re.I
)
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_LINE = re.compile(rf"(?:({_NUMBER})\*)?\{{X\}}(?:([*/])({_NUMBER}))?(?:\+?({_NUMBER}))?")


class _Line(NamedTuple):
    factor: float
    offset: float


def convert(conversion: Any, raw: np.ndarray, unit: str, version_3: bool) -> np.ndarray:
    """Physical values. A text among scaled values is a status, and NaN.

    A channel of states keeps its codes: all of its conversion is text, or it has no unit and
    leaves the other codes as they are.
    """
    entries, default = _entries(conversion, raw, version_3)
    rules = [rule for rule in (default, *(rule for _, rule in entries)) if not _is_text(rule)]
    if not rules:
        return np.asarray(conversion.convert(raw, ignore_value2text_conversions=True))
    probe = np.array([0, 1, 100], raw.dtype)
    plain = all((_apply(rule, probe, unit) == probe).all() for rule in rules)
    states = any(_is_text(rule) and not _NO_VALUE.search(rule or b"") for _, rule in entries)
    if plain and states and unit.strip() in ("", "-"):
        return raw
    values = _apply(default, raw, unit)
    for chosen, rule in reversed(entries):
        if chosen.any():
            values[chosen] = _apply(rule, raw[chosen], unit)
    return values


def _is_text(rule: Any) -> bool:
    return rule is None or isinstance(rule, bytes)


def _apply(rule: Any, raw: np.ndarray, unit: str) -> np.ndarray:
    if _is_text(rule):
        return np.full(len(raw), np.nan)
    if isinstance(rule, _Line):
        return np.asarray(raw.astype(float) * rule.factor + rule.offset)
    if rule.conversion_type in (_VALUE_TO_TEXT, _RANGE_TO_TEXT):
        entries, default = _entries(rule, raw, False)
        if all(map(_is_text, (default, *(inner for _, inner in entries)))):
            return np.full(len(raw), np.nan)  # a table of statuses inside a scaled channel
    return np.array(convert(rule, raw, unit or "1", False), float)


def _entries(conversion: Any, raw: np.ndarray, version_3: bool) -> tuple[list[Any], Any]:
    """The values that each entry holds, with its text or its conversion; and the default."""
    kind, blocks = conversion.conversion_type, getattr(conversion, "referenced_blocks", None) or {}
    if kind not in ((_RANGE_TO_TEXT_3,) if version_3 else (_VALUE_TO_TEXT, _RANGE_TO_TEXT)):
        return [], None
    entries, count = [], sum(name.startswith("text_") for name in blocks)
    for n in range(count):
        if kind == _VALUE_TO_TEXT:
            chosen = raw == conversion[f"val_{n}"]
        else:
            low, high = conversion[f"lower_{n}"], conversion[f"upper_{n}"]
            closed = raw.dtype.kind != "f" or low == high
            chosen = (raw >= low) & (raw <= high if closed else raw < high)
        entries.append((chosen, blocks[f"text_{n}"]))
    default = blocks.get("default_addr")
    if version_3 and default and b"{X}" in default:
        default = _read_line(default.decode("latin-1"))
    return entries, default


def _read_line(text: str) -> _Line:
    """In MDF 3, Vector's tools put the scaling of the other values into the default text."""
    if not (line := _LINE.search(text.replace(" ", ""))):
        raise ValueError(f"the formula {text} is not linear")
    second = float(line[3] or 1)
    factor = float(line[1] or 1) * (1 / second if line[2] == "/" else second)
    return _Line(factor, float(line[4] or 0))
