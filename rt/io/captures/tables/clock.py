"""Turns a table's time cells into ns."""

import datetime
from decimal import Decimal
from itertools import pairwise

import numpy as np

from rt.core.errors import InputError
from rt.io.captures.dates import (
    DAY,
    PACKED_CLOCK,
    SECOND,
    SERIAL_1970,
    SERIAL_DAYS,
    date_readings,
    is_date,
    parse_moment,
    zone_offset,
)
from rt.io.captures.tables.cells import plain_number
from rt.io.captures.tables.rows import Row, cell_at
from rt.io.captures.tables.time_axis import TimeAxis
from rt.io.captures.tables.time_column import part_scale

MAX_TIME = 2**62
_HOUR = 3600 * SECOND


class TableClock:
    """For one pass over the rows, in order: a clock time with no date runs on past midnight.

    `local` becomes true once a date without a zone has been read.
    """

    def __init__(
        self, axis: TimeAxis, month_first: bool = False, zone: datetime.tzinfo | None = None
    ) -> None:
        self.axis = axis
        self.local = False
        self.renamed_in = 0  # the line of a second row of names, after which no row may follow
        self._month_first = month_first
        self._zone = zone
        self._scale = Decimal(axis.scale.numerator) / axis.scale.denominator
        self._parts = [(column, part_scale(column)) for column in axis.parts]
        self._turns = 0
        self._rows = 0
        self._previous: int | None = None

    def count_rows(self, count: int) -> np.ndarray:
        """The times of the next rows of a table that has an interval and no time column."""
        numbers = np.arange(self._rows, self._rows + count)
        self._rows += count
        if self._rows * self.axis.scale > MAX_TIME // 4:
            raise InputError("at this interval the rows span more than the limit of 36 years")
        whole, part = divmod(self.axis.scale, 1)
        rest = np.rint(numbers * float(part)).astype(np.int64)
        return np.asarray(self.axis.origin + numbers * whole + rest)

    def date_of(self, cells: Row) -> str:
        """A row's date as written, or "" if it has none."""
        if not self.axis.time:
            return ""
        cell, own = cell_at(cells, self.axis.time.place), self.axis.date
        if own:
            date = cell_at(cells, own.place)
        else:
            date = moment.date if (moment := parse_moment(cell)) else cell
        return date if is_date(date) and (own or plain_number(cell, ".") is None) else ""

    def read(self, cells: Row) -> int | None:
        """A row's time, or None if it has none."""
        if (time := self._read(cells)) is None or not self._parts:
            return time
        for column, scale in self._parts:
            number = plain_number(cell_at(cells, column.place), column.decimal)
            if number is None or not abs(part := float(number) * scale) < 1000 * DAY:
                return None
            time += round(part)
        largest = max(scale for _, scale in self._parts)
        return self._run_on(time, DAY if largest == _HOUR else _HOUR) if largest > SECOND else time

    def _read(self, cells: Row) -> int | None:
        axis, time = self.axis, self.axis.time
        assert time
        cell = cell_at(cells, time.place)
        bare = cell.removesuffix(time.unit).rstrip()
        if (number := plain_number(bare, time.decimal)) is not None:
            if not axis.date:
                return self._read_number(Decimal(number))
            day = cell_at(cells, axis.date.place)
            serial = self._scale == DAY and day.isdecimal() and len(day) == 5
            return self._read_number(Decimal(number) + int(day)) if serial else None
        moment = parse_moment(cell)
        date = moment.date if moment and not axis.date else self.date_of(cells)
        if date:
            midnight = date_readings(date)[self._month_first]
            if midnight is None or not (moment or date == cell):
                return None
            whole = midnight + (moment.clock if moment else 0)
            return whole if moment and moment.zoned else self._from_local(whole)
        if not moment or axis.date:
            return None
        # A spreadsheet shows times with fractions as mm:ss.0, which wraps every hour.
        return self._run_on(moment.clock, DAY if cell.count(":") > 1 else _HOUR)

    def _read_number(self, number: Decimal) -> int | None:
        if not abs(exact := number * self._scale) < 2**63:
            return None
        if self.axis.unit == PACKED_CLOCK:
            hours, minutes, seconds = number // 10_000, number // 100 % 100, number % 100
            clock = round((hours * 3600 + minutes * 60 + seconds) * SECOND)
            return self._run_on(clock, DAY) if max(minutes, seconds) < 60 else None
        if self._scale == DAY and SERIAL_DAYS.start * DAY <= exact:
            # A spreadsheet keeps a time to about a microsecond, and saves fewer digits.
            since_1970 = round((exact - SERIAL_1970 * DAY) / 100_000) * 100_000
            return self._from_local(since_1970) if since_1970 < MAX_TIME else None
        return round(exact) if abs(exact) < MAX_TIME else None

    def _run_on(self, clock: int, turn: int) -> int:
        if self._previous is not None and clock + self._turns < self._previous - turn // 2:
            self._turns += turn
        self._previous = clock + self._turns
        return self._previous

    def _from_local(self, local: int) -> int:
        self.local = True
        if self._zone is None:
            return local
        time = local - zone_offset(self._zone, local)
        if self._previous is not None and time < self._previous - _HOUR // 2:
            time = local - zone_offset(self._zone, local, repeated=True)  # summer time has ended
        self._previous = time
        return time


def is_month_first(dates: list[str]) -> bool | None:
    """Whether 01/02 is in January, from all of a table's dates in order. None if it has only one
    date and that could be either, which leaves the times between its rows certain."""
    readings = [[date_readings(date)[way] for date in dates] for way in (0, 1)]
    if readings[0] == readings[1]:
        return False
    possible = [way for way in (0, 1) if None not in readings[way]]
    if len(possible) == 2 and len(dates) == 1:
        return None
    if len(possible) == 2:
        steps = [[(b or 0) - (a or 0) for a, b in pairwise(days)] for days in readings]
        possible = [way for way in possible if all(abs(step) <= DAY for step in steps[way])]
    if len(possible) != 1:
        raise InputError(
            f"the dates '{dates[0]}' to '{dates[-1]}' do not show whether the day or the month "
            "comes first; give --date-order day-first or --date-order month-first"
        )
    return bool(possible[0])
