"""XCP's codes, and the sizes that follow from the transport. All numbers are little-endian."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, TypeAlias

RESPONSE, ERROR, EVENT = b"\xff", b"\xfe", b"\xfd"
SESSION_TERMINATED, DAQ_OVERLOAD = EVENT + b"\x07", EVENT + b"\x06"
FIRST_COMMAND = 0xC0
"""Lower packet identifiers from a master are stimulation data, which gets no answer."""


class Code(IntEnum):
    """The commands that this slave knows."""

    CONNECT = 0xFF
    DISCONNECT = 0xFE
    GET_STATUS = 0xFD
    SYNCH = 0xFC
    GET_COMM_MODE_INFO = 0xFB
    GET_ID = 0xFA
    SET_MTA = 0xF6
    UPLOAD = 0xF5
    SHORT_UPLOAD = 0xF4
    BUILD_CHECKSUM = 0xF3
    DOWNLOAD = 0xF0
    DOWNLOAD_NEXT = 0xEF
    SHORT_DOWNLOAD = 0xED
    SET_CAL_PAGE = 0xEB
    GET_CAL_PAGE = 0xEA
    GET_PAG_PROCESSOR_INFO = 0xE9
    GET_SEGMENT_INFO = 0xE8
    GET_PAGE_INFO = 0xE7
    COPY_CAL_PAGE = 0xE4
    CLEAR_DAQ_LIST = 0xE3
    SET_DAQ_PTR = 0xE2
    WRITE_DAQ = 0xE1
    SET_DAQ_LIST_MODE = 0xE0
    GET_DAQ_LIST_MODE = 0xDF
    START_STOP_DAQ_LIST = 0xDE
    START_STOP_SYNCH = 0xDD
    GET_DAQ_CLOCK = 0xDC
    READ_DAQ = 0xDB
    GET_DAQ_PROCESSOR_INFO = 0xDA
    GET_DAQ_RESOLUTION_INFO = 0xD9
    GET_DAQ_EVENT_INFO = 0xD7
    FREE_DAQ = 0xD6
    ALLOC_DAQ = 0xD5
    ALLOC_ODT = 0xD4
    ALLOC_ODT_ENTRY = 0xD3
    WRITE_DAQ_MULTIPLE = 0xC7


class Fault(IntEnum):
    CMD_SYNCH = 0x00
    DAQ_ACTIVE = 0x11
    CMD_UNKNOWN = 0x20
    CMD_SYNTAX = 0x21
    OUT_OF_RANGE = 0x22
    WRITE_PROTECTED = 0x23
    ACCESS_DENIED = 0x24
    PAGE_NOT_VALID = 0x26
    MODE_NOT_VALID = 0x27
    SEGMENT_NOT_VALID = 0x28
    SEQUENCE = 0x29
    DAQ_CONFIG = 0x2A
    MEMORY_OVERFLOW = 0x30


class XcpError(Exception):
    """Ends a command with a negative response."""

    def __init__(self, fault: Fault, detail: bytes = b"") -> None:
        super().__init__(fault.name)
        self.packet = ERROR + bytes([fault]) + detail


def require(condition: object, fault: Fault) -> None:
    if not condition:
        raise XcpError(fault)


class Handler(NamedTuple):
    """How a command is served. `act` returns the response's body, or None for no response.

    It is called with the `fields` that follow the code; a final "*" there is the packet's rest.
    """

    fields: str
    act: Callable[..., bytes | None]

    def __call__(self, packet: bytes) -> bytes | None:
        layout = "<x" + self.fields.removesuffix("*")
        size = struct.calcsize(layout)
        require(len(packet) >= size, Fault.CMD_SYNTAX)
        rest = [packet[size:]] if self.fields.endswith("*") else []
        return self.act(*struct.unpack_from(layout, packet), *rest)


Handlers: TypeAlias = dict[Code, Handler]


@dataclass(frozen=True)
class Sizes:
    max_cto: int
    max_dto: int
    signal_bytes: int = 8
    stamp_bytes: int = 4
    stamp_exponent: int = 3
    """One tick of a timestamp is 10 to this power, in ns."""

    @property
    def max_block(self) -> int:
        """The packets that the longest block, of 255 bytes, takes."""
        return -(-255 // (self.max_cto - 2))

    @property
    def max_entry(self) -> int:
        return min(self.max_dto - 1, 248)

    def stamp(self, time: int) -> bytes:
        ticks = time // int(10**self.stamp_exponent) % (1 << 8 * self.stamp_bytes)
        return ticks.to_bytes(self.stamp_bytes, "little")


# A full DOWNLOAD holds 31 whole numbers, and a DTO fits one Ethernet frame.
ETHERNET = Sizes(max_cto=250, max_dto=1460)
CAN_FD = Sizes(max_cto=64, max_dto=64)
# Eight bytes hold a packet identifier, a short timestamp and a float32, but never a float64.
CAN = Sizes(max_cto=8, max_dto=8, signal_bytes=4, stamp_bytes=2, stamp_exponent=5)
