"""Finds a table's names and units, in whichever rows above its data they stand."""

import re
from dataclasses import dataclass

from rt.core.units import is_common_unit, is_unit
from rt.io.captures.dates import PACKED_CLOCK, TIME_UNITS
from rt.io.captures.tables.cells import is_number, is_value, split_suffix
from rt.io.captures.tables.rows import Row, cell_at
from rt.io.captures.tables.words import (
    CLOCK_FORMAT,
    NAME_LABEL,
    UNIT_LABEL,
    has_time_word,
    is_labelled_units,
    time_rank,
)

_MOST_ROWS = 60  # catman writes about 30 lines of settings between the names and the data
_JUDGED_CELLS = 60
_BRACKETED = re.compile(
    r"(.*?)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\)|\{([^{}]*)\}|<([^<>]*)>|【(.*)】|\s/\s(\S+)"
    r"|(?:\s+in\s+|\s*\|\s*|,\s+)(\S+)|/(\S+))"
)
_DATA_TYPE = re.compile(r"(?i)[fiu][1248]|(u?int|float|real)\d*|double|single|string|u?(byte|word)")


@dataclass(eq=False)
class Column:
    place: int
    heading: str
    name: str
    unit: str
    decimal: str | None = None
    aliases: tuple[str, ...] = ()


def _bare(cell: str) -> str:
    unit = cell[1:-1].strip() if cell[:1] + cell[-1:] in ("[]", "()", "{}", "<>") else cell
    return "" if unit in ("-", "--", "---") else unit


def _is_time_unit(text: str) -> bool:
    return text.lower() in (*TIME_UNITS, PACKED_CLOCK) or bool(CLOCK_FORMAT.fullmatch(text))


def _looks_like_unit(cell: str) -> bool:
    if _bare(cell) != cell or cell == "1" or _is_time_unit(cell):
        return True
    return len(cell) <= 24 and not is_number(cell) and is_common_unit(cell)


def _unit_share(cells: Row) -> float:
    filled = [cell for cell in cells[:_JUDGED_CELLS] if cell]
    return sum(map(_looks_like_unit, filled)) / len(filled)


def _filled(cells: Row) -> int:
    return sum(map(bool, cells))


def _holds_names(cells: Row) -> bool:
    """Not numbers, data types, or settings such as `dt = 5 ms`."""
    filled = [cell for cell in cells[:_JUDGED_CELLS] if cell]
    others = sum(is_value(c) or bool(_DATA_TYPE.fullmatch(c)) or " =" in c for c in filled)
    settings = any(is_value(cell) and not cell.isalnum() for cell in filled[1:2])  # key, value
    return 2 * others < len(filled) + has_time_word(cells[0]) and not settings


def _time_place(cells: Row) -> int | None:
    """Where a row names the time. A key such as `Start time` beside its value does not."""
    for place, cell in enumerate(cells[:2000]):
        named = place == 0 and (has_time_word(cell) or (time_rank(cell, "") == 2 and cell != "s"))
        if named or (cell and not _looks_like_unit(cell) and time_rank(*_split(cell, False)) == 3):
            return None if is_value(cell_at(cells, place + 1)) and len(cells) < 4 else place
    return None


def _is_unit_row(cells: Row, names: Row) -> bool:
    place = _time_place(names)
    if is_labelled_units(cells) or _is_time_unit(_bare(cell_at(cells, place or 0))):
        return True
    share = _unit_share(cells)
    return share >= 0.5 or (share >= 0.3 and share > _unit_share(names) and len(cells) > 4)


def find_headings(above: list[Row], width: int) -> tuple[Row, Row]:
    """The row of names and the row of units. Either may be empty."""
    rows = [_rejoined(cells, width) for cells in above if cells][-_MOST_ROWS:]
    wide = [n for n, cells in enumerate(rows) if len(cells) >= width]
    wide = wide or [n for n, cells in enumerate(rows) if len(cells) > 1][-6:]
    if not (texts := [n for n in wide if _holds_names(rows[n])] or wide[-1:]):
        return [], []
    if len(rows) > 2 and "STAMP" in rows[-1] and "TIME" in rows[-2]:
        return _vcds_groups(*rows[-3:])
    chosen = _choose_names(rows, texts, width)
    names = rows[chosen]
    labelled = [cells for cells in rows if is_labelled_units(cells) and cells is not names]
    below = [cells for cells in rows[chosen + 1 :] if _is_unit_row(cells, names)]
    over = [
        cells
        for cells in rows[max(chosen - 2, 0) : chosen]
        if 1 < len(cells) <= len(names) and _unit_share(cells) > max(0.6, _unit_share(names))
    ]
    units = next(iter(labelled + below + over[::-1]), [])
    if units and UNIT_LABEL.fullmatch(units[0]):
        units = ["", *units[1:]]
    # A column with no name of its own may have one in the row above.
    if chosen and len(upper := rows[chosen - 1]) >= width - 1 > 1 and upper is not units:
        named = _holds_names(upper) and _time_place(upper) is not None
        names = [name or (cell_at(upper, n) if named else "") for n, name in enumerate(names)]
    return list(names), list(units)


def _is_units_of(cells: Row, names: Row, rows_below: int, width: int) -> bool:
    """Names such as `rpm` are units too, so a row is units only beside one that is less so."""
    if _unit_share(cells) <= _unit_share(names) or not _is_unit_row(cells, names):
        return False
    if _time_place(names) is not None:
        return rows_below > 0 or _time_place(cells) is None
    fits = rows_below == 1 and len(names) <= max(width, len(cells))
    return fits and _time_place(cells) is None and (_unit_share(cells) > 0.6 or len(names) > 2)


def _choose_names(rows: list[Row], texts: list[int], width: int) -> int:
    fullest = min(max(_filled(rows[n]) for n in texts), width)
    full = [n for n in texts if _filled(rows[n]) >= 0.6 * fullest]
    named = [
        n
        for n in full
        if not is_labelled_units(rows[n])
        and not any(_is_units_of(rows[n], rows[m], n - m, width) for m in full if -1 <= n - m <= 3)
    ] or full
    timed = [n for n in named if _time_place(rows[n]) is not None]
    labelled = [n for n in named if NAME_LABEL.fullmatch(rows[n][0])]
    if labelled and any(map(is_labelled_units, rows)):
        return labelled[-1]
    over_units = [
        n for n in named if n + 1 < len(rows) and len(rows[n + 1]) > 1
        if _is_units_of(rows[n + 1], rows[n], 1, width)
    ]  # fmt: skip
    return (timed or over_units or named)[-1]


def _vcds_groups(first: Row, second: Row, third: Row) -> tuple[Row, Row]:
    """VCDS gives a name two rows, and writes its TIME STAMP down into the row of units."""
    names, units = [], []
    for place in range(max(map(len, (first, second, third)))):
        name = " ".join(filter(None, (cell_at(first, place), cell_at(second, place))))
        unit = cell_at(third, place)
        names.append("TIME STAMP" if unit == "STAMP" else name or unit)
        units.append("s" if unit == "STAMP" else unit if name else "")
    return names, units


def _rejoined(cells: Row, width: int) -> Row:
    """Puts together a name that an unquoted comma has split inside its brackets."""
    joined: Row = []
    for place, cell in enumerate(cells if len(cells) > width else ()):
        is_open = joined and joined[-1].count("(") > joined[-1].count(")")
        if is_open and any(")" in later for later in cells[place : place + 8]):
            joined[-1] += f",{cell}"
        else:
            joined.append(cell)
    return joined if len(joined) >= width else cells


def _split(heading: str, rare_units: bool = True) -> tuple[str, str]:
    """A heading's name and unit. Round brackets also hold remarks, so only square ones are sure."""
    match = _BRACKETED.fullmatch(heading) if len(heading) <= 200 else None
    if not match or not match[1]:
        return heading, ""
    group = match.lastindex or 0
    inner = match[group].strip()
    if inner.isdecimal():
        return heading, ""
    if group == 9:  # p/bar and t/s, but not Air g/s or Counts/min
        is_rate = _is_time_unit(inner) and time_rank(match[1], "s") < 3
        if is_rate or is_common_unit(re.split(r"[ _]", match[1])[-1]):
            return heading, ""
    if group == 2 or inner in ("", "-") or _is_time_unit(inner):
        return match[1], inner
    if group > 7:  # after a bare slash, a comma or "in"
        sure = (len(inner) > 1 or inner == "%") and is_common_unit(inner)
    else:
        signs = bool(re.search(r"[/°%·²³]", inner)) and " " not in inner
        sure = signs or is_common_unit(inner) or (rare_units and is_unit(inner))
    return (match[1], inner) if sure and len(inner) <= 24 else (heading, "")


def make_column(place: int, heading: str, unit: str, cells: list[str]) -> Column:
    """`unit` is from the row of units, and `cells` are the column's first."""
    name, own = _split(heading)
    unit = _bare(unit) or _bare(own)
    inside = re.findall(r"[\[(]([^\[\]()]{2,24})[\])]", heading[:200])  # Speed (RPM) *OBD
    if not unit and len(inside) == 1 and is_common_unit(inside[0]) and inside[0][0].isalpha():
        unit = inside[0]
    suffixes = {split_suffix(cell)[1] for cell in cells if cell[:1].isdigit()}
    if not unit and len(suffixes) == 1 and (suffix := suffixes.pop()) and is_unit(suffix):
        unit = suffix
    return Column(place, heading, name, unit)


def other_names(above: list[Row], names: Row, units: Row) -> list[Row]:
    """The rows beside the names that describe the same columns."""
    rows = [cells for cells in above if cells][-4:]
    return [r for r in rows if len(r) == len(names) and r not in (names, units) and _holds_names(r)]


def spaced_names(line: str) -> Row:
    """Names that hold spaces, in a table whose columns are lined up with more of them."""
    line = line.strip("#% \r")
    names = re.split(r"\s{2,}|\t", line) if "  " in line else re.split(r"\s+(?![\[(])", line)
    return [name for name in names if name]
