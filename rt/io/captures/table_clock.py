"""Turns a table's time cells into ns."""

from decimal import Decimal
from itertools import pairwise

from rt.core.errors import InputError
from rt.io.captures.cells import plain_number
from rt.io.captures.dates import (
    DAY,
    SECOND,
    SERIAL_1970,
    SERIAL_DAYS,
    date_readings,
    is_date,
    parse_moment,
)
from rt.io.captures.table_layout import Layout

MAX_TIME = 2**62
_HOUR = 3600 * SECOND


class TableClock:
    """For one pass over the rows, in order: a clock time with no date runs on past midnight."""

    def __init__(self, layout: Layout, month_first: bool = False) -> None:
        self._layout = layout
        self._month_first = month_first
        self._turns = 0
        self._previous: int | None = None

    def date_of(self, cells: list[str]) -> str:
        """A row's date as written, or "" if it has none."""
        cell, own = self._cell(cells, self._layout.time.place), self._layout.date
        if own:
            date = self._cell(cells, own.place)
        else:
            date = moment.date if (moment := parse_moment(cell)) else cell
        return date if is_date(date) and (own or plain_number(cell, ".") is None) else ""

    def read(self, cells: list[str]) -> int | None:
        """A row's time, or None if it has none."""
        time = self._layout.time
        cell = self._cell(cells, time.place)
        bare = cell.removesuffix(time.unit).rstrip()
        if (number := plain_number(bare, time.decimal)) is not None:
            exact = Decimal(number) * self._layout.time_scale
            if self._layout.time_scale == DAY and SERIAL_DAYS.start * DAY <= exact < 2**63:
                # A spreadsheet keeps a time to about a microsecond, and saves fewer digits.
                exact = round((exact - SERIAL_1970 * DAY) / 100_000) * Decimal(100_000)
            return round(exact) if abs(exact) < MAX_TIME else None
        moment = parse_moment(cell)
        date = moment.date if moment and not self._layout.date else self.date_of(cells)
        if date:
            midnight = date_readings(date)[self._month_first]
            whole = midnight is not None and (moment or date == cell)
            return (midnight or 0) + (moment.clock if moment else 0) if whole else None
        if not moment or self._layout.date:
            return None
        # A spreadsheet shows times with fractions as mm:ss.0, which wraps every hour.
        turn = DAY if cell.count(":") > 1 else _HOUR
        if self._previous is not None and moment.clock + self._turns < self._previous - turn // 2:
            self._turns += turn
        self._previous = moment.clock + self._turns
        return self._previous

    @staticmethod
    def _cell(cells: list[str], place: int) -> str:
        return cells[place] if place < len(cells) else ""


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
            "comes first; save them as year-month-day"
        )
    return bool(possible[0])
