"""Finds where a text table keeps its names, units, times and numbers."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from rt.core.errors import InputError
from rt.io.captures.foreign import refuse_frames
from rt.io.captures.settings import Settings
from rt.io.captures.tables.cells import decimal_marks, is_value, read_value, split_suffix
from rt.io.captures.tables.headings import (
    Column,
    find_headings,
    make_column,
    other_names,
    spaced_names,
)
from rt.io.captures.tables.preamble import Preamble, read_preamble
from rt.io.captures.tables.rows import (
    BLANKS,
    NOT_A_TABLE,
    Row,
    cell_at,
    find_data,
    find_separator,
    first_rows,
    join_quoted,
    split_line,
)
from rt.io.captures.tables.time_axis import AxisFinder, TimeAxis
from rt.io.captures.tables.words import UNIT_LABEL, stem

MAX_COLUMNS = 50_000
_DIGITS_ALIKE = str.maketrans("23456789", "1" * 8)
_VALUE = re.compile(
    r"((phys(ical)?|signal|scaled|meas\w*) ?)?(value|val|wert|valeur|valor|reading|[値值])"
)
_NAME = re.compile(
    r"(pid|signal|channel|variable|parameter|tag|sensor|metric|field|measurement|kanal|item)"
    r"( ?(name|id))?|name|key|label|[信参]\w+|名称"
)


class NamedRows(NamedTuple):
    """The columns of a table that has one row for each value."""

    name: Column
    value: Column
    unit: Column | None


@dataclass
class Layout:
    separator: str
    first_line: int  # of the data, from 0
    names: Row
    above: list[Row]  # all rows above the data
    axes: list[TimeAxis]
    header: Preamble
    named_rows: NamedRows | None
    starts_with_text: bool
    last_decimals: int  # of the last cell, if it has as many in every row; else 0

    @property
    def width(self) -> int:
        return len(self.names)


def find_layout(head: str, settings: Settings) -> Layout:
    """Raises InputError if the text is no table, or does not show what its time is."""
    lines = join_quoted(head.split("\n"))
    separator = find_separator(lines)
    start, data = find_data(first_rows(lines, separator))
    usual = Counter(map(len, data)).most_common(1)[0][0]
    above = [split_line(line.lstrip("#% "), separator) for line in lines[:start]]
    names, units = find_headings(above, usual)
    if separator == BLANKS and len(names) != usual:
        names, units = find_headings([spaced_names(line) for line in lines[:start]], usual)
    refuse_frames(names, lines[start : start + 50])
    starts_with_text = any(row[0] and not is_value(row[0]) for row in data[:50])
    if names and (usual > len(names) or (separator == BLANKS and usual < len(names))):
        advice = "; if its commas are decimal marks too, save it with semicolons"
        fault = f"line {start + 1}: the rows have {usual} cells under {len(names)} names"
        fault += advice if separator == "," else ""
        raise InputError(NOT_A_TABLE if starts_with_text and separator == BLANKS else fault)
    if not names and starts_with_text and not settings.time_column:
        raise InputError(NOT_A_TABLE)
    names = names or [f"column {n + 1}" for n in range(max(map(len, data)))]
    if len(names) > MAX_COLUMNS:
        raise InputError(f"the table has more than the limit of {MAX_COLUMNS:,} columns")
    cells = [[cell_at(row, n) for row in data] for n in range(len(names))]
    columns = [make_column(n, x, cell_at(units, n), cells[n][:20]) for n, x in enumerate(names)]
    for row in other_names(above, names, units):
        for column in columns:
            column.aliases += (row[column.place],)
    if not any(map(any, cells)):
        raise InputError("the table has no rows of data")
    decimal = _settle_decimals(columns, cells, separator, settings.decimal_mark)
    month_first = settings.date_order == "month-first" if settings.date_order else None
    whole_lines = [[" ".join(cells)] for cells in above] if separator == BLANKS else above
    header = read_preamble([cells for cells in whole_lines if cells][-200:], decimal, month_first)
    axes = AxisFinder(columns, cells, header, settings).find()
    named_rows = _find_named_rows(axes[0].columns, cells) if len(axes) == 1 else None
    decimals = _fixed_decimals(cells[-1][:-1])
    return Layout(
        separator, start, names, above, axes, header, named_rows, starts_with_text, decimals
    )


def _find_named_rows(columns: list[Column], cells: list[list[str]]) -> NamedRows | None:
    def is_text(column: Column) -> bool:
        own = cells[column.place][:100]
        return sum(read_value(cell, ".", "") is None for cell in own) > len(own) / 2

    values = [column for column in columns if _VALUE.fullmatch(stem(column.name))]
    if not values or len(columns) > 12:
        return None
    unit = next((c for c in columns if UNIT_LABEL.fullmatch(c.name)), None)
    names = [column for column in columns if _NAME.fullmatch(stem(column.name))]
    texts = [c for c in columns if c not in (unit, *values) and is_text(c)]
    # With a unit beside each value, any one column of text must hold the names.
    choices = [c for c in names if c in texts] or (texts if unit and len(texts) == 1 else [])
    numbered = [c for c in names if len(columns) <= 3 and _are_codes(c, cells[c.place])]
    name = next(iter(choices + numbered), None)
    return NamedRows(name, values[0], unit) if name else None


def _are_codes(column: Column, cells: list[str]) -> bool:
    """Whether a few whole numbers come again and again, under a name such as `channel`."""
    codes = set(cells)
    is_numbered = any(letter.isdigit() for letter in column.name)
    return not is_numbered and 1 < len(codes) <= len(cells) / 2 and all(map(str.isalnum, codes))


def _marks_of(cells: list[str]) -> set[str]:
    # Cells of one shape prove the same, and a column has few shapes.
    shapes = set("\n".join(cells).translate(_DIGITS_ALIKE).split("\n"))
    return decimal_marks(split_suffix(shape)[0] for shape in shapes)


def _settle_decimals(
    columns: list[Column], cells: list[list[str]], separator: str, given: str | None
) -> str | None:
    """Gives each column its decimal mark, and returns that of the file if it has one."""
    marks = [{given} if given else _marks_of(cells[column.place]) for column in columns]
    in_file = set().union(*marks) or ({","} if separator == ";" else set())
    proven = any(marks)
    for column, own in zip(columns, marks, strict=True):
        shown = own or in_file
        column.decimal = next(iter(shown)) if len(shown) == 1 else None
        if not proven and not any("," in cell for cell in cells[column.place]):
            column.decimal = None
    return next(iter(in_file)) if len(in_file) == 1 and proven else None


def _fixed_decimals(cells: Iterable[str]) -> int:
    counts = [len(match[1]) if (match := re.search(r"[.,](\d+)$", c)) else 0 for c in cells]
    return counts[0] if len(counts) > 10 and len(set(counts)) == 1 else 0
