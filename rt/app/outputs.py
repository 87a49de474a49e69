"""The `[outputs]` table: the messages that the app may send, with their limits and safe values."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from rt.app.file_schema import OutputTable
from rt.app.load_context import Bus, Surroundings
from rt.app.wiring import Wiring, bridge
from rt.config.quantities import read_number
from rt.config.tables import dotted
from rt.core.errors import InputError, located
from rt.core.output_stage import Drive
from rt.core.rates import show_time
from rt.core.units import check_unit
from rt.io.can.database import Message, Signal
from rt.io.can.encoder import Encoder
from rt.io.can.j1939 import NULL_ADDRESS
from rt.io.can.messages import Protection
from rt.io.can.protection import has_tsc1_fields, read_protection
from rt.io.can.states import is_state, quantity_limits


@dataclass(frozen=True)
class OutputMessage:
    bus: Bus
    message: Message
    period: int
    signals: Sequence[Signal]
    drives: Sequence[Drive]
    protection: Protection | None
    source_address: int | None
    destination_address: int | None = None

    @property
    def channel(self) -> int:
        return self.bus.channel

    @property
    def safe(self) -> list[float]:
        return [drive.safe for drive in self.drives]

    @property
    def address_fault(self) -> str:
        """Says so if the frames would go to J1939's null address, which no node has."""
        message = self.message
        if not message.has_destination or self.destination_address is not None:
            return ""
        if message.id >> 8 & 0xFF != NULL_ADDRESS:
            return ""
        return (
            f"{message.name} has no destination, so no node would take it; add "
            f"destination_address to [messages.{message.name}] (the engine is 0)"
        )

    def encoder(self) -> Encoder:
        return Encoder(
            self.message,
            self.signals,
            self.channel,
            self.protection,
            self.source_address,
            destination_address=self.destination_address,
        )


def read_outputs(
    tables: Mapping[str, OutputTable],
    surroundings: Surroundings,
    wiring: Wiring,
    constants: Mapping[str, float],
) -> list[OutputMessage]:
    """`constants` are the values of the constant inputs."""
    found: dict[tuple[str, str], tuple[Bus, list[Signal], list[Drive]]] = {}
    for name, table in tables.items():
        with located("outputs"):
            bus, signal = surroundings.signal(name, table.bus)
        _, signals, drives = found.setdefault((bus.name, signal.message.name), (bus, [], []))
        place = dotted("outputs", name)
        looks_like_state = is_state(signal) and not surroundings.first_rules
        state = looks_like_state if table.state is None else table.state
        signal = signal.with_every_state() if state else signal
        short_of_codes = not (state or surroundings.first_rules)
        span = quantity_limits(signal) if short_of_codes else (signal.low, signal.high)
        drive = _read_drive(place, table, signal, span, wiring)
        signals.append(signal)
        drives.append(_as_state(place, table, signal, drive, constants) if state else drive)
    return [_gather(*each, surroundings) for each in found.values()]


def _gather(
    bus: Bus, signals: list[Signal], drives: list[Drive], surroundings: Surroundings
) -> OutputMessage:
    message = signals[0].message
    settings, place = surroundings.settings(message), dotted("outputs", signals[0].name)
    period = settings.period or message.cycle_time
    if not period:
        raise InputError(
            f"{place}: the DBC gives {message.name} no cycle time; "
            f'add [messages.{message.name}] with period = "10 ms"'
        )
    if period < surroundings.step:
        surroundings.warnings.append(
            f"{place}: {message.name} is sent at every step, {show_time(surroundings.step)}, "
            f"though its cycle time is {show_time(period)}"
        )
    protection = surroundings.protection(message)
    if not (protection or surroundings.first_rules):
        protection = _usual_seal(signals, settings.others)
    period = max(period, surroundings.step)
    addresses = settings.source_address, settings.destination_address
    sent = OutputMessage(bus, message, period, signals, drives, protection, *addresses)
    if sent.address_fault:
        surroundings.warnings.append(f"{place}: {sent.address_fault}")
    with located(place):
        sent.encoder()
    return sent


def _usual_seal(signals: Sequence[Signal], keys: Mapping[str, object]) -> Protection | None:
    """TSC1's counter and checksum, where the database has them and the app leaves them alone."""
    message = signals[0].message
    if keys or message.protection_keys or not has_tsc1_fields(message):
        return None
    seal = read_protection({"protection": "tsc1"}, message)
    return None if not seal or any(each.bits.mask & seal.mask for each in signals) else seal


def _read_drive(
    place: str, table: OutputTable, signal: Signal, span: tuple[float, float], wiring: Wiring
) -> Drive:
    unit = signal.unit if table.unit is None else table.unit
    if table.unit is not None:
        with located(f"{place}.unit"):
            check_unit(unit)
    if (table.signal is None) == (table.value is None):
        raise InputError(f"{place}: needs exactly one of the keys 'from' and 'value'")
    named = {text: raw * signal.scale + signal.offset for raw, text in signal.named_values.items()}

    def number(key: str, default: float, per: str = "") -> float:
        if (given := getattr(table, key)) is None:
            return default
        if isinstance(given, str) and given in named:
            return named[given]
        with located(f"{place}.{key}"):
            return read_number(given, _per_second(unit) if per else unit)

    def encodable(key: str) -> float:
        value = number(key, math.nan)
        slack = 1e-9 * max(abs(value), 1.0)
        if not (math.isfinite(value) and signal.low - slack <= value <= signal.high + slack):
            raise InputError(
                f"{place}.{key}: {value:g} is outside what {signal.name} can carry, "
                f"{signal.low:g} to {signal.high:g} {unit}".rstrip()
            )
        return value

    low, high = number("low", -math.inf), number("high", math.inf)
    # A constant may well be the code for "not available".
    least, most = (signal.low, signal.high) if table.signal is None else span
    low, high = max(low, least), min(high, most)
    if low > high:
        raise InputError(f"{place}: low, {low:g}, is above high, {high:g}")
    low, high = _on_the_grid(signal, low, high)
    rate = number("rate", math.inf, per="s")
    if rate <= 0:
        raise InputError(f"{place}.rate: must be above zero")
    if table.signal is None:
        value = encodable("value")
        return Drive(signal.name, value, bridge("", ""), encodable("safe"), low, high, rate)
    with located(f"{place}.from"):
        wiring.check(table.signal)
        convert = bridge(wiring.unit(table.signal), unit)
    return Drive(signal.name, table.signal, convert, encodable("safe"), low, high, rate)


def _as_state(
    place: str, table: OutputTable, signal: Signal, drive: Drive, constants: Mapping[str, float]
) -> Drive:
    """Refuses whatever would have a state sent as another."""
    if signal.kind == "float":
        raise InputError(f"{place}.state: {signal.name} is a float, and so cannot hold states")
    remedy = "" if table.state else "; if it is a quantity, add state = false"
    if table.rate is not None:
        raise InputError(
            f"{place}.rate: {signal.name} is a state, and a ramp would send the states between"
            + remedy
        )
    drive = replace(drive, state_step=abs(signal.scale) or 1.0)
    any_state = replace(drive, low=signal.low, high=signal.high)
    known = [("safe", drive.safe, any_state), ("low", drive.low, any_state)]
    if not isinstance(drive.source, str):
        known.append(("value", drive.source, drive))
    elif drive.source in constants:
        known.append(("from", drive.convert(constants[drive.source]), drive))
    for key, value, among in known:
        if not among.is_valid_state(value):
            raise InputError(
                f"{place}.{key}: {signal.name} is a state, and {value:.12g} is none of "
                f"{among.describe_states()}{remedy}"
            )
    return drive


def _on_the_grid(signal: Signal, low: float, high: float) -> tuple[float, float]:
    """Limits that the signal can carry, since rounding to its nearest step could pass others."""
    if signal.kind == "float" or not signal.scale:
        return low, high
    step, slack = abs(signal.scale), 1e-6
    least = math.ceil((low - signal.offset) / step - slack) * step + signal.offset
    most = math.floor((high - signal.offset) / step + slack) * step + signal.offset
    return (max(low, least), min(high, most)) if max(low, least) <= min(high, most) else (low, high)


def _per_second(unit: str) -> str:
    return f"({unit})/s" if unit else "1/s"
