"""What joins a plant to the outside: sensors' messages, actuators, and instruments' lines."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeAlias

from hil.ecu.plant_ports import Terminals
from hil.scenario.file_schema import ActuatorTable, SensorTable, SerialTable, one_of
from rt.app.app import App
from rt.app.load_context import Bus, Surroundings
from rt.app.wiring import bridge
from rt.config.quantities import read_number
from rt.config.tables import dotted
from rt.core.errors import InputError, located, suggest
from rt.core.store import NEVER
from rt.core.units import Conversion, check_unit
from rt.io.can.database import Signal
from rt.io.can.decoder import Decoder
from rt.io.can.encoder import Encoder
from rt.io.can.states import is_state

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


class SensorMessage:
    def __init__(
        self,
        bus: Bus,
        entries: Sequence[tuple[Signal, SensorTable]],
        terminals: Terminals,
        network: Surroundings,
    ) -> None:
        self.message = message = entries[0][0].message
        self.channel = bus.channel
        self.signals = [signal for signal, _ in entries]
        settings = network.settings(message)
        self.period = settings.period or message.cycle_time or 0
        self.due = 0
        self.unsent = 0
        if not self.period:
            raise InputError(
                f"sensors: the DBC gives {message.name} no cycle time; "
                f'add [messages.{message.name}] with period = "10 ms"'
            )
        units = {s.name: s.unit if table.unit is None else table.unit for s, table in entries}
        conversions = [_to_wire(s, table, units[s.name], terminals) for s, table in entries]
        self.readings = Readings(_reader(entries, terminals), units, conversions)
        # Signals under different values of a multiplexer take turns, one page in each frame.
        self._pages = _pages(self.signals)
        self._turn = 0
        self._last = b""
        encoder = partial(
            Encoder,
            message,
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
                self._direct = encoder(self.signals, conversions=conversions)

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

    def _by_page(self, time: int) -> tuple[bytes, Encoder]:
        page = self._turn % len(self._pages)
        encoder, values = self._encoders[page], self.readings.on_wire()
        self._turn += 1
        if self._last:
            encoder.follow(self._last)
        return encoder.encode(time, [values[place] for place in self._pages[page]]), encoder


def _to_wire(signal: Signal, table: SensorTable, unit: str, terminals: Terminals) -> Conversion:
    with located(dotted("sensors", signal.name)):
        one_of(table, "port", "value", port="from")
        if table.unit is not None:
            check_unit(unit)
        with located("offset"):
            offset = read_number(table.offset, unit, difference=True)
        if table.port is None:
            return Conversion(1.0, read_number(table.value, unit) + offset)
        convert = bridge(terminals.unit(table.port), unit)
        return Conversion(convert.scale, convert.offset + offset)


def _reader(
    entries: Sequence[tuple[Signal, SensorTable]], terminals: Terminals
) -> Callable[[], Sequence[float]]:
    """A constant reads as zero, and is the offset of its conversion."""
    ports = [table.port for _, table in entries]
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
    tables: Mapping[str, SensorTable], terminals: Terminals, network: Surroundings
) -> list[SensorMessage]:
    found: dict[tuple[str, str], tuple[Bus, list[tuple[Signal, SensorTable]]]] = {}
    for name, table in tables.items():
        with located("sensors"):
            bus, signal = network.signal(name, table.bus)
        found.setdefault((bus.name, signal.message.name), (bus, []))[1].append((signal, table))
    return [SensorMessage(*each, terminals, network) for each in found.values()]


class Actuator:
    """An input of the plant that holds the last good command, or its fallback after a timeout."""

    def __init__(
        self, name: str, table: ActuatorTable, terminals: Terminals, network: Surroundings
    ) -> None:
        self.name = name
        with located("actuators"):
            self.write = terminals.writer(name)
        self.unit, self.read = terminals.unit(name), terminals.reader([name])
        with located(dotted("actuators", name)):
            self.bus, self.signal = network.signal(table.signal, table.bus)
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

    def listen(self, decoder: Decoder, index: int, network: Surroundings) -> None:
        message, channel = self.signal.message, self.bus.channel
        settings = network.settings(message)
        signal = self.signal.with_every_state() if is_state(self.signal) else self.signal
        decoder.add(channel, signal, index, settings.source_address, settings.destination_address)
        decoder.protect(channel, message, network.protection(message))


class SerialInstrument:
    """Writes the lines that one of the app's instruments expects."""

    def __init__(self, name: str, table: SerialTable, terminals: Terminals, app: App) -> None:
        if name not in app.live.instruments:
            known = app.live.instruments
            raise InputError(f"serial: the app has no [instrument.{name}]{suggest(name, known)}")
        self.name = name
        instrument = app.live.instruments[name]
        self._layout, self._template = instrument.layout, table.line
        self.poll = b"" if table.when else instrument.poll
        with located(dotted("serial", name)):
            for column in table.columns.keys() - instrument.units.keys():
                raise InputError(
                    f"there is no column '{column}'{suggest(column, instrument.units)}"
                )
            units = {
                column: instrument.units[column] or app.column_units.get(column, "")
                for column in table.columns
            }
            ports = list(table.columns.values())
            conversions = [
                bridge(terminals.unit(port), unit)
                for port, unit in zip(ports, units.values(), strict=True)
            ]
            self.readings = Readings(terminals.reader(ports), units, conversions)
            self.period = table.period or instrument.period or 0
            self.due = NEVER if table.when else 0
            self._trigger = None
            self._seen: float | None = None
            if table.when is not None:
                one_of(table, "period", "when")
                terminals.unit(table.when)
                self._trigger = terminals.reader([table.when])
            elif not self.period:
                one_of(table, "period", "when")
            self._check_template()

    def _check_template(self) -> None:
        if self._template is None and self._layout.pattern is not None:
            raise InputError('the instrument has a pattern, so give a line such as "T={heat:.1f}"')
        try:
            (self._template or "").format(**dict.fromkeys(self.readings.units, 0.0))
        except (LookupError, ValueError, AttributeError, TypeError) as error:
            raise InputError(f"line: cannot be filled from the columns: {error}") from None

    def is_triggered(self) -> bool:
        """Whether the port of `when` has changed since the last call."""
        if self._trigger is None:
            return False
        last, self._seen = self._seen, self._trigger()[0]
        return last is not None and last != self._seen and not math.isnan(self._seen)

    def line(self) -> str:
        values = dict(zip(self.readings.units, self.readings.on_wire(), strict=True))
        return self._template.format(**values) if self._template else self._layout.line(values)
