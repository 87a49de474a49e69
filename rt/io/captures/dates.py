"""Dates, clock times and units of time, as people and loggers write them."""

import datetime
import re
from functools import lru_cache
from typing import NamedTuple

SECOND = 10**9
DAY = 86_400 * SECOND
SERIAL_1970 = 25_569  # spreadsheets and PEAK count days from the end of 1899
SERIAL_DAYS = range(32_874, 73_050)  # 1990 to 2099
PACKED_CLOCK = "hhmmss"  # as a unit: 101530.5 is 10:15:30.5
TIME_UNITS = {
    name: scale
    for scale, names in {
        1: "ns nsec nsecs nanosec nanosecond nanoseconds nanos",
        1000: "us µs μs usec usecs µsec microsecond microseconds micros 微秒 мкс",
        10**6: "ms msec msecs msek millisec millisecond milliseconds millis millisekunden 毫秒 "
        "ミリ秒 мс",
        SECOND: "s sec sec. secs sek seg second seconds sekunde sekunden seconde secondes segundos "
        "sec.ms s.ms ss.ms 秒 초 с сек",
        60 * SECOND: "min mins minute minutes minuten 分 分钟",
        3600 * SECOND: "h hr hrs hour hours std stunden 小时",
        DAY: "d day days",
    }.items()
    for name in names.split()
}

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
    r"\s*(?P<utc>z|utc|gmt)?(?P<zone>[-+]\d\d(?::?\d\d)?)?"
)
_MOMENT = re.compile(rf"(?:(?P<date>[^:]{{5,40}}?)(?:,?\s+|[t_]))?{_CLOCK}", re.IGNORECASE)
# Java and C put the year last, and the clock inside the date. A zone's name is not unique.
_YEAR_LAST = re.compile(r"(\w+\.? \w+\.? +\d\d?) (\d+:[\d:.]+(?: ?[aApP][mM])?)(?: (\S+))? (\d{4})")
_ASIAN_CLOCK = re.compile(r"(\d+)[時时시] ?(\d+)[分분] ?([\d.]+)[秒초]")
_ASIAN_HALF = re.compile(r"(?:(上午|午前|오전)|下午|午後|오후) ?([\d:.]+)")
_DAYS_FIRST = re.compile(r"(\d{1,4}) ?(?:d|days?),? (\d+:\d+:[\d.,]+)")
_DATE_PARTS = re.compile(r"\d+|[^\W\d_]+")


class Moment(NamedTuple):
    date: str  # as written, or ""
    clock: int  # ns from midnight; in UTC if it is `zoned`
    zoned: bool = False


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
    if len(text) >= 80:
        return None
    match = _MOMENT.fullmatch(text)
    if not match or (match["date"] and not is_date(match["date"])):
        return _parse_rare_moment(text)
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
    clock = ((hours * 60 + minutes) * 60 + seconds) * SECOND + fraction
    return Moment(match["date"] or "", clock, bool(zone or match["utc"]))


def _parse_rare_moment(text: str) -> Moment | None:
    if days := _DAYS_FIRST.fullmatch(text):
        moment = parse_moment(days[2])
        return moment and Moment("", int(days[1]) * DAY + moment.clock)
    if last := _YEAR_LAST.fullmatch(text):
        zone = last[3] if (last[3] or "").startswith(("GMT", "UTC", "+", "-")) else ""
        return parse_moment(f"{last[1]} {last[4]} {last[2]} {zone}".strip())
    if text.isascii():
        return None
    plain = _ASIAN_CLOCK.sub(r" \1:\2:\3", text)
    plain = _ASIAN_HALF.sub(lambda half: f" {half[2]} {'am' if half[1] else 'pm'}", plain)
    return parse_moment(" ".join(plain.split())) if plain != text else None


def zone_offset(zone: datetime.tzinfo, local: int, *, repeated: bool = False) -> int:
    """How far a local time, in ns since 1970, is ahead of UTC. `repeated` takes the second pass
    through the hour that a clock goes back."""
    moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=local // SECOND)
    offset = moment.replace(tzinfo=zone, fold=repeated).utcoffset() or datetime.timedelta()
    return round(offset.total_seconds()) * SECOND


def parse_asc_date(text: str) -> int | None:
    """`Mon Mar 04 10:00:00.000 am 2024`, in the language of the PC that wrote it."""
    clock = re.search(r"\d+:\d+:\d+(\.\d+)?( *[ap]m)?", text, re.IGNORECASE)
    if not clock or not (moment := parse_moment(clock[0])):
        return None
    midnight = date_readings(text.replace(clock[0], " "))[0]
    return None if midnight is None else midnight + moment.clock
