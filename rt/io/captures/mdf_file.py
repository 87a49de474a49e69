"""The structure of an MDF4 file, checked, and its data as a stream.

asammdf sorts a logger's file in memory before it gives a record, and fails on a cut one.
"""

import math
import struct
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple

from rt._kernels import ffi, lib
from rt.core.errors import InputError
from rt.core.text import decode_narrow
from rt.io.captures.dates import SECOND, date_readings, parse_moment
from rt.io.captures.source import Source
from rt.io.captures.stream import GZIP_MARK, MAX_BLOCK_BYTES, block_too_large, read_blocks

MAX_GROWTH = 300  # of a gzipped file, which must be unpacked to disk
_BLOCK_HEADER = struct.Struct("<4s4xQQ")
_ZIPPED_HEADER = struct.Struct("<2sBxIQQ")
_HEADER_AT = 64
_LONGEST_DESCRIPTION = 1 << 16
_OPEN_DATA_BLOCK = 4  # among the flags of an unfinished file
VARIABLE_LENGTH, MASTER, VIRTUAL_MASTER, VIRTUAL_DATA = 1, 2, 3, 6  # kinds of channel


class MdfBlock(NamedTuple):
    kind: bytes
    links: tuple[int, ...]
    start: int  # of what follows the links
    size: int


@dataclass
class MdfChannel:
    name: str
    kind: int
    synchronised_by: int
    data_type: int
    bit_offset: int
    byte_offset: int
    bits: int
    linear: tuple[float, float]  # offset, factor
    data_link: int


@dataclass
class ChannelGroup:
    address: int
    record_id: int
    cycles: int
    record_bytes: int
    variable: bool
    bus_event: bool
    channels: list[MdfChannel] = field(default_factory=list)


@dataclass
class DataGroup:
    id_bytes: int
    data_link: int
    groups: list[ChannelGroup]


class MdfFile:
    """`plain_path` is the file itself, or its unpacked copy for as long as this object lives."""

    def __init__(self, path: Path) -> None:
        self.path = self.plain_path = path
        self.cut = False
        self.damaged_blocks = 0
        self.bytes_read = 0
        self.data_groups: list[DataGroup] = []
        self._seen: set[int] = set()
        with path.open("rb") as file:
            if file.read(2) == GZIP_MARK:
                self._unpack()
        self.size = self.plain_path.stat().st_size
        self._file: BinaryIO = self.plain_path.open("rb")
        weakref.finalize(self, self._file.close)
        identification = self._bytes(0, _HEADER_AT)
        self.version = struct.unpack_from("<H", identification, 28)[0]
        self.unfinished = struct.unpack_from("<H", identification, 60)[0]
        self.start_time = 0
        self.local = False  # whether the start is by a local clock, of a zone that is not stated
        if self.version >= 500:
            raise self._refuse(f"MDF {self.version / 100:.2f} is newer than this reader")
        if self.version >= 400:
            try:
                self._read_structure()
            except (struct.error, IndexError):
                raise self._refuse("the file is damaged: a block is too short") from None
        else:
            self._read_start_of_version_3("big" if any(identification[24:26]) else "little")

    def _read_start_of_version_3(self, order: Literal["little", "big"]) -> None:
        """The header has the local date as text, and from 3.2 on a stamp in ns and a zone."""
        header = self._read(_HEADER_AT, 174)
        date, clock = header[18:28].decode("latin-1"), header[28:36].decode("latin-1")
        midnight, moment = date_readings(date.replace(":", "."))[0], parse_moment(clock)
        local = midnight + moment.clock if midnight and moment else 0
        stamp = zone = 0
        if int.from_bytes(header[2:4], order) >= 174:
            stamp = int.from_bytes(header[164:172], order)
            zone = int.from_bytes(header[172:174], order, signed=True) * 3600 * SECOND
        if not 0 < stamp < 2**62 or abs(zone) > 14 * 3600 * SECOND:
            stamp = zone = 0
        if zone:
            # The standard wants local standard time in the stamp, and asammdf writes UTC there.
            self.start_time = stamp if abs(local - zone - stamp) < 2 * SECOND else stamp - zone
        else:
            self.start_time, self.local = local + stamp % SECOND if local else stamp, True
        self.start_time = self.start_time if 0 < self.start_time < 2**62 else 0

    @property
    def local_start(self) -> int | None:
        return self.start_time if self.local and self.start_time else None

    def _unpack(self) -> None:
        source, most = Source(self.path), MAX_GROWTH * self.path.stat().st_size + MAX_BLOCK_BYTES
        with tempfile.NamedTemporaryFile(suffix=".mf4", delete=False) as copy:
            self.plain_path = Path(copy.name)
            weakref.finalize(self, self.plain_path.unlink, missing_ok=True)
            for block in read_blocks(source):
                copy.write(block)
                if copy.tell() > most:
                    raise self._refuse(f"the gzip stream grows past the limit of {MAX_GROWTH}-fold")
        self.cut = any("is cut" in warning for warning in source.warnings)

    def _refuse(self, text: str) -> InputError:
        return InputError(f"{self.path}: {text}")

    def _read(self, address: int, size: int) -> bytes:
        self._file.seek(min(address, self.size))
        return self._file.read(size)

    def _bytes(self, address: int, size: int) -> bytes:
        if address + size > self.size:
            raise self._refuse(
                f"the file is cut at {self.size:,} bytes, before the description of its data, so "
                "nothing can be saved"
            )
        return self._read(address, size)

    def _block(self, address: int, *kinds: bytes) -> MdfBlock:
        mark, size, count = _BLOCK_HEADER.unpack(self._bytes(address, _BLOCK_HEADER.size))
        head = _BLOCK_HEADER.size + 8 * count
        known = mark[:2] == b"##" and (mark[2:] in kinds or not kinds)
        if not known or head > max(size, _BLOCK_HEADER.size) or head > MAX_BLOCK_BYTES:
            raise self._refuse(f"the file is damaged: no valid block at byte {address:,}")
        links = struct.unpack(f"<{count}Q", self._bytes(address + _BLOCK_HEADER.size, 8 * count))
        return MdfBlock(mark[2:], links, address + head, max(size - head, 0))

    def _body(self, block: MdfBlock) -> bytes:
        return self._bytes(block.start, min(block.size, _LONGEST_DESCRIPTION))

    def _chain(self, address: int, kind: bytes) -> Iterator[tuple[int, MdfBlock]]:
        while address:
            if address in self._seen:
                raise self._refuse(f"the file is damaged: its links loop at byte {address:,}")
            self._seen.add(address)
            block = self._block(address, kind)
            yield address, block
            address = block.links[0]

    def _read_structure(self) -> None:
        header = self._block(_HEADER_AT, b"HD")
        start, flags = struct.unpack_from("<Q4xB", self._body(header))
        self.local = bool(flags & 1)
        self.start_time = start if start < 2**62 else 0
        for _, block in self._chain(header.links[0], b"DG"):
            groups = [self._group(*found) for found in self._chain(block.links[1], b"CG")]
            self.data_groups.append(DataGroup(self._body(block)[0], block.links[2], groups))

    def _group(self, address: int, block: MdfBlock) -> ChannelGroup:
        record_id, cycles, flags, data, invalid = struct.unpack_from("<QQH6xII", self._body(block))
        group = ChannelGroup(
            address, record_id, cycles, data + invalid, bool(flags & 1), bool(flags & 2)
        )
        if not group.variable and group.record_bytes > MAX_BLOCK_BYTES:
            raise self._refuse(block_too_large(group.record_bytes))
        chains = [] if group.variable else [block.links[1]]
        while chains:
            for _, found in self._chain(chains.pop(), b"CN"):
                channel = self._channel(found)
                group.channels.append(channel)
                inner = self._block(found.links[1], b"CN", b"CA") if found.links[1] else None
                if inner and inner.kind == b"CN":
                    chains.append(found.links[1])
                elif inner and channel.bits == 8:
                    channel.bits *= struct.unpack_from("<16xQ", self._body(inner))[0]
        group.bus_event |= any(
            c.name.startswith(("CAN_", "LIN_")) for c in group.channels[:2]
        ) and any(c.name.endswith(".BusChannel") for c in group.channels)
        return group

    def _channel(self, block: MdfBlock) -> MdfChannel:
        name = self._body(self._block(block.links[2], b"TX")) if block.links[2] else b""
        linear = 0.0, 1.0
        if block.links[4]:
            conversion = self._body(self._block(block.links[4], b"CC"))
            if conversion[0] == 1:
                linear = struct.unpack_from("<2d", conversion, 24)
            elif conversion[0] == 2:  # rational, which some writers use for a straight line
                square, factor, offset, *below = struct.unpack_from("<6d", conversion, 24)
                straight = not (square or below[0] or below[1]) and below[2]
                linear = (offset / below[2], factor / below[2]) if straight else (0.0, math.nan)
        layout = struct.unpack_from("<BBBBII", self._body(block))
        text = decode_narrow(name.partition(b"\0")[0]).strip()
        return MdfChannel(text, *layout, linear=linear, data_link=block.links[5])  # type: ignore[misc]

    def data_blocks(self, link: int) -> Iterator[MdfBlock]:
        """The blocks that a data link leads to, as far as the file holds them."""
        pending, seen = [link], set()
        while pending:
            if not (address := pending.pop()) or address in seen:
                continue
            seen.add(address)
            try:
                block = self._block(address)
            except InputError:
                self.cut = True
                return
            if block.kind in (b"DL", b"HL", b"LD"):
                pending += [*block.links[:1], *reversed(block.links[1:])]
                continue
            last = not any(pending) and address > max(self._seen, default=0)
            if block.kind == b"DT" and self.unfinished & _OPEN_DATA_BLOCK and last:
                block = block._replace(size=self.size - block.start)
            self.cut |= block.start + block.size > self.size
            if block.kind == b"DZ":
                self._check_size(block)
            yield block

    def _check_size(self, block: MdfBlock) -> None:
        head = self._read(block.start, _ZIPPED_HEADER.size).ljust(_ZIPPED_HEADER.size, b"\0")
        size = max(_ZIPPED_HEADER.unpack(head)[3:])
        if size > MAX_BLOCK_BYTES:
            raise self._refuse(block_too_large(size))

    def stream(self, link: int, piece_bytes: int) -> Iterator[bytes | memoryview]:
        """The data behind a link. It ends at a damaged block, since records may span blocks."""
        for block in self.data_blocks(link):
            if block.kind == b"DZ":
                if (data := self._inflate(block)) is None:
                    self.damaged_blocks += block.start + block.size <= self.size
                    return
                yield from (data[at : at + piece_bytes] for at in range(0, len(data), piece_bytes))
                continue
            end = min(block.start + block.size, self.size)
            for at in range(block.start, end, piece_bytes):
                self.bytes_read += min(piece_bytes, end - at)
                yield self._read(at, min(piece_bytes, end - at))

    def _inflate(self, block: MdfBlock) -> memoryview | None:
        head = self._read(block.start, _ZIPPED_HEADER.size)
        if len(head) < _ZIPPED_HEADER.size:
            return None
        _, method, columns, size, stored = _ZIPPED_HEADER.unpack(head)
        if method > 1:
            raise self._refuse("the data is compressed in a way of MDF 4.3; save it with deflate")
        self.bytes_read += stored
        try:
            data = zlib.decompressobj().decompress(
                self._read(block.start + len(head), stored), size + 1
            )
        except zlib.error:
            return None
        if len(data) > size or (method and (len(data) < size or not columns)):
            return None
        if not method:
            return memoryview(data)
        records = bytearray(size)
        lib.cl_mdf_untranspose(data, size, columns, ffi.from_buffer("uint8_t[]", records))
        return memoryview(records)
