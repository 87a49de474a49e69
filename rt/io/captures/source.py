"""The two kinds of file that can be replayed, and what every reader reports."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import SupportsInt

import numpy as np

from rt.core.errors import InputError, suggest
from rt.io.can.frames import Frames
from rt.io.captures.dates import zone_offset
from rt.io.captures.order import (
    REORDER_WINDOW,
    SPOOL_BYTES,
    Records,
    TimeOrder,
    count_repeats,
    merge,
    spool,
)
from rt.io.captures.settings import Settings


class Source:
    """`dropped` and `warnings` describe the latest pass, and are complete once it has ended."""

    format = ""
    settable: tuple[str, ...] = ()  # which of the time's column, unit and step the user may give

    def __init__(self, path: Path) -> None:
        self.path = path
        self.start_time = 0  # ns since 1970 that a stamp of 0 means; 0 if unknown or absolute
        self.offset = 0  # ns that the user adds to its times
        self.local_start: int | None = None  # about when it starts, if its dates have no zone
        self.applies_zone = False  # its dates have no zone, and it converts each by itself
        self.time_axis = ""  # for the user: what was taken as the time, where there is a choice
        self.span: tuple[int, int] | None = None  # the first and the last time so far
        self.progress = 0.0
        self.dropped: Counter[str] = Counter()
        self.warnings: list[str] = []
        self._notes: list[str] = []
        self._order = TimeOrder()

    def adjust(self, settings: Settings) -> None:
        """Applies the user's zone and offset, once, and adds them to `time_axis`."""
        zone, parts = settings.time_zone, [self.time_axis]
        if self.local_start is None and not self.applies_zone:
            parts.append("no local dates, so the zone does not apply" if zone else "")
        elif zone is None:
            parts.append("dates without a zone, assumed to be UTC (see --time-zone)")
        else:
            parts.append(f"dates in the zone {zone}")
            if self.local_start is not None:
                self.start_time -= zone_offset(zone, self.local_start)
        for key in ("column", "unit", "step"):
            if getattr(settings, f"time_{key}") and key not in self.settable:
                parts.append(f"--time-{key} does not apply to this format")
        if settings.time_offset:
            self.offset = settings.time_offset
            parts.append(f"moved by {self.offset / 1e9:+.9g} s")
        self.time_axis = "; ".join(filter(None, parts))

    def warn(self, text: str) -> None:
        if (warning := f"{self.path}: {text}") not in self.warnings:
            self.warnings.append(warning)

    def note(self, text: str) -> None:
        """A warning from opening the file, which holds for every pass."""
        self._notes.append(text)
        self.warn(text)

    def drop(self, reason: str, count: SupportsInt = 1) -> None:
        if count:
            self.dropped[reason] += int(count)

    def refuse(self, text: str) -> InputError:
        return InputError(f"{self.path}: {text}")

    def _merged(self, streams: Sequence[Iterator[Records]]) -> Iterator[Records]:
        """For a file that holds several streams, each in its own order."""
        window = REORDER_WINDOW // max(len(streams), 1) + 1
        return merge(self._order.sort(stream, window) for stream in streams)

    def _merged_parts(self, parts: Iterable[tuple[Hashable, Records]]) -> Iterator[Records]:
        """For streams that one pass gives in parts, where one may run far ahead of another."""
        with SpooledTemporaryFile(SPOOL_BYTES) as file:
            yield from self._merged(spool(parts, file))

    def _ordered(self, chunks: Iterator[Records], what: str) -> Iterator[Records]:
        self.progress = 0.0
        self.dropped.clear()
        self.warnings.clear()
        for text in self._notes:
            self.warn(text)
        order = self._order = TimeOrder()
        self.span = None
        for chunk in order.sort(chunks):
            first, last = int(chunk["time"][0]), int(chunk["time"][-1])
            self.span = self.span[0] if self.span else first, last
            yield chunk
        self.progress = 1.0
        if order.steps_back:
            places = "once" if order.steps_back == 1 else f"{order.steps_back:,} times"
            advice = "; if the clock was reset, split the file there"
            self.warn(
                f"time steps back {places}, by up to {order.longest_step / 1e9:g} s, and the "
                f"{what} were put in order{advice if order.longest_step > 10**9 else ''}"
            )
        self.drop(f"{what} too far back in time to be put in order", order.late)


class FrameSource(Source, ABC):
    """A CAN capture. `channels` holds the file's own name for each channel number of the frames."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.channels: list[str] = []
        self.stamped = True  # whether its frames have a stamp at all
        self.signal_groups = 0  # beside the frames

    @property
    def signals(self) -> "TableSource | None":
        """The signals that the file holds beside its frames."""
        return None

    @property
    def timed(self) -> bool:
        return self.stamped and self.only_stamp is None

    @cached_property
    def only_stamp(self) -> int | None:
        """The stamp of a capture whose clock stands still while a message comes again and again.

        Any other capture is told by its first frames.
        """
        stamp, most = None, 0
        before = self.dropped.copy(), self.warnings.copy()
        for frames in (frames for frames in self._read() if len(frames)):
            stamp = int(frames["time"][0]) if stamp is None else stamp
            if frames["time"][-1] != stamp or (frames["time"] != stamp).any():
                stamp = None
                break
            keys = frames["id"].astype(np.int64) << 8 | frames["channel"]
            most = max(most, int(np.unique(keys, return_counts=True)[1].max()))
        self.dropped, self.warnings = before
        return stamp if most > 2 else None

    def require_times(self, purpose: str) -> None:
        if not self.stamped:
            raise self.refuse(
                f"the capture has no times, and {purpose} needs them; record with 'candump -l' or "
                "'candump -ta'"
            )
        if self.only_stamp is not None:
            raise self.refuse(
                f"the capture has no times, since every frame is stamped {self.only_stamp / 1e9:g} "
                f"s, and {purpose} needs them"
            )

    def chunks(self) -> Iterator[Frames]:
        """All frames, in time order. The arrays are the caller's to keep or change."""
        repeats, last = 0, b""
        for frames in self._ordered(self._read(), "frames"):
            if self.span and self.span[0] != self.span[1]:
                self.only_stamp = None  # which saves reading its start again
            if self.stamped:
                repeats += count_repeats(frames) + (frames[:1].tobytes() == last)
                last = frames[-1:].tobytes()
            yield frames
        if repeats and self.timed:
            self.warn(f"duplicate frames, equal in time and content, were kept: {repeats:,}")

    @abstractmethod
    def _read(self) -> Iterator[Frames]:
        """The frames in the order of the file."""


class Columns(dict[str, str]):
    """Units by column name. A column also answers to its whole heading, in any case."""

    def __init__(self) -> None:
        super().__init__()
        self._aliases: dict[str, set[str]] = {}
        self._short: dict[str, set[str]] = {}

    def add(self, name: str, unit: str, *aliases: str) -> None:
        self[name] = unit
        for alias in (name, *aliases):
            self._aliases.setdefault(folded(alias), set()).add(name)
            # INCA writes the device after a backslash.
            self.add_fallback(name, alias.partition("\\")[0])

    def add_fallback(self, name: str, alias: str) -> None:
        """Another name for a column, which counts only where no column has it for its own."""
        self._short.setdefault(folded(alias), set()).add(name)

    def matches(self, name: str) -> list[str]:
        if super().__contains__(name):
            return [name]
        return sorted(self._aliases.get(folded(name)) or self._short.get(folded(name)) or ())

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(self.matches(name))

    def __missing__(self, name: str) -> str:
        if matches := self.matches(name):
            return self[matches[0]]
        raise KeyError(name)


def folded(name: str) -> str:
    return "".join(name.replace("_", " ").split()).casefold()


class TableSource(Source, ABC):
    """Numbers over time: a table of signals, or a tooth log."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.columns = Columns()

    def set_units(self, units: Mapping[str, str]) -> None:
        """Replaces the units of those of these columns that it has."""
        for name, unit in units.items():
            for match in self.columns.matches(name):
                self.columns[match] = unit

    def chunks(self, indices: Mapping[str, int]) -> Iterator[Records]:
        """The samples of the named columns in time order, each with the index given for it."""
        wanted = [(self.resolve(name), index) for name, index in indices.items()]
        return self._ordered(self._read(wanted), "samples")

    def spacing(self, name: str) -> int | None:
        """The usual time between a column's values, ns, judged from the start of the file."""
        steps = np.diff(np.unique(self._first_times(self.resolve(name))))
        return int(np.median(steps)) if len(steps) else None

    def resolve(self, name: str) -> str:
        """The key in `columns` that a user's name for a column means."""
        matches = self.columns.matches(name)
        if not matches:
            raise self.refuse(f"there is no column '{name}'{suggest(name, self.columns)}")
        if len(matches) > 1:
            choices = " or ".join(f"'{match}'" for match in matches)
            raise self.refuse(f"the column '{name}' is ambiguous: write {choices}")
        return matches[0]

    @abstractmethod
    def _read(self, wanted: list[tuple[str, int]]) -> Iterator[Records]:
        """The samples of those columns, each with its index, in the order of the file."""

    @abstractmethod
    def _first_times(self, name: str) -> np.ndarray:
        """The times of a column's first values."""
