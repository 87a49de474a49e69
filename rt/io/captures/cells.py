"""Numbers as spreadsheets write them, in any country."""

import math
import re
from collections.abc import Iterable

_NOT_AVAILABLE = {"nan", "-nan", "na", "n/a", "n.a.", "null", "none", "nil", "\\n", "?", "<na>"}
_TRUTHS = {"true": 1, "on": 1, "yes": 1, "high": 1, "wahr": 1, "y": 1}
_TRUTHS |= {"false": 0, "off": 0, "no": 0, "low": 0, "falsch": 0, "n": 0}
_TIDY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_TIDY |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
_ACCOUNTING = re.compile(r"\((\d[^()]*)\)|(\d.*)-")
_PLAIN = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d{1,4})?", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_SUFFIXED = re.compile(r"([-+.,\d]*\d(?:[eE][-+]?\d+)?) ?([^\s\d.,:+-]\S*)")


class AmbiguousNumberError(ValueError):
    """1,234 in a file that does not show whether its comma is a decimal mark."""


def tidy(cell: str) -> str:
    """Without the padding, typography and guards against conversion that spreadsheets add."""
    cell = (cell if cell.isascii() else cell.translate(_TIDY)).strip(" \t\r\n\u200b\ufeff")
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.strip("'") if cell.startswith("'") else cell


def plain_number(cell: str, decimal: str | None) -> str | None:
    """The number in Python's spelling, or None. `decimal` settles only 1,234 and 1.234."""
    if decimal != "," and _PLAIN.fullmatch(cell):
        return cell
    if _EITHER.fullmatch(cell):
        if decimal is None and "," in cell:
            raise AmbiguousNumberError(cell)
        return cell[:-4] + ("." if cell[-4] == (decimal or ".") else "") + cell[-3:]
    if grouped := _GROUPED.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    cell = cell.replace(",", ".")
    return cell if _PLAIN.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return plain_number(cell, ".") is not None


def split_suffix(cell: str) -> tuple[str, str]:
    """`12.5 %` as its number and its unit; any other cell with no unit."""
    match = None if len(cell) > 60 or is_number(cell) else _SUFFIXED.fullmatch(cell)
    return (match[1], match[2]) if match and is_number(match[1]) else (cell, "")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    marks = set()
    for cell in cells:
        if _EITHER.fullmatch(cell) or not is_number(cell):
            continue
        if grouped := _GROUPED.fullmatch(cell):
            marks.add(grouped[2] or {".": ",", ",": "."}.get(grouped[1], ""))
        else:
            marks.update(mark for mark in ".," if mark in cell)
    return marks - {""}


def read_value(cell: str, decimal: str | None, unit: str) -> float | None:
    """A cell's value: NaN where it says that there is none, None if it cannot be read."""
    if unit and cell.endswith(unit):
        cell = cell.removesuffix(unit).rstrip()
    if cell.endswith((")", "-")) and (negative := _ACCOUNTING.fullmatch(cell)):
        cell = "-" + (negative[1] or negative[2])
    if (number := plain_number(cell, decimal)) is not None:
        return float(number) if math.isfinite(float(number)) else math.nan
    word = cell.lower()
    if word in _TRUTHS:
        return float(_TRUTHS[word])
    if re.fullmatch(r"0x[0-9a-f]{1,13}", word):
        return float(int(word, 16))
    missing = word in _NOT_AVAILABLE or word.startswith("#") or not word.strip("-—*.")
    return math.nan if missing or word.lstrip("+-") in ("inf", "infinity") else None
