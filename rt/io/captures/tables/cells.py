"""Numbers as spreadsheets write them, in any country."""

import math
import re
from collections.abc import Iterable

from rt.core.units import is_common_unit
from rt.io.captures.dates import is_date, parse_moment

_NOT_AVAILABLE = {"nan", "-nan", "na", "n/a", "n.a.", "null", "none", "nil", "\\n", "?", "<na>"}
# What recorders write for a broken sensor, or for a value beyond their range.
_NOT_AVAILABLE |= {"∞", "-∞", "burnout", "over", "+over", "-over", "overflow", "overload", "1.#inf"}
_NOT_AVAILABLE |= {"-1.#inf", "1.#qnan", "-1.#ind", "novalue", "invalid"}
_TRUTHS = {"true": 1, "on": 1, "yes": 1, "high": 1, "wahr": 1, "y": 1}
_TRUTHS |= {"false": 0, "off": 0, "no": 0, "low": 0, "falsch": 0, "n": 0}
_TIDY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_TIDY |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
_ACCOUNTING = re.compile(r"\((\d[^()]*)\)|(\d.*)-")
_PLAIN = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d{1,4})?", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_SUFFIXED = re.compile(r"([-+.,\d]*\d(?:[eE][-+]?\d+)?) ?([^\s\d.,:+-]\S*)")

_DIGIT = re.compile(r"\d")
_DATE_SHAPE = re.compile(r"((?=.*\d{4})\w{2,9}[.,]* )?(\d+\D{1,2}\d+\D{1,2}\d+\D?|\w+\W+\w+\W+\d+)")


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


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, a date or a clock time, as no heading does."""
    if is_number(cell):
        return True
    if len(cell) > 80 or not _DIGIT.search(cell):
        return False
    if (unit := split_suffix(cell)[1]) and is_common_unit(unit) and cell[:2] != "1/":
        return True
    return parse_moment(cell) is not None or bool(_DATE_SHAPE.fullmatch(cell) and is_date(cell))


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    word = cell.lower()
    spreadsheet_error = word.startswith("#") and word[1:2].isalpha() and " " not in word
    return word in _NOT_AVAILABLE or spreadsheet_error or not word.strip("-—*.+")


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
    missing = is_missing(word) or word.startswith("#")
    return math.nan if missing or word.lstrip("+-") in ("inf", "infinity") else None
