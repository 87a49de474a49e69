"""Recorded values on their way from the loop: packed chunks that may be joined end to end.

A chunk is a group's number and its count of rows, then the times, then the values row by row.
"""

import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from rt.core.ports import Array

Times: TypeAlias = NDArray[np.int64]
Packed: TypeAlias = bytes | bytearray | memoryview

CHUNK_HEAD = struct.Struct("<II")


@dataclass(frozen=True)
class SignalInfo:
    """`unit` is empty where it is not known. `values` names the numbers 0, 1, 2… of a state."""

    name: str
    unit: str = ""
    doc: str = ""
    values: tuple[str, ...] = ()


@dataclass(frozen=True)
class Group:
    """Signals that are written together.

    `rate` is a period such as "10 ms", or "tdc", "cycle", "crank" or "sample".
    """

    name: str
    rate: str
    signals: Sequence[SignalInfo]


def pack_rows(group: int, times: Times, values: Array) -> bytes:
    return CHUNK_HEAD.pack(group, len(times)) + times.tobytes() + values.tobytes()


def iter_chunks(
    widths: Sequence[int], rows: Packed
) -> Iterator[tuple[int, memoryview, memoryview]]:
    """Each chunk in turn: its group, packed times and packed values. `widths` count signals."""
    view, place = memoryview(rows), 0
    while place < len(view):
        group, count = CHUNK_HEAD.unpack_from(view, place)
        start = place + CHUNK_HEAD.size
        middle = start + 8 * count
        place = middle + 8 * widths[group] * count
        yield group, view[start:middle], view[middle:place]


def split_rows(layout: Sequence[Group], rows: Packed) -> Iterator[tuple[int, Times, Array]]:
    """Each group that has rows, once: its place in the layout, times in ns, values[row, signal]."""
    widths = [len(group.signals) for group in layout]
    parts: dict[int, tuple[bytearray, bytearray]] = defaultdict(lambda: (bytearray(), bytearray()))
    for group, new_times, new_values in iter_chunks(widths, rows):
        times, values = parts[group]
        times += new_times
        values += new_values
    for group, (times, values) in sorted(parts.items()):
        stamps = np.frombuffer(times, "<i8")
        yield group, stamps, np.frombuffer(values, "<f8").reshape(len(stamps), widths[group])
