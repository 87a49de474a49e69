"""The ECUs behind a car's OBD socket. They have the quantities that `[sensors]` names."""

import math
import struct
from collections.abc import Callable, Mapping
from typing import Annotated, Any

from pydantic import Field

from hil.ecu.twin import Outbox, Twin, TwinHost
from hil.scenario.scenario import Scenario
from rt.config.quantities import read_number
from rt.config.tables import Duration, Table, dotted, validate
from rt.core.errors import InputError, located
from rt.io.can.frames import FRAME_STRUCT, pack_frame
from rt.io.obd import services
from rt.io.obd.addresses import ENGINE_RESPONSE
from rt.io.obd.device import Obd
from rt.io.obd.quantities import ObdQuantity
from rt.io.obd.transport import CONSECUTIVE, FIRST, FLOW_CONTROL, padded, single_frame

_MS = 1_000_000
_ENGINE_RESPONSE_29 = 0x18DAF110
_PENDING_EVERY = 2000 * _MS
_SERVICE_NOT_SUPPORTED, _OUT_OF_RANGE = 0x11, 0x31


class ObdTwinTable(Table):
    """`[twins.NAME]`"""

    delay: Duration = 5 * _MS
    pending: dict[str, Duration] = Field(default_factory=dict)
    refuses: dict[str, Annotated[int, Field(ge=1, le=255)]] = Field(default_factory=dict)
    second_ecu: dict[str, Any] = Field(default_factory=dict)


class ObdTwin(Twin):
    device: Obd
    takes_options = can_reset = True

    def __init__(self, device: Obd, ecu: TwinHost, scenario: Scenario) -> None:
        super().__init__(device, ecu, scenario)
        table = validate(
            ObdTwinTable, scenario.spec.twins.get(device.name, {}), "twins", device.name
        )
        addresses, quantity = device.addresses, device.quantity
        usual = _ENGINE_RESPONSE_29 if addresses.extended else ENGINE_RESPONSE
        engine = usual if addresses.response_id is None else addresses.response_id
        self._ecus: dict[int, Callable[[], Mapping[str, float]]] = {engine: self._sensed}
        with located(dotted("twins", device.name)):
            self._pending = {quantity(x).request: time for x, time in table.pending.items()}
            self._refusals = {quantity(x).request: code for x, code in table.refuses.items()}
            others = {x: read_number(y, quantity(x).unit) for x, y in table.second_ecu.items()}
            if others and addresses.response_id is not None:
                raise InputError("second_ecu: the app hears only the ECU of its 'response_id'")
        if others:
            self._ecus = {engine + 1: lambda: others} | self._ecus  # it answers first
        self._delay, self._is_on = table.delay, True
        self._outbox = Outbox(self)
        self._unsent: dict[int, bytes] = {}  # by ECU: what waits for flow control

    def _sensed(self) -> dict[str, float]:
        return {name.partition(":")[2]: x for name, x in self.readings.by_name().items()}

    def switch(self, *, on: bool) -> None:
        self._is_on = on
        self._outbox.clear()
        self._unsent.clear()

    def act(self, now: int) -> None:
        self._outbox.send_due(now)

    def hear(self, now: int, data: bytes) -> None:
        addresses = self.device.addresses
        for _, frame_id, _, _, length, frame in FRAME_STRUCT.iter_unpack(data):
            for ecu in self._ecus if self._is_on and length == 8 else ():
                is_physical = frame_id == addresses.request_to(ecu)
                if is_physical and frame[0] == FLOW_CONTROL << 4:
                    self._send_rest(now, ecu)
                elif (is_physical or frame_id == addresses.everyone) and 0 < frame[0] < 8:
                    self._answer(now + self._delay, ecu, frame[1 : 1 + frame[0]], is_physical)

    def _answer(self, time: int, ecu: int, request: bytes, is_physical: bool) -> None:
        refusal = bytes([services.NEGATIVE, request[0]])
        wait = self._pending.get(request, 0)
        for since in range(0, wait, _PENDING_EVERY):
            self._send(time + since, ecu, single_frame(refusal + bytes([services.PENDING])))
        if request in self._refusals:
            answer = refusal + bytes([self._refusals[request]])
        elif data := self._data(request, self._ecus[ecu]()):
            answer = services.answer_head(request) + data
        elif is_physical and request[0] != services.CURRENT_DATA:
            reads = request[0] == services.READ_BY_IDENTIFIER
            answer = refusal + bytes([_OUT_OF_RANGE if reads else _SERVICE_NOT_SUPPORTED])
        else:
            return
        if len(answer) < 8:
            self._send(time + wait, ecu, single_frame(answer))
        else:
            self._send(time + wait, ecu, (FIRST << 12 | len(answer)).to_bytes(2) + answer[:6])
            self._unsent[ecu] = answer[6:]

    def _data(self, request: bytes, values: Mapping[str, float]) -> bytes:
        had = [(self.device.quantity(name), value) for name, value in values.items()]
        if services.is_list(request):
            bits = 0
            for quantity, _ in had:
                below = quantity.request
                while above := services.list_for(below):
                    bits |= services.list_bit(below) if above == request else 0
                    below = above
            return bits.to_bytes(4) if bits else b""
        # A value that is NaN can only be left out.
        members = [(x, value) for x, value in had if x.request == request and math.isfinite(value)]
        if not members:
            return b""
        data = bytearray(max(services.size_of(request), *(x.end for x, _ in members)))
        for quantity, value in members:
            data[0] |= quantity.present
            for place, byte in enumerate(_encoded(quantity, value), quantity.byte):
                data[place] |= byte
        return bytes(data)

    def _send_rest(self, now: int, ecu: int) -> None:
        rest = self._unsent.pop(ecu, b"")
        for number, start in enumerate(range(0, len(rest), 7), 1):
            head = bytes([CONSECUTIVE << 4 | number % 16])
            self._send(now + number * _MS // 4, ecu, padded(head + rest[start : start + 7]))

    def _send(self, time: int, ecu: int, data: bytes) -> None:
        flags, channel = self.device.addresses.flags, self.device.carrier.channel
        self._outbox.add(time, pack_frame(time, ecu, data, flags, channel))


def _encoded(quantity: ObdQuantity, value: float) -> bytes:
    raw = (value - quantity.offset) / quantity.scale
    if quantity.kind == "float":
        return struct.pack(quantity.float_format, raw)
    signed, mask = quantity.kind == "signed", quantity.mask or 256**quantity.size - 1
    lowest_bit = mask & -mask
    low, high = (-(mask + 1) // 2, mask // 2) if signed else (0, mask // lowest_bit)
    whole = min(max(round(raw), low), high) * lowest_bit
    return whole.to_bytes(quantity.size, quantity.byte_order, signed=signed)
