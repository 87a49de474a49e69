"""Reads back the signals.mf4 of a run, a block at a time.

It knows only the blocks that rt.record.mf4_writer writes. asammdf would read them too, but
takes a second to import, at the end of every run.
"""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rt.core.errors import InputError
from rt.core.ports import Array

_HEADER_AT = 64
_MOST_BLOCKS = 1 << 20


@dataclass(frozen=True)
class RecordedGroup:
    """Signals that share their times. Column 0 is the time, in s."""

    path: Path
    names: Sequence[str]
    blocks: Sequence[tuple[int, int]]  # place and size of the data

    @property
    def rows(self) -> int:
        return sum(size for _, size in self.blocks) // (8 * len(self.names))

    def chunks(self) -> Iterator[Array]:
        with self.path.open("rb") as file:
            for place, size in self.blocks:
                file.seek(place)
                yield np.frombuffer(file.read(size), "<f8").reshape(-1, len(self.names))


@dataclass(frozen=True)
class RecordedSignal:
    name: str
    unit: str
    table: RecordedGroup
    column: int
    comment: str = ""

    def __len__(self) -> int:
        return self.table.rows

    def chunks(self) -> Iterator[tuple[Array, Array]]:
        """Times in s, and values."""
        for rows in self.table.chunks():
            yield rows[:, 0], rows[:, self.column]

    def read(self) -> tuple[Array, Array]:
        whole, done = np.empty((2, len(self))), 0
        for chunk in self.chunks():
            whole[:, done : done + len(chunk[0])] = chunk
            done += len(chunk[0])
        return whole[0], whole[1]


def read_signals(path: Path) -> dict[str, RecordedSignal]:
    with path.open("rb") as file:
        try:
            if file.read(24) != b"MDF     4.10    crankloo":
                raise ValueError
            return {series.name: series for series in _walk(file, path)}
        except (ValueError, IndexError, OverflowError, OSError, struct.error):
            raise InputError(f"{path}: it is damaged, or another program saved it") from None


def _walk(file: BinaryIO, path: Path) -> Iterator[RecordedSignal]:
    for group in _chain(file, _block(file, _HEADER_AT, b"HD")[0][0], b"DG"):
        first_channel = _block(file, group[1], b"CG")[0][1]
        channels = [
            [_text(file, c[link]) for link in (2, 6, 7)] for c in _chain(file, first_channel, b"CN")
        ]
        table = RecordedGroup(path, [name for name, *_ in channels], _data_blocks(file, group[2]))
        if any(size % (8 * len(channels)) for _, size in table.blocks):
            raise ValueError
        for column, (name, unit, comment) in enumerate(channels[1:], 1):
            yield RecordedSignal(name, unit, table, column, comment)


def _block(file: BinaryIO, place: int, *kinds: bytes) -> tuple[tuple[int, ...], int, int]:
    """A block's links, and the place and size of its data."""
    end = file.seek(0, 2)
    file.seek(place)
    kind, size, count = struct.unpack("<4s4xQQ", file.read(24))
    if kind[2:] not in kinds or not 24 + 8 * count <= size <= end - place:
        raise ValueError
    return struct.unpack(f"<{count}Q", file.read(8 * count)), file.tell(), size - 24 - 8 * count


def _chain(file: BinaryIO, place: int, kind: bytes) -> Iterator[tuple[int, ...]]:
    for _ in range(_MOST_BLOCKS):
        if not place:
            return
        links = _block(file, place, kind)[0]
        yield links
        place = links[0]
    raise ValueError


def _text(file: BinaryIO, place: int) -> str:
    if not place:
        return ""
    return file.read(_block(file, place, b"TX")[2]).partition(b"\0")[0].decode()


def _data_blocks(file: BinaryIO, place: int) -> list[tuple[int, int]]:
    if not place:
        return []
    listed = _block(file, place, b"DL", b"DT")[0][1:]
    return [_block(file, each, b"DT")[1:] for each in listed or [place]]
