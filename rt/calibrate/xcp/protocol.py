"""How our XCP slave serves a command, and the sizes of each transport. It is little-endian."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from rt.io.xcp.codes import Code, ErrorCode

RESPONSE, ERROR, EVENT = b"\xff", b"\xfe", b"\xfd"
SESSION_TERMINATED, DAQ_OVERLOAD = EVENT + b"\x07", EVENT + b"\x06"


class XcpError(Exception):
    """Ends a command with a negative response."""

    def __init__(self, fault: ErrorCode, detail: bytes = b"") -> None:
        super().__init__(fault.name)
        self.packet = ERROR + bytes([fault]) + detail


def require(condition: object, fault: ErrorCode) -> None:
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
        require(len(packet) >= size, ErrorCode.CMD_SYNTAX)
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
