"""The parameter groups by which J1939's nodes manage a bus, from J1939-21 and J1939-81."""

from collections.abc import Iterator
from typing import NamedTuple

from rt.io.can.frames import ERROR, EXTENDED, FRAME_STRUCT, REMOTE, pack_frame
from rt.io.device import IdFilter

ACKNOWLEDGEMENT, REQUEST, ADDRESS_CLAIMED = 0xE800, 0xEA00, 0xEE00
DATA_TRANSFER, CONNECTION = 0xEB00, 0xEC00
REQUEST_TO_SEND, CLEAR_TO_SEND, END_OF_MESSAGE, BROADCAST, ABORT = 16, 17, 19, 32, 255
EVERYONE = 0xFF
MS = 1_000_000


def has_destination(pgn: int) -> bool:
    return pgn >> 8 & 0xFF < 240


class ParameterGroup(NamedTuple):
    """One frame, taken apart."""

    pgn: int
    source: int
    destination: int
    data: bytes

    @property
    def subject(self) -> int:
        """The PGN that a request, an acknowledgement or a frame of a connection is about."""
        return int.from_bytes(self.data[:3] if self.pgn == REQUEST else self.data[5:8], "little")

    def packed(self, time: int = 0, channel: int = 0) -> bytes:
        priority = 7 if self.pgn in (DATA_TRANSFER, CONNECTION) else 6
        group = self.pgn | (self.destination if has_destination(self.pgn) else 0)
        frame_id = priority << 26 | group << 8 | self.source
        return pack_frame(time, frame_id, self.data, EXTENDED, channel)


def groups_in(frames: bytes) -> Iterator[ParameterGroup]:
    for _, frame_id, flags, _, length, data in FRAME_STRUCT.iter_unpack(frames):
        if flags & (EXTENDED | REMOTE | ERROR) == EXTENDED:
            pgn, destination = frame_id >> 8 & 0x3FFFF, EVERYONE
            if has_destination(pgn):
                pgn, destination = pgn & ~0xFF, pgn & 0xFF
            yield ParameterGroup(pgn, frame_id & 0xFF, destination, data[:length])


def ids_of(pgn: int, source: int | None = None) -> IdFilter:
    """At any priority, and to any destination."""
    mask = (0x3FF0000 if has_destination(pgn) else 0x3FFFF00) | (0 if source is None else 0xFF)
    return IdFilter(pgn << 8 | (source or 0), True, mask)


def request(pgn: int, source: int, destination: int) -> ParameterGroup:
    return ParameterGroup(REQUEST, source, destination, pgn.to_bytes(3, "little"))


def address_claim(name: int, source: int) -> ParameterGroup:
    """From the null address, it says that the node cannot claim any."""
    return ParameterGroup(ADDRESS_CLAIMED, source, EVERYONE, name.to_bytes(8, "little"))


def connection(head: bytes, pgn: int, source: int, destination: int) -> ParameterGroup:
    data = head.ljust(5, b"\xff") + pgn.to_bytes(3, "little")
    return ParameterGroup(CONNECTION, source, destination, data)


def packet_count(size: int) -> int:
    return -(-size // 7)


def sized(kind: int, size: int) -> bytes:
    """The head of the frames that announce a transfer, or acknowledge its end."""
    return bytes([kind, *size.to_bytes(2, "little"), packet_count(size)])
