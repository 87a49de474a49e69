"""What the user says about files, in place of what a reader would find or assume."""

import datetime
import re
import zoneinfo
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatch
from fractions import Fraction
from pathlib import Path
from typing import Any

from rt.core.errors import InputError, listing, located, suggest
from rt.core.units import check_unit, conversion, nanoseconds, split_quantity
from rt.io.captures.dates import PACKED_CLOCK, SECOND, TIME_UNITS

EVERY_FILE = "*"


@dataclass(frozen=True)
class Settings:
    """For one file. Times are in ns, and `units` is by column."""

    time_column: str | None = None
    time_unit: str | None = None
    time_step: Fraction | None = None
    time_zone: datetime.tzinfo | None = None
    time_offset: int = 0
    date_order: str | None = None
    decimal_mark: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class SettingsByFile:
    """Keys and values as written, each after the pattern of its files. The later entry holds."""

    entries: tuple[tuple[str, str, Any], ...] = ()

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> "SettingsByFile":
        """From an app's `[captures]`: keys for every file, and a table for each pattern."""
        patterns = {k: v for k, v in table.items() if isinstance(v, Mapping) and k != "units"}
        common = {key: value for key, value in table.items() if key not in patterns}
        entries = []
        for pattern, keys in [(EVERY_FILE, common), *patterns.items()]:
            for key, value in keys.items():
                with located(key if keys is common else f'"{pattern}".{key}'):
                    read_setting(key, value)
                entries.append((pattern, key, value))
        return cls(tuple(entries))

    @classmethod
    def from_flags(cls, flags: Mapping[str, Sequence[str] | None]) -> "SettingsByFile":
        """From the values of flags, each VALUE or FILE=VALUE, by the name of their key."""
        entries = []
        for key, texts in flags.items():
            for text in texts or ():
                pattern, _, value = text.partition("=") if "=" in text else (EVERY_FILE, "", text)
                with located(_flag(key)):
                    read_setting(key, value)
                entries.append((pattern, key, value))
        return cls(tuple(sorted(entries, key=lambda entry: entry[0] != EVERY_FILE)))

    def __or__(self, later: "SettingsByFile") -> "SettingsByFile":
        return SettingsByFile(self.entries + later.entries)

    def check_files(self, paths: Iterable[Path]) -> None:
        """Raises InputError for a flag that names none of these files."""
        paths = list(paths)
        for pattern, key, _ in self.entries:
            if pattern != EVERY_FILE and not any(_matches(path, pattern) for path in paths):
                names = listing(map(str, paths)) or "none"
                raise InputError(f"{_flag(key)}: '{pattern}' is not among the files ({names})")

    def of(self, path: Path) -> Settings:
        keys: dict[str, Any] = {}
        for pattern, key, written in self.entries:
            if _matches(path, pattern):
                value = read_setting(key, written)
                keys.pop({"time_step": "time_column", "time_column": "time_step"}.get(key, ""), 0)
                keys[key] = keys.get(key, {}) | value if key == "units" else value
        return Settings(**keys)


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _matches(path: Path, pattern: str) -> bool:
    exact = pattern == path.name or Path(pattern) == path
    return exact or fnmatch(path.name, pattern) or fnmatch(str(path), pattern)


def read_setting(key: str, value: object) -> Any:
    if key not in _READERS:
        raise InputError(f"there is no such key{suggest(key, _READERS)}")
    return _READERS[key](value)


def _column(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise InputError("give the column's name, or its number from 1")
    return str(value).strip()


def _unit(value: object) -> str:
    text = str(value).strip()
    if text.lower() in (*TIME_UNITS, PACKED_CLOCK):
        return text.lower()
    if not re.fullmatch(r"\d[\d.e-]* ?[^\d ]+", text):
        raise InputError(
            f"'{value}' is not a unit of time; give ns, us, ms, s, min, h, d, {PACKED_CLOCK}, or a "
            "tick such as '10 ms'"
        )
    time_step(text)
    return text


def time_step(value: object) -> Fraction:
    """An interval or a rate, such as "10 ms" or "100 Hz", as ns. A bare number is in seconds."""
    number, unit = split_quantity(value)
    if 1e-12 < number < 1e12:
        is_rate = (unit or "").lower().endswith("hz")
        scale = conversion(unit or "s", "Hz" if is_rate else "ns").scale
        exact = Fraction(repr(number)) * Fraction(repr(scale))
        if 1 <= (step := SECOND / exact if is_rate else exact) <= 10**15:
            return step
    raise InputError(f"'{value}' is not an interval such as '10 ms', or a rate such as '1 kHz'")


def _zone(value: object) -> datetime.tzinfo:
    text = str(value).strip()
    if fixed := re.fullmatch(r"(?i)(?:utc|gmt)? ?(?:([-+]?)(0?\d|1[0-4])(?::?([0-5]\d))?)?", text):
        offset = datetime.timedelta(hours=int(fixed[2] or 0), minutes=int(fixed[3] or 0))
        return datetime.timezone(-offset if fixed[1] == "-" else offset)
    try:
        return zoneinfo.ZoneInfo(text)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"'{text}' is not a zone that this computer knows; write it as +01:00 or Europe/Berlin"
        ) from None


def _offset(value: object) -> int:
    if abs(offset := nanoseconds(value)) > 2 * 10**18:
        raise InputError(f"{value!r} is more than the limit of 63 years")
    return offset


def _one_of(*choices: str) -> Callable[[object], str]:
    def read(value: object) -> str:
        if value not in choices:
            raise InputError(f"{value!r} is neither '{choices[0]}' nor '{choices[1]}'")
        return str(value)

    return read


def _units(value: object) -> dict[str, str]:
    if not isinstance(value, Mapping) or not all(isinstance(u, str) for u in value.values()):
        raise InputError('give a unit for each column, as in { Torque = "lbf*ft" }')
    for unit in value.values():
        check_unit(unit)
    return dict(value)


_READERS: dict[str, Callable[[object], Any]] = {
    "time_column": _column,
    "time_unit": _unit,
    "time_step": time_step,
    "time_zone": _zone,
    "time_offset": _offset,
    "date_order": _one_of("day-first", "month-first"),
    "decimal_mark": _one_of(".", ","),
    "units": _units,
}
