"""Splits a text table into cells, and finds where its rows of data begin."""

import csv
import re
from collections.abc import Callable
from itertools import islice
from statistics import median

from rt.core.errors import InputError
from rt.io.captures.tables.cells import is_missing, is_value, tidy
from rt.io.captures.tables.words import has_time_word, is_labelled_units

BLANKS = " "  # as a separator: any run of spaces and tabs
JUDGED_ROWS = 300
NOT_A_TABLE = (
    "this is not a capture in a known format (candump, ASC, BLF, TRC, MDF4, pcap, or the log of "
    "BUSMASTER, Kvaser, Vehicle Spy, CANedge, SavvyCAN or python-can), nor a table of numbers"
)
_JUDGED_CELLS = 30_000
_LEADING_CELLS = 24  # of a row, enough to tell its kind
_LOOKALIKES = 6  # rows above the names that may pass for data
_UNTIDY = re.compile(r"[^\t\r!#-&(-~]|\r.|[,;|]\t|\t[,;|]")

Row = list[str]


def split_line(line: str, separator: str) -> Row:
    """The tidied cells of a line, less the empty ones at its end."""
    if '"' in line:
        spaced = line.strip().replace("\t", " ") if separator == BLANKS else line.strip("\r")
        try:
            cells = next(csv.reader([spaced], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(None if separator == BLANKS else separator)
    if _UNTIDY.search(line):
        cells = [tidy(cell) for cell in cells]
    elif cells:
        cells[-1] = cells[-1].rstrip("\r")
    while cells and not cells[-1]:
        cells.pop()
    return cells


def cell_at(cells: Row, place: int) -> str:
    return cells[place] if place < len(cells) else ""


def join_quoted(lines: list[str]) -> list[str]:
    """Puts a quoted cell that spans lines on its first one, and leaves the others blank."""
    lines = list(lines)
    for start, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'(^|[,;\t|]) *"[^"]*$', line.replace('""', "")):
            ends = range(start + 1, min(start + 10, len(lines)))
            if (end := next((n for n in ends if lines[n].count('"') % 2), None)) is not None:
                joined = " ".join(part.strip("\r") for part in lines[start : end + 1])
                lines[start : end + 1] = [joined] + [""] * (end - start)
    return lines


def starts_with_value(cells: Row) -> bool:
    """Whether a row has two cells or more, and a number or a time in the first that is filled."""
    if len(cells) > 1 and is_value(cells[0]):
        return True
    filled = list(islice((cell for cell in cells if not is_missing(cell)), 2))
    return len(filled) > 1 and is_missing(cells[0]) and all(map(is_value, filled))


def _values_in(cells: Row) -> int:
    return sum(map(is_value, cells[:_LEADING_CELLS]))


def _is_lone_value(cells: Row) -> bool:
    return bool(cells) and not any(cells[:-1]) and is_value(cells[-1])


def find_separator(lines: list[str]) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        return declared[1]
    # The last lines are furthest from any title. A comma may be a decimal mark, so it comes late.
    judged = [line[:4000] for line in lines if line.strip()][-JUDGED_ROWS:]

    def count(separator: str, text_first: bool) -> int:
        rows = (split_line(line, separator) for line in judged)
        return sum(
            starts_with_value(cells) or (text_first and any(map(is_value, cells[1:_LEADING_CELLS])))
            for cells in rows
        )

    counts = {separator: count(separator, separator != BLANKS) for separator in "\t;|, "}
    if not (most := max(counts.values())):
        if len(judged) <= 2 and re.search(r"[,;\t]", judged[0]) and has_time_word(judged[0]):
            raise InputError("the table has names, but no rows of data")
        if len(judged) > 1 and is_value(tidy(judged[-1])):
            return ";"  # one column
        if count(BLANKS, True) > len(judged) / 2:
            return BLANKS
        raise InputError(NOT_A_TABLE)
    found = next(separator for separator, count in counts.items() if count >= 0.6 * most)
    titles = [line for line in lines[:JUDGED_ROWS] if re.match(r"\W*[^\W\d]", line)]
    if found == "," and counts[BLANKS] >= most and not any("," in line for line in titles):
        return BLANKS
    return found


def first_rows(lines: list[str], separator: str) -> list[Row]:
    """Enough of the rows to judge the table by."""
    rows, budget, wide = [], _JUDGED_CELLS, 0
    for line in lines:
        rows.append(cells := split_line(line, separator))
        budget -= len(cells)
        if budget < 0 and (wide := wide + 1 if any(map(is_value, cells[:4])) else 0) > 20:
            break
    return rows


def _data_test(rows: list[Row]) -> Callable[[Row], bool]:
    """Most tables start each row with a value. Others start with text, or have one column."""
    filled = [cells for cells in rows if cells]
    led = [n for n, cells in enumerate(filled) if starts_with_value(cells)]
    lone = [n for n, cells in enumerate(filled) if _is_lone_value(cells)]
    if len(lone) > len(led) and lone[-1] == len(filled) - 1 and max(led, default=-2) < lone[0] - 1:
        return _is_lone_value
    labelled = any(map(is_labelled_units, filled[:JUDGED_ROWS]))
    always_first = sum(is_value(filled[n][0]) for n in led) == len(led) > 0
    below = len(filled) - led[-1] - 1 if led else len(filled)
    if led and (labelled or (always_first and below <= len(led) + _LOOKALIKES)):
        return starts_with_value
    counts = [count for cells in filled[-20:] if (count := _values_in(cells[1:]))]
    least = 0.6 * median(counts[len(counts) // 2 :] or [1])
    return lambda cells: starts_with_value(cells) or _values_in(cells[1:]) >= least


def _has_text(cells: Row) -> bool:
    return not all(is_value(cell) or is_missing(cell) for cell in cells[:_LEADING_CELLS])


def _is_numbering(cells: Row) -> bool:
    """A row such as 1, 2, 3, which numbers the columns."""
    numbers = [cell for cell in cells if cell]
    counted = ([str(n) for n in range(first, first + len(numbers))] for first in (0, 1))
    return len(numbers) > 1 and numbers in counted


def find_data(rows: list[Row]) -> tuple[int, list[Row]]:
    """The place of the first row of data, and all of them.

    A title such as `2024, test 3`, or a row of serial numbers, can look like data, so a wide row
    of text further down overrules a few of them.
    """
    is_data = _data_test(rows)
    places = [n for n, cells in enumerate(rows) if is_data(cells)]
    if not places:
        raise InputError("the table has no rows of data")
    start, width = places[0], len(rows[places[-1]])
    above = max((len(cells) for cells in rows[:start]), default=0)
    # A list of events, as Dewesoft writes one, has texts where the data has none.
    plain = not _has_text(rows[places[-1]])
    alike = (n for n in places if not (plain and n < JUDGED_ROWS and _has_text(rows[n])))
    firsts = {cells[0] for cells in rows[:start] if len(cells) > 1}
    for n in range(start, max(islice(alike, _LOOKALIKES), default=start)):
        cells = rows[n]
        if len(cells) < 2 or _values_in(cells) or cells in rows[:n]:
            continue
        texts = sum(not is_missing(cell) for cell in cells)
        if len(cells) > above or (texts >= max(width, 2) and cells[0] not in firsts):
            start = next(later for later in places if later > n)
    following = [n for n in places[: _LOOKALIKES + 2] if n > start][:2]
    set_apart = len(following) == 2 and following[0] - start > following[1] - following[0]
    if following and _is_numbering(rows[start]) and (set_apart or not rows[start][0]):
        start = following[0] if set_apart or rows[following[0]][0] else start
    if start and re.fullmatch(r"(?i)(trace_)?values|data", cell_at(rows[start - 1], 0)):
        first = rows[start - 1]  # labelled like the header's rows, as ControlDesk writes it
        if starts_with_value(["", *first[1:]]):
            return start - 1, [["", *first[1:]], *(rows[n] for n in places if n >= start)]
    while start and len(rows[start - 1]) == 1 and is_value(rows[start - 1][0]) and above > 1:
        start -= 1  # a first row whose values are all empty
    return start, [rows[n] for n in places if n >= start]
