"""Dates and clock times as people and loggers write them. A time with no zone is taken as UTC."""

import datetime
import re
from functools import lru_cache
from typing import NamedTuple

SECOND = 10**9
DAY = 86_400 * SECOND
SERIAL_1970 = 25_569  # spreadsheets and PEAK count days from the end of 1899
SERIAL_DAYS = range(32_874, 73_050)  # 1990 to 2099

# How each month's name begins in English, German, French, Spanish, Italian, Dutch, Swedish and
# Portuguese.
_MONTHS = (
    "jan jän ene gen",
    "feb fév fev",
    "mar mär mrz mrt maa mae",
    "apr avr abr",
    "may mai mag mei maj",
    "jun juin giu",
    "jul juil lug",
    "aug aoû aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
)
_CLOCK = (
    r"(?:(?P<hours>\d{1,4}):)?(?P<minutes>\d{1,2}):(?P<seconds>\d{1,2})"
    r"(?:[.,:](?P<fraction>\d+))?\s*(?P<half>[ap])?(?(half)\.?m\.?)"
    r"\s*(?:z|utc|gmt)?(?P<zone>[-+]\d\d(?::?\d\d)?)?"
)
_MOMENT = re.compile(rf"(?:(?P<date>[^:]{{5,40}}?)(?:,?\s+|[t_]))?{_CLOCK}", re.IGNORECASE)
_DATE_PARTS = re.compile(r"\d+|[^\W\d_]+")


class Moment(NamedTuple):
    date: str  # as written, or ""
    clock: int  # ns from midnight, UTC


def _month(word: str) -> int | None:
    lower = word.lower()
    found = (n for n, starts in enumerate(_MONTHS, 1) if lower.startswith(tuple(starts.split())))
    return next(found, None)


def _midnight(year: int, month: int, day: int) -> int | None:
    year += 0 if year > 99 else 2000 if year < 70 else 1900
    try:
        days = (datetime.date(year, month, day) - datetime.date(1970, 1, 1)).days
    except (ValueError, OverflowError):
        return None
    return days * DAY if 1899 <= year <= 2100 else None


@lru_cache(maxsize=1024)
def date_readings(text: str) -> tuple[int | None, int | None]:
    """A date's midnight in ns since 1970, read with the day first and with the month first."""
    parts = _DATE_PARTS.findall(text) if len(text) < 60 else []
    digits = [part for part in parts if part.isdecimal()]
    numbers = [int(part) for part in digits]
    # The last name, since a weekday comes first and "mar." may be a Tuesday.
    months = [month for part in parts if (month := _month(part))]
    if len(digits) == 2 and months:
        day, year = numbers[::-1] if len(digits[0]) == 4 else numbers
        certain = _midnight(year, months[-1], day)
    elif len(parts) == 1 and len(digits) == 1 and len(digits[0]) == 8:
        certain = _midnight(numbers[0] // 10_000, numbers[0] // 100 % 100, numbers[0] % 100)
    elif len(parts) == 1 and len(digits) == 1 and text == digits[0] and numbers[0] in SERIAL_DAYS:
        certain = (numbers[0] - SERIAL_1970) * DAY
    elif len(digits) != 3:
        certain = None
    elif len(digits[0]) == 4:
        certain = _midnight(*numbers)
    elif text.count(".") >= 2:
        certain = _midnight(*numbers[::-1])
    else:
        first, second, year = numbers
        return _midnight(year, second, first), _midnight(year, first, second)
    return certain, certain


def is_date(text: str) -> bool:
    return ":" not in text and date_readings(text) != (None, None)


def parse_moment(text: str) -> Moment | None:
    """A clock time, with or without a date before it. 12:30 alone is minutes and seconds."""
    match = _MOMENT.fullmatch(text) if len(text) < 80 else None
    if not match or (match["date"] and not is_date(match["date"])):
        return None
    hours, minutes, seconds = int(match["hours"] or 0), int(match["minutes"]), int(match["seconds"])
    if not match["hours"] and not match["fraction"] and (match["date"] or match["half"]):
        hours, minutes, seconds = minutes, seconds, 0
    if seconds > 60 or (minutes > 59 and match["hours"]):
        return None
    if match["half"] and hours <= 12:
        hours = hours % 12 + (12 if match["half"] in "pP" else 0)
    if zone := match["zone"]:
        offset = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
        minutes -= offset if zone[0] == "+" else -offset
    fraction = int((match["fraction"] or "")[:9].ljust(9, "0"))
    return Moment(match["date"] or "", ((hours * 60 + minutes) * 60 + seconds) * SECOND + fraction)


def parse_asc_date(text: str) -> int | None:
    """`Mon Mar 04 10:00:00.000 am 2024`, in the language of the PC that wrote it."""
    clock = re.search(r"\d+:\d+:\d+(\.\d+)?( *[ap]m)?", text, re.IGNORECASE)
    if not clock or not (moment := parse_moment(clock[0])):
        return None
    midnight = date_readings(text.replace(clock[0], " "))[0]
    return None if midnight is None else midnight + moment.clock
