"""What the words in a table's heading say, in the languages that test software writes."""

import re

from rt.core.units import is_common_unit
from rt.io.captures.dates import TIME_UNITS

CLOCK_FORMAT = re.compile(r"(?i).*(h+:m+|m+:s+|yy).*")
COUNTER = re.compile(
    r"(?i)|#|index|idx|n[or]?\.?|num(ber|mer)?|row|line|samples?|scan|sequence|point|count(er)?"
    r"|(log|sample|row|record|scan)[ _]?(id|no\.?|number|index)?|id|unnamed: 0|番号|序号"
)
# Rows whose first cell says what the other cells are.
NAME_LABEL = re.compile(
    r"(?i)(trace|channel|signal|variable|ch|norm|kanal)?[ _]?names?:?|channels?:?|signals?:?"
    r"|kanal:?|tag|title|信号名|名称"
)
UNIT_LABEL = re.compile(
    r"(?i)\[?(v|y_|eng\.? ?)?units?(_label)?\]?:?|einheit(en)?:?|単位|单位|단위"
)
TOTALS = re.compile(
    r"(?i)\W*(total|sum(me)?|mean|average|avg|mittelwert|minimum|maximum|std\W*dev\w*|合[计計]|平均値?)"
    r"[.:\"]*(?=[,;|\t])"
)

_TIME_WORD = re.compile(
    r"time|zeit|temps|tiempo|tempo(?!m)|tijd|czas|elapsed|stamp|clock|^dat(e|um)|время|[時时][間间刻]|日時"
    r"|日期|시간|시각|^(t|ts|tid|secs?)\b|^t_(abs|rel|sim|meas|log)|seconds$",
    re.IGNORECASE,
)
# Times that are not when a row was recorded.
_SPAN_WORD = re.compile(
    r"inj|einspritz|dwell|puls|delay|delta|diff|period|durat|dauer|remain|dead|sector|\blap"
    r"|\b(dt|on|off|rise|split|best|step)\b"
)
_JUST_TIME = re.compile(
    r"((abs(olute)?|rel(ative)?|elapsed|device|record(er|ing)?|log(ger)?|test|system|sample|local"
    r"|unix|utc|pc|date|mess|meas(urement)?) ?)*"
    r"(times?( ?stamps?)?|stamps?|zeit(stempel)?|uhrzeit|temps|tiempo|tempo|tid|tijd|czas|время"
    r"|(相对|経過|相対)?[時时][間间刻]戳?|日時|시간|elapsed|date|datum|epoch|x value)"
    r"( (elapsed|abs|rel|utc))?"
)
_QUANTITY_WORD = re.compile(
    r"speed|rpm|drehzahl|torque|moment|load|press|druck|temp|angle|winkel|dist|throttle|pedal|volt"
    r"|current|flow|power|freq|boost|lambda"
)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-zµμ]+|[^\W\dA-Za-z_]+")
_NOT_SECONDS = {"d", "h", "hr", "hrs", "min", "day", "days", "hour", "hours", "std"}


def words_of(name: str) -> list[str]:
    """`LogEntrySeconds` and `log_entry seconds` are the same three."""
    return [word.lower() for word in _WORD.findall(name[:200])]


def has_time_word(text: str) -> bool:
    return bool(_TIME_WORD.search(text))


def unit_in_name(name: str) -> str:
    """The `ms` of `time_ms`, or nothing."""
    words = words_of(name)
    return words[-1] if words and words[-1] in TIME_UNITS else ""


def stem(name: str) -> str:
    """A name without its unit, its numbers, and what follows a dash."""
    words = words_of(name.partition(" - ")[0].partition("\\")[0])
    if words and words[-1] in TIME_UNITS:
        words = words[:-2] if words[-2:-1] == ["in"] else words[:-1]
    return " ".join(words)


def time_rank(name: str, unit: str) -> int:
    """3 for a name that says only "time", 2 for one with such a word, 1 for a unit of time."""
    bare, in_time_unit = stem(name), unit.lower() in TIME_UNITS or CLOCK_FORMAT.fullmatch(unit)
    ending = unit_in_name(name)
    if _JUST_TIME.fullmatch(bare) or (ending and not bare and ending not in _NOT_SECONDS):
        return 2 if name == "s" else 3
    if bare in ("t", "ts", "offset", "x"):  # T1 is more often a temperature
        return 3 if in_time_unit or ending or name in ("t", "ts") else 0
    if _SPAN_WORD.search(bare):
        return 0
    if has_time_word(name) or (ending and ending not in _NOT_SECONDS):
        return 1 if "gps" in bare else 2
    return 1 if in_time_unit else 0


def is_labelled_units(cells: list[str]) -> bool:
    """A row such as `VUnit, rpm, bar`, and not a title such as `Unit, ECU 7`."""
    if not cells or not UNIT_LABEL.fullmatch(cells[0]):
        return False
    return len(cells) > 3 or any(map(is_common_unit, cells[1:]))


def names_a_quantity(name: str) -> bool:
    return bool(_QUANTITY_WORD.search(stem(name)) or re.match(r"[nNpPM]($|[_\d])|T[_\d]", name))


def is_a_span(name: str) -> bool:
    """Whether the name is of a length of time, such as a lap's or an injection's."""
    return bool(_SPAN_WORD.search(stem(name)))


def is_other_unit(unit: str) -> bool:
    """Whether this is surely the unit of something other than time."""
    return unit.lower() not in TIME_UNITS and is_common_unit(unit)
