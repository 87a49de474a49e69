"""How one column behaves, and what its unit is, when it is read as a time."""

import re
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

from rt.core.errors import InputError
from rt.io.captures.dates import (
    DAY,
    PACKED_CLOCK,
    SECOND,
    SERIAL_DAYS,
    TIME_UNITS,
    date_readings,
    is_date,
    parse_moment,
)
from rt.io.captures.settings import time_step
from rt.io.captures.tables import words
from rt.io.captures.tables.cells import plain_number, split_suffix
from rt.io.captures.tables.headings import Column
from rt.io.captures.tables.rows import JUDGED_ROWS

SHARED_TIMES = 0.45  # of the rows: from this share on, a time is too coarse to tell them apart


@dataclass
class Behaviour:
    """Of a column's first cells, read as times."""

    values: list[float]
    clock: bool
    filled: float

    @property
    def steps(self) -> list[float]:
        return [later - earlier for earlier, later in pairwise(self.values)]

    @property
    def rises(self) -> bool:
        """A clock may wrap, and a logger may write a few rows late."""
        steps = self.steps
        back = sum(step < 0 for step in steps)
        most_back = max(len(steps) // 10, self.clock)
        return bool(self.values) and back <= most_back and (not steps or max(steps) > 0)

    @property
    def ticks(self) -> bool:
        """Even steps that do more than count the rows."""
        steps = self.steps
        even = bool(steps) and 0 < max(steps) < 1.5 * min(steps)
        return even and ((not self.values[0] and steps[0] != 1) or any(step % 1 for step in steps))

    @property
    def coarse(self) -> bool:
        return self.steps.count(0) >= max(SHARED_TIMES * len(self.values), 2)


def behaviour_of(column: Column, cells: list[str]) -> Behaviour:
    values, clock, judged = [], False, cells[:JUDGED_ROWS]
    for cell in filter(None, judged):
        if (number := plain_number(split_suffix(cell)[0], column.decimal or ".")) is not None:
            values.append(float(number))
        elif (moment := parse_moment(cell)) or is_date(cell):
            days = date_readings(moment.date if moment else cell)
            values.append(((days[0] or days[1] or 0) + (moment.clock if moment else 0)) / 1e9)
            clock = True
    return Behaviour(values, clock, len(values) / len(judged))


def scale_of(unit: str) -> Fraction:
    if unit == PACKED_CLOCK or unit in TIME_UNITS:
        return Fraction(TIME_UNITS.get(unit, SECOND))
    return time_step(unit)


def unit_of_time(column: Column) -> str | None:
    """The unit that a column states for a time: empty if none, None if it is of something else."""
    unit = column.unit.lower()
    if unit in TIME_UNITS or unit == PACKED_CLOCK:
        return unit
    if unit and unit != "utc" and not (words.CLOCK_FORMAT.match(unit) or words.has_time_word(unit)):
        return None
    return words.unit_in_name(column.name)


def is_serial_date(time: Column, cells: list[str]) -> bool:
    """Whether 45355.41667 counts a spreadsheet's days, and not seconds."""
    values = [float(plain_number(cell, time.decimal or ".") or 0) for cell in cells]
    steps = [later - earlier for earlier, later in pairwise(values) if later > earlier]
    if not SERIAL_DAYS.start <= values[0] < SERIAL_DAYS.stop:
        return False
    if re.search("(?i)dat[eu]", time.name):
        return True
    if not steps or min(steps) > 0.01 or all(_is_whole(step * 1e4, 1e-5) for step in steps):
        return False
    if all(_is_whole(s * DAY / 1e7, 0.01) and not _is_whole(s * 1e6, 1e-4) for s in steps):
        return True
    if max(steps) < 1e-4:
        raise InputError(
            f"the time {cells[0]} may count seconds or a spreadsheet's days; give --time-unit s "
            "or --time-unit d"
        )
    return False


def _is_whole(number: float, tolerance: float) -> bool:
    return abs(number - round(number)) < tolerance


def part_scale(column: Column) -> int:
    """The ns for each unit of a column that is named only `Minute` or `ms`; else 0."""
    return 0 if words.stem(column.name) else TIME_UNITS.get(words.unit_in_name(column.name), 0)
