"""What the user asks for: which databases, signals and times, and where the result goes."""

import math
import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rt.core.errors import InputError, listing, suggest
from rt.core.units import nanoseconds
from rt.io.can.database import Database, find_dbc, load_database
from rt.io.captures.joined import JoinedCaptures

SIGNAL_SUFFIXES = (".mf4", ".csv", ".parquet")
_ALWAYS = 2**62


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@dataclass
class Written:
    signals: int = 0
    values: int = 0
    frames: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)

    def describe(self, path: Path) -> str:
        return (
            f"Wrote {counted(self.values, 'value')} of {counted(self.signals, 'signal')} to {path}."
        )


class TimeRange(NamedTuple):
    """In ns. Both ends belong to it."""

    start: int = -_ALWAYS
    end: int = _ALWAYS

    @classmethod
    def parse(cls, start: str | None, end: str | None) -> "TimeRange":
        span = cls(
            -_ALWAYS if start is None else _time("--start", start),
            _ALWAYS if end is None else _time("--end", end),
        )
        if span.start > span.end:
            raise InputError(f"--start {start} is after --end {end}")
        return span

    def within(self, times: np.ndarray, origin: int = 0) -> slice:
        """The part of these ordered times that lies in the range, counted from `origin`."""
        low, high = (min(max(origin + end, -2 * _ALWAYS), 2 * _ALWAYS - 1) for end in self)
        return slice(int(np.searchsorted(times, low)), int(np.searchsorted(times, high, "right")))


def _time(option: str, text: str) -> int:
    try:
        return nanoseconds(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def choose_names(names: Collection[str], patterns: Sequence[str]) -> list[str]:
    """The names that any pattern matches, whole or on either side of a dot. No pattern is all."""
    chosen: set[str] = set()
    for pattern in (part.strip() for text in patterns for part in text.split(",")):
        forms = [pattern] if pattern in names else [pattern, f"{pattern}.*", f"*.{pattern}"]
        found = {n for n in names if n == pattern or any(fnmatchcase(n, form) for form in forms)}
        if not found:
            near = [name for name in names if name.lower().endswith(f".{pattern.lower()}")]
            raise InputError(f"there is no signal '{pattern}'{suggest([*near, pattern][0], names)}")
        chosen |= found
    return [name for name in names if name in chosen or not patterns]


def load_databases(options: Iterable[str], *, as_j1939: bool = False) -> dict[str | None, Database]:
    """By channel, from FILE or CHANNEL=FILE. The files that name no channel are under None."""
    paths: dict[str | None, list[Path]] = {}
    for option in options:
        channel, bound, name = option.partition("=")
        if not bound or Path(option).exists():
            paths.setdefault(None, []).append(find_dbc(option, Path()))
        else:
            paths.setdefault(channel, []).append(find_dbc(name, Path()))
    return {channel: load_database(files, as_j1939=as_j1939) for channel, files in paths.items()}


def check_channels(names: Iterable[str | None], captures: JoinedCaptures) -> None:
    """After a pass, since only then are a capture's channels known."""
    present = {name for source in captures.sources for name in source.channels}
    for name in names:
        if name is not None and name not in present:
            there = listing(sorted(present)) or "none"
            raise InputError(f"the capture has no channel '{name}'; it has {there}")


def check_suffix(out: Path, suffixes: Collection[str]) -> str:
    if out.suffix.lower() not in suffixes:
        raise InputError(f"{out}: the name must end in one of {listing(suffixes)}")
    return out.suffix.lower()


@contextmanager
def replacing(out: Path, inputs: Iterable[Path]) -> Iterator[Path]:
    """A path to write to, which takes the place of `out` only if all goes well."""
    if out.is_dir():
        raise InputError(f"{out}: this is a folder, not a file")
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"{out}: this is also an input, so it cannot take the result")
    out.parent.mkdir(parents=True, exist_ok=True)
    draft = out.with_name(f".{os.getpid()}.{out.name}")
    try:
        yield draft
        draft.replace(out)
    except OSError as error:
        if error.filename in (None, str(draft)):
            raise InputError(f"{out}: {error.strerror or error}") from None
        raise
    finally:
        if draft.exists():
            draft.unlink()


def source_address(text: str) -> int:
    try:
        address = int(text, 16 if text.lower().startswith("0x") else 10)
    except ValueError:
        address = -1
    if not 0 <= address <= 0xFF:
        raise InputError(
            f"--source-address: '{text}' is not a number from 0 to 255, or 0x00 to 0xFF"
        )
    return address


def bit_rate(option: str, text: str) -> float:
    """250000, 250k or 2M."""
    number = text.strip().lower().removesuffix("bit/s").removesuffix("bps").strip()
    scale = {"k": 1e3, "m": 1e6}.get(number[-1:], 1.0)
    try:
        rate = float(number.rstrip("km")) * scale
    except ValueError:
        rate = math.nan
    if not 5e3 <= rate <= 2e7:
        raise InputError(f"{option}: '{text}' is not a bit rate such as 250000, 500k or 2M")
    return rate
