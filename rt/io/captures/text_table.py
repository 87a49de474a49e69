"""Signals and tooth logs in CSV or TSV, as test-cell software and spreadsheets save them."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rt.core.errors import located
from rt.core.samples import SAMPLE
from rt.core.text import decode_narrow
from rt.io.captures.cells import AmbiguousNumberError, read_value
from rt.io.captures.dates import DAY, date_readings
from rt.io.captures.order import Records
from rt.io.captures.source import Source, TableSource
from rt.io.captures.stream import read_lines
from rt.io.captures.table_clock import TableClock, is_month_first
from rt.io.captures.table_layout import BLANKS, Column, find_layout, join_quoted, split_line

_EXACT_NS = 2**50  # up to here a float64 holds a time to better than 1 ns


class _Rows(NamedTuple):
    times: np.ndarray
    values: np.ndarray  # row, column
    filled: np.ndarray


class TextTable(TableSource):
    format = "table"

    def __init__(self, path: Path, head: str) -> None:
        super().__init__(path)
        with located(path):
            self._layout = layout = find_layout(head)
        if not layout.columns:
            raise self.refuse("the table has no named column beside its time")
        self._by_name: dict[str, Column] = {}
        names = Counter(column.name for column in layout.columns)
        headings = Counter(column.heading for column in layout.columns)
        for column in layout.columns:
            name = column.name if names[column.name] == 1 else column.heading
            if headings[column.heading] > 1:
                name = f"{column.heading} (column {column.place + 1})"
            self._by_name[name] = column
            self.columns.add(name, column.unit, column.heading, column.name)
        self._month_first = self._settle_dates(head)

    def _settle_dates(self, head: str) -> bool:
        layout, clock = self._layout, TableClock(self._layout)
        line = join_quoted(head.split("\n"))[layout.first_line]
        first = clock.date_of(split_line(line, layout.separator))
        if not first or re.match(r"\d{4}|\d+\.\d+\.|.*[^\W\d]", first):
            return False
        dates = {first: None}
        for _, lines, _ in self._blocks(Source(self.path)):
            dates |= dict.fromkeys(clock.date_of(split_line(x, layout.separator)) for x in lines)
        with located(self.path):
            month_first = is_month_first([date for date in dates if date])
        if month_first is None:
            day = np.datetime64((date_readings(first)[0] or 0) // DAY, "D")
            self.note(
                f"the date '{first}' is ambiguous and was read as {day}; the times between the "
                "rows do not depend on it"
            )
        return bool(month_first)

    def _blocks(self, source: Source) -> Iterator[tuple[int, list[str], bool]]:
        """The lines below the heading, with the number of the first, and whether the last ends."""
        seen = 0
        for block in read_lines(source):
            text = decode_narrow(block)
            lines = text.removesuffix("\n").split("\n")
            lines = join_quoted(lines) if '"' in text else lines
            skipped = max(self._layout.first_line - seen, 0)
            if lines[skipped:]:
                yield seen + skipped + 1, lines[skipped:], text.endswith("\n")
            seen += len(lines)

    def _first_times(self, name: str) -> np.ndarray:
        quiet, times = Source(self.path), np.empty(0, np.int64)
        clock = TableClock(self._layout, self._month_first)
        for number, lines, _ in self._blocks(quiet):
            for start in range(0, len(lines), 500):
                part = lines[start : start + 500]
                rows = self._read_cells(quiet, clock, number + start, part, [self._by_name[name]])
                times = np.append(times, rows.times[rows.filled[:, 0]])
                if len(times) > 200:
                    return times
        return times

    def _read(self, wanted: list[tuple[str, int]]) -> Iterator[Records]:
        columns = [self._by_name[name] for name, _ in wanted]
        indices = np.array([index for _, index in wanted], np.int32)
        clock = TableClock(self._layout, self._month_first)
        previous, shared, total = "", 0, 0
        for number, lines, ended in self._blocks(self):
            if not ended and self._is_cut(lines[0]):
                self.warn(f"the file is cut in line {number}")
                self.drop("last line, which is cut")
                continue
            for place, line in enumerate(lines):
                if line == previous and line.strip(self._layout.separator + " \r"):
                    self.drop("duplicate rows")
                    lines[place] = ""
                previous = line
            rows = self._read_plain(lines, columns)
            rows = rows or self._read_cells(self, clock, number, lines, columns)
            twice = (np.diff(rows.times) == 0) & (rows.filled[1:] & rows.filled[:-1]).any(axis=1)
            shared, total = shared + int(twice.sum()), total + len(rows.times)
            if shared >= 5 and shared >= 0.45 * total:
                raise self.refuse(
                    f"{shared:,} of the first {total:,} rows have the same time as the row before, "
                    "so their times are ambiguous; save the time column with more digits"
                )
            yield _samples(rows, indices)
        if shared:
            self.warn(f"rows that have the same time as the row before were kept: {shared:,}")

    def _is_cut(self, line: str) -> bool:
        layout = self._layout
        cells = split_line(line, layout.separator)
        if not cells or not cells[0][:1].isdigit():
            return False
        if len(cells) < layout.width:
            return layout.separator == BLANKS or line.count(layout.separator) < layout.width - 1
        digits = re.fullmatch(r"[-+]?\d*(?:[.,](\d*))?", cells[-1])
        return bool(digits and len(digits[1] or "") < layout.last_decimals)

    def _read_plain(self, lines: list[str], columns: list[Column]) -> _Rows | None:
        """The fast way, for whole rows with a plain number in every cell that is wanted."""
        layout = self._layout
        marks = {column.decimal for column in (layout.time, *columns)}
        if layout.date or not any(map(str.strip, lines)):
            return None
        if "," in marks:
            text = "\n".join(lines)
            if marks != {","} or "." in text or layout.separator == ",":
                return None
            lines = text.replace(",", ".").split("\n")
        separator = None if layout.separator == BLANKS else layout.separator
        widths = {line.count(separator) + 1 if separator else len(line.split()) for line in lines}
        if widths != {layout.width} or any('"' in line for line in lines):
            return None
        places = [column.place for column in (layout.time, *columns)]
        try:
            table = np.loadtxt(lines, delimiter=separator, comments=None, usecols=places, ndmin=2)
        except ValueError:
            return None
        if not (np.abs(table[:, 0]) < _EXACT_NS / layout.time_scale).all():
            return None
        times, values = table[:, 0] * layout.time_scale, table[:, 1:]
        values[np.isinf(values)] = np.nan
        return _Rows(np.rint(times).astype(np.int64), values, np.ones(values.shape, bool))

    def _read_cells(
        self, report: Source, clock: TableClock, first: int, lines: list[str], columns: list[Column]
    ) -> _Rows:
        times = np.zeros(len(lines), np.int64)
        values = np.zeros((len(lines), len(columns)))
        filled = np.zeros(values.shape, bool)
        count = 0
        for number, line in enumerate(lines, first):
            cells = split_line(line, self._layout.separator)
            if not cells or cells[0].startswith(("#", "//")):
                continue
            try:
                if (time := self._time_of(report, clock, number, cells)) is None:
                    continue
                for place, column in enumerate(columns):
                    if (value := _value_of(report, number, cells, column)) is not None:
                        values[count, place], filled[count, place] = value, True
            except AmbiguousNumberError as error:
                raise self.refuse(
                    f"line {number}: the comma in '{error}' may mark decimals or thousands; save "
                    "the file with decimal points and no thousands separators"
                ) from None
            times[count] = time
            count += 1
        return _Rows(times[:count], values[:count], filled[:count])

    def _time_of(
        self, report: Source, clock: TableClock, number: int, cells: list[str]
    ) -> int | None:
        layout = self._layout
        if len(cells) > layout.width or (layout.separator == BLANKS and len(cells) < layout.width):
            reason = "rows whose cells do not match the names"
            cause = f"has {len(cells)} cells under {layout.width} names"
        elif (time := clock.read(cells)) is None:
            reason, cause = "rows without a time", "has no time"
        else:
            return time
        if reason not in report.dropped:
            report.warn(f"line {number} {cause}")
        report.drop(reason)
        return None


def _value_of(report: Source, number: int, cells: list[str], column: Column) -> float | None:
    if column.place >= len(cells) or not (cell := cells[column.place]):
        return None
    value = read_value(cell, column.decimal, column.unit)
    if value is None:
        reason = f"cells of '{column.name}' that are not numbers"
        if reason not in report.dropped:
            report.warn(f"line {number}: {cell[:40]!r} in '{column.name}' is not a number")
        report.drop(reason)
    return value


def _samples(rows: _Rows, indices: np.ndarray) -> Records:
    row, column = np.nonzero(rows.filled)
    samples = np.empty(len(row), SAMPLE)
    samples["time"] = rows.times[row]
    samples["value"] = rows.values[row, column]
    samples["index"] = indices[column]
    samples["first"] = np.diff(row, prepend=-1) != 0
    return samples
