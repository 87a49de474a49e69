"""J1939's own rules: which raw values mean "not available", and which addresses matter."""

from collections.abc import Iterable

from rt.core.errors import InputError
from rt.io.can.messages import ALL_ONES, Message, Signal
from rt.io.can.states import NO_VALUE, words_of

TSC1 = 0
ENGINE_ADDRESS, NULL_ADDRESS = 0x00, 0xFE
# TSC1, TC1 and XBR. Their fields of two bits are commands, with four values.
_COMMAND_GROUPS = (TSC1, 0x0100, 0x0400)
_MORE_THAN_A_SWITCH = {
    *("mode", "priority", "request", "rq", "req", "command", "cmd"),
    *("counter", "count", "cnt", "gear", "level", "type"),
}
# They carry ISO 15765, such as OBD, whose values use every bit pattern.
DIAGNOSTIC_GROUPS = (0xCD00, 0xCE00, 0xDA00, 0xDB00)


def _is_proprietary(pgn: int) -> bool:
    return pgn & 0xFF00 in (0xEF00, 0xFF00)


def highest_valid(signal: Signal) -> int:
    """The largest raw value that is a measurement, or ALL_ONES if all of them are."""
    length = signal.bits.length
    if signal.kind != "unsigned" or length == 1 or signal.message.pgn in DIAGNOSTIC_GROUPS:
        return ALL_ONES
    ones = (1 << length) - 1
    declared = None
    if signal.declared_range and signal.scale:
        ends = ((end - signal.offset) / signal.scale for end in signal.declared_range)
        declared = round(max(0.0, min(float(ones), max(ends))))
    if length >= 8:
        # Addresses, checksums and bit sets use every value, and have no unit or scale.
        plain = not signal.unit and (signal.scale, signal.offset) == (1, 0)
        top = (declared or 0) if plain or _is_proprietary(signal.message.pgn) else 0
        top = max(top, (0xFB << (length - 8)) - 1)
    elif length == 2:
        top = _highest_of_two_bits(signal, declared)
    else:
        reserved = declared is not None and declared < ones
        top = ones - 1 if reserved and ones not in signal.named_values else ones
    while top > 0 and NO_VALUE.search(signal.named_values.get(top, "")):
        top -= 1
    return ALL_ONES if top >= ones else top


def _highest_of_two_bits(signal: Signal, declared: int | None) -> int:
    """A measured state is off, on, "error" or "not available", unless something says otherwise."""
    names = signal.named_values
    if signal.message.pgn in _COMMAND_GROUPS:
        return 3
    if NO_VALUE.search(names.get(2, "")):
        return 1
    if 3 in names and not NO_VALUE.search(names[3]):
        return 3
    counts = 2 in names or declared == 2 or (signal.scale, signal.offset) != (1, 0)
    return 2 if counts or words_of(signal) & _MORE_THAN_A_SWITCH else 1


def is_tsc1(message: Message) -> bool:
    return message.j1939 and message.pgn == TSC1


def check_addresses(message: Message, source: object, destination: object = None) -> None:
    for kind, address in (("source", source), ("destination", destination)):
        if address is None:
            continue
        if not message.j1939:
            raise InputError(f"{message.name} is not a J1939 message, so it has no {kind} address")
        if not isinstance(address, int) or isinstance(address, bool) or not 0 <= address <= 0xFF:
            raise InputError(f"a {kind} address is a whole number from 0 to 255, not {address!r}")
    if destination is not None and not message.has_destination:
        raise InputError(
            f"{message.name}, PGN {message.pgn}, is a broadcast, so it has no destination address"
        )


def tell_apart(messages: Iterable[Message]) -> None:
    """Where a database has one group several times, each message keeps to its own addresses."""
    groups: dict[int, list[Message]] = {}
    for message in messages:
        if message.j1939:
            groups.setdefault(message.pgn, []).append(message)
    for group in groups.values():
        mask = sum(byte for byte in (0xFF, 0xFF00) if len({m.id & byte for m in group}) > 1)
        for message in group:
            # The null address, 0xFE, stands for any.
            anyone = sum(byte for byte in (0xFF, 0xFF00) if message.id & byte == 0xFEFE & byte)
            message.address_mask = mask & ~anyone
