"""The section IF_DATA XCP: how the ECU is reached, its events, and its DAQ lists."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from rt.core.errors import InputError
from rt.io.a2l.syntax import Section, integer, text_of
from rt.io.a2l.variable import Variable

_EXTENDED_ID = 1 << 31
_SIZES = {"BYTE": 1, "WORD": 2, "DWORD": 4, "DLONG": 8}
_TIME_UNITS = {"PS": 1e-3, "NS": 1.0, "US": 1e3, "MS": 1e6, "S": 1e9}


@dataclass(frozen=True)
class Event:
    """`period` is in ns, and None for an event that follows the crank or comes at any time."""

    number: int
    name: str
    short_name: str
    daq: bool
    stim: bool
    period: int | None


@dataclass(frozen=True)
class Protocol:
    """`timeout` is T1, in ns. `granularity` is the number of bytes at one address."""

    timeout: int
    max_cto: int
    max_dto: int
    big_endian: bool
    granularity: int
    optional_commands: frozenset[str]


@dataclass(frozen=True)
class StaticDaqList:
    """A static list. `direction` is "DAQ", "STIM" or "DAQ_STIM"."""

    number: int
    direction: str
    max_odts: int | None
    max_entries: int | None
    first_pid: int | None
    fixed_event: int | None
    predefined: bool


@dataclass(frozen=True)
class TimeStamps:
    size: int  # bytes
    tick: float  # ns
    fixed: bool


@dataclass(frozen=True)
class Daq:
    """`identification` is "ABSOLUTE", "RELATIVE_BYTE", "RELATIVE_WORD" or that with "_ALIGNED"."""

    dynamic: bool
    max_lists: int
    predefined_lists: int
    identification: str
    entry_granularity: int
    max_entry: int
    max_stim_entry: int | None
    time_stamps: TimeStamps | None
    lists: Sequence[StaticDaqList]
    events: Sequence[Event]


@dataclass(frozen=True)
class CanId:
    number: int
    extended: bool

    @classmethod
    def of(cls, number: int) -> "CanId":
        """Bit 31 marks an extended identifier, though some files leave it out. Bit 30 marks FD."""
        plain = number & 0x1FFF_FFFF
        return cls(plain, bool(number & _EXTENDED_ID) or plain > 0x7FF)


@dataclass(frozen=True)
class Segment:
    """Calibration memory. `writable_pages` are those that XCP can write while the ECU uses them."""

    number: int
    address: int
    size: int
    writable_pages: Sequence[int]

    def holds(self, variable: Variable) -> bool:
        return 0 <= variable.address - self.address < self.size


@dataclass(frozen=True)
class Transport:
    """`kind` is "tcp", "udp" or "can", or "" for the settings that all of them share."""

    kind: str
    protocol: Protocol | None
    daq: Daq | None
    host: str | None = None
    port: int | None = None
    command_id: CanId | None = None
    response_id: CanId | None = None
    bitrate: int | None = None
    fd_length: int | None = None
    padded: bool = False
    list_ids: Mapping[int, CanId] = field(default_factory=dict)


def xcp_section(holder: Section) -> Section | None:
    """XCPplus is the newer of the two, where a file has both."""
    found = {each.words[0]: each for each in holder.all("IF_DATA") if each.words}
    return found.get("XCPplus") or found.get("XCP")


def read_transports(xcp: Section | None) -> list[Transport]:
    """The shared settings first, then each transport with its own in their place."""
    if xcp is None:
        return [Transport("", None, None)]
    shared = Transport("", _protocol(xcp), _daq(xcp))
    transports = [shared]
    for section in xcp.all("XCP_ON_TCP_IP", "XCP_ON_UDP_IP", "XCP_ON_CAN"):
        common = _protocol(section) or shared.protocol, _daq(section) or shared.daq
        if section.tag == "XCP_ON_CAN":
            transports.append(_can(section, *common))
        else:
            host = next(filter(None, map(section.after, ("ADDRESS", "IPV6", "HOST_NAME"))), None)
            kind, port = section.tag[7:10].lower(), integer(section.word(1), 65535)
            transports.append(Transport(kind, *common, host and text_of(host), port))
    return transports


def read_segment(memory: Section) -> Segment | None:
    """From a MEMORY_SEGMENT, if XCP knows it."""
    xcp = xcp_section(memory)
    if not (section := xcp and xcp.first("SEGMENT")):
        return None
    writes = {"XCP_WRITE_ACCESS_WITH_ECU_ONLY", "XCP_WRITE_ACCESS_DONT_CARE"}
    pages = [integer(x.word(0), 255) for x in section.all("PAGE") if writes & set(x.words)]
    address, size = integer(memory.word(5)), integer(memory.word(6))
    return Segment(integer(section.word(0), 255), address, size, pages)


def events_of(variable: Section) -> tuple[tuple[int, ...], int | None]:
    """The events that it is held to, if any, and the one that it has by default."""
    xcp = xcp_section(variable)
    if not (section := xcp and xcp.first("DAQ_EVENT")):
        return (), None

    def numbers(holder: Section | None) -> tuple[int, ...]:
        return tuple(integer(x, 65535) for (x,) in holder.each_after("EVENT")) if holder else ()

    fixed = numbers(section) + numbers(section.first("FIXED_EVENT_LIST"))
    defaults = fixed or numbers(section.first("DEFAULT_EVENT_LIST"))
    available = numbers(section.first("AVAILABLE_EVENT_LIST"))
    return fixed or (available and available + defaults), next(iter(defaults), None)


def _optional(section: Section, keyword: str) -> int | None:
    word = section.after(keyword)
    return None if word is None else integer(word)


def _choice(section: Section, prefix: str) -> str:
    """What follows a prefix in the word that has it."""
    for word in section.words:
        if word.startswith(prefix):
            return word.removeprefix(prefix)
    raise InputError(f"its {section.tag} has no {prefix}...")


def _size(section: Section, prefix: str) -> int:
    if (name := _choice(section, prefix)) not in _SIZES:
        raise InputError(f"{prefix}{name[:40]} is not a size")
    return _SIZES[name]


def _protocol(holder: Section) -> Protocol | None:
    if not (section := holder.first("PROTOCOL_LAYER")):
        return None
    return Protocol(
        timeout=integer(section.word(1), 65535) * 1_000_000,
        max_cto=integer(section.word(8), 255),
        max_dto=integer(section.word(9), 65535),
        big_endian=_choice(section, "BYTE_ORDER_") == "MSB_FIRST",
        granularity=_size(section, "ADDRESS_GRANULARITY_"),
        optional_commands=frozenset(name for (name,) in section.each_after("OPTIONAL_CMD")),
    )


def _daq(holder: Section) -> Daq | None:
    if not (section := holder.first("DAQ")):
        return None
    stim = section.first("STIM")
    return Daq(
        dynamic=section.word(0) == "DYNAMIC",
        max_lists=integer(section.word(1), 65535),
        predefined_lists=integer(section.word(3), 255),
        identification=_choice(section, "IDENTIFICATION_FIELD_TYPE_"),
        entry_granularity=_size(section, "GRANULARITY_ODT_ENTRY_SIZE_DAQ_"),
        max_entry=integer(section.word(8), 255),
        max_stim_entry=integer(stim.word(1), 255) if stim else None,
        time_stamps=_time_stamps(section.first("TIMESTAMP_SUPPORTED")),
        lists=[_daq_list(each) for each in section.all("DAQ_LIST")],
        events=list(_events(section)),
    )


def _time_stamps(section: Section | None) -> TimeStamps | None:
    if not section or "NO_TIME_STAMP" in section.words:
        return None
    unit = _choice(section, "UNIT_")
    name = unit.lstrip("01")
    if name not in _TIME_UNITS:
        raise InputError(f"UNIT_{unit[:40]} is not a unit of time")
    tick = integer(section.word(0), 65535) * integer(unit.removesuffix(name), 100)
    fixed = "TIMESTAMP_FIXED" in section.words
    return TimeStamps(_size(section, "SIZE_"), tick * _TIME_UNITS[name], fixed)


def _daq_list(section: Section) -> StaticDaqList:
    return StaticDaqList(
        number=integer(section.word(0), 65535),
        direction=section.after("DAQ_LIST_TYPE") or "DAQ",
        max_odts=_optional(section, "MAX_ODT"),
        max_entries=_optional(section, "MAX_ODT_ENTRIES"),
        first_pid=_optional(section, "FIRST_PID"),
        fixed_event=_optional(section, "EVENT_FIXED"),
        predefined=section.first("PREDEFINED") is not None,
    )


def _events(daq: Section) -> Iterator[Event]:
    for section in daq.all("EVENT"):
        name, short_name, number, direction, _, cycle, unit = map(section.word, range(7))
        # The units from 10 on are picoseconds, which no task has.
        period = integer(cycle, 255) * 10 ** integer(unit, 12) if integer(unit, 12) < 10 else 0
        names = text_of(name), text_of(short_name)
        roles = "DAQ" in direction, "STIM" in direction
        yield Event(integer(number, 65535), *names, *roles, period or None)


def _can(section: Section, protocol: Protocol | None, daq: Daq | None) -> Transport:
    def can_id(holder: Section, keyword: str) -> CanId | None:
        return None if (number := _optional(holder, keyword)) is None else CanId.of(number)

    fd = section.first("CAN_FD")
    fixed = {integer(x.word(0)): can_id(x, "FIXED") for x in section.all("DAQ_LIST_CAN_ID")}
    return Transport(
        "can",
        protocol,
        daq,
        command_id=can_id(section, "CAN_ID_MASTER"),
        response_id=can_id(section, "CAN_ID_SLAVE"),
        bitrate=_optional(section, "BAUDRATE"),
        fd_length=(_optional(fd, "MAX_DLC") or 64) if fd else None,
        padded="MAX_DLC_REQUIRED" in (*section.words, *(fd.words if fd else ())),
        list_ids={number: each for number, each in fixed.items() if each},
    )
