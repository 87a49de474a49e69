"""Several CAN captures as one."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np

from rt.core.errors import InputError
from rt.io.can.frames import Frames
from rt.io.captures.detect import open_source
from rt.io.captures.order import merge
from rt.io.captures.settings import SettingsByFile
from rt.io.captures.source import FrameSource, Source

AnySource = TypeVar("AnySource", bound=Source)

_MOST_CHANNELS = 256
_YEAR_1990 = 20 * 365 * 86_400 * 10**9  # a time before it counts from a logger's start


def is_calendar_time(time: int) -> bool:
    return time > _YEAR_1990


def describe_times(sources: Iterable[Source]) -> list[str]:
    """For each file whose time involved a choice or an assumption, a line that says which."""
    return list(dict.fromkeys(f"Time in {s.path}: {s.time_axis}" for s in sources if s.time_axis))


def overlap_warnings(shifts: Mapping[AnySource, int]) -> list[str]:
    """After a pass: where merged files leave a gap. `shifts` puts their times on one clock."""
    spans = sorted(
        (source.span[0] + shift, source.span[1] + shift, str(source.path))
        for source, shift in shifts.items()
        if source.span
    )
    warnings, (begin, end, earlier) = [], spans[0] if spans else (0, 0, "")
    for first, last, name in spans[1:]:
        # The parts of a recording that a logger has split follow each other closely.
        if first - end > min(10**9, (end - begin) // 10, (last - first) // 10) and name != earlier:
            warnings.append(
                f"{earlier} and {name} do not overlap: the second starts {(first - end) / 1e9:,.3f}"
                " s after the first ends; if they were recorded together, correct one with "
                "--time-zone FILE=ZONE or --time-offset FILE=TIME"
            )
        if last > end:
            begin, end, earlier = first, last, name
    return warnings[:3]


class JoinedCaptures:
    """Channels of one name are one channel. Times count from 1970 where the files tell."""

    def __init__(self, sources: Iterable[FrameSource]) -> None:
        self.sources = list(sources)
        self.channels: list[str] = []
        self._copies: Counter[str] = Counter()
        self._dated: dict[bool, Path] = {}
        self._purpose = ""
        if len(self.sources) > 1:
            self.require_times("merging files")

    @classmethod
    def open(
        cls, paths: Iterable[Path], settings: SettingsByFile | None = None
    ) -> "JoinedCaptures":
        return cls(_open_capture(path, settings or SettingsByFile()) for path in paths)

    @property
    def progress(self) -> float:
        return sum(source.progress for source in self.sources) / len(self.sources)

    @property
    def dropped(self) -> Counter[str]:
        return sum((source.dropped for source in self.sources), self._copies.copy())

    @property
    def warnings(self) -> list[str]:
        warnings = [warning for source in self.sources for warning in source.warnings]
        if len(self._dated) > 1:
            warnings.append(
                f"{self._dated[True]} has dates and {self._dated[False]} has none, so their frames "
                "lie decades apart"
            )
        else:
            warnings += overlap_warnings({s: s.start_time + s.offset for s in self.sources})
        return list(dict.fromkeys(warnings))

    def require_times(self, purpose: str) -> None:
        """Whether a clock stands still shows in a pass, which then raises at its end."""
        self._purpose = purpose
        for source in self.sources:
            if not source.stamped:
                source.require_times(purpose)

    def channel_number(self, name: str) -> int:
        """The number that frames of this channel have, or will have."""
        if name not in self.channels:
            if len(self.channels) == _MOST_CHANNELS:
                raise InputError(f"the captures hold more than {_MOST_CHANNELS} channels")
            self.channels.append(name)
        return self.channels.index(name)

    def chunks(self) -> Iterator[Frames]:
        self._copies.clear()
        return merge(map(self._renumbered, self.sources), self._copies)

    def _renumbered(self, source: FrameSource) -> Iterator[Frames]:
        for frames in source.chunks():
            numbers = [self.channel_number(name) for name in source.channels]
            if numbers != list(range(len(numbers))):
                frames["channel"] = np.array(numbers, np.uint8)[frames["channel"]]
            if shift := source.start_time + source.offset:
                frames["time"] += shift
            self._dated.setdefault(is_calendar_time(int(frames["time"][0])), source.path)
            yield frames
        if self._purpose:
            source.require_times(self._purpose)


def _open_capture(path: Path, settings: SettingsByFile) -> FrameSource:
    source = open_source(path, settings.of(path))
    if not isinstance(source, FrameSource):
        raise source.refuse("this is a table of signals, and holds no CAN frames")
    return source
