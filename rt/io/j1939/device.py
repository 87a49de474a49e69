"""The table `[j1939.NAME]`: our own node on a J1939 bus."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field

from rt.config.tables import Duration, Table, dotted, validate
from rt.core.errors import InputError, located
from rt.core.rates import show_time
from rt.io.can.frames import FRAME_STRUCT
from rt.io.can.j1939 import ENGINE_ADDRESS, NULL_ADDRESS
from rt.io.device import Carrier, Device, IdFilter, LoadContext, RunContext, Wire, only_bus
from rt.io.j1939 import groups
from rt.io.j1939.groups import (
    ADDRESS_CLAIMED,
    CONNECTION,
    EVERYONE,
    MS,
    REQUEST,
    ParameterGroup,
    ids_of,
)
from rt.io.j1939.node import Node, PgnRequest

_SERVICE_TOOL = 0xF9
# Every field at its highest, so that any ECU that cannot move to another address wins against it.
_YIELDING_NAME = 0x7FFE_FFFF_FFE0_0000
_SHORTEST_PERIOD = 100 * MS
_HIGHEST_PGN = 0x3FFFF
# J1939-73 makes a command of the request for these: DM3, DM11 and DM55 erase fault codes.
_ERASING = {0xFECC: "DM3", 0xFED3: "DM11", 0xFCD3: "DM55"}


class RequestTable(Table):
    period: Duration
    to: int = Field(ENGINE_ADDRESS, ge=0, le=EVERYONE)


def _short_request(value: object) -> object:
    return value if isinstance(value, dict) else {"period": value}


class J1939NodeTable(Table):
    bus: str | None = None
    address: int = Field(_SERVICE_TOOL, ge=0, lt=NULL_ADDRESS)
    name: int | None = Field(None, ge=0, lt=1 << 64)
    requests: dict[str, Annotated[RequestTable, BeforeValidator(_short_request)]] = Field(
        default_factory=dict
    )


class J1939Node(Device):
    """It has no sources or targets: the app names the bus's signals, as "Message.Signal"."""

    kind, twin = "j1939", "hil.ecu.j1939_twin:J1939Twin"
    carrier: Carrier

    def __init__(
        self, name: str, channel: int, table: J1939NodeTable, context: LoadContext
    ) -> None:
        super().__init__(name, channel)
        self.address = address = table.address
        self.node_name = _YIELDING_NAME | address if table.name is None else table.name
        with located(dotted(self.kind, name)):
            bus = table.bus or only_bus(context)
            bus_channel = context.bus_channel(bus)
        self.requests: list[PgnRequest] = []
        for key, each in table.requests.items():
            with located(dotted(self.kind, name, "requests", key)):
                pgn = _read_pgn(key, bus, context)
                if each.period < _SHORTEST_PERIOD:
                    raise InputError(f"the period must be at least {show_time(_SHORTEST_PERIOD)}")
                if each.to in (address, NULL_ADDRESS):
                    raise InputError(f"to: 0x{each.to:02X} is not the address of another node")
                self.requests.append(PgnRequest(key, pgn, each.to, each.period))
        heard = [REQUEST, CONNECTION, groups.DATA_TRANSFER, groups.ACKNOWLEDGEMENT]
        heard += [each.pgn for each in self.requests]
        sent = [ids_of(pgn, address) for pgn in (REQUEST, CONNECTION, ADDRESS_CLAIMED)]
        sent += [ids_of(pgn, NULL_ADDRESS) for pgn in (REQUEST, ADDRESS_CLAIMED)]
        from_our_address = IdFilter(address, True, 0xFF)
        self.carrier = Carrier(bus_channel, [from_our_address, *map(ids_of, heard)], sent)

    @classmethod
    def from_table(cls, name: str, channel: int, table: object, context: LoadContext) -> Self:
        return cls(name, channel, validate(J1939NodeTable, table, cls.kind, name), context)

    @property
    def place(self) -> str:
        return f"the J1939 address 0x{self.address:02X}"

    def holds_address_of(self, channel: int, frame_id: int, extended: bool) -> bool:
        return extended and (channel, frame_id & 0xFF) == (self.carrier.channel, self.address)

    def only_reads(self, data: bytes) -> bool:
        """The app's requests, the question of who has which address, and a receiver's answers."""
        found = list(groups.groups_in(data))
        return len(found) * FRAME_STRUCT.size == len(data) and all(map(self._reads, found))

    def _reads(self, group: ParameterGroup) -> bool:
        asked = [(each.pgn, each.destination) for each in self.requests]
        if group.pgn == REQUEST:
            return (group.subject, group.destination) in [*asked, (ADDRESS_CLAIMED, EVERYONE)]
        if group.pgn != CONNECTION or len(group.data) != 8:
            return False
        receives = group.data[0] in (groups.CLEAR_TO_SEND, groups.END_OF_MESSAGE)
        return group.data[0] == groups.ABORT or (receives and group.subject in dict(asked))

    def open(self, wire: Wire, run: RunContext) -> Node:
        return Node(wire, run, self.address, self.node_name, self.requests)


def _read_pgn(key: str, bus: str, context: LoadContext) -> int:
    try:
        pgn = int(key, 0)
    except ValueError:
        if not (message := context.find_message(key, bus)).j1939:
            raise InputError(
                f"{key} is not marked as J1939; if it is, add 'j1939 = true' to [bus.{bus}]"
            ) from None
        pgn = message.pgn
    if not 0 <= pgn <= _HIGHEST_PGN or (groups.has_destination(pgn) and pgn & 0xFF):
        raise InputError(f"{key} is not a PGN")
    if pgn in _ERASING:
        raise InputError(f"a request for {_ERASING[pgn]} erases fault codes, so it is never sent")
    return pgn
