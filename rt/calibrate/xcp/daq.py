"""Dynamic DAQ lists: what one master measures, on which events."""

import struct
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from rt.calibrate.xcp.memory import AddressSpace
from rt.calibrate.xcp.protocol import Handler, Handlers, Sizes, require
from rt.io.xcp.codes import Code, ErrorCode

MAX_ODTS = 0xFC  # higher packet identifiers are responses and events
MAX_LISTS = MAX_ODTS
MAX_ENTRIES = 8192
_SELECTED, _TIMESTAMP, _RUNNING = 0x01, 0x10, 0x40
_WHOLE_BYTES = 0xFF
_ENTRY = struct.Struct("<BBIBx")


class OdtEntry(NamedTuple):
    address: int = 0
    size: int = 0


@dataclass
class DynamicDaqList:
    odts: list[list[OdtEntry]] = field(default_factory=list)
    stamped: bool = False
    event: int = 0
    prescaler: int = 1
    priority: int = 0
    selected: bool = False
    running: bool = False
    countdown: int = 0
    packets: list[tuple[bytes, list[memoryview]]] = field(default_factory=list)
    """While it runs: each ODT's identifier, and the memory that follows it."""


class DaqProcessor:
    """Packets are told apart by absolute ODT numbers, the one form that every master reads."""

    def __init__(self, memory: AddressSpace, sizes: Sizes, now: Callable[[], int]) -> None:
        self._memory = memory
        self._sizes = sizes
        self._now = now
        self._lists: list[DynamicDaqList] = []
        self._running: dict[int, list[DynamicDaqList]] = {}
        self._pointer: tuple[DynamicDaqList, list[OdtEntry], int] | None = None
        self._last_allocation = Code.FREE_DAQ

    @property
    def running(self) -> bool:
        return bool(self._running)

    def handlers(self) -> Handlers:
        return {
            Code.FREE_DAQ: Handler("", self.free),
            Code.ALLOC_DAQ: Handler("xH", self._allocate_lists),
            Code.ALLOC_ODT: Handler("xHB", self._allocate_odts),
            Code.ALLOC_ODT_ENTRY: Handler("xHBB", self._allocate_entries),
            Code.CLEAR_DAQ_LIST: Handler("xH", self._clear),
            Code.SET_DAQ_PTR: Handler("xHBB", self._set_pointer),
            Code.WRITE_DAQ: Handler("BBBI", self._write),
            Code.WRITE_DAQ_MULTIPLE: Handler("B*", self._write_multiple),
            Code.READ_DAQ: Handler("", self._read),
            Code.SET_DAQ_LIST_MODE: Handler("BHHBB", self._set_mode),
            Code.GET_DAQ_LIST_MODE: Handler("xH", self._get_mode),
            Code.START_STOP_DAQ_LIST: Handler("BH", self._start_or_stop),
            Code.START_STOP_SYNCH: Handler("B", self._start_or_stop_selected),
            Code.GET_DAQ_CLOCK: Handler("", self._clock),
            Code.GET_DAQ_PROCESSOR_INFO: Handler("", self._processor_info),
            Code.GET_DAQ_RESOLUTION_INFO: Handler("", self._resolution_info),
        }

    def sample(self, event: int, time: int) -> Iterator[list[bytes]]:
        """The packets of each list that is due at this event."""
        for daq in self._running.get(event, ()):
            daq.countdown -= 1
            if daq.countdown > 0:
                continue
            daq.countdown = daq.prescaler
            packets = [identifier + b"".join(parts) for identifier, parts in daq.packets]
            if daq.stamped:
                packets[0] = packets[0][:1] + self._sizes.stamp(time) + packets[0][1:]
            yield packets

    def free(self) -> bytes:
        self._lists, self._running, self._pointer = [], {}, None
        self._last_allocation = Code.FREE_DAQ
        return b""

    def _list(self, number: int) -> DynamicDaqList:
        require(number < len(self._lists), ErrorCode.OUT_OF_RANGE)
        return self._lists[number]

    def _odt(self, number: int, odt: int) -> list[OdtEntry]:
        odts = self._list(number).odts
        require(odt < len(odts), ErrorCode.OUT_OF_RANGE)
        return odts[odt]

    def _allocate_lists(self, count: int) -> bytes:
        require(self._last_allocation in (Code.FREE_DAQ, Code.ALLOC_DAQ), ErrorCode.SEQUENCE)
        require(len(self._lists) + count <= MAX_LISTS, ErrorCode.MEMORY_OVERFLOW)
        self._lists += [DynamicDaqList() for _ in range(count)]
        self._last_allocation = Code.ALLOC_DAQ
        return b""

    def _allocate_odts(self, number: int, count: int) -> bytes:
        require(self._last_allocation in (Code.ALLOC_DAQ, Code.ALLOC_ODT), ErrorCode.SEQUENCE)
        daq = self._list(number)
        taken = sum(len(other.odts) for other in self._lists)
        require(taken + count <= MAX_ODTS, ErrorCode.MEMORY_OVERFLOW)
        daq.odts += [[] for _ in range(count)]
        self._last_allocation = Code.ALLOC_ODT
        return b""

    def _allocate_entries(self, number: int, odt: int, count: int) -> bytes:
        require(self._last_allocation in (Code.ALLOC_ODT, Code.ALLOC_ODT_ENTRY), ErrorCode.SEQUENCE)
        entries = self._odt(number, odt)
        require(not self._list(number).running, ErrorCode.DAQ_ACTIVE)
        taken = sum(len(other) for daq in self._lists for other in daq.odts)
        require(
            taken + count <= MAX_ENTRIES and len(entries) + count < 256, ErrorCode.MEMORY_OVERFLOW
        )
        entries += [OdtEntry()] * count
        self._last_allocation = Code.ALLOC_ODT_ENTRY
        return b""

    def _clear(self, number: int) -> bytes:
        daq = self._list(number)
        self._run([daq], False)
        self._lists[number] = DynamicDaqList([[OdtEntry()] * len(odt) for odt in daq.odts])
        self._pointer = None
        return b""

    def _set_pointer(self, number: int, odt: int, entry: int) -> bytes:
        entries = self._odt(number, odt)
        require(entry < len(entries), ErrorCode.OUT_OF_RANGE)
        self._pointer = self._list(number), entries, entry
        return b""

    def _pointed_at(self, count: int) -> tuple[DynamicDaqList, list[OdtEntry], int]:
        require(self._pointer, ErrorCode.SEQUENCE)
        assert self._pointer
        _, entries, at = self._pointer
        require(at + count <= len(entries), ErrorCode.OUT_OF_RANGE)
        return self._pointer

    def _write(self, bit: int, size: int, extension: int, address: int) -> bytes:
        return self._write_multiple(1, _ENTRY.pack(bit, size, address, extension))

    def _write_multiple(self, count: int, packed: bytes) -> bytes:
        require(len(packed) >= count * _ENTRY.size, ErrorCode.CMD_SYNTAX)
        daq, entries, at = self._pointed_at(count)
        require(not daq.running, ErrorCode.DAQ_ACTIVE)
        new = []
        for bit, size, address, extension in _ENTRY.iter_unpack(packed[: count * _ENTRY.size]):
            is_one_bit = bit != _WHOLE_BYTES and size == 1
            require(size <= self._sizes.max_entry and not is_one_bit, ErrorCode.OUT_OF_RANGE)
            require(extension == 0, ErrorCode.ACCESS_DENIED)
            if size:
                self._memory.watch(address, size)
            new.append(OdtEntry(address, size))
        size = sum(entry.size for entry in entries[:at] + new)
        require(1 + size <= self._sizes.max_dto, ErrorCode.DAQ_CONFIG)
        entries[at : at + count] = new
        self._pointer = daq, entries, at + count
        return b""

    def _read(self) -> bytes:
        daq, entries, at = self._pointed_at(1)
        self._pointer = daq, entries, at + 1
        return struct.pack("<BBBI", _WHOLE_BYTES, entries[at].size, 0, entries[at].address)

    def _set_mode(self, mode: int, number: int, event: int, prescaler: int, priority: int) -> bytes:
        daq = self._list(number)
        require(not daq.running, ErrorCode.DAQ_ACTIVE)
        require(not mode & ~_TIMESTAMP, ErrorCode.MODE_NOT_VALID)
        require(event < len(self._memory.events), ErrorCode.OUT_OF_RANGE)
        daq.stamped, daq.event, daq.priority = bool(mode), event, priority
        daq.prescaler = max(prescaler, 1)
        return b""

    def _get_mode(self, number: int) -> bytes:
        daq = self._list(number)
        mode = _SELECTED * daq.selected | _TIMESTAMP * daq.stamped | _RUNNING * daq.running
        return struct.pack("<BxxHBB", mode, daq.event, daq.prescaler, daq.priority)

    def _start_or_stop(self, mode: int, number: int) -> bytes:
        daq = self._list(number)
        require(mode <= 2, ErrorCode.MODE_NOT_VALID)
        if mode == 2:
            self._plan(daq)
            daq.selected = True
        else:
            self._run([daq], mode == 1)
        return bytes([self._first_identifier(daq)])

    def _start_or_stop_selected(self, mode: int) -> bytes:
        require(mode <= 2, ErrorCode.MODE_NOT_VALID)
        self._run([daq for daq in self._lists if daq.selected or mode == 0], mode == 1)
        for daq in self._lists:
            daq.selected = False
        return b""

    def _first_identifier(self, daq: DynamicDaqList) -> int:
        number = next(number for number, other in enumerate(self._lists) if other is daq)
        return sum(len(other.odts) for other in self._lists[:number])

    def _plan(self, daq: DynamicDaqList) -> list[tuple[bytes, list[memoryview]]]:
        sizes = [sum(entry.size for entry in odt) for odt in daq.odts]
        require(any(sizes), ErrorCode.DAQ_CONFIG)
        sizes[0] += self._sizes.stamp_bytes * daq.stamped
        require(1 + max(sizes) <= self._sizes.max_dto, ErrorCode.DAQ_CONFIG)
        first = self._first_identifier(daq)
        return [
            (bytes([first + number]), [self._memory.watch(*span) for span in _joined(odt)])
            for number, odt in enumerate(daq.odts)
            if sizes[number]
        ]

    def _run(self, lists: list[DynamicDaqList], running: bool) -> None:
        plans = [self._plan(daq) if running else [] for daq in lists]
        for daq, plan in zip(lists, plans, strict=True):
            daq.running, daq.packets, daq.countdown = running, plan, 0
        by_event: dict[int, list[DynamicDaqList]] = {}
        for daq in sorted(self._lists, key=lambda daq: -daq.priority):
            if daq.running:
                by_event.setdefault(daq.event, []).append(daq)
        self._running = by_event

    def _clock(self) -> bytes:
        return bytes(3) + self._sizes.stamp(self._now()).ljust(4, b"\0")

    def _processor_info(self) -> bytes:
        dynamic, prescaler, timestamps, overload_event = 0x01, 0x02, 0x10, 0x80
        properties = dynamic | prescaler | timestamps | overload_event
        return struct.pack("<BHHBB", properties, MAX_LISTS, len(self._memory.events), 0, 0)

    def _resolution_info(self) -> bytes:
        sizes = self._sizes
        stamp_mode = sizes.stamp_exponent << 4 | sizes.stamp_bytes
        return struct.pack("<BBBBBH", 1, sizes.max_entry, 1, 0, stamp_mode, 1)


def _joined(entries: Iterable[OdtEntry]) -> list[OdtEntry]:
    """The same bytes in fewer pieces, so that neighbouring signals cost one copy."""
    spans: list[OdtEntry] = []
    for entry in entries:
        if spans and sum(spans[-1]) == entry.address:
            spans[-1] = OdtEntry(spans[-1].address, spans[-1].size + entry.size)
        elif entry.size:
            spans.append(entry)
    return spans
