"""The sampling interval and the start that a table states above its data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction

from rt.io.captures.dates import SECOND, TIME_UNITS, date_readings, is_date, parse_moment
from rt.io.captures.tables.cells import is_number, plain_number
from rt.io.captures.tables.rows import Row

_SAMPLING = r"(sampl(e|ing)|scan|log(ging)?|record(ing)?|meas(ure\w*)?|acquisition|storage)"
_INTERVAL = re.compile(
    rf"({_SAMPLING}|time|x)? ?(interval|increment|incr)|({_SAMPLING}|time) ?(period|step)"
    r"|sampl(e|ing)( ?time)?|dt|delta ?[xt]|hresolution|wf increment"
    r"|(abtast|mess|zeit)(intervall|periode|schritt)|abtastzeit|intervall"
    r"|(サンプリング|測定|記録)(間隔|周期)|(采样|记录)(间隔|周期)"
)
_RATE = re.compile(
    rf"{_SAMPLING} ?(rate|freq\w*)|rate|fs|(abtast|mess)(rate|frequenz)"
    r"|サンプリング周波数|采样频?率"
)
_OFFSET = re.compile(r"hoffset|x0|t0|x ?(zero|start|offset)|start( ?time)?")
_START = re.compile(
    r"((start|log|trigger|measurement|record(ing)?) ?)?(date|time|date ?(and|&|/)? ?time)|start|t0"
    r"|(start)?(datum|zeit)|uhrzeit|(測定)?開始(時刻|日時)|开始时间"
)
_KEY = re.compile(r"\W*(.*?)\s*(?:[\[(]([^\])]*)[\])])?\s*[:=]?\s*")
_AMOUNT = re.compile(r"([-+]?[\d.,]+(?:[eE][-+]?\d{1,2})?)\s*(\S*)")
_PER_SECOND = re.compile(r"([kKM]?)(?:[hH][zZ]|(?:S|Sa|[sS]amples?)/s(?:ec)?|sps|SPS)|()1/s")


@dataclass
class Preamble:
    """In ns. `steps` holds the interval by column where the columns differ."""

    key: str = ""
    step: Fraction | None = None
    steps: dict[int, Fraction] = field(default_factory=dict)
    unit_assumed: bool = False
    offset: int = 0
    start: int | None = None
    zoned: bool = False
    packed_clock: bool = False  # a time of 101530.5 is 10:15:30.5, as VBOX loggers write it


def _entries(rows: list[Row]) -> Iterator[tuple[str, str, int, Row]]:
    """Whatever may be a key, with its unit, and the cells that follow it from their place."""
    for cells, below in zip(rows, [*rows[1:], []], strict=False):
        for place, cell in enumerate(cells[:1000]):
            if not cell or len(cell) > 120 or cell[0].isdigit():
                continue
            key, *inline = re.split(r"\s*[:=]\s*(?=\S)", cell, maxsplit=1)
            match = _KEY.fullmatch(key)
            if match and (name := match[1].lower().replace("_", " ")):
                rest = cells[place + 1 :]
                yield name, match[2] or "", place + (not inline), inline + rest
                if name in ("start", "increment") and not inline and len(below) == len(cells):
                    yield name, "", place, below[place : place + 1]  # as oscilloscopes write it


def _amount(cells: Row, unit: str, decimal: str | None) -> tuple[Fraction, str] | None:
    match = _AMOUNT.fullmatch(cells[0]) if cells and len(cells[0]) < 60 else None
    if not match:
        return None
    mark = decimal or ("," if re.match(r"0,", match[1]) else ".")
    if (number := plain_number(match[1], mark)) is None:
        return None
    following = cells[1] if len(cells) > 1 and not is_number(cells[1]) else ""
    is_a_unit = following.lower() in TIME_UNITS or _PER_SECOND.fullmatch(following)
    return Fraction(number), match[2] or unit or (following if is_a_unit else "")


def _interval(amount: tuple[Fraction, str] | None, is_rate: bool) -> Fraction | None:
    if not amount or amount[0] <= 0:
        return None
    number, unit = amount
    if rate := _PER_SECOND.fullmatch(unit or ("Hz" if is_rate else "")):
        step = SECOND / (number * {"k": 1000, "K": 1000, "M": 10**6}.get(rate[1], 1))
    else:
        step = number * TIME_UNITS.get(unit.lower() or "s", 0)
    return step if 1 <= step <= 10**15 else None


def read_preamble(rows: list[Row], decimal: str | None, month_first: bool | None) -> Preamble:
    found, date, clock = Preamble(), "", None
    for key, unit, place, cells in _entries(rows):
        is_rate = bool(_RATE.fullmatch(key))
        if is_rate or _INTERVAL.fullmatch(key):
            amount = _amount(cells, unit, decimal)
            if (step := _interval(amount, is_rate)) and amount:
                if not found.step:
                    found.key, found.step = key, step
                    found.unit_assumed = not (amount[1] or is_rate or key == "hresolution")
                if key == found.key:
                    own = (
                        _interval(_amount([cell], amount[1], decimal), is_rate) for cell in cells
                    )
                    found.steps |= {n: each for n, each in enumerate(own, place) if each}
        if not cells:
            continue
        if _START.fullmatch(key):
            moment = parse_moment(" ".join(cells[:2])) or parse_moment(cells[0])
            if moment and clock is None:
                date, clock, found.zoned = moment.date or date, moment.clock, moment.zoned
            elif not moment and not is_number(cells[0]) and is_date(cells[0]):
                date = date or cells[0]
        if _OFFSET.fullmatch(key) and (amount := _amount(cells, unit, decimal)):
            offset = amount[0] * TIME_UNITS.get(amount[1].lower() or "s", 0)
            found.offset = round(offset) if abs(offset) < 2**61 else 0
    found.packed_clock = any(" ".join(cells) == "[column names]" for cells in rows)
    readings = date_readings(date)
    possible = {each for each in readings if each is not None}
    if clock is not None and (len(possible) == 1 or (possible and month_first is not None)):
        found.start = (possible.pop() if len(possible) == 1 else readings[bool(month_first)]) or 0
        found.start += clock
    return found
