"""Several CAN captures as one."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from rt.core.errors import InputError
from rt.io.can.frames import Frames
from rt.io.captures.detect import open_source
from rt.io.captures.order import merge
from rt.io.captures.source import FrameSource

_MOST_CHANNELS = 256
_YEAR_1990 = 20 * 365 * 86_400 * 10**9  # a time before it counts from a logger's start


def is_calendar_time(time: int) -> bool:
    return time > _YEAR_1990


class JoinedCaptures:
    """Channels of one name are one channel. Times count from 1970 where the files tell."""

    def __init__(self, sources: Iterable[FrameSource]) -> None:
        self.sources = list(sources)
        self.channels: list[str] = []
        self._copies: Counter[str] = Counter()
        self._dated: dict[bool, Path] = {}
        if len(self.sources) > 1:
            self.require_times("merging files")

    @classmethod
    def open(cls, paths: Iterable[Path]) -> "JoinedCaptures":
        return cls(map(_open_capture, paths))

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
        return list(dict.fromkeys(warnings))

    def require_times(self, purpose: str) -> None:
        for source in self.sources:
            if not source.timed:
                raise source.refuse(
                    f"the capture has no times, and {purpose} needs them; record with "
                    "'candump -l' or 'candump -ta'"
                )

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
            if source.start_time:
                frames["time"] += source.start_time
            self._dated.setdefault(is_calendar_time(int(frames["time"][0])), source.path)
            yield frames


def _open_capture(path: Path) -> FrameSource:
    source = open_source(path)
    if not isinstance(source, FrameSource):
        raise source.refuse("this is a table of signals, and holds no CAN frames")
    return source
