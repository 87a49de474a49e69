"""LabVIEW's measurement files in text, after NI's "Specification for the LabVIEW Measurement File".

lvm_read holds a whole file in memory, and leaves the time of its segments to the caller.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rt.core.samples import SAMPLE
from rt.core.text import decode_narrow
from rt.io.captures.dates import DAY, SECOND, date_readings, parse_moment
from rt.io.captures.order import Records
from rt.io.captures.settings import Settings
from rt.io.captures.source import Source, TableSource
from rt.io.captures.stream import read_lines
from rt.io.captures.tables.headings import make_column
from rt.io.captures.tables.rows import Row, cell_at

MARK = re.compile(r'\s*"?LabVIEW Measurement')
MAX_CHANNELS = 10_000
SECONDS_1904 = -24_107 * DAY // SECOND  # LabVIEW's epoch, from 1970
_TAGS = {"Channels", "Samples", "Date", "Time", "Y_Unit_Label", "X_Dimension", "X0", "Delta_X"}
_ESCAPE = re.compile(r"\\(09|0A|0D|2C|5C)", re.IGNORECASE)
_MAX_SECONDS = 4e9


@dataclass
class _Channel:
    name: str
    unit: str
    place: int
    x_place: int | None  # None where the time is X0 + n * Delta_X
    x0: float
    step: float
    date: int | None  # ns since 1970, by the local clock


@dataclass
class _Run:
    """One channel's progress through the segments, in s from the first."""

    date: int | None
    group: object
    shift: float = 0.0
    last: float = -math.inf


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def _is_whole(cells: Row, previous: Row) -> bool:
    """LabVIEW writes as many decimals in every row, so a last row with fewer is cut."""
    own, other = (re.search(r"[.,]\d.*", "".join(row[-1:])) for row in (cells, previous))
    return bool(own and other and (len(cells), len(own[0])) == (len(previous), len(other[0])))


def _date(tags: dict[str, Row], place: int) -> int | None:
    midnight = date_readings(cell_at(tags.get("Date", []), place))[0]
    moment = parse_moment(cell_at(tags.get("Time", []), place))
    return None if midnight is None or moment is None else midnight + moment.clock


class LvmTable(TableSource):
    format = "LabVIEW LVM"
    settable = ("step",)

    def __init__(self, path: Path, head: str, encoding: str, settings: Settings) -> None:
        super().__init__(path)
        self._encoding, self._step = encoding, settings.time_step
        declared = re.search(r'^"?Separator"?(\W)', head, re.MULTILINE)
        self._separator = declared[1] if declared else "\t"
        channels, rows = next(self._segments(Source(path)), ([], []))
        if not channels:
            raise self.refuse("the LVM file has no row of names that starts with X_Value")
        for channel in channels:
            column = make_column(channel.place, channel.name, channel.unit, [])
            self.columns.add(channel.name, column.unit, column.name)
        first = channels[0]
        x = first.x0 if first.x_place is None or not rows else _number(rows[0][1][first.x_place])
        # With the Time_Pref "Absolute", X counts from 1904 in UTC.
        self._epoch = SECONDS_1904 if (x or 0) > 2.5e9 and not self._step else 0
        if not self._epoch and first.date is not None:
            self.start_time = self.local_start = first.date
        if self._step:
            self.time_axis = f"one row every {float(self._step) / 1e9:.9g} s (as given)"
        elif first.x_place is None:
            self.time_axis = f"X0 + n * Delta_X from the header, {first.step:g} s apart"
        else:
            own = "each channel's own " if any(channel.x_place for channel in channels) else "the "
            self.time_axis = f"{own}column 'X_Value', in s"

    def _segments(self, report: Source) -> Iterator[tuple[list[_Channel], list[tuple[int, Row]]]]:
        """The rows in pieces, each with its segment's channels: a new list for a new segment."""
        tags: dict[str, Row] = {}
        channels: list[_Channel] = []
        number, special, previous = 0, False, list[str]()
        for block in read_lines(report):
            rows: list[tuple[int, Row]] = []
            text = decode_narrow(block, self._encoding).replace('"', "")
            for line in text.removesuffix("\n").split("\n"):
                number += 1
                cells = line.rstrip("\r").split(self._separator)
                tag = cells[0].strip()
                if tag.startswith("***"):
                    special = tag == "***Start_Special***"
                elif special or not line.strip(self._separator + " \r"):
                    continue
                elif tag == "X_Value":
                    if rows:
                        yield channels, rows
                    channels, rows = self._channels(tags, [x.strip() for x in cells]), []
                elif tag[:1].isalpha() and _number(tag) is None:
                    if tag in _TAGS or tag == "X_Columns":
                        tags[tag] = [cell.strip() for cell in cells]
                elif not text.endswith("\n") and not _is_whole(cells, previous):
                    report.warn(f"the file is cut in line {number}")
                    report.drop("last line, which is cut")
                elif channels:
                    rows.append((number, previous := cells))
            if rows:
                yield channels, rows
        if channels:
            yield channels, []

    def _channels(self, tags: dict[str, Row], names: Row) -> list[_Channel]:
        if len(names) > 2 * MAX_CHANNELS:
            raise self.refuse(f"the file has more than the limit of {MAX_CHANNELS:,} channels")
        has_x = cell_at(tags.get("X_Columns", []), 1).lower() != "no" and not self._step
        channels: dict[str, _Channel] = {}
        x_place = 0
        while names and names[-1].lower() in ("", "comment"):
            names.pop()
        for place, name in enumerate(names):
            if name == "X_Value":
                x_place = place
                continue
            dimension, unit, x0, step = (
                cell_at(tags.get(tag, []), place)
                for tag in ("X_Dimension", "Y_Unit_Label", "X0", "Delta_X")
            )
            name = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), name) or f"column {place + 1}"
            if dimension not in ("", "Time") and not self._step:
                raise self.refuse(f"the channel '{name}' is recorded over {dimension}, not time")
            interval = float(self._step) / 1e9 if self._step else _number(step) or 0.0
            if not has_x and not 0 < interval < _MAX_SECONDS:
                raise self.refuse(
                    f"the channel '{name}' has neither X values nor a Delta_X; give the rows' "
                    "interval with --time-step"
                )
            name += f" (column {place + 1})" if name in channels else ""
            start = 0.0 if self._step else _number(x0) or 0.0
            interval = interval if abs(interval) < _MAX_SECONDS else 0.0
            date = _date(tags, place) or _date(tags, 1)
            channels[name] = _Channel(
                name, unit, place, x_place if has_x else None, start, interval, date
            )
        return list(channels.values())

    def _first_times(self, name: str) -> np.ndarray:
        parts, count = [np.empty(0, np.int64)], 0
        for _, samples in self._read_groups(Source(self.path), [(name, 0)]):
            parts.append(samples["time"][:1000])
            if (count := count + len(samples)) > 200:
                break
        return np.concatenate(parts)

    def _read(self, wanted: list[tuple[str, int]]) -> Iterator[Records]:
        yield from self._merged_parts(self._read_groups(self, wanted))

    def _read_groups(
        self, report: Source, wanted: list[tuple[str, int]]
    ) -> Iterator[tuple[object, Records]]:
        """Channels that share their times come together, row by row."""
        runs: dict[str, _Run] = {}
        names, segment, row = {name for name, _ in wanted}, None, 0
        for channels, rows in self._segments(report):
            row = row if channels is segment else 0
            segment, groups = channels, dict[object, list[Records]]()
            for channel in channels:
                if channel.name not in self.columns:
                    report.drop("values of channels that the first segment lacks", len(rows))
                if channel.name not in names or not rows:
                    continue
                group = (channel.x0, channel.step) if channel.x_place is None else channel.x_place
                run = runs.setdefault(channel.name, _Run(channel.date, group))
                samples = self._samples(report, channel, run, rows, row)
                for index in (index for name, index in wanted if name == channel.name):
                    samples["index"] = index
                    groups.setdefault(run.group, []).append(samples.copy())
            row += len(rows)
            for key, parts in groups.items():
                samples = np.concatenate(parts)
                samples = samples[np.argsort(samples["first"], kind="stable")]
                samples["first"] = np.diff(samples["first"], prepend=-1) != 0
                yield key, samples

    def _samples(
        self, report: Source, channel: _Channel, run: _Run, rows: list[tuple[int, Row]], row: int
    ) -> Records:
        """`first` holds each sample's place in `rows`, which start at `row` of their segment."""
        values, filled = _column(report, rows, channel.place, channel.name)
        if channel.x_place is None:
            times = channel.x0 + channel.step * np.arange(row, row + len(rows))
        else:
            times, timed = _column(Source(self.path), rows, channel.x_place, "")
            times[~timed] = np.nan
        good = filled & (np.abs(times + self._epoch) < _MAX_SECONDS)
        report.drop("values without a time", np.count_nonzero(filled & ~good))
        times = times[good] + self._epoch
        if len(times):
            if row == 0 and times[0] + run.shift <= run.last:
                # X starts again in each segment, which then goes by its own date and time.
                run.shift = ((channel.date or 0) - (run.date or channel.date or 0)) / 1e9
                if times[0] + run.shift <= run.last:
                    run.shift = run.last + channel.step - times[0]
            times = np.clip(times + run.shift, -_MAX_SECONDS, _MAX_SECONDS)
            run.last = float(times[-1])
        samples = np.empty(len(times), SAMPLE)
        # Seconds since 1970 in a float64 hold no more than microseconds.
        tick = 1000 if self._epoch else 1
        samples["time"] = np.rint(times * (1e9 / tick)).astype(np.int64) * tick
        samples["value"], samples["first"] = values[good], np.flatnonzero(good)
        return samples


def _column(
    report: Source, rows: list[tuple[int, Row]], place: int, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """A column's values, and which rows have one."""
    cells = [row[place] if place < len(row) else "" for _, row in rows]
    try:
        values, filled = np.array(cells, float), np.ones(len(cells), bool)
    except ValueError:
        numbers = [_number(cell) for cell in cells]
        values = np.array(numbers, float)
        filled = np.array([number is not None for number in numbers], bool)
        texts = sum(bool(cell.strip()) for cell in cells) - np.count_nonzero(filled)
        report.drop(f"cells of '{name}' that are not numbers", texts)
    values[np.isinf(values)] = np.nan
    return values, filled
