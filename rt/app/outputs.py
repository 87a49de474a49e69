"""The `[outputs]` table: the messages that the app may send, with their limits and safe values."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rt.app.schema import dotted
from rt.app.spec import OutputTable
from rt.app.surroundings import Bus, Surroundings
from rt.app.values import read_number
from rt.app.wiring import Wiring, bridge
from rt.core.errors import InputError, located
from rt.core.outlets import Drive
from rt.core.rates import show_time
from rt.core.units import check_unit
from rt.io.database import Message, Signal
from rt.io.encoder import Encoder
from rt.io.messages import Protection


@dataclass(frozen=True)
class OutputMessage:
    bus: Bus
    message: Message
    period: int
    signals: Sequence[Signal]
    drives: Sequence[Drive]
    protection: Protection | None
    source_address: int | None

    @property
    def channel(self) -> int:
        return self.bus.channel

    @property
    def safe(self) -> list[float]:
        return [drive.safe for drive in self.drives]

    def encoder(self) -> Encoder:
        return Encoder(
            self.message, self.signals, self.channel, self.protection, self.source_address
        )


def read_outputs(
    tables: Mapping[str, OutputTable], surroundings: Surroundings, wiring: Wiring
) -> list[OutputMessage]:
    found: dict[tuple[str, str], tuple[Bus, list[Signal], list[Drive]]] = {}
    for name, table in tables.items():
        with located("outputs"):
            bus, signal = surroundings.signal(name, table.bus)
        _, signals, drives = found.setdefault((bus.name, signal.message.name), (bus, [], []))
        signals.append(signal)
        drives.append(_read_drive(dotted("outputs", name), table, signal, wiring))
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
    period = max(period, surroundings.step)
    sent = OutputMessage(bus, message, period, signals, drives, protection, settings.source_address)
    with located(place):
        sent.encoder()
    return sent


def _read_drive(place: str, table: OutputTable, signal: Signal, wiring: Wiring) -> Drive:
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
    low, high = max(low, signal.low), min(high, signal.high)
    if low > high:
        raise InputError(f"{place}: low, {low:g}, is above high, {high:g}")
    low, high = _on_the_grid(signal, low, high)
    rate = number("rate", math.inf, per="s")
    if rate <= 0:
        raise InputError(f"{place}.rate: must be above zero")
    if table.signal is None:
        return Drive(signal.name, encodable("value"), bridge("", ""), encodable("safe"), low, high)
    with located(f"{place}.from"):
        wiring.check(table.signal)
        convert = bridge(wiring.unit(table.signal), unit)
    return Drive(signal.name, table.signal, convert, encodable("safe"), low, high, rate)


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
