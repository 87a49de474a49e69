"""The journal: all that a run took in and sent, from which it can be run again exactly.

After the head of rt.record.blocks, whose JSON is the run's description, come entries: a head
(kind, tick number, time, three lengths) and three parts. A tick has frames, samples of columns and
sent frames. A command has JSON in its first part. Frames that the gateway sent by itself have the
third part alone.
"""

import json
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from rt.record.blocks import BlockReader

JOURNAL_MARK = b"CLJOURNL"
JOURNAL_FORMAT = 1

TICK, COMMAND, SENT = 1, 2, 3
ENTRY_HEAD = struct.Struct("<B3xIqIII")
TICK_NUMBERS = 1 << 32


class Entry(NamedTuple):
    """`number` counts the ticks before it, so that a lost stretch shows."""

    kind: int
    number: int
    time: int
    frames: bytes
    samples: bytes
    sent: bytes

    @property
    def command(self) -> dict[str, Any]:
        command: dict[str, Any] = json.loads(self.frames)
        return command


def pack_command(number: int, time: int, command: Mapping[str, Any]) -> bytes:
    text = json.dumps(command).encode()
    return ENTRY_HEAD.pack(COMMAND, number, time, len(text), 0, 0) + text


class Journal(BlockReader):
    def __init__(self, path: Path) -> None:
        super().__init__(path, JOURNAL_MARK, JOURNAL_FORMAT)

    def entries(self) -> Iterator[Entry]:
        for block in self.blocks():
            place = 0
            while place < len(block):
                kind, number, time, first, second, third = ENTRY_HEAD.unpack_from(block, place)
                start = place + ENTRY_HEAD.size
                middle = start + first
                last = middle + second
                place = last + third
                parts = block[start:middle], block[middle:last], block[last:place]
                yield Entry(kind, number, time, *parts)
