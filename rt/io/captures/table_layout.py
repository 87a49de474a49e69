"""Finds where a text table keeps its names, units, times and numbers."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice, pairwise

from rt.core.errors import InputError
from rt.core.units import check_unit
from rt.io.captures.cells import decimal_marks, is_number, plain_number, split_suffix, tidy
from rt.io.captures.dates import DAY, SECOND, SERIAL_DAYS, is_date, parse_moment

BLANKS = " "  # as a separator: any run of spaces and tabs
_JUDGED_ROWS = 300
_JUDGED_CELLS = 30_000
_TIME_UNITS = {
    name: scale
    for scale, names in {
        1: "ns nsec nanoseconds",
        1000: "us µs μs usec microseconds micros",
        10**6: "ms msec millisecond milliseconds millis",
        SECOND: "s sec secs sek second seconds sekunden",
        60 * SECOND: "min mins minute minutes minuten",
        3600 * SECOND: "h hr hrs hour hours std",
        DAY: "d day days",
    }.items()
    for name in names.split()
}
_TIME_NAME = re.compile(r"time|zeit|temps|tiempo|tempo|^dat[eu]|elapsed|^(t|ts|tid|secs?)\b", re.I)
_COUNTER_NAME = re.compile(r"|#|index|idx|n[or]?\.?|row|line|sample|scan|id|unnamed: 0", re.I)
_CLOCK_FORMAT = re.compile(r"(?i).*(h+:m+|m+:s+|yy).*")
_UNTIDY = re.compile(r"[^\t\r!#-&(-~]|\r.|[,;|]\t|\t[,;|]")
_DIGITS_ALIKE = str.maketrans("23456789", "1" * 8)
_BRACKETED = re.compile(r"(.*?)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\)|\s/\s(\S+))")


@dataclass
class Column:
    place: int
    heading: str
    name: str
    unit: str
    decimal: str | None = None


@dataclass
class Layout:
    separator: str
    first_line: int  # of the data, from 0
    width: int
    time: Column
    time_scale: int  # ns for each unit of a time that is a plain number
    date: Column | None  # where the date has a column of its own
    columns: list[Column]
    last_decimals: int  # of the last cell, if it has as many in every row; else 0


def split_line(line: str, separator: str) -> list[str]:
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


def _is_time(cell: str) -> bool:
    return is_number(split_suffix(cell)[0]) or parse_moment(cell) is not None or is_date(cell)


def _is_data(cells: list[str]) -> bool:
    filled = list(islice(filter(None, cells), 2))
    return len(filled) > 1 and bool(cells[0] or _is_time(filled[1])) and _is_time(filled[0])


def _find_separator(lines: list[str]) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        return declared[1]
    # The last lines are furthest from any title. A comma may be a decimal mark, so it comes late.
    judged = [line for line in lines if line.strip()][-_JUDGED_ROWS:]
    counts = {
        separator: sum(_is_data(split_line(line[:4000], separator)) for line in judged)
        for separator in ("\t", ";", "|", ",", BLANKS)
    }
    if not (most := max(counts.values())):
        if len(judged) <= 2 and re.search(r"[,;\t]", judged[0]) and _TIME_NAME.search(judged[0]):
            raise InputError("the table has names, but no rows of data")
        if len(judged) > 1 and all(_is_time(tidy(line)) for line in judged[1:]):
            raise InputError("the table has only one column; it needs values beside its times")
        raise InputError(
            "this is not a capture in a known format (candump, ASC, BLF, TRC, MDF4, SavvyCAN or "
            "python-can CSV), nor a table with rows that start with a time"
        )
    found = next(separator for separator, count in counts.items() if count >= 0.6 * most)
    titles = [line for line in lines[:_JUDGED_ROWS] if re.match(r"\W*[^\W\d]", line)]
    if found == "," and counts[BLANKS] >= most and not any("," in line for line in titles):
        return BLANKS
    return found


def _is_unit(text: str) -> bool:
    if text in ("", "-", "1") or text.lower() in _TIME_UNITS or _CLOCK_FORMAT.fullmatch(text):
        return True
    if len(text) > 24 or is_number(text):
        return False
    try:
        check_unit(text)
    except InputError:
        return False
    return True


def _bare_unit(cell: str) -> str:
    unit = cell[1:-1].strip() if cell[:1] + cell[-1:] in ("[]", "()") else cell
    return "" if unit in ("-", "--") else unit


def _is_unit_row(cells: list[str]) -> bool:
    first = _bare_unit(cells[0]).lower()
    if first in _TIME_UNITS or first in ("unit", "units") or _CLOCK_FORMAT.fullmatch(first):
        return True
    filled = [cell for cell in cells[:20] if cell]
    units = sum(_bare_unit(cell) != cell or _is_unit(cell) for cell in filled)
    return not _TIME_NAME.search(first) and units > 0.6 * len(filled)


def _find_headings(above: list[list[str]], width: int) -> tuple[list[str], list[str]]:
    """The row of names and the row of units, among the rows above the data."""
    rows = [cells for cells in above if cells][-6:]
    wide = [n for n, cells in enumerate(rows) if len(cells) >= max(width, 2)]
    wide = wide or [n for n, cells in enumerate(rows) if len(cells) > 1]
    if not wide:
        return [], []
    unit_rows = [n for n in range(wide[0] + 1, len(rows)) if _is_unit_row(rows[n])]
    named = [n for n in wide if n not in unit_rows and not any(map(_is_time, rows[n][1:2]))]
    timed = [n for n in named if _TIME_NAME.search(rows[n][0])]
    chosen = (timed or named or wide)[-1]
    return rows[chosen], next((rows[n] for n in unit_rows if n > chosen), [])


def _column(place: int, heading: str, unit: str, cells: list[str]) -> Column:
    name, unit = heading, _bare_unit(unit)
    if match := _BRACKETED.fullmatch(heading[:200]):
        inner = (match[2] or match[3] or match[4] or "").strip()
        is_unit = not inner.isdecimal() if match[2] is not None else _is_unit(inner)
        if match[1] and is_unit and not inner.isdecimal():
            name, unit = match[1], unit or inner
    suffixes = {split_suffix(cell)[1] for cell in cells if cell[:1].isdigit()}
    if not unit and len(suffixes) == 1 and _is_unit(suffix := suffixes.pop()):
        unit = suffix
    return Column(place, heading, name, _bare_unit(unit))


def _time_scale(time: Column, cells: list[str]) -> int:
    if not (numbers := [cell for cell in cells if is_number(split_suffix(cell)[0])]):
        return SECOND
    if time.unit and not _CLOCK_FORMAT.fullmatch(time.unit) and time.unit.lower() != "utc":
        if time.unit.lower() not in _TIME_UNITS:
            raise InputError(
                f"the first column must be the time, but '{time.name}' is in '{time.unit}'"
            )
        return _TIME_UNITS[time.unit.lower()]
    words = re.findall(r"[A-Z]?[a-zµμ]+|[A-Z]+", time.name)
    if words and words[-1].lower() in _TIME_UNITS:
        return _TIME_UNITS[words[-1].lower()]
    digits = len(re.split(r"[.,]", numbers[0])[0])
    if digits == 5 and _is_serial_date(time, numbers):
        return DAY
    # Time since 1970 in ms, µs or ns: as seconds these would be out of range.
    return {13: 10**6, 16: 1000, 19: 1}.get(digits, SECOND)


def _is_serial_date(time: Column, cells: list[str]) -> bool:
    """Whether 45355.41667 counts a spreadsheet's days, and not seconds."""
    values = [float(plain_number(cell, time.decimal or ".") or 0) for cell in cells]
    steps = [later - earlier for earlier, later in pairwise(values) if later > earlier]
    if not SERIAL_DAYS.start <= values[0] < SERIAL_DAYS.stop:
        return False
    if re.search("(?i)dat[eu]", time.name):
        return True
    if not steps or min(steps) > 0.01 or all(_is_whole(step * 1e4, 1e-5) for step in steps):
        return False
    if all(_is_whole(step * 86_400e2, 0.01) and not _is_whole(step * 1e6, 1e-4) for step in steps):
        return True
    if max(steps) < 1e-4:
        raise InputError(
            f"the time {cells[0]} may count seconds or a spreadsheet's days; write [s] or [d] "
            f"after '{time.name}'"
        )
    return False


def _is_whole(number: float, tolerance: float) -> bool:
    return abs(number - round(number)) < tolerance


def _marks_of(cells: list[str]) -> set[str]:
    # Cells of one shape prove the same, and a column has few shapes.
    shapes = set("\n".join(cells).translate(_DIGITS_ALIKE).split("\n"))
    return decimal_marks(split_suffix(shape)[0] for shape in shapes)


def _settle_decimals(columns: list[Column], cells: list[list[str]], separator: str) -> None:
    marks = [_marks_of(cells[column.place]) for column in columns]
    in_file = set().union(*marks) or ({","} if separator == ";" else set())
    for column, own in zip(columns, marks, strict=True):
        shown = own or in_file
        column.decimal = next(iter(shown)) if len(shown) == 1 else None
        if not any(marks) and not any("," in cell for cell in cells[column.place]):
            column.decimal = None


def _fixed_decimals(cells: Iterable[str]) -> int:
    counts = [len(match[1]) if (match := re.search(r"[.,](\d+)$", c)) else 0 for c in cells]
    return counts[0] if len(counts) > 10 and len(set(counts)) == 1 else 0


def _find_data(rows: list[list[str]]) -> int:
    """The first row of data. A title such as `2024, test 3` can look like one, so a row of names
    further down overrules a few of them."""
    data = [n for n, cells in enumerate(rows) if _is_data(cells)]
    if not data:
        raise InputError("the table has no rows of data")
    start = data[0]
    above = max((len(cells) for cells in rows[:start]), default=0)
    for n in range(start, data[:6][-1]):
        cells = rows[n]
        if len(cells) > max(above, 1) and not any(map(_is_time, cells)):
            start = next(later for later in data if later > n)
    while start and len(rows[start - 1]) == 1 and _is_time(rows[start - 1][0]) and above > 1:
        start -= 1  # a first row whose values are all empty
    return start


def _pick_time(columns: list[Column], cells: list[list[str]]) -> tuple[Column, Column | None]:
    """The time is in the first column, unless that is empty or only counts the rows."""
    first = next(n for n, column in enumerate(cells) if any(column))
    if not _TIME_NAME.search(columns[first].name):
        named = [c for c in columns if re.fullmatch(r"(?i)time ?(stamp)?(_\w+)?|zeit", c.name)]
        following = [c for c in columns[first + 1 : first + 2] if _TIME_NAME.search(c.name)]
        if _COUNTER_NAME.fullmatch(columns[first].name) and following:
            first += 1
        elif named and columns[first].unit.lower() not in _TIME_UNITS:
            first = named[0].place
    if first + 1 < len(columns):
        one, other = (next(filter(None, cells[n]), "") for n in (first, first + 1))
        if is_date(one) and parse_moment(other):
            return columns[first + 1], columns[first]
        if is_date(other) and not is_number(other) and parse_moment(one):
            return columns[first], columns[first + 1]
    return columns[first], None


def find_layout(head: str) -> Layout:
    lines = join_quoted(head.split("\n"))
    separator = _find_separator(lines)
    rows, budget = [], _JUDGED_CELLS
    for line in lines:
        rows.append(split_line(line, separator))
        budget -= len(rows[-1])
        if budget < 0 and len(rows) > 20 and _is_data(rows[-1]):
            break
    start = _find_data(rows)
    data = [cells for cells in rows[start:] if _is_data(cells)]
    usual = Counter(map(len, data)).most_common(1)[0][0]
    above = [split_line(line.lstrip("#% "), separator) for line in lines[:start]]
    headings, units = _find_headings(above, usual)
    if separator == BLANKS and len(headings) != usual:
        headings, units = _find_headings([_spaced(line) for line in lines[:start]], usual)
    if headings and (usual > len(headings) or (separator == BLANKS and usual < len(headings))):
        advice = "; if its commas are decimal marks too, save it with semicolons"
        raise InputError(
            f"line {start + 1}: the rows have {usual} cells under {len(headings)} names"
            + (advice if separator == "," else "")
        )
    width = len(headings) or max(map(len, data))
    cells = [[row[n] if n < len(row) else "" for row in data] for n in range(width)]
    headings = headings or ["time", *(f"column {n + 1}" for n in range(1, width))]
    units += [""] * width
    columns = [_column(n, headings[n], units[n], cells[n][:20]) for n in range(width)]
    _settle_decimals(columns, cells, separator)
    time, date = _pick_time(columns, cells)
    values = [c for c in columns if c is not time and c is not date and c.name]
    scale = _time_scale(time, cells[time.place][:20])
    decimals = _fixed_decimals(cells[-1][:-1])
    return Layout(separator, start, width, time, scale, date, values, decimals)


def _spaced(line: str) -> list[str]:
    """Names that hold spaces, in a table whose columns are lined up with more of them."""
    line = line.strip("#% \r")
    names = re.split(r"\s{2,}|\t", line) if "  " in line else re.split(r"\s+(?![\[(])", line)
    return [name for name in names if name]
