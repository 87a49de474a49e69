"""CAN messages and their signals, whichever database they came from."""

import math
import sys
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_
from typing import Any, Literal, NamedTuple

from rt._kernels import lib

_LARGEST_FLOAT32 = 3.4028234663852886e38
ALL_ONES = 2**64 - 1
_SAME_CHECKSUM = {"e2e11": "e2e1", "e2e22": "e2e2"}


class Bits(NamedTuple):
    """Where a field lies in a payload, in the order of `cl_bits`."""

    first_byte: int
    end_byte: int
    shift: int
    length: int
    big_endian: bool

    @classmethod
    def at(cls, start: int, length: int, big_endian: bool = False) -> "Bits":
        """`start` is a DBC file's: the lowest bit, or the highest if the field is big-endian."""
        if not big_endian:
            return cls(start // 8, (start + length + 7) // 8, start % 8, length, False)
        last = start // 8 * 8 + 7 - start % 8 + length - 1
        return cls(start // 8, last // 8 + 1, 7 - last % 8, length, True)

    @property
    def mask(self) -> int:
        """The field's bits, in the payload read as one little-endian number."""
        size = self.end_byte - self.first_byte
        bits = (((1 << self.length) - 1) << self.shift).to_bytes(size, "little")
        return int.from_bytes(bits, "big" if self.big_endian else "little") << 8 * self.first_byte


@dataclass(frozen=True)
class Protection:
    """A rolling counter, a checksum, or both."""

    kind: str
    length: int
    """Where the protected bytes end."""
    checksum: Bits | None
    counter: Bits | None
    modulus: int
    max_jump: int
    data_ids: tuple[tuple[int, ...], ...] = ()
    """The bytes that enter the checksum, for each value of the counter's low four bits."""
    first_byte: int = 0
    id_nibble: Bits | None = None
    """Where E2E's nibble mode sends `id_nibble_value`."""
    id_nibble_value: int = 0

    @property
    def fields(self) -> list[Bits]:
        """Those that it writes."""
        return [bits for bits in (self.checksum, self.counter, self.id_nibble) if bits]

    @property
    def mask(self) -> int:
        """The bits that it writes, as in `Bits.mask`."""
        return reduce(or_, (bits.mask for bits in self.fields), 0)

    def table(self) -> dict[str, Any]:
        """As a fresh `cl_protection`."""
        kind = _SAME_CHECKSUM.get(self.kind, self.kind) if self.checksum else "none"
        return {
            "kind": getattr(lib, f"CL_CHECKSUM_{kind.upper()}"),
            "first_byte": self.first_byte,
            "length": self.length,
            "checksum_byte": self.checksum.first_byte if self.checksum else 0,
            "id_nibble": self.id_nibble or (),
            "id_nibble_value": self.id_nibble_value,
            "data_id_bytes": len(self.data_ids[0]) if self.data_ids else 0,
            "data_id": self.data_ids,
            "counter": self.counter or (),
            "modulus": self.modulus,
            "max_jump": self.max_jump,
            "last": -1,
        }


@dataclass(eq=False)
class Signal:
    """value = raw * scale + offset"""

    message: "Message" = field(repr=False)
    short_name: str
    bits: Bits
    kind: Literal["unsigned", "signed", "float"] = "unsigned"
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""
    comment: str = ""
    declared_range: tuple[float, float] | None = None
    named_values: dict[int, str] = field(default_factory=dict)
    """By raw value."""
    raw_start: float | None = None
    highest_valid: int = ALL_ONES
    """Raw values above it mean "not available"."""
    multiplexer: "Signal | None" = field(default=None, repr=False)
    multiplexer_values: frozenset[int] = frozenset()

    @property
    def name(self) -> str:
        return f"{self.message.name}.{self.short_name}"

    @property
    def low(self) -> float:
        return min(raw * self.scale + self.offset for raw in self.raw_limits())

    @property
    def high(self) -> float:
        return max(raw * self.scale + self.offset for raw in self.raw_limits())

    def with_every_state(self) -> "Signal":
        """The signal in a command, where the codes for "error" and "not available" are values."""
        declared = self.declared_range
        if declared:
            values = [*declared, *(raw * self.scale + self.offset for raw in self.named_values)]
            declared = min(values), max(values)
        return replace(self, highest_valid=ALL_ONES, declared_range=declared)

    def raw_limits(self) -> tuple[float, float]:
        """What the bits can hold, narrowed to the declared range."""
        length = self.bits.length
        if self.kind == "float":
            high = _LARGEST_FLOAT32 if length == 32 else sys.float_info.max
            low = -high
        else:
            signed = self.kind == "signed"
            top = min(2 ** (length - signed) - 1, self.highest_valid)
            low, high = -signed * 2.0 ** (length - 1), float(top)
            if high > top:  # rounded up, and would wrap
                high = math.nextafter(high, 0.0)
        if self.declared_range and self.scale:
            least, most = sorted((end - self.offset) / self.scale for end in self.declared_range)
            least, most = max(low, least), min(high, most)
            if self.kind != "float" and least <= most:
                # Files print their limits with few digits.
                least, most = math.ceil(least - 1e-3), math.floor(most + 1e-3)
            if least <= most:
                return float(least), float(most)
        return low, high

    def table(self) -> tuple[Any, ...]:
        """As a `cl_field`."""
        kind = f"float{self.bits.length}" if self.kind == "float" else self.kind
        code = getattr(lib, f"CL_{kind.upper()}")
        return self.bits, code, self.scale, self.offset, self.highest_valid


@dataclass(eq=False)
class Message:
    name: str
    id: int
    length: int
    extended: bool = False
    fd: bool = False
    j1939: bool = False
    cycle_time: int | None = None
    """In ns."""
    bit_rate_switch: bool = True
    signals: dict[str, Signal] = field(default_factory=dict, repr=False)
    protection_keys: dict[str, Any] = field(default_factory=dict, repr=False)
    """What the database says of the counter and checksum, as the keys of an app file."""
    protection: Protection | None = None
    lacking_protection: str = ""
    """Names what the database protects it with, if we can neither make nor check that."""
    unused_bits: int = 0
    """The byte that fills what no signal covers."""
    single_frames: bool = False
    """It is an ISO-TP message whose signals describe only a single frame."""
    by_transport: bool = True
    """J1939: it is also taken from the transport protocol, which the first release did not do."""
    address_mask: int = 0
    """J1939: the address bits that tell it from other messages of its group in the database."""

    @property
    def has_destination(self) -> bool:
        return self.j1939 and (self.id >> 16) & 0xFF < 240

    def addressed(self, source: int | None, destination: int | None) -> int:
        """Its J1939 identifier, with the addresses that are given in place of the database's."""
        frame_id = self.id if source is None else self.id & ~0xFF | source
        return frame_id if destination is None else frame_id & ~0xFF00 | destination << 8

    @property
    def pgn(self) -> int:
        return (self.id >> 8) & (0x3FF00 if self.has_destination else 0x3FFFF)
