"""The journal: all that a run took in and sent, from which it can be run again exactly.

After the head of rt.record.chunk_file, whose JSON is the run's description, come entries: a head
(kind, tick number, time, three lengths) and three parts. A tick has the frames and the samples of
columns that arrived, and the frames that it made. A command has JSON in its first part.

A device that is no CAN bus gives samples, which the description's "columns" name. What is sent to
it has a frame's layout, with the channel that the description's "devices" give for its name.

A WIRE entry has the third part alone: frames that are known to have left the computer, each with
its own time. A live run's journal starts with an empty one. In a journal without any, as on a
virtual clock or in format 1, the frames that the ticks made stand for those sent, and SENT entries
add those that the gateway sent by itself.
"""

import json
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from rt.core.limits import load_json
from rt.record.chunk_file import BlockReader

JOURNAL_MARK = b"CLJOURNL"
JOURNAL_FORMAT = 2

TICK, COMMAND, SENT, WIRE = 1, 2, 3, 4
ENTRY_HEAD = struct.Struct("<B3xIqIII")
TICK_NUMBERS = 1 << 32


class JournalEntry(NamedTuple):
    """`number` counts the ticks before it, so that a lost stretch shows."""

    kind: int
    number: int
    time: int
    frames: bytes
    samples: bytes
    sent: bytes

    @property
    def command(self) -> dict[str, Any]:
        command: dict[str, Any] = load_json(self.frames)
        return command


def pack_command(number: int, time: int, command: Mapping[str, Any]) -> bytes:
    text = json.dumps(command).encode()
    return ENTRY_HEAD.pack(COMMAND, number, time, len(text), 0, 0) + text


def pack_wire(frames: bytes) -> bytes:
    return ENTRY_HEAD.pack(WIRE, 0, 0, 0, 0, len(frames)) + frames


class Journal(BlockReader):
    def __init__(self, path: Path) -> None:
        super().__init__(path, JOURNAL_MARK, JOURNAL_FORMAT)

    def entries(self) -> Iterator[JournalEntry]:
        """Those that a replay follows, which are all but the WIRE entries."""
        return (entry for entry in self.all_entries() if entry.kind != WIRE)

    def all_entries(self) -> Iterator[JournalEntry]:
        for block in self.blocks():
            place = 0
            while place < len(block):
                kind, number, time, first, second, third = ENTRY_HEAD.unpack_from(block, place)
                start = place + ENTRY_HEAD.size
                middle = start + first
                last = middle + second
                place = last + third
                parts = block[start:middle], block[middle:last], block[last:place]
                yield JournalEntry(kind, number, time, *parts)
