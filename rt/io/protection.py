"""Reads a message's rolling counter and checksum from the keys of an app file or a database."""

from collections.abc import Mapping
from typing import Any

from rt.core.errors import InputError, located, suggest
from rt.io.messages import Bits, Message, Protection, Signal

__all__ = ["Protection", "read_protection"]

KINDS = ("none", "counter", "xor", "sum", "e2e1", "e2e2")
KEYS = ("protection", "counter", "checksum", "data_id", "data_id_mode", "max_jump")
_DATA_ID_MODES = ("both", "alternating", "low", "nibble")
_DEFAULT_MAX_JUMP = 3


def read_protection(table: Mapping[str, Any], message: Message) -> Protection | None:
    """The keys of `table` stand over the database's own."""
    for key in table.keys() - set(KEYS):
        raise InputError(f"'{key}' is not a key here{suggest(key, (*KEYS, 'period'))}")
    keys = {**message.protection_keys, **table}
    if not keys:
        return None
    if "protection" not in keys and keys.keys() - {"counter", "max_jump"}:
        raise InputError(f"'protection' is missing{suggest('', KINDS)}")
    kind = _choice(keys, "protection", KINDS, "counter")
    if kind == "none":
        return None
    autosar = kind in ("e2e1", "e2e2")
    for key in ("data_id", "data_id_mode"):
        if key in table and not autosar:
            raise InputError(f"{key}: protection '{kind}' has no data ID")
    if kind == "counter" and "checksum" in table:
        raise InputError("checksum: protection 'counter' has no checksum")
    with located("counter"):
        counter, modulus = _counter(keys.get("counter"), kind, message)
    with located("checksum"):
        byte = None if kind == "counter" else _checksum_byte(keys.get("checksum"), kind, message)
    if counter and byte is not None and counter.mask & (0xFF << 8 * byte):
        raise InputError("the counter and the checksum share bits")
    length = message.length if byte is not None or not counter else counter.end_byte
    if max(counter.end_byte if counter else 0, (byte or 0) + 1) > min(message.length, 64):
        raise InputError(f"{message.name} is too short to hold the counter and the checksum")
    usual_jump = max(1, min(_DEFAULT_MAX_JUMP, modulus // 2))
    with located("max_jump"):
        max_jump = _whole(keys.get("max_jump", usual_jump), 1, max(modulus - 1, 1))
    mode = _choice(keys, "data_id_mode", _DATA_ID_MODES, "both")
    with located("data_id"):
        data_ids, nibble = _data_ids(keys.get("data_id"), kind, mode) if autosar else ((), None)
    return Protection(kind, min(length, 64), byte, counter, modulus, max_jump, data_ids, nibble)


def _choice(keys: Mapping[str, Any], key: str, choices: tuple[str, ...], default: str) -> str:
    word = str(keys.get(key, default)).lower()
    if word not in choices:
        raise InputError(f"{key}: '{word}' is not a choice{suggest(word, choices)}")
    return word


def _whole(value: object, low: int, high: int) -> int:
    if not isinstance(value, int) or isinstance(value, bool) or not low <= value <= high:
        raise InputError(f"must be a whole number from {low} to {high}, not {value!r}")
    return value


def _signal(name: object, message: Message) -> Signal:
    short = str(name).removeprefix(f"{message.name}.")
    if short not in message.signals:
        raise InputError(f"{message.name} has no signal '{short}'{suggest(short, message.signals)}")
    return message.signals[short]


def _counter(name: object, kind: str, message: Message) -> tuple[Bits | None, int]:
    if kind in ("e2e1", "e2e2"):
        bits = Bits.at(8, 4) if name is None else _signal(name, message).bits
        if bits.length != 4:
            raise InputError(f"an E2E counter has 4 bits, and '{name}' has {bits.length}")
        return bits, 15 if kind == "e2e1" else 16
    if name is None:
        if kind == "counter":
            raise InputError("name the signal that holds the counter")
        return None, 0
    signal = _signal(name, message)
    if signal.kind == "float" or signal.bits.length > 31:
        raise InputError(f"'{name}' is not a whole number of at most 31 bits")
    declared = signal.declared_range
    if declared and declared[0] == 0 and (signal.scale, signal.offset) == (1, 0):
        return signal.bits, int(min(max(declared[1], 1) + 1, 2**signal.bits.length))
    return signal.bits, 2**signal.bits.length


def _checksum_byte(name: object, kind: str, message: Message) -> int:
    if name is None:
        if kind in ("xor", "sum"):
            raise InputError("name the signal that holds the checksum")
        return 0
    bits = _signal(name, message).bits
    if bits.length != 8 or bits.shift:
        raise InputError(f"'{name}' is not one whole byte")
    return bits.first_byte


def _data_ids(given: Any, kind: str, mode: str) -> tuple[tuple[tuple[int, ...], ...], int | None]:
    if given is None:
        raise InputError(f"protection '{kind}' needs it")
    if kind == "e2e2":
        ids = given if isinstance(given, list) else [given] * 16
        if len(ids) != 16:
            raise InputError(f"profile 2 takes one number or a list of 16, not of {len(ids)}")
        return tuple((_whole(number, 0, 0xFF),) for number in ids), None
    high, low = divmod(_whole(given, 0, 0xFFF if mode == "nibble" else 0xFFFF), 256)
    pairs: dict[str, tuple[tuple[int, ...], ...]] = {
        "both": ((low, high), (low, high)),
        "alternating": ((low,), (high,)),
        "low": ((low,), (low,)),
        "nibble": ((low, 0), (low, 0)),
    }
    return pairs[mode] * 8, high if mode == "nibble" else None
