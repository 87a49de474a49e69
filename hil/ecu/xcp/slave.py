"""An XCP slave. It is strict, so that a master's mistake shows as a refusal."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from hil.ecu.xcp.features import Features, TwinMemory
from rt.io.a2l.xcp_settings import Event, StaticDaqList
from rt.io.xcp import codes
from rt.io.xcp.codes import Code, ErrorCode, Resource, identify

_OK = bytes([codes.RESPONSE])
_SEED_LENGTH = 9  # more than one CAN frame holds
_MOST_LISTS = 64


class _Entry(NamedTuple):
    extension: int = 0
    address: int = 0
    size: int = 0


@dataclass
class _List:
    odts: list[list[_Entry]] = field(default_factory=list)
    static: StaticDaqList | None = None
    mode: int = 0
    event: int = 0
    first_pid: int = 0
    selected: bool = False
    running: bool = False
    received: dict[int, bytes] = field(default_factory=dict)  # STIM data, by ODT


class _Refusal(Exception):
    pass


def _require(condition: object, fault: ErrorCode) -> None:
    if not condition:
        raise _Refusal(fault)


class TwinSlave:
    """Made anew at each reset. `on_write` is told the extension, address and size of a write."""

    def __init__(self, features: Features, on_write: Callable[[int, int, int], None]) -> None:
        self.features, self._on_write = features, on_write
        self.memory = TwinMemory(features.segments, features.granularity)
        self.connected = False
        self._offered = Resource(0x01 if features.daq == "none" else 0x0D)
        self._locked = Resource(0)
        self._pointer: tuple[int, int] | bytes = 0, 0  # an address, or a text to upload
        self._seed, self._seed_left, self._key, self._unlocking = b"", b"", b"", Resource(0)
        self._lists: dict[int, _List] = {}
        self._entry, self._allocating = (0, 0, 0), 0
        first_pid = 0
        for each in features.static_lists if features.daq == "static" else ():
            odts = [[_Entry()] * (each.max_entries or 7) for _ in range(each.max_odts or 1)]
            first_pid = first_pid if each.first_pid is None else each.first_pid
            self._lists[each.number] = _List(odts, each, first_pid=first_pid)
            first_pid += len(odts)

    def handle(self, packet: bytes) -> bytes | None:
        """The answer, if there is one."""
        if not self.connected and packet[0] != Code.CONNECT:
            return None
        try:
            if packet[0] < codes.FIRST_COMMAND:
                self._take_stim(packet)
                return _OK if self.features.answers_stim else None
            name = next((code.name for code in Code if code == packet[0]), "")
            command = getattr(self, f"_on_{name.lower()}", None)
            needs = _resource_of(packet[0])
            is_offered = name not in self.features.lacks and needs in self._offered
            if not (command and is_offered):
                raise _Refusal(ErrorCode.CMD_UNKNOWN)
            _require(not needs & self._locked, ErrorCode.ACCESS_LOCKED)
            body: bytes = command(packet) or b""
            return _OK + body
        except struct.error:
            return bytes([codes.ERROR, ErrorCode.CMD_SYNTAX])
        except _Refusal as refusal:
            return bytes([codes.ERROR, refusal.args[0]])

    def sample(self, event: int, now: int) -> Iterator[tuple[bytes, int]]:
        """The DAQ packets of an event, each with its list's number."""
        features, read = self.features, self.memory.read
        for number, daq in self._lists.items():
            if daq.running and daq.event == event and not daq.mode & codes.MODE_STIM:
                for odt, entries in enumerate(daq.odts):
                    if data := b"".join(read(*entry) for entry in entries if entry.size):
                        head = identify(
                            features.identification, features.order, daq.first_pid, number, odt
                        )
                        yield head + self._stamp(daq, odt, now) + data, number

    def stimulate(self, event: int) -> None:
        """Copies what has come since the event before, once every ODT of a list is there."""
        for daq in self._lists.values():
            if daq.received and daq.event == event:
                used = [n for n, odt in enumerate(daq.odts) if any(x.size for x in odt)]
                if daq.received.keys() >= set(used):
                    for odt in used:
                        data = daq.received.pop(odt)
                        for extension, address, size in daq.odts[odt]:
                            self._store(extension, address, data[:size])
                            data = data[size:]

    def _stamp(self, daq: _List, odt: int, now: int) -> bytes:
        stamps = self.features.stamps
        if odt or not (stamps and (stamps.fixed or daq.mode & codes.MODE_TIME_STAMP)):
            return b""
        ticks: int = int(now / stamps.tick) % 256**stamps.size
        return ticks.to_bytes(stamps.size, "big" if self.features.order == ">" else "little")

    def _take_stim(self, packet: bytes) -> None:
        features = self.features
        for number, daq in self._lists.items():
            for odt in range(len(daq.odts)) if daq.running and daq.mode & codes.MODE_STIM else ():
                head = identify(features.identification, features.order, daq.first_pid, number, odt)
                data = packet[len(head) + len(self._stamp(daq, odt, 0)) :]
                if packet.startswith(head) and len(data) >= sum(x.size for x in daq.odts[odt]):
                    daq.received[odt] = data

    def _store(self, extension: int, address: int, data: bytes) -> None:
        if data:
            self.memory.write(extension, address, data, codes.PAGE_OF_XCP)
            self._on_write(extension, address, len(data))

    def _fields(self, fields: str, packet: bytes) -> tuple[int, ...]:
        return struct.unpack_from(f"{self.features.order}x{fields}", packet)

    def _pack(self, fields: str, *values: int) -> bytes:
        return struct.pack(self.features.order + fields, *values)

    def _on_connect(self, packet: bytes) -> bytes:
        features = self.features
        if not self.connected and features.key:
            self._locked = self._offered
        self.connected = True
        mode = (features.order == ">") | (features.granularity.bit_length() - 1) << 1
        return self._pack("BBBHBB", self._offered, mode, features.max_cto, features.max_dto, 1, 1)

    def _on_disconnect(self, packet: bytes) -> None:
        self.disconnect()

    def disconnect(self) -> None:
        self.connected = False
        for daq in self._lists.values():
            daq.running = False

    def _on_synch(self, packet: bytes) -> None:
        raise _Refusal(ErrorCode.CMD_SYNCH)

    def _on_get_status(self, packet: bytes) -> bytes:
        running = codes.STATUS_DAQ_RUNNING * any(daq.running for daq in self._lists.values())
        return self._pack("BBxH", running, self._locked, 0)

    def _on_get_id(self, packet: bytes) -> bytes:
        self._pointer = text = self.features.epk if self._fields("B", packet) == (5,) else b""
        return self._pack("3xI", len(text))

    def _on_get_seed(self, packet: bytes) -> bytes:
        mode, resource = self._fields("BB", packet)
        if not mode:
            self._unlocking, self._key = self._locked & resource, b""
            seed = bytes((37 * n + 11 * resource + 5) % 256 for n in range(_SEED_LENGTH))
            self._seed = self._seed_left = seed if self._unlocking else b""
        left, room = self._seed_left, self.features.max_cto - 2
        self._seed_left = left[room:]
        return bytes([len(left)]) + left[:room]

    def _on_unlock(self, packet: bytes) -> bytes:
        (left,), function = self._fields("B", packet), self.features.key
        _require(self._unlocking and not self._seed_left, ErrorCode.SEQUENCE)
        self._key += packet[2 : min(2 + left, self.features.max_cto)]
        if function and left <= self.features.max_cto - 2:
            resource, self._unlocking = self._unlocking, Resource(0)
            if self._key != function(self._seed, int(resource)):
                self.disconnect()
                raise _Refusal(ErrorCode.ACCESS_LOCKED)
            self._locked &= ~resource
        return bytes([self._locked])

    def _on_set_mta(self, packet: bytes) -> None:
        extension, address = self._fields("2xBI", packet)
        self._pointer = extension, address

    def _on_upload(self, packet: bytes) -> bytes:
        (count,), unit = self._fields("B", packet), self.features.granularity
        _require(0 < (size := count * unit) <= self.features.max_cto - unit, ErrorCode.OUT_OF_RANGE)
        if isinstance(text := self._pointer, bytes):
            data, self._pointer = text[:size].ljust(size, b"\0"), text[size:]
        else:
            data = self.memory.read(*text, size, codes.PAGE_OF_XCP)
            self._pointer = text[0], text[1] + count
        return bytes(unit - 1) + data

    def _on_short_upload(self, packet: bytes) -> bytes:
        self._on_set_mta(packet)
        return self._on_upload(packet)

    def _on_download(self, packet: bytes, start: int = 0) -> None:
        (count,), unit = self._fields("B", packet), self.features.granularity
        data = packet[start or max(2, unit) :][: count * unit]
        if isinstance(self._pointer, bytes) or not 0 < len(data) == count * unit:
            raise _Refusal(ErrorCode.OUT_OF_RANGE)
        extension, address = self._pointer
        if segment := self.memory.segment_at(address):
            page = self.memory.pages[segment.number, codes.PAGE_OF_XCP]
            _require(page in segment.writable_pages, ErrorCode.WRITE_PROTECTED)
        self._pointer = extension, address + count
        self._store(extension, address, data)

    def _on_short_download(self, packet: bytes) -> None:
        self._on_set_mta(packet)
        self._on_download(packet, 8)

    def _on_get_cal_page(self, packet: bytes) -> bytes:
        mode, segment = self._fields("BB", packet)
        _require(self.memory.pages, ErrorCode.CMD_UNKNOWN)
        _require((segment, mode) in self.memory.pages, ErrorCode.SEGMENT_NOT_VALID)
        return self._pack("2xB", self.memory.pages[segment, mode])

    def _on_set_cal_page(self, packet: bytes) -> None:
        mode, segment, page = self._fields("BBB", packet)
        _require(page < 2, ErrorCode.PAGE_NOT_VALID)
        chosen = [x for x in self.memory.pages if x[1] & mode and (mode & 0x80 or x[0] == segment)]
        _require(chosen, ErrorCode.SEGMENT_NOT_VALID)
        self.memory.pages.update(dict.fromkeys(chosen, page))

    def _on_get_daq_processor_info(self, packet: bytes) -> bytes:
        features = self.features
        properties = (features.daq == "dynamic") | (0x10 if features.stamps else 0)
        count, events = max(self._lists, default=-1) + 1, len(features.events)
        return self._pack("BHHBB", properties, count, events, 0, features.identification << 6)

    def _on_get_daq_resolution_info(self, packet: bytes) -> bytes:
        features, mode, ticks = self.features, 0, 0
        if stamps := features.stamps:
            unit = next(n for n in range(9, -1, -1) if not n or not stamps.tick % 10**n)
            mode, ticks = stamps.size | stamps.fixed << 3 | unit << 4, int(stamps.tick) // 10**unit
        entries = (features.entry_step, features.longest_entry) * 2
        return self._pack("5BH", *entries, mode, ticks)

    def _on_get_daq_event_info(self, packet: bytes) -> bytes:
        (number,) = self._fields("xH", packet)
        event = self._event(number)
        self._pointer = name = event.name.encode()[:255]
        period = event.period or 0
        unit = next(n for n in range(10) if n == 9 or period < 256 * 10**n)
        properties = event.daq << 2 | event.stim << 3
        return self._pack("6B", properties, 255, len(name), period // 10**unit, unit, 0)

    def _on_get_daq_list_info(self, packet: bytes) -> bytes:
        daq = self._list(*self._fields("xH", packet))
        if not (static := daq.static):
            raise _Refusal(ErrorCode.CMD_UNKNOWN)
        ways = ("DAQ" in static.direction) << 2 | ("STIM" in static.direction) << 3
        properties = static.predefined | (static.fixed_event is not None) << 1 | ways
        shape = len(daq.odts), len(daq.odts[0])
        return self._pack("BBBH", properties, *shape, static.fixed_event or 0)

    def _event(self, number: int) -> Event:
        found = [event for event in self.features.events if event.number == number]
        _require(found, ErrorCode.OUT_OF_RANGE)
        return found[0]

    def _list(self, number: int) -> _List:
        _require(number in self._lists, ErrorCode.OUT_OF_RANGE)
        return self._lists[number]

    def _allocate(self, stage: int) -> None:
        _require(self.features.daq == "dynamic", ErrorCode.CMD_UNKNOWN)
        _require(stage == 1 or 0 <= stage - self._allocating <= 1, ErrorCode.SEQUENCE)
        self._allocating = stage

    def _on_free_daq(self, packet: bytes) -> None:
        self._allocate(1)
        self._lists = {}

    def _on_alloc_daq(self, packet: bytes) -> None:
        self._allocate(2)
        (count,) = self._fields("xH", packet)
        _require(count <= _MOST_LISTS, ErrorCode.MEMORY_OVERFLOW)
        self._lists = {number: _List() for number in range(count)}

    def _on_alloc_odt(self, packet: bytes) -> None:
        self._allocate(3)
        number, count = self._fields("xHB", packet)
        daq = self._list(number)
        daq.first_pid = sum(len(each.odts) for each in self._lists.values())
        daq.odts = [[] for _ in range(count)]

    def _on_alloc_odt_entry(self, packet: bytes) -> None:
        self._allocate(4)
        number, odt, count = self._fields("xHBB", packet)
        _require(odt < len(odts := self._list(number).odts), ErrorCode.OUT_OF_RANGE)
        odts[odt] = [_Entry()] * count

    def _on_clear_daq_list(self, packet: bytes) -> None:
        daq = self._list(*self._fields("xH", packet))
        daq.odts, daq.running = [[_Entry()] * len(odt) for odt in daq.odts], False

    def _on_set_daq_ptr(self, packet: bytes) -> None:
        number, odt, place = self._fields("xHBB", packet)
        _require(not self._list(number).running, ErrorCode.DAQ_ACTIVE)
        self._entry = number, odt, place

    def _on_write_daq(self, packet: bytes) -> None:
        _, count, extension, address = self._fields("BBBI", packet)
        (number, odt, place), features = self._entry, self.features
        odts, size = self._list(number).odts, count * features.granularity
        _require(odt < len(odts) and place < len(odts[odt]), ErrorCode.OUT_OF_RANGE)
        is_aligned = not (size | address * features.granularity) % features.entry_step
        _require(is_aligned and size <= features.longest_entry, ErrorCode.OUT_OF_RANGE)
        odts[odt][place] = _Entry(extension, address, size)
        self._entry = number, odt, place + 1

    def _on_set_daq_list_mode(self, packet: bytes) -> None:
        mode, number, event = self._fields("BHH2x", packet)
        daq, is_stim = self._list(number), mode & codes.MODE_STIM
        _require(not (is_stim and Resource.STIM & self._locked), ErrorCode.ACCESS_LOCKED)
        _require(
            self._event(event).stim if is_stim else self._event(event).daq, ErrorCode.OUT_OF_RANGE
        )
        if static := daq.static:
            _require(("STIM" if is_stim else "DAQ") in static.direction, ErrorCode.MODE_NOT_VALID)
            _require(static.fixed_event in (None, event), ErrorCode.OUT_OF_RANGE)
        daq.mode, daq.event = mode, event

    def _on_start_stop_daq_list(self, packet: bytes) -> bytes:
        mode, number = self._fields("BH", packet)
        daq, features = self._list(number), self.features
        for odt, entries in enumerate(daq.odts) if mode else ():
            size = len(self._stamp(daq, odt, 0)) + sum(entry.size for entry in entries)
            _require(features.identification + 1 + size <= features.max_dto, ErrorCode.DAQ_CONFIG)
        daq.selected = mode == 2
        daq.running = daq.running if daq.selected else bool(mode)
        return bytes([daq.first_pid & 0xFF])

    def _on_start_stop_synch(self, packet: bytes) -> None:
        (mode,) = self._fields("B", packet)
        for daq in self._lists.values():
            if daq.selected or not mode:
                daq.running, daq.selected = mode == 1, False
                daq.received.clear()


def _resource_of(code: int) -> Resource:
    if code > Code.DOWNLOAD:
        return Resource(0)
    return Resource.CAL_PAG if code >= Code.COPY_CAL_PAGE else Resource.DAQ
