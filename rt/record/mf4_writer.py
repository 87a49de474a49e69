"""Writes MDF 4.10 as a stream.

asammdf takes a second to import and keeps a copy of all data until it saves, so we write the few
blocks that we need ourselves: one sorted group of float64 channels for each time base.
"""

import struct
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

_BLOCK_BYTES = 4 << 20  # readers load a data block whole
_BUFFERED_BYTES = 32 << 20
_IDENTIFICATION = struct.Struct("<8s8s8s4xH30xHH")
_HEADER_AT = _IDENTIFICATION.size
_HISTORY = (
    "<FHcomment><TX>created</TX><tool_id>crankloop</tool_id>"
    "<tool_vendor>crankloop</tool_vendor><tool_version>1</tool_version></FHcomment>"
)


@dataclass(frozen=True)
class Channel:
    """`named_values` go into the comment: as a conversion they would turn the numbers into text."""

    name: str
    unit: str = ""
    comment: str = ""
    named_values: Mapping[int, str] = field(default_factory=dict)

    @property
    def description(self) -> str:
        names = "; ".join(f"{value} = {name}" for value, name in self.named_values.items())
        return "\n".join(part for part in (self.comment, names) if part)


@dataclass
class _Group:
    name: str
    channels: tuple[Channel, ...]
    rows: int = 0
    pending: bytearray = field(default_factory=bytearray)
    # Of its data blocks. Arrays, since a long run has many.
    places: "array[int]" = field(default_factory=lambda: array("q"))
    sizes: "array[int]" = field(default_factory=lambda: array("q"))

    @property
    def row_bytes(self) -> int:
        return 8 * (1 + len(self.channels))


class Mf4Writer:
    """`start_time` is in ns since 1970, UTC. The file can be read once it is closed.

    It holds back `buffer` bytes at most; more gives fewer and larger blocks.
    """

    def __init__(
        self, path: Path | str, start_time: int = 0, buffer: int = _BUFFERED_BYTES
    ) -> None:
        self.start_time = start_time
        self._most_buffered = buffer
        self._groups: list[_Group] = []
        self._texts: dict[str, int] = {"": 0}
        self._events: list[tuple[float, str, str]] = []
        self._buffered = 0
        self._end = 0
        self._file = Path(path).open("wb")  # noqa: SIM115 (closed by `close`)
        self._write_head(0, 0, 0, finished=False)

    def add_group(self, channels: Sequence[Channel], name: str = "") -> int:
        """Declares channels that share their times, at any point before `close`."""
        self._groups.append(_Group(name, tuple(channels)))
        return len(self._groups) - 1

    def append(self, group: int, seconds: ArrayLike, values: ArrayLike) -> None:
        """Adds rows: a time from the start for each, and a value for each channel."""
        target, times = self._groups[group], np.asarray(seconds)
        if not len(times):
            return
        rows = np.empty((len(times), 1 + len(target.channels)), "<f8")
        rows[:, 0] = times
        rows[:, 1:] = np.reshape(values, (len(times), len(target.channels)))
        target.pending += rows.data.cast("B")
        target.rows += len(rows)
        self._buffered += rows.nbytes
        if len(target.pending) >= _BLOCK_BYTES // 4:
            self._flush(target)
        elif self._buffered > self._most_buffered:
            usual = self._buffered // len(self._groups)
            for each in self._groups:
                if len(each.pending) >= usual:
                    self._flush(each)

    def add_event(self, seconds: float, name: str, comment: str = "") -> None:
        """A marker, which measurement tools show on the time axis."""
        self._events.append((seconds, name, comment))

    def close(self) -> None:
        if self._file.closed:
            return
        with self._file:
            following = 0
            for group in self._groups:
                self._flush(group)
            for group in reversed(self._groups):
                following = self._write_group(group, following)
            comment = self._block(b"MD", [], _HISTORY.encode() + b"\0")
            history = self._block(b"FH", [0, comment], self._stamp() + bytes(8))
            events = self._write_events()
            self._file.seek(0)
            self._write_head(following, history, events, finished=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _stamp(self) -> bytes:
        return struct.pack("<Q", max(self.start_time, 0))

    def _write_head(self, first_group: int, history: int, events: int, *, finished: bool) -> None:
        mark, to_repair = (b"MDF     ", 0) if finished else (b"UnFinMF ", 1)
        self._file.write(_IDENTIFICATION.pack(mark, b"4.10    ", b"crankloo", 410, to_repair, 0))
        self._end = _HEADER_AT
        self._block(b"HD", [first_group, history, 0, 0, events, 0], self._stamp() + bytes(24))

    def _block(self, kind: bytes, links: Sequence[int], data: bytes | memoryview) -> int:
        place, padding = self._end, -len(data) % 8
        size = 24 + 8 * len(links) + len(data) + padding
        self._file.write(
            struct.pack(f"<4s4xQQ{len(links)}Q", b"##" + kind, size, len(links), *links)
        )
        self._file.write(data)
        self._file.write(bytes(padding))
        self._end += size
        return place

    def _text(self, text: str) -> int:
        if text not in self._texts:
            encoded = text.replace("\0", " ").encode(errors="replace")
            self._texts[text] = self._block(b"TX", [], encoded + b"\0")
        return self._texts[text]

    def _flush(self, group: _Group) -> None:
        pending, group.pending = memoryview(group.pending), bytearray()
        most = max(_BLOCK_BYTES // group.row_bytes, 1) * group.row_bytes
        for start in range(0, len(pending), most):
            part = pending[start : start + most]
            group.places.append(self._block(b"DT", [], part))
            group.sizes.append(len(part))
        self._buffered -= len(pending)

    def _write_events(self) -> int:
        marker, by_time, point, by_user, following = 6, 1, 0, 4, 0
        for seconds, name, comment in sorted(self._events, key=lambda event: event[0])[::-1]:
            kind = marker, by_time, point, by_user
            data = struct.pack("<BBBB4xIHHqd", *kind, 0, 0, 0, round(seconds * 1e9), 1e-9)
            links = [following, 0, 0, self._text(name), self._text(comment)]
            following = self._block(b"EV", links, data)
        return following

    def _write_group(self, group: _Group, following: int) -> int:
        channel = 0
        for column, each in reversed(list(enumerate((Channel("time", "s"), *group.channels)))):
            channel = self._write_channel(each, column, channel)
        counts = struct.pack("<QQHH4xII", 0, group.rows, 0, 0, group.row_bytes, 0)
        channels = self._block(b"CG", [0, channel, self._text(group.name), 0, 0, 0], counts)
        return self._block(b"DG", [following, channels, self._write_list(group), 0], bytes(8))

    def _write_channel(self, channel: Channel, column: int, following: int) -> int:
        name, unit, comment = map(self._text, (channel.name, channel.unit, channel.description))
        master, synchronised_by_time, little_endian_float = 2, 1, 4
        role = (0, 0) if column else (master, synchronised_by_time)
        layout = struct.pack("<BBBBII60x", *role, little_endian_float, 0, 8 * column, 64)
        return self._block(b"CN", [following, 0, name, 0, 0, 0, unit, comment], layout)

    def _write_list(self, group: _Group) -> int:
        places, sizes = group.places, group.sizes
        if len(places) < 2:
            return places[0] if places else 0
        offsets = np.cumsum([0, *sizes[:-1]]).astype("<u8").tobytes()
        return self._block(b"DL", [0, *places], struct.pack("<4xI", len(places)) + offsets)
