"""An append-only file of checksummed blocks, which stays readable wherever it is cut.

It starts with a mark of 8 bytes and a format number. Each block has a head (sync word, length,
CRC-32 of what follows, 1 if that is deflated) and its bytes. The first block is JSON.
"""

import json
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from rt.core.errors import InputError, located
from rt.core.limits import load_json
from rt.core.rows import Packed

_FILE_HEAD = struct.Struct("<8sI")
_BLOCK_HEAD = struct.Struct("<4sIII")
_SYNC = b"\xc7LBK"
_LARGEST_BLOCK = 1 << 30


class BlockWriter:
    """Unbuffered, so that a block outlives the process as soon as `append` returns."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("ab", buffering=0)
        self._end = self._file.tell()

    @staticmethod
    def create(path: Path, mark: bytes, version: int, head: Mapping[str, Any]) -> None:
        path.write_bytes(_FILE_HEAD.pack(mark, version) + _pack(json.dumps(head).encode(), False))

    def append(self, data: Packed, *, deflate: bool) -> None:
        """Raises OSError if the block did not fit, and then leaves none of it in the file."""
        block = memoryview(_pack(data, deflate))
        try:
            done = 0
            while done < len(block):
                done += self._file.write(block[done:])
        except OSError:
            self._file.truncate(self._end)
            raise
        self._end += len(block)

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


def _pack(data: Packed, deflate: bool) -> bytes:
    stored = zlib.compress(data, 1) if deflate else data
    return _BLOCK_HEAD.pack(_SYNC, len(stored), zlib.crc32(stored), deflate) + stored


class BlockReader:
    def __init__(self, path: Path, mark: bytes, newest: int) -> None:
        self.path = path
        self.damaged_bytes = 0
        """Bytes that failed their checksum, and were passed over."""
        self.cut_bytes = 0
        """Bytes of an unfinished last block, as a kill or a power cut leaves one."""
        self.progress = 0.0
        with path.open("rb") as file:
            start = file.read(_FILE_HEAD.size)
            if len(start) < _FILE_HEAD.size or not start.startswith(mark):
                raise InputError(f"{path}: this is not a file that crankloop recorded")
            if (version := _FILE_HEAD.unpack(start)[1]) > newest:
                raise InputError(
                    f"{path}: this release reads formats up to {newest}, not {version}; "
                    "upgrade crankloop"
                )
            head = _read_block(file)
            if head is None:
                raise InputError(f"{path}: the start of the file is damaged")
            with located(path):
                self.head: dict[str, Any] = load_json(head)
            self._first = self._read_to = file.tell()

    def blocks(self, *, resume: bool = False) -> Iterator[bytes]:
        """With `resume`, only those after the last that it gave, for a file that grows."""
        self.damaged_bytes = self.cut_bytes = 0
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            place = file.seek(self._read_to if resume else self._first)
            while place < size:
                if (block := _read_block(file)) is not None:
                    place = self._read_to = file.tell()
                    self.progress = place / size
                    yield block
                    continue
                following = _find_sync(file, place + 1)
                if following is None and _is_cut(file, place, size):
                    self.cut_bytes = size - place
                    return
                self.damaged_bytes += (following or size) - place
                place = file.seek(following or size)


def _read_block(file: BinaryIO) -> bytes | None:
    head = file.read(_BLOCK_HEAD.size)
    if len(head) < _BLOCK_HEAD.size:
        return None
    sync, length, checksum, deflated = _BLOCK_HEAD.unpack(head)
    if sync != _SYNC or length > _LARGEST_BLOCK or deflated > 1:
        return None
    stored = file.read(length)
    if len(stored) < length or zlib.crc32(stored) != checksum:
        return None
    try:
        return zlib.decompress(stored) if deflated else stored
    except zlib.error:
        return None


def _is_cut(file: BinaryIO, place: int, size: int) -> bool:
    file.seek(place)
    head = file.read(_BLOCK_HEAD.size)
    if len(head) < _BLOCK_HEAD.size or not any(head):
        return True
    sync, length, _, _ = _BLOCK_HEAD.unpack(head)
    return bool(sync == _SYNC and place + _BLOCK_HEAD.size + length > size)


def _find_sync(file: BinaryIO, place: int) -> int | None:
    while True:
        file.seek(place)
        window = file.read(1 << 20)
        if (found := window.find(_SYNC)) >= 0:
            return place + found
        if len(window) <= len(_SYNC):
            return None
        place += len(window) - len(_SYNC)
