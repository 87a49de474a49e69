"""Signals and tooth logs in CSV or TSV, as test-cell software and spreadsheets save them."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rt.core.errors import InputError, located
from rt.core.samples import SAMPLE
from rt.core.text import decode_narrow
from rt.io.captures.dates import DAY, PACKED_CLOCK, date_readings
from rt.io.captures.order import Records
from rt.io.captures.settings import Settings
from rt.io.captures.source import Source, TableSource
from rt.io.captures.stream import read_lines
from rt.io.captures.tables.cells import AmbiguousNumberError, is_missing, is_value, read_value
from rt.io.captures.tables.clock import TableClock, is_month_first
from rt.io.captures.tables.headings import Column
from rt.io.captures.tables.layout import Layout
from rt.io.captures.tables.rows import BLANKS, Row, cell_at, join_quoted, split_line
from rt.io.captures.tables.time_axis import TimeAxis
from rt.io.captures.tables.time_column import SHARED_TIMES
from rt.io.captures.tables.words import TOTALS

MAX_DATES = 100_000
_FOOTER_LINES = 12
_EXACT_NS = 2**50  # up to here a float64 holds a time to better than 1 ns
_LINES_AT_ONCE = 500  # when only the start of the file is wanted


class RowBatch(NamedTuple):
    times: np.ndarray
    values: np.ndarray  # row, column
    filled: np.ndarray


class TextRows(TableSource):
    """The lines of a text table, and the time of each."""

    format = "table"
    settable = ("column", "unit", "step")

    def __init__(self, path: Path, layout: Layout, encoding: str, settings: Settings) -> None:
        super().__init__(path)
        self._layout, self._encoding, self._zone = layout, encoding, settings.time_zone
        axis = layout.axes[0]
        first = split_line(next(self._blocks(Source(path)))[1][0], layout.separator)
        self._month_first = settings.date_order == "month-first"
        if not settings.date_order:
            self._settle_dates(first)
        for doubt in dict.fromkeys(doubt for each in layout.axes for doubt in each.doubts):
            self.note(doubt)
        self.time_axis = _describe(layout.axes)
        if axis.time is None and layout.header.start is not None and not settings.time_step:
            self.start_time = layout.header.start
            self.local_start = None if layout.header.zoned else self.start_time
        elif axis.time:
            clock = self._clock(axis)
            with suppress(AmbiguousNumberError):  # reading says so, with the line
                clock.read(first)
            self.applies_zone = clock.local

    def _clock(self, axis: TimeAxis) -> TableClock:
        return TableClock(axis, self._month_first, self._zone)

    def _settle_dates(self, first_row: Row) -> None:
        clock, separator = TableClock(self._layout.axes[0]), self._layout.separator
        first = clock.date_of(first_row)
        if not first or re.match(r"\d{4}|\d+\.\d+\.|.*[^\W\d]", first):
            return
        dates = {first: None}
        for _, lines, _ in self._blocks(Source(self.path)):
            dates |= dict.fromkeys(clock.date_of(split_line(line, separator)) for line in lines)
            if len(dates) > MAX_DATES:
                break
        with located(self.path):
            month_first = is_month_first([date for date in dates if date])
        if month_first is None:
            day = np.datetime64((date_readings(first)[0] or 0) // DAY, "D")
            self.note(
                f"the date '{first}' is ambiguous and was read as {day}; the times between the "
                "rows do not depend on it, and --date-order settles it"
            )
        self._month_first = bool(month_first)

    def _blocks(self, source: Source) -> Iterator[tuple[int, list[str], bool]]:
        """The lines below the heading, with the number of the first, and whether the last ends."""
        seen = 0
        for block in read_lines(source):
            text = decode_narrow(block, self._encoding)
            lines = text.removesuffix("\n").split("\n")
            lines = join_quoted(lines) if '"' in text else lines
            skipped = max(self._layout.first_line - seen, 0)
            if lines[skipped:]:
                yield seen + skipped + 1, lines[skipped:], text.endswith("\n")
            seen += len(lines)

    def _whole_blocks(self) -> Iterator[tuple[int, list[str]]]:
        """Without a last line that is cut, and with rows that repeat left blank."""
        previous, layout, time = "", self._layout, self._layout.axes[0].time
        for number, lines, ended in self._blocks(self):
            if not ended and self._is_cut(lines[0]):
                self.warn(f"the file is cut in line {number}")
                self.drop("last line, which is cut")
                continue
            # Elsewhere than in the first column, the sum of the times would pass for one.
            for place in range(len(lines))[-_FOOTER_LINES:] if time and time.place else ():
                if TOTALS.match(lines[place]):
                    _drop_row(self, "rows of totals", f"line {number + place} holds totals")
                    lines[place] = ""
            for place, line in enumerate(lines if time else ()):
                if line == previous and line.strip(layout.separator + " \r"):
                    self.drop("duplicate rows")
                    lines[place] = ""
                previous = line
            yield number, lines

    def _is_cut(self, line: str) -> bool:
        layout = self._layout
        cells = split_line(line, layout.separator)
        if not any(map(is_value, cells if layout.starts_with_text else cells[:2])):
            return bool(cells) and cells[0][:1].isdigit()
        if line.count('"') % 2:
            return True
        if len(cells) < layout.width:
            return layout.separator == BLANKS or line.count(layout.separator) < layout.width - 1
        digits = re.fullmatch(r"[-+]?\d*(?:[.,](\d*))?", cells[-1])
        return bool(digits and len(digits[1] or "") < layout.last_decimals)

    def _split(self, report: Source, first: int, lines: list[str]) -> list[tuple[int, Row]]:
        """The rows that fit the names, each with the number of its line."""
        layout, rows = self._layout, []
        separator, width = layout.separator, layout.width
        for number, line in enumerate(lines, first):
            cells = split_line(line, separator)
            if not cells or (cells[0].startswith(("#", "//")) and cells[0][:4] != "#N/A"):
                continue
            misfits = len(cells) > width or (separator == BLANKS and len(cells) < width)
            if misfits and not self._renames(cells):
                cause = f"line {number} has {len(cells)} cells under {width} names"
                _drop_row(report, "rows whose cells do not match the names", cause)
                cells = []  # it still takes its turn among rows that have no time
            rows.append((number, cells))
        return rows

    def _renames(self, cells: Row) -> bool:
        """A logger that is restarted with other channels writes a new row of names."""
        names = self._layout.names
        others = len(cells) > 1 and cells[0] == names[0] and cells not in self._layout.above
        return others and bool(names[0]) and not any(map(is_value, cells))

    def _time_of(self, report: Source, clock: TableClock, number: int, cells: Row) -> int | None:
        if clock.axis.time:
            time = clock.read(cells) if cells else None
        elif not cells or any(map(is_value, cells)) or all(map(is_missing, cells)):
            lead = cells[0] if cells and not self._layout.starts_with_text else ""
            time = int(clock.count_rows(1)[0]) if read_value(lead, ".", "") is not None else None
        else:
            time = None
        if time is None and cells:
            clock.renamed_in = clock.renamed_in or number * self._renames(cells)
            _drop_row(report, "rows without a time", f"line {number} has no time")
        elif clock.renamed_in:
            raise self.refuse(
                f"line {clock.renamed_in} has other names than the first rows; split the file there"
            )
        return time

    def _ambiguous(self, number: int, error: AmbiguousNumberError) -> InputError:
        return self.refuse(
            f"line {number}: the comma in '{error}' may mark decimals or thousands; give "
            "--decimal-mark , or --decimal-mark ."
        )

    def _check_shared(self, shared: int, total: int) -> None:
        if shared >= 5 and shared >= SHARED_TIMES * total:
            raise self.refuse(
                f"{shared:,} of the first {total:,} rows have the same time as the row before, so "
                "their times are ambiguous; save the time column with more digits, name another "
                "with --time-column, or give the rows' interval with --time-step"
            )


class TextTable(TextRows):
    """A column for each signal."""

    def __init__(self, path: Path, layout: Layout, encoding: str, settings: Settings) -> None:
        super().__init__(path, layout, encoding, settings)
        self._axis_of = {column: axis for axis in layout.axes for column in axis.columns}
        if not self._axis_of:
            raise self.refuse(
                "the table has only one column; it needs values beside its times"
                if layout.width == 1
                else "the table has no named column beside its time"
            )
        self._by_name: dict[str, Column] = {}
        self._first_rows: list[tuple[int, Row]] | None = None
        names = Counter(column.name for column in self._axis_of)
        headings = Counter(column.heading for column in self._axis_of)
        for column in sorted(self._axis_of, key=lambda column: column.place):
            name = column.name if names[column.name] == 1 else column.heading
            if headings[column.heading] > 1:
                name = f"{column.heading} (column {column.place + 1})"
            self._by_name[name] = column
            self.columns.add(name, column.unit, column.heading, column.name)
            for alias in filter(None, column.aliases):
                self.columns.add_fallback(name, alias)

    def _first_times(self, name: str) -> np.ndarray:
        column = self._by_name[name]
        quiet, clock = Source(self.path), self._clock(self._axis_of[column])
        parts = (
            self._split(quiet, number + start, lines[start : start + _LINES_AT_ONCE])
            for number, lines, _ in self._blocks(quiet)
            for start in range(0, len(lines), _LINES_AT_ONCE)
        )
        if self._first_rows is None:  # kept, since a wide table asks for every column
            self._first_rows = next(parts)
        else:
            parts = (part for part in islice(parts, 1, None))
        times, part = np.empty(0, np.int64), self._first_rows
        while True:
            rows = self._read_cells(quiet, clock, part, [column])
            times = np.append(times, rows.times[rows.filled[:, 0]])
            if len(times) > 200 or (following := next(parts, None)) is None:
                return times
            part = following

    def _read(self, wanted: list[tuple[str, int]]) -> Iterator[Records]:
        groups: dict[TimeAxis, list[tuple[Column, int]]] = {}
        for name, index in wanted:
            column = self._by_name[name]
            groups.setdefault(self._axis_of[column], []).append((column, index))
        parts = self._read_groups(groups or {self._layout.axes[0]: []})
        if len(groups) > 1:
            yield from self._merged_parts(parts)
        else:
            yield from (samples for _, samples in parts)

    def _read_groups(
        self, groups: dict[TimeAxis, list[tuple[Column, int]]]
    ) -> Iterator[tuple[TimeAxis, Records]]:
        clocks = {axis: self._clock(axis) for axis in groups}
        shared, total = Counter[TimeAxis](), Counter[TimeAxis]()
        for number, lines in self._whole_blocks():
            split = None
            for axis, members in groups.items():
                columns = [column for column, _ in members]
                rows = self._read_plain(clocks[axis], lines, columns) if len(groups) < 4 else None
                if rows is None:
                    split = self._split(self, number, lines) if split is None else split
                    rows = self._read_cells(self, clocks[axis], split, columns)
                both = (rows.filled[1:] & rows.filled[:-1]).any(axis=1)
                shared[axis] += int(((np.diff(rows.times) == 0) & both).sum())
                total[axis] += len(rows.times)
                self._check_shared(shared[axis], total[axis])
                yield axis, _samples(rows, np.array([index for _, index in members], np.int32))
        if shared.total():
            self.warn(
                f"rows that have the same time as the row before were kept: {shared.total():,}"
            )

    def _read_plain(
        self, clock: TableClock, lines: list[str], columns: list[Column]
    ) -> RowBatch | None:
        """The fast way, for whole rows with a plain number in every cell that is wanted."""
        layout, axis = self._layout, clock.axis
        read = [axis.time, *columns] if axis.time else columns
        special = axis.date or axis.parts or axis.unit == PACKED_CLOCK or clock.renamed_in
        if special or not read or (lines := _plain_lines(lines, layout, read)) == []:
            return None
        separator = None if layout.separator == BLANKS else layout.separator
        places = [column.place for column in read]
        try:
            table = np.loadtxt(lines, delimiter=separator, comments=None, usecols=places, ndmin=2)
        except ValueError:
            return None
        if not axis.time:
            leads = (line.lstrip()[:1] for line in lines)
            if not layout.starts_with_text and any(c.isalpha() or c in "#/" for c in leads):
                return None
            with located(self.path):
                times, values = clock.count_rows(len(table)), table
        elif (np.abs(table[:, 0]) < _EXACT_NS / float(axis.scale)).all():
            times, values = np.rint(table[:, 0] * float(axis.scale)).astype(np.int64), table[:, 1:]
        else:
            return None
        values[np.isinf(values)] = np.nan
        return RowBatch(times, values, np.ones(values.shape, bool))

    def _read_cells(
        self, report: Source, clock: TableClock, rows: list[tuple[int, Row]], columns: list[Column]
    ) -> RowBatch:
        times = np.zeros(len(rows), np.int64)
        values = np.zeros((len(rows), len(columns)))
        filled = np.zeros(values.shape, bool)
        # A slower group's columns end sooner than the others.
        own = [clock.axis.time, *columns] if len(self._layout.axes) > 1 and clock.axis.time else []
        count = 0
        for number, cells in rows:
            if own and not any(cell_at(cells, column.place) for column in own):
                continue
            try:
                if (time := self._time_of(report, clock, number, cells)) is None:
                    continue
                for place, column in enumerate(columns):
                    if (value := value_of(report, number, cells, column)) is not None:
                        values[count, place], filled[count, place] = value, True
            except AmbiguousNumberError as error:
                raise self._ambiguous(number, error) from None
            times[count] = time
            count += 1
        return RowBatch(times[:count], values[:count], filled[:count])


def _plain_lines(lines: list[str], layout: Layout, read: list[Column]) -> list[str]:
    """The lines with decimal points and no quotes, or none if their cells might not line up."""
    separator, marks = layout.separator, {column.decimal for column in read}
    text = "\n".join(lines)
    if '"' in text:
        if separator == BLANKS or text.count('"') != 2 * layout.width * len(lines):
            return []
        text = text.replace('"', "")
        lines = text.split("\n")
    if "," in marks:
        if marks != {","} or "." in text or separator == ",":
            return []
        lines = text.replace(",", ".").split("\n")
    if separator == BLANKS:
        return lines if {len(line.split()) for line in lines} == {layout.width} else []
    widths = {line.count(separator) + 1 for line in lines}
    closed = widths == {layout.width + 1} and all(x.rstrip("\r")[-1] == separator for x in lines)
    return lines if (widths == {layout.width} or closed) and text.strip() else []


def _describe(axes: list[TimeAxis]) -> str:
    if len(axes) == 1:
        return axes[0].describe()
    parts = [
        f"for '{axis.columns[0].name}'"
        + (f" and {len(axis.columns) - 1} more" if len(axis.columns) > 1 else "")
        + f", {axis.describe()}"
        + (f" in place {axis.time.place + 1}" if axis.time else "")
        for axis in axes[:3]
    ]
    rest = f"; and {len(axes) - 3} more" if len(axes) > 3 else ""
    return f"one for each of {len(axes)} groups: {'; '.join(parts)}{rest}"


def _drop_row(report: Source, reason: str, cause: str) -> None:
    if reason not in report.dropped:
        report.warn(cause)
    report.drop(reason)


def value_of(report: Source, number: int, cells: Row, column: Column) -> float | None:
    if column.place >= len(cells) or not (cell := cells[column.place]):
        return None
    value = read_value(cell, column.decimal, column.unit)
    if value is None:
        cause = f"line {number}: {cell[:40]!r} in '{column.name}' is not a number"
        _drop_row(report, f"cells of '{column.name}' that are not numbers", cause)
    return value


def _samples(rows: RowBatch, indices: np.ndarray) -> Records:
    row, column = np.nonzero(rows.filled)
    samples = np.empty(len(row), SAMPLE)
    samples["time"] = rows.times[row]
    samples["value"] = rows.values[row, column]
    samples["index"] = indices[column]
    samples["first"] = np.diff(row, prepend=-1) != 0
    return samples
