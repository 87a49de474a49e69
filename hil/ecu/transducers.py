"""What joins a plant to the devices: its sensors, with their CAN messages, and its actuators."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

from hil.ecu.j1939_transport import Broadcasts
from hil.ecu.plant_ports import PlantPorts
from hil.scenario.file_schema import ActuatorTable, SensorTable, one_of
from hil.scenario.scenario import Scenario
from rt.app.load_context import AppContext
from rt.app.wiring import bridge
from rt.config.quantities import read_number
from rt.config.tables import dotted
from rt.core.errors import InputError, located
from rt.core.store import NEVER
from rt.core.units import Conversion, check_unit
from rt.io.bus.device import Bus
from rt.io.can.database import Message, Signal
from rt.io.can.decoder import Decoder
from rt.io.can.encoder import Encoder
from rt.io.can.frames import FRAME_STRUCT
from rt.io.can.states import is_state
from rt.io.device import Device
from rt.io.j1939.device import J1939Node
from rt.io.j1939.groups import EVERYONE, ParameterGroup
from rt.io.sink import Target

Distortion: TypeAlias = Callable[[float], float]


class Readings:
    """Values of the plant that leave together, with the faults that lie on them.

    A fault works in the unit on the wire, which is where a user sees the value.
    """

    def __init__(
        self,
        read: Callable[[], Sequence[float]],
        units: Mapping[str, str],
        conversions: Sequence[Conversion],
    ) -> None:
        self.read = read
        self.units = units
        self.conversions = conversions
        self.distortions: list[tuple[int, Distortion]] = []

    def on_wire(self) -> list[float]:
        values = [convert(x) for convert, x in zip(self.conversions, self.read(), strict=True)]
        for place, distort in self.distortions:
            values[place] = distort(values[place])
        return values

    def by_name(self) -> dict[str, float]:
        return dict(zip(self.units, self.on_wire(), strict=True))


class SensorMessage:
    """One with no period of its own is sent only on request, if a [j1939.NAME] asks for it."""

    def __init__(
        self,
        bus: Bus,
        entries: Sequence[tuple[Signal, SensorTable]],
        terminals: PlantPorts,
        network: AppContext,
    ) -> None:
        self.message = message = entries[0][0].message
        self.channel = bus.channel
        self.signals = [signal for signal, _ in entries]
        settings = network.settings(message)
        self.period = settings.period or message.cycle_time or 0
        self.due = 0
        self.unsent = 0
        self.source = message.addressed(settings.source_address, None) & 0xFF  # in J1939
        if not self.period and (asked := _request_period(message, bus, network)):
            self.period, self.due = asked, NEVER
        if not self.period:
            raise InputError(
                f"sensors: the DBC gives {message.name} no cycle time; "
                f'add [messages.{message.name}] with period = "10 ms"'
            )
        self.readings = _readings([(s.name, s.unit, table) for s, table in entries], terminals)
        # Signals under different values of a multiplexer take turns, one page in each frame.
        self._pages = _pages(self.signals)
        self._turn = 0
        self._last = b""
        encoder = partial(
            Encoder,
            # The transport protocol carries it. Its first 64 bytes are encoded as one frame.
            replace(message, fd=True, length=min(message.length, 64))
            if is_long(message)
            else message,
            channel=self.channel,
            protection=network.protection(message),
            source_address=settings.source_address,
            destination_address=settings.destination_address,
        )
        with located("sensors"):
            self._encoders = [
                encoder([self.signals[place] for place in page]) for page in self._pages
            ]
            # The usual case converts units in C, and makes no list.
            self._direct = None
            if len(self._pages) == 1:
                self._direct = encoder(self.signals, conversions=self.readings.conversions)

    @property
    def saturated(self) -> int:
        encoders = [*self._encoders, *filter(None, [self._direct])]
        return sum(encoder.saturated for encoder in encoders)

    def frame(self, time: int) -> bytes:
        """Empty if a value is NaN and its signal cannot say so."""
        encoder, readings = self._direct, self.readings
        if encoder and not readings.distortions and not self._turn:
            frame = encoder.encode(time, readings.read())
        else:
            frame, encoder = self._by_page(time)
        self._last = frame
        if encoder.whole:
            return frame
        self.unsent += 1
        return b""

    def payload(self, time: int) -> bytes:
        """The data of a J1939 message of any length."""
        frame, length = SensorMessage.frame(self, time), self.message.length
        return frame and FRAME_STRUCT.unpack(frame)[-1][:length].ljust(length, b"\xff")

    def _by_page(self, time: int) -> tuple[bytes, Encoder]:
        page = self._turn % len(self._pages)
        encoder, values = self._encoders[page], self.readings.on_wire()
        self._turn += 1
        if self._last:
            encoder.follow(self._last)
        return encoder.encode(time, [values[place] for place in self._pages[page]]), encoder


class LongMessage(SensorMessage):
    """Broadcast by J1939's transport protocol: each call of `frame` gives the next packet."""

    def __init__(self, *arguments: Any, broadcasts: Broadcasts) -> None:
        super().__init__(*arguments)
        self._broadcasts, self._next_start = broadcasts, 0
        self._packets: list[tuple[int, bytes]] = []

    def frame(self, time: int) -> bytes:
        if not self._packets:
            self._next_start = time + self.period
            whole = ParameterGroup(self.message.pgn, self.source, EVERYONE, self.payload(time))
            if whole.data:
                self._packets = self._broadcasts.schedule(time, self.channel, whole)
        is_due = self._packets and self._packets[0][0] <= time
        frame = self._packets.pop(0)[1] if is_due else b""
        self.due = self._packets[0][0] if self._packets else max(self._next_start, time + 1)
        return frame


def is_long(message: Message) -> bool:
    return message.j1939 and not message.fd and message.length > 8


def _request_period(message: Message, bus: Bus, network: AppContext) -> int:
    for node in network.devices:
        if message.j1939 and isinstance(node, J1939Node) and node.carrier.channel == bus.channel:
            for request in node.requests:
                if request.pgn == message.pgn:
                    return request.period
    return 0


def _readings(entries: Sequence[tuple[str, str, SensorTable]], terminals: PlantPorts) -> Readings:
    """Each entry has a name, and the unit that the wire has unless the table gives another."""
    units = {name: unit if table.unit is None else table.unit for name, unit, table in entries}
    conversions = [_to_wire(name, table, units[name], terminals) for name, _, table in entries]
    return Readings(_reader([table.port for *_, table in entries], terminals), units, conversions)


def device_readings(device: Device, scenario: Scenario, terminals: PlantPorts) -> Readings:
    """Those of `[sensors]` that are named "DEVICE:NAME" after this device."""
    entries = []
    for name, table in scenario.spec.sensors.items():
        with located("sensors"):
            if ":" in name and (found := scenario.network.device(name))[0] is device:
                entries.append((name, device.source(found[1]).unit, table))
    return _readings(entries, terminals) if entries else Readings(list, {}, [])


def _to_wire(name: str, table: SensorTable, unit: str, terminals: PlantPorts) -> Conversion:
    with located(dotted("sensors", name)):
        one_of(table, "port", "value", port="from")
        if table.unit is not None:
            check_unit(unit)
        with located("offset"):
            offset = read_number(table.offset, unit, difference=True)
        if table.port is None:
            return Conversion(1.0, read_number(table.value, unit) + offset)
        convert = bridge(terminals.unit(table.port), unit)
        return Conversion(convert.scale, convert.offset + offset)


def _reader(ports: Sequence[str | None], terminals: PlantPorts) -> Callable[[], Sequence[float]]:
    """A constant reads as zero, and is the offset of its conversion."""
    read = terminals.reader([port for port in ports if port is not None])
    if None not in ports:
        return read

    def with_constants() -> list[float]:
        values = iter(read())
        return [0.0 if port is None else next(values) for port in ports]

    return with_constants


def _pages(signals: Sequence[Signal]) -> list[list[int]]:
    def conditions(signal: Signal) -> set[tuple[Signal, frozenset[int]]]:
        if not signal.multiplexer:
            return set()
        return conditions(signal.multiplexer) | {(signal.multiplexer, signal.multiplexer_values)}

    needs = [frozenset(conditions(signal)) for signal in signals]
    deepest = [need for need in dict.fromkeys(needs) if not any(need < other for other in needs)]
    return [[place for place, need in enumerate(needs) if need <= page] for page in deepest]


def read_sensors(
    tables: Mapping[str, SensorTable],
    terminals: PlantPorts,
    network: AppContext,
    broadcasts: Broadcasts,
) -> list[SensorMessage]:
    found: dict[tuple[str, str], tuple[Bus, list[tuple[Signal, SensorTable]]]] = {}
    for name, table in tables.items():
        with located("sensors"):
            if ":" in name:
                network.device(name)  # its twin sends it
                continue
            bus, signal = network.signal(name, table.bus)
        found.setdefault((bus.name, signal.message.name), (bus, []))[1].append((signal, table))
    return [
        LongMessage(bus, entries, terminals, network, broadcasts=broadcasts)
        if is_long(entries[0][0].message)
        else SensorMessage(bus, entries, terminals, network)
        for bus, entries in found.values()
    ]


class Actuator:
    """An input of the plant that holds the last good command, or its fallback after a timeout."""

    def __init__(
        self, name: str, table: ActuatorTable, terminals: PlantPorts, network: AppContext
    ) -> None:
        self.name = name
        with located("actuators"):
            self.write = terminals.writer(name)
        self.unit, self.read = terminals.unit(name), terminals.reader([name])
        with located(dotted("actuators", name)):
            self.device: Device
            self.signal: Signal | Target
            if ":" in table.signal:
                self.device, inner = network.device(table.signal)
                self.signal = self.device.target(inner)
            else:
                self.device, self.signal = network.signal(table.signal, table.bus)
            self.scale, self.offset = bridge(table.unit or self.signal.unit, self.unit)
            if table.timeout and table.fallback is None:
                raise InputError("'timeout' needs the key 'fallback', the value to take then")
            given = table.fallback
            self.fallback = math.nan if given is None else read_number(given, self.unit)
        self.timeout = table.timeout or NEVER
        self.deadline = NEVER
        self.stuck = 0
        """The number of faults that hold it."""
        if given is not None:
            self.write(self.fallback)

    def listen(self, decoder: Decoder, index: int, network: AppContext) -> None:
        if not isinstance(self.signal, Signal):
            return  # its device's twin drives it
        message, channel = self.signal.message, self.device.channel
        settings = network.settings(message)
        signal = self.signal.with_every_state() if is_state(self.signal) else self.signal
        decoder.add(channel, signal, index, settings.source_address, settings.destination_address)
        decoder.protect(channel, message, network.protection(message))
