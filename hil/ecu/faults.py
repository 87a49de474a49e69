"""Faults: what they do to frames, lines, sensors and actuators while they last."""

import random
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hil.ecu.transducers import Actuator, Distortion, Readings, is_long
from hil.ecu.twin import Twin
from hil.scenario.file_schema import FaultTable, one_of
from rt.app.load_context import AppContext
from rt.config.quantities import read_number
from rt.core.errors import InputError, located, suggest
from rt.core.store import NEVER
from rt.core.units import nanoseconds
from rt.io.can.encoder import Encoder
from rt.io.can.frames import EXTENDED, FRAME_STRUCT

_DATA_START = FRAME_STRUCT.size - 64


class Targets(NamedTuple):
    """The possible targets of a fault."""

    network: AppContext
    readings: Sequence[Readings]
    actuators: Sequence[Actuator]
    instruments: Sequence[str]
    twins: Sequence[Twin] = ()


class Fault:
    """Lasts from `start` up to `end`, in ns."""

    def __init__(self, table: FaultTable, subject: str) -> None:
        self.name = table.name or f"{table.type} on {subject}"
        self.start = table.at
        self.end = NEVER if table.until is None else table.until
        if self.end <= self.start:
            raise InputError("'until' must be later than 'at'")

    def begin(self) -> None:
        pass

    def finish(self) -> None:
        pass


@dataclass
class Passage:
    """Frames or lines on their way in one direction."""

    held: deque[tuple[int, "TrafficFault", str | None, bytes]] = field(default_factory=deque)

    @property
    def due(self) -> int:
        return min((min(time, fault.end) for time, fault, _, _ in self.held), default=NEVER)

    def let_through(
        self, faults: Sequence["TrafficFault"], time: int, items: Iterator[tuple[str | None, bytes]]
    ) -> list[tuple[str | None, bytes]]:
        """An item is a packed frame after None, or a line after its instrument's name."""
        ready = [each for each in self.held if min(each[0], each[1].end) <= time]
        for each in ready:
            self.held.remove(each)
        passed = [(name, item if name else _stamped(item, time)) for _, _, name, item in ready]
        for name, item in items:
            delay, delayer = 0, None
            for fault in faults:
                if item and fault.concerns(name, item):
                    item = fault.damage(item)
                    delay, delayer = delay + fault.delay, fault if fault.delay else delayer
            if item and delayer:
                self.held.append((time + delay, delayer, name, item))
            elif item:
                passed.append((name, item))
        return passed


def _stamped(frame: bytes, time: int) -> bytes:
    return time.to_bytes(8, "little", signed=True) + frame[8:]


def each_frame(frames: bytes) -> Iterator[tuple[None, bytes]]:
    size = FRAME_STRUCT.size
    return ((None, frames[place : place + size]) for place in range(0, len(frames), size))


class TrafficFault(Fault):
    """On one message, whichever side sends it; on a whole bus; or on an instrument's lines."""

    def __init__(self, table: FaultTable, targets: Targets, chance: random.Random) -> None:
        self._instrument, self._channel, self._message = table.instrument, -1, None
        network = targets.network
        if table.type in ("silence", "delay", "drop") and table.message is None:
            if table.bus is None or table.instrument is not None:
                one_of(table, "message", "bus", "instrument")
            buses = [bus.name for bus in network.buses]
            name, known = (
                (table.bus, buses) if table.bus else (table.instrument, targets.instruments)
            )
            if name not in known:
                raise InputError(f"there is no '{name}' here{suggest(str(name), known)}")
            self._channel = buses.index(table.bus) if table.bus else -1
        else:
            one_of(table, "message", *(["instrument"] if table.instrument else []))
            bus, self._message = network.message(str(table.message), table.bus)
            self._channel = bus.channel
            if is_long(self._message):
                raise InputError(f"{table.message} comes in packets, so put the fault on its bus")
        super().__init__(table, str(table.message or table.bus or table.instrument))
        self._table, self._chance, self._seen = table, chance, 0
        self.delay = 0
        self.damage: Callable[[bytes], bytes] = getattr(self, f"_{table.type}")
        self._prepare(table, network)

    def _prepare(self, table: FaultTable, network: AppContext) -> None:
        if table.type == "delay":
            one_of(table, "by")
            with located("by"):
                if (delay := nanoseconds(table.by)) <= 0:
                    raise InputError("must be a time above zero")
            self.delay = delay
        elif table.type == "drop":
            one_of(table, "share", "every")
        if not (message := self._message):
            return
        protection = network.protection(message)
        if table.type == "shorten":
            one_of(table, "length")
            if (table.length or 0) >= message.length:
                raise InputError(f"length: must be under the message's {message.length} bytes")
        elif table.type == "counter":
            if not (protection and protection.counter):
                raise InputError(f"{message.name} has no counter")
            self._sealer = Encoder(message, [], self._channel, protection)
        elif table.type == "checksum":
            if not protection or not protection.checksum:
                raise InputError(f"{message.name} has no checksum")
            self._checksum_place = _DATA_START + protection.checksum.first_byte
            self._checksum_bits = 0xFF << protection.checksum.shift & 0xFF

    def concerns(self, instrument: str | None, item: bytes) -> bool:
        if instrument or self._instrument:
            return instrument == self._instrument
        _, frame_id, flags, channel, _, _ = FRAME_STRUCT.unpack(item)
        if channel != self._channel or not (message := self._message):
            return bool(channel == self._channel)
        addresses = 0xFFFF if message.has_destination else 0xFF if message.j1939 else 0
        ignored = addresses & ~message.address_mask
        return not (frame_id ^ message.id) & ~ignored and bool(flags & EXTENDED) == message.extended

    def _silence(self, item: bytes) -> bytes:
        return b""

    def _delay(self, item: bytes) -> bytes:
        return item

    def _drop(self, item: bytes) -> bytes:
        self._seen += 1
        every, share = self._table.every, self._table.share or 0.0
        return (
            b"" if (self._seen % every == 0 if every else self._chance.random() < share) else item
        )

    def _shorten(self, item: bytes) -> bytes:
        *head, _, data = FRAME_STRUCT.unpack(item)
        return FRAME_STRUCT.pack(*head, self._table.length, data[: self._table.length])

    def _counter(self, item: bytes) -> bytes:
        """The checksum stays right, so that the counter alone is at fault."""
        advance = self._table.jump or 0
        if not self._seen:
            self._sealer.follow(item)
            advance -= 1
        self._seen += 1
        return self._sealer.reseal(item, advance)

    def _checksum(self, item: bytes) -> bytes:
        damaged = bytearray(item)
        damaged[self._checksum_place] ^= self._checksum_bits
        return bytes(damaged)


class SensorFault(Fault):
    """On a signal of `[sensors]`, or a column of `[serial]`."""

    def __init__(self, table: FaultTable, targets: Targets, chance: random.Random) -> None:
        name = getattr(table, one_of(table, "signal"))
        super().__init__(table, name)
        found = [readings for readings in targets.readings if name in readings.units]
        if not found:
            known = [signal for readings in targets.readings for signal in readings.units]
            raise InputError(f"the scenario sends no signal '{name}'{suggest(name, known)}")
        self._readings, self._place = found[0], list(found[0].units).index(name)
        unit = found[0].units[name]
        self._held: float | None = None
        distort: Distortion
        if table.type == "stick":
            with located("value"):
                self._held = None if table.value is None else read_number(table.value, unit)
            distort = self._stuck
        elif table.type == "offset":
            with located(one_of(table, "by")):
                distort = read_number(table.by, unit, difference=True).__add__
        else:
            with located(one_of(table, "std")):
                self._std = read_number(table.std, unit, difference=True)
            self._chance, distort = chance, self._noisy
        self._entry = (self._place, distort)

    def _stuck(self, value: float) -> float:
        if self._held is None:
            self._held = value
        return self._held

    def _noisy(self, value: float) -> float:
        return self._chance.gauss(value, self._std)

    def begin(self) -> None:
        self._readings.distortions.append(self._entry)

    def finish(self) -> None:
        self._readings.distortions.remove(self._entry)


class StuckActuator(Fault):
    def __init__(self, table: FaultTable, targets: Targets, chance: random.Random) -> None:
        name = getattr(table, one_of(table, "actuator"))
        super().__init__(table, name)
        actuators = {actuator.name: actuator for actuator in targets.actuators}
        if name not in actuators:
            raise InputError(f"there is no actuator '{name}'{suggest(name, actuators)}")
        self._actuator = actuators[name]
        with located("value"):
            unit = self._actuator.unit
            self._value = None if table.value is None else read_number(table.value, unit)

    def begin(self) -> None:
        self._actuator.stuck += 1
        if self._value is not None:
            self._actuator.write(self._value)

    def finish(self) -> None:
        self._actuator.stuck -= 1


class Reset(Fault):
    """An ECU is off while it lasts, and then starts afresh."""

    def __init__(self, table: FaultTable, targets: Targets, chance: random.Random) -> None:
        name = getattr(table, one_of(table, "ecu"))
        super().__init__(table, name)
        twins = {twin.device.name: twin for twin in targets.twins if twin.can_reset}
        if name not in twins:
            raise InputError(f"the app has no [ecu.{name}]{suggest(name, twins)}")
        self._twin = twins[name]

    def begin(self) -> None:
        self._twin.switch(on=False)

    def finish(self) -> None:
        self._twin.switch(on=True)


_PLACE = ("message", "bus", "instrument")
_TYPES: dict[str, tuple[Callable[[FaultTable, Targets, random.Random], Fault], tuple[str, ...]]] = {
    "silence": (TrafficFault, _PLACE),
    "delay": (TrafficFault, (*_PLACE, "by")),
    "drop": (TrafficFault, (*_PLACE, "share", "every")),
    "shorten": (TrafficFault, ("message", "bus", "length")),
    "counter": (TrafficFault, ("message", "bus", "jump")),
    "checksum": (TrafficFault, ("message", "bus")),
    "stick": (SensorFault, ("signal", "value")),
    "offset": (SensorFault, ("signal", "by")),
    "noise": (SensorFault, ("signal", "std")),
    "stick_actuator": (StuckActuator, ("actuator", "value")),
    "reset": (Reset, ("ecu",)),
}
FAULT_TYPES = tuple(_TYPES)


def read_fault(table: FaultTable, targets: Targets, chance: random.Random) -> Fault:
    if table.type not in _TYPES:
        raise InputError(f"'{table.type}' is not a type of fault{suggest(table.type, _TYPES)}")
    build, keys = _TYPES[table.type]
    for key in sorted(table.model_fields_set - {"type", "name", "at", "until", *keys}):
        raise InputError(f"a fault of type '{table.type}' takes {', '.join(keys)}, but not '{key}'")
    return build(table, targets, chance)
