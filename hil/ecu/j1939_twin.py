"""The other nodes of a J1939 bus, as ours meets them. They have the messages of `[sensors]`."""

from pydantic import Field

from hil.ecu.j1939_transport import announcement, packets
from hil.ecu.twin import Outbox, Twin, TwinHost
from hil.scenario.scenario import Scenario
from rt.config.tables import Duration, Table, validate
from rt.core.store import NEVER
from rt.io.can.j1939 import ENGINE_ADDRESS, NULL_ADDRESS
from rt.io.j1939 import groups
from rt.io.j1939.device import J1939Node
from rt.io.j1939.groups import ADDRESS_CLAIMED, CONNECTION, EVERYONE, MS, REQUEST, ParameterGroup

_NOT_SUPPORTED = 1


class RivalTable(Table):
    """A node that wants the app's address. Without `at`, it has it from the start."""

    name: int = Field(1, ge=0, lt=1 << 64)
    at: Duration | None = None


class J1939TwinTable(Table):
    """`[twins.NAME]`"""

    delay: Duration = 5 * MS
    rival: RivalTable | None = None


class J1939Twin(Twin):
    device: J1939Node
    takes_options = can_reset = True

    def __init__(self, device: J1939Node, ecu: TwinHost, scenario: Scenario) -> None:
        super().__init__(device, ecu, scenario)
        table = validate(
            J1939TwinTable, scenario.spec.twins.get(device.name, {}), "twins", device.name
        )
        self._channel, self._delay, self._is_on = device.carrier.channel, table.delay, True
        self._sensors = [x for x in ecu.sensors if x.channel == self._channel and x.message.j1939]
        # A database may leave the sender open, with the null address. The engine then answers.
        sources = {ENGINE_ADDRESS if x.source >= NULL_ADDRESS else x.source for x in self._sensors}
        self._nodes = sorted(sources)
        self._outbox = Outbox(self)
        self._offered: dict[
            int, list[ParameterGroup]
        ] = {}  # the packets of each node's open connection
        self._rival_name, self._rival_from = 0, NEVER
        if rival := table.rival:
            self._rival_name, self._rival_from = rival.name, rival.at or 0
            if rival.at:
                self._send(rival.at, groups.address_claim(rival.name, device.address))

    def switch(self, *, on: bool) -> None:
        self._is_on = on
        self._offered.clear()

    def act(self, now: int) -> None:
        self._outbox.send_due(now)

    def hear(self, now: int, data: bytes) -> None:
        time = now + self._delay
        for group in groups.groups_in(data):
            if now >= self._rival_from:
                self._contest(time, group)
            for node in self._nodes if self._is_on else ():
                if group.pgn == REQUEST and group.destination in (node, EVERYONE):
                    self._answer(time, node, group)
                elif group.pgn == CONNECTION and group.destination == node:
                    self._go_on(time, node, group.data)

    def _contest(self, time: int, group: ParameterGroup) -> None:
        address = self.device.address
        is_claim = group.pgn == ADDRESS_CLAIMED and group.source == address
        if is_claim and int.from_bytes(group.data, "little") < self._rival_name:
            address, self._rival_from = NULL_ADDRESS, NEVER
        if is_claim or (group.pgn, group.subject) == (REQUEST, ADDRESS_CLAIMED):
            self._send(time, groups.address_claim(self._rival_name, address))

    def _answer(self, time: int, node: int, request: ParameterGroup) -> None:
        pgn, is_global = request.subject, request.destination == EVERYONE
        if pgn == ADDRESS_CLAIMED:
            self._send(time, groups.address_claim(0x100 | node, node))
            return
        own = (node, NULL_ADDRESS, EVERYONE) if node == ENGINE_ADDRESS else (node,)
        sensor = next((x for x in self._sensors if x.message.pgn == pgn and x.source in own), None)
        if sensor and (data := sensor.payload(time)):
            self._transmit(
                time, ParameterGroup(pgn, node, EVERYONE if is_global else request.source, data)
            )
        elif not (sensor or is_global):
            head = bytes([_NOT_SUPPORTED, 0xFF, 0xFF, 0xFF, request.source])
            self._send(
                time,
                ParameterGroup(groups.ACKNOWLEDGEMENT, node, EVERYONE, head + request.data[:3]),
            )

    def _transmit(self, time: int, message: ParameterGroup) -> None:
        if len(message.data) <= 8:
            self._send(time, message)
        elif message.destination == EVERYONE:
            for due, frame in self.ecu.broadcasts.schedule(time, self._channel, message):
                self._outbox.add(due, frame)
        else:
            self._offered[message.source] = packets(message)
            self._send(time, announcement(message))

    def _go_on(self, time: int, node: int, data: bytes) -> None:
        if data[0] != groups.CLEAR_TO_SEND:
            self._offered.pop(node, None)
            return
        for place, packet in enumerate(self._offered.get(node, [])[data[2] - 1 :][: data[1]]):
            self._send(time + place * MS, packet)

    def _send(self, time: int, group: ParameterGroup) -> None:
        self._outbox.add(time, group.packed(time, self._channel))
