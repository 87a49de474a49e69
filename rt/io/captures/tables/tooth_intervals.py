"""Tooth logs whose rows hold the time since the last tooth, as TunerStudio and ECUs save them."""

import csv
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rt.core.samples import SAMPLE
from rt.core.text import decode_narrow
from rt.io.captures.order import Records
from rt.io.captures.settings import Settings
from rt.io.captures.source import Source, TableSource
from rt.io.captures.stream import read_lines

_UNITS = {"ns": 1, "us": 1000, "µs": 1000, "μs": 1000, "ms": 10**6, "s": 10**9, "sec": 10**9}
_HEADING = re.compile(rf"(.*?)(?:\s*[\[(](.*)[\])]|[ _/]+({'|'.join(_UNITS)}))?", re.I)
_TOOTH_TIME = re.compile(r"(tooth|teeth)[ _]?(time|interval|period|duration|delta)s?", re.I)
_INTERVAL = re.compile(r"intervals?|periods?|delta[ _]?t(ime)?|dt", re.I)
_TIME = re.compile(r"(ref[ _]?)?time ?(stamp)?", re.I)
_COUNTER = re.compile(r"|#|index|idx|no?\.?|row|sample|tooth[ _]?(no\.?|number|index)?", re.I)
_NUMBER = re.compile(r"\+?(\d{1,18}(?:[.,](\d{0,18}))?(?:[eE][-+]?\d{1,2})?)")
_USUAL_INTERVALS = (4e3, 1e9)  # ns
_PAUSE = 10**9  # ns that stand for an unknown time between two pages of a log


class _Column(NamedTuple):
    place: int
    name: str
    unit: str


class Heading(NamedTuple):
    separator: str
    first_line: int
    interval: _Column
    time: _Column | None


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip(" \r").rstrip(separator)
    try:
        cells = (
            next(csv.reader([line], delimiter=separator)) if '"' in line else line.split(separator)
        )
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def _is_remark(line: str) -> bool:
    return not line.strip() or line.lstrip('" ').startswith(("#", "//", "MARK"))


def _number(cells: list[str], column: _Column | None) -> tuple[float, float] | None:
    """Its value, and the worth of its last digit."""
    match = _NUMBER.fullmatch(cells[column.place]) if column and column.place < len(cells) else None
    return (float(match[1].replace(",", ".")), 10.0 ** -len(match[2] or "")) if match else None


def find_heading(head: str) -> Heading | None:
    """None unless the columns are the interval, and at most a time and a count beside it."""
    lines = head.split("\n", 400)[:400]
    start = next((n for n, line in enumerate(lines[:40]) if not _is_remark(line)), None)
    if start is None or len(lines[start]) > 200:
        return None
    separator = next((mark for mark in "\t;," if mark in lines[start]), ";")
    below = _cells("".join(lines[start + 1 : start + 2]), separator)
    has_units = any(cell.strip("[]()").lower() in _UNITS for cell in below)
    columns = []
    for place, cell in enumerate(_cells(lines[start], separator)):
        match = _HEADING.fullmatch(cell)
        unit = below[place].strip("[]()") if has_units and place < len(below) else ""
        name, unit = (match[1], match[2] or match[3] or unit) if match else (cell, unit)
        if not _COUNTER.fullmatch(name):
            columns.append(_Column(place, name, unit))
    times = [column for column in columns if _TIME.fullmatch(column.name)]
    others = [column for column in columns if column not in times]
    if len(others) != 1 or len(times) > 1:
        return None
    heading = Heading(separator, start + 1 + has_units, others[0], times[0] if times else None)
    if _TOOTH_TIME.fullmatch(heading.interval.name):
        return heading
    # After a time, a column called "period" is any signal; and one that only rises is a time.
    values = [_number(_cells(line, separator), others[0]) for line in lines[start + 1 :]]
    falls = any(later <= earlier for earlier, later in pairwise(filter(None, values)))
    is_first = columns[0] == heading.interval
    return heading if _INTERVAL.fullmatch(heading.interval.name) and is_first and falls else None


class ToothIntervals(TableSource):
    """Each row is a tooth. Its time is the sum of the intervals; a column of times is followed
    where it is as fine as they are, and where it shows that teeth were left out."""

    format = "tooth log of intervals"
    settable = ("unit",)

    def __init__(self, path: Path, head: str, heading: Heading, settings: Settings) -> None:
        super().__init__(path)
        self._heading = heading
        interval, time = heading.interval, heading.time
        usual = self._usual_interval(head)
        self.time_axis = f"the sum of the intervals in '{interval.name}'"
        unit = settings.units.get(interval.name) or interval.unit or settings.time_unit
        unit = unit or (time.unit if time else "") or self._guess_unit(usual)
        self._units = [unit, settings.time_unit or time.unit or unit] if time else [unit]
        for column, unit in zip((interval, time), self._units, strict=False):
            assert column is not None
            if unit.lower() not in _UNITS:
                raise self.refuse(f"'{column.name}' must be in s, ms, us or ns, not in '{unit}'")
            self.columns.add(column.name, unit.lower(), f"{column.name} [{unit}]")
        if not _USUAL_INTERVALS[0] < usual * _UNITS[self._units[0].lower()] < _USUAL_INTERVALS[1]:
            raise self.refuse(
                f"no wheel has its teeth {usual:g} {self._units[0]} apart, as '{interval.name}' "
                "does; check its unit, and save it without thousands separators"
            )

    def _usual_interval(self, head: str) -> float:
        """In the file's own unit; 0 if it has none."""
        heading = self._heading
        lines = head.split("\n")[heading.first_line :][:2000]
        found = [_number(_cells(line, heading.separator), heading.interval) for line in lines]
        return float(np.median([number[0] for number in found if number] or [0.0]))

    def _guess_unit(self, usual: float) -> str:
        unit = "s" if usual < 0.08 else "ms" if usual < 80.0 else "us" if usual < 8e4 else "ns"
        name = self._heading.interval.name
        self.note(f"'{name}' has no unit, and was read as {unit}; --time-unit gives another")
        return unit

    def _rows(self, report: Source) -> Iterator[list[tuple[int, float, float]]]:
        """Blocks of rows: the time in ns, the interval, and the logged time or NaN."""
        heading, scales = self._heading, [_UNITS[unit.lower()] for unit in self._units]
        number, clock, before, fewest = 0, 0.0, None, 0
        for block in read_lines(report):
            rows, text = [], decode_narrow(block)
            for line in text.removesuffix("\n").split("\n"):
                number += 1
                if number <= heading.first_line or _is_remark(line):
                    continue
                cells = _cells(line, heading.separator)
                interval, time = _number(cells, heading.interval), _number(cells, heading.time)
                if not text.endswith("\n") and len(line.strip()) < fewest:
                    report.warn(f"the file is cut in line {number}")
                    report.drop("last line, which is cut")
                elif not (interval and 0.0 < interval[0] * scales[0] < 1e15):
                    if "rows without an interval" not in report.dropped:
                        report.warn(f"line {number} has no interval above zero")
                    report.drop("rows without an interval")
                else:
                    step, fewest = interval[0] * scales[0], len(line.strip())
                    if time and before is not None:
                        logged = min((time[0] - before) * scales[1], 1e15)
                        step = _reconcile(
                            step, interval[1] * scales[0], logged, time[1] * scales[1]
                        )
                    clock, before = min(clock + step, 2.0**62), time[0] if time else None
                    rows.append((round(clock), interval[0], time[0] if time else np.nan))
            yield rows

    def _first_times(self, name: str) -> np.ndarray:
        rows = next(filter(None, self._rows(Source(self.path))), [])
        return np.array([row[0] for row in rows], np.int64)

    def _read(self, wanted: list[tuple[str, int]]) -> Iterator[Records]:
        names = list(self.columns)
        for rows in filter(None, self._rows(self)):
            samples = np.zeros((len(rows), len(wanted)), SAMPLE)
            samples["time"] = np.array([row[0] for row in rows])[:, None]
            for place, (name, index) in enumerate(wanted):
                samples["value"][:, place] = [row[1 + names.index(name)] for row in rows]
                samples["index"][:, place] = index
            samples["first"][:, :1] = 1
            yield samples.ravel()


def _reconcile(interval: float, digit: float, logged: float, logged_digit: float) -> float:
    """The ns from one tooth to the next, given its interval and the step of the logged time."""
    if logged < -logged_digit:
        return _PAUSE
    agrees = abs(logged - interval) <= min(2.0 * digit, 0.01 * interval)
    return logged if agrees or logged > 1.5 * interval + 2.0 * logged_digit else interval
