"""Tells a state, a mode or a flag from a quantity. No database format marks the difference."""

import re

from rt.io.can.messages import Signal

NO_VALUE = re.compile(
    r"not[ _]?avail|unavailable|\bn/?a\b|\bsna\b|^error([ _]?(indicator|state))?$", re.IGNORECASE
)
_NO_QUANTITY = re.compile(r"^init|invalid|error|\bfault|fehler|reserved", re.IGNORECASE)
_NO_UNIT = re.compile(
    r"[-1]?|n/?a|none|bits?|binary|bool(ean)?|flag|enum\w*|mode|gear.*|.*\bstates?\b.*",
    re.IGNORECASE,
)
_STATE_WORDS = {"mode", "state", "status", "flag", "flags", "gear", "switch", "enable", "select"}
_MOST_UNNAMED_STATES = 16


def words_of(signal: Signal) -> set[str]:
    """The words of its name, whether that is written as EgrMode, egr_mode or EGRMode."""
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", signal.short_name)}


def quantity_limits(signal: Signal) -> tuple[float, float]:
    """Its range, less the top values that stand for "error" or the like."""
    low, high = signal.raw_limits()
    while signal.kind != "float" and high > low and _is_fault(signal.named_values.get(int(high))):
        high -= 1
    least, most = sorted(raw * signal.scale + signal.offset for raw in (low, high))
    return least, most


def _is_fault(name: str | None) -> bool:
    return bool(name and (NO_VALUE.search(name) or _NO_QUANTITY.search(name)))


def is_state(signal: Signal) -> bool:
    """Whether neighbouring values mean different things, so that neither can stand in."""
    if signal.kind == "float":
        return False
    low, high = signal.raw_limits()
    count = high - low + 1
    named = [raw for raw, name in signal.named_values.items() if not _is_fault(name)]
    if signal.bits.length == 1 or sum(low <= raw <= high for raw in named) >= count:
        return True
    if signal.scale != 1 or signal.offset % 1 or not _NO_UNIT.fullmatch(signal.unit):
        return False
    return count <= _MOST_UNNAMED_STATES or len(named) > 1 or bool(words_of(signal) & _STATE_WORDS)
