"""Vector BLF. Objects are read in C: python-can is slow here, and hides cut files."""

import calendar
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rt._kernels import ffi, lib
from rt.io.can.frames import FRAME, Frames
from rt.io.captures.source import FrameSource
from rt.io.captures.stream import MAX_BLOCK_BYTES, READ_BYTES, Cursor, block_too_large, read_blocks

FILE_HEADER = struct.Struct("<4sI8xQQII8H8H")
OBJECT_HEADER = struct.Struct("<4sHHII")
CONTAINER_HEADER = struct.Struct("<H6xI4x")
CONTAINER = 10
STORED, DEFLATED = 0, 2
_LONGEST_PADDING = 7


class _Objects(Cursor):
    def find_object(self) -> int:
        """Moves to the next object or the end, and returns how many bytes that passed over."""
        passed = 0
        while (found := self._data.find(b"LOBJ", self._at)) < 0:
            kept = max(len(self._data) - 3, self._at)
            passed += len(self._data[self._at : kept].strip(b"\0"))
            self._at = kept
            if len(self.peek(4)) < 4:
                return passed
        passed += found - self._at
        self._at = found
        return passed


class Blf(FrameSource):
    format = "Vector BLF"

    def __init__(self, path: Path, head: bytes) -> None:
        super().__init__(path)
        if len(head) < FILE_HEADER.size:
            raise self.refuse("the file is cut inside its BLF header")
        _, self._header_bytes, self._file_bytes, _, _, _, *times = FILE_HEADER.unpack_from(head)
        if not FILE_HEADER.size <= self._header_bytes <= READ_BYTES:
            raise self.refuse("the BLF header is damaged")
        year, month, _, day, hour, minute, second, millisecond = times[:8]
        if 1970 <= year <= 2100 and 1 <= month <= 12 and 1 <= day <= 31:
            seconds = calendar.timegm((year, month, day, hour, minute, second))
            self.start_time = self.local_start = (seconds * 1000 + millisecond) * 10**6
        self._cut = False

    def _read(self) -> Iterator[Frames]:
        reader = ffi.new("cl_blf_reader *")
        used, count = ffi.new("size_t *"), ffi.new("size_t *")
        rest = b""
        for content, gap_follows in self._contents():
            data = rest + content
            frames = np.empty(len(data) // lib.CL_BLF_SMALLEST_FRAME + 1, FRAME)
            room = ffi.from_buffer("cl_frame[]", frames)
            lib.cl_blf_read(reader, data, len(data), room, len(frames), used, count)
            rest = data[used[0] :]
            if gap_follows:
                rest, reader.skip, reader.lost = b"", 0, True
            self.channels += map(
                str, list(reader.channels)[len(self.channels) : reader.channel_count]
            )
            yield frames[: count[0]]
        unfinished = len(rest) > _LONGEST_PADDING and b"LOBJ" in rest
        self.drop("last object, which is cut", unfinished)
        self.drop("events that are not CAN frames", reader.events)
        self.drop("damaged objects", reader.damaged)
        if self._cut or unfinished or reader.skip:
            self.warn("the file is cut; the frames before the cut were read")
        elif self._file_bytes <= self._header_bytes < self.path.stat().st_size:
            self.warn("the logger did not close the file, so it may be cut")
        if reader.damaged or "damaged containers" in self.dropped:
            self.warn("the file is damaged; the frames around the damage were read")

    def _contents(self) -> Iterator[tuple[bytes, bool]]:
        """The stream of objects in large pieces, each with whether some is missing after it."""
        gathered = bytearray()
        for content in self._containers():
            if content is None:
                self.drop("damaged containers")
            gathered += content or b""
            if content is None or len(gathered) >= READ_BYTES:
                yield bytes(gathered), content is None
                gathered.clear()
        yield bytes(gathered), False

    def _containers(self) -> Iterator[bytes | None]:
        file = _Objects(read_blocks(self))
        file.read(self._header_bytes)
        self._cut = False
        while True:
            passed = file.find_object()
            head = file.read(OBJECT_HEADER.size)
            if passed > _LONGEST_PADDING:
                yield None
            if len(head) < OBJECT_HEADER.size:
                self._cut |= head.startswith(b"LOBJ") or file.total < self._file_bytes
                return
            *_, size, kind = OBJECT_HEADER.unpack(head)
            if size > MAX_BLOCK_BYTES:
                raise self.refuse(block_too_large(size))
            body = file.read(max(size - len(head), 0))
            self._cut |= len(head) + len(body) < size
            if kind != CONTAINER:
                yield head + body  # old files have no containers
            elif len(body) >= CONTAINER_HEADER.size:
                yield self._unpack(body)

    def _unpack(self, body: bytes) -> bytes | None:
        method, size = CONTAINER_HEADER.unpack_from(body)
        if method == STORED:
            return body[CONTAINER_HEADER.size :]
        if size > MAX_BLOCK_BYTES:
            raise self.refuse(block_too_large(size))
        inflater = zlib.decompressobj()
        try:
            content = inflater.decompress(body[CONTAINER_HEADER.size :], MAX_BLOCK_BYTES + 1)
        except zlib.error:
            return None
        if len(content) > MAX_BLOCK_BYTES:
            raise self.refuse(block_too_large(None))
        return content if method == DEFLATED and (inflater.eof or self._cut) else None
