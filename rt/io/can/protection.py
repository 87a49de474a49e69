"""Reads a message's rolling counter and checksum from the keys of an app file or a database."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from rt.core.errors import InputError, located, suggest
from rt.io.can.j1939 import is_tsc1
from rt.io.can.messages import Bits, Message, Protection, Signal

__all__ = ["Protection", "read_protection"]

Keys: TypeAlias = Mapping[str, Any]


class _Profile(NamedTuple):
    crc_bits: int
    counter_bits: int
    modulus: int
    data_id_modes: tuple[str, ...] = ()
    has_id_list: bool = False


_PROFILES = {
    "e2e1": _Profile(8, 4, 15, ("both", "alternating", "low", "nibble")),
    "e2e2": _Profile(8, 4, 16, has_id_list=True),
    "e2e5": _Profile(16, 8, 256),
    "e2e11": _Profile(8, 4, 15, ("both", "nibble")),
    "e2e22": _Profile(8, 4, 16, has_id_list=True),
}
KINDS = ("none", "counter", "xor", "sum", "tsc1", *_PROFILES)
_E2E_KEYS = (
    *("data_id", "data_id_mode", "data_offset", "data_length"),
    *("offset", "crc_offset", "counter_offset", "data_id_nibble_offset"),
)
KEYS = ("protection", "counter", "checksum", "max_jump", *_E2E_KEYS)
_OTHER_KEYS = ("period", "source_address", "destination_address")
_DEFAULT_MAX_JUMP = 3
_TSC1_COUNTER, _TSC1_CHECKSUM, _TSC1_MODULUS = Bits.at(56, 4), Bits.at(60, 4), 8
_PROFILE_NAME = re.compile(r"(?:e2e)?[ _-]*(?:profile|p)?[ _-]*0*(\d+)([abc]?)", re.IGNORECASE)
_VARIANTS = {"a": "both", "b": "alternating", "c": "nibble"}


def read_protection(table: Keys, message: Message) -> Protection | None:
    """The keys of `table` stand over the database's own."""
    for key in table.keys() - set(KEYS):
        raise InputError(f"'{key}' is not a key here{suggest(key, (*KEYS, *_OTHER_KEYS))}")
    if message.lacking_protection and "protection" not in table:
        raise InputError(
            f"{message.name} has {message.lacking_protection}, which crankloop can neither make "
            "nor check; to use it all the same, name what it should do in the key 'protection' of "
            f'[messages.{message.name}], or write "none" there'
        )
    keys = {**message.protection_keys, **table}
    if not keys:
        return None
    kind = _kind(keys, message)
    if kind == "none":
        return None
    for key in table.keys() & set(_E2E_KEYS) if kind not in _PROFILES else ():
        what = "data ID" if key in ("data_id", "data_id_mode") else "offsets; name its signals"
        raise InputError(f"{key}: protection '{kind}' has no {what}")
    if kind == "counter" and "checksum" in table:
        raise InputError("checksum: protection 'counter' has no checksum")
    if kind in _PROFILES:
        return _e2e(kind, keys, table, message)
    return _tsc1(keys, table, message) if kind == "tsc1" else _plain(kind, keys, table, message)


def profile_keys(name: str) -> dict[str, Any] | None:
    """The keys for a profile as databases name it, such as "PROFILE_01C"; None if we lack it."""
    match = _PROFILE_NAME.fullmatch(name.strip())
    if not match or (kind := f"e2e{match[1]}") not in _PROFILES:
        return None
    mode = _VARIANTS.get(match[2].lower())
    return {"protection": kind} | ({"data_id_mode": mode} if mode else {})


def has_tsc1_fields(message: Message) -> bool:
    """Whether it is a TSC1 for which the database declares the counter and the checksum."""
    fields = {signal.bits.mask for signal in message.signals.values()}
    return is_tsc1(message) and fields >= {_TSC1_COUNTER.mask, _TSC1_CHECKSUM.mask}


def _kind(keys: Keys, message: Message) -> str:
    if "protection" in keys:
        return _choice(keys, "protection", KINDS, "")
    if "checksum" in keys and is_tsc1(message):
        return "tsc1"
    if keys.keys() - {"counter", "max_jump"}:
        raise InputError(f"'protection' is missing{suggest('', KINDS)}")
    return "counter"


def _plain(kind: str, keys: Keys, table: Keys, message: Message) -> Protection:
    counter, modulus, checksum = None, 0, None
    with located("counter"):
        if "counter" in keys:
            counter, modulus = _plain_counter(_signal(keys["counter"], message))
        elif kind == "counter":
            raise InputError("name the signal that holds the counter")
    if kind != "counter":
        with located("checksum"):
            if "checksum" not in keys:
                raise InputError("name the signal that holds the checksum")
            checksum = _signal(keys["checksum"], message).bits
            if checksum.length != 8 or checksum.shift:
                hint = '; J1939 takes protection = "tsc1"' * (checksum.mask == _TSC1_CHECKSUM.mask)
                raise InputError(f"'{keys['checksum']}' is not one whole byte{hint}")
    length = counter.end_byte if counter and not checksum else min(message.length, 64)
    max_jump = _max_jump(keys, table, modulus)
    return _fitted(Protection(kind, length, checksum, counter, modulus, max_jump), message)


def _plain_counter(signal: Signal) -> tuple[Bits, int]:
    if signal.kind == "float" or signal.bits.length > 31:
        raise InputError(f"'{signal.short_name}' is not a whole number of at most 31 bits")
    if is_tsc1(signal.message) and signal.bits.mask == _TSC1_COUNTER.mask:
        return signal.bits, _TSC1_MODULUS
    declared = signal.declared_range
    if declared and declared[0] == 0 and (signal.scale, signal.offset) == (1, 0):
        return signal.bits, int(min(max(declared[1], 1) + 1, 2**signal.bits.length))
    return signal.bits, 2**signal.bits.length


def _tsc1(keys: Keys, table: Keys, message: Message) -> Protection:
    if not message.extended:
        raise InputError(f"protection 'tsc1' needs a 29-bit ID, which {message.name} has not")
    for key, bits, half in (("counter", _TSC1_COUNTER, "low"), ("checksum", _TSC1_CHECKSUM, "top")):
        with located(key):
            if key in keys and _signal(keys[key], message).bits.mask != bits.mask:
                raise InputError(f"'{keys[key]}' is not the {half} four bits of the eighth byte")
    max_jump = _max_jump(keys, table, _TSC1_MODULUS)
    fields = _TSC1_CHECKSUM, _TSC1_COUNTER
    return _fitted(Protection("tsc1", 8, *fields, _TSC1_MODULUS, max_jump), message)


def _e2e(kind: str, keys: Keys, table: Keys, message: Message) -> Protection:
    """Offsets and lengths are AUTOSAR's: in bits, and from the start of the protected data."""
    profile, room = _PROFILES[kind], 8 * min(message.length, 64)
    start = _bit_count(keys, "data_offset", 0, 8)
    end = start + _bit_count(keys, "data_length", max(room - start, 0), 8)
    header = _bit_count(keys, "offset", 0, 8)

    def field(key: str, offset_key: str, default: int, length: int) -> Bits:
        if key not in keys or (offset_key in table and key not in table):
            given = keys if offset_key in table or "offset" not in table else {}
            return Bits.at(start + _bit_count(given, offset_key, default, min(length, 8)), length)
        with located(key):
            bits = _signal(keys[key], message).bits
            if bits.length != length:
                raise InputError(f"{kind} needs {length} bits, and '{keys[key]}' has {bits.length}")
            if length >= 8 and bits.shift:
                raise InputError(f"'{keys[key]}' does not lie on whole bytes")
        # The CRC's byte order is the profile's, whatever the database says.
        return Bits.at(8 * bits.first_byte, length) if length >= 8 else bits

    crc = field("checksum", "crc_offset", header, profile.crc_bits)
    after_crc = header + profile.crc_bits
    counter = field("counter", "counter_offset", after_crc, profile.counter_bits)
    for key in table.keys() & {"data_id_mode", "data_id_nibble_offset"}:
        if not profile.data_id_modes and table[key] != "both":
            raise InputError(f"{key}: protection '{kind}' has no data ID modes")
    modes = profile.data_id_modes
    mode = _choice(keys, "data_id_mode", modes, "both") if modes else "both"
    with located("data_id"):
        data_ids, nibble_value = _data_ids(keys.get("data_id"), kind, mode)
    nibble = None
    if mode == "nibble":
        beside_counter = 8 * counter.first_byte + (counter.shift ^ 4) - start
        nibble = Bits.at(start + _bit_count(keys, "data_id_nibble_offset", beside_counter, 4), 4)
    protection = Protection(
        kind,
        length=end // 8,
        checksum=crc,
        counter=counter,
        modulus=profile.modulus,
        max_jump=_max_jump(keys, table, profile.modulus),
        data_ids=data_ids,
        first_byte=start // 8,
        id_nibble=nibble,
        id_nibble_value=nibble_value,
    )
    return _fitted(protection, message)


def _fitted(protection: Protection, message: Message) -> Protection:
    fields, first, end = protection.fields, protection.first_byte, protection.length
    if sum(bits.mask for bits in fields) != protection.mask:
        nibble = ", or the data ID's nibble," if protection.id_nibble else ""
        raise InputError(f"the counter and the checksum{nibble} share bits")
    room = min(message.length, 64)
    if any(bits.end_byte > room for bits in fields):
        raise InputError(f"{message.name} is too short to hold the counter and the checksum")
    if end > room:
        raise InputError(f"the protected data end at bit {8 * end}, beyond its {room} bytes")
    if any(bits.first_byte < first or bits.end_byte > end for bits in fields):
        raise InputError(
            f"the counter and the checksum must lie in the protected bytes, {first} to {end - 1}"
        )
    return protection


def _max_jump(keys: Keys, table: Keys, modulus: int) -> int:
    given = keys.get("max_jump", max(1, min(_DEFAULT_MAX_JUMP, modulus // 2)))
    most = max(modulus - 1, 1)
    with located("max_jump"):
        return _whole(given, 1, most) if "max_jump" in table else min(max(int(given), 1), most)


def _bit_count(keys: Keys, key: str, default: int, multiple: int) -> int:
    with located(key):
        if (bits := _whole(keys[key], 0, 512) if key in keys else default) % multiple:
            raise InputError(f"is in bits, and must be a multiple of {multiple}, not {bits}")
    return bits


def _choice(keys: Keys, key: str, choices: tuple[str, ...], default: str) -> str:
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


def _data_ids(given: Any, kind: str, mode: str) -> tuple[tuple[tuple[int, ...], ...], int]:
    """The bytes that enter the CRC for each of the counter's 16 values, and the ID's high byte."""
    if given is None:
        raise InputError(f"protection '{kind}' needs it")
    if _PROFILES[kind].has_id_list:
        ids = given if isinstance(given, list) else [given] * 16
        if len(ids) != 16:
            raise InputError(f"{kind} takes one number or a list of 16, not of {len(ids)}")
        return tuple((_whole(number, 0, 0xFF),) for number in ids), 0
    high, low = divmod(_whole(given, 0, 0xFFF if mode == "nibble" else 0xFFFF), 256)
    pairs: dict[str, tuple[tuple[int, ...], ...]] = {
        "both": ((low, high), (low, high)),
        "alternating": ((low,), (high,)),
        "low": ((low,), (low,)),
        "nibble": ((low, 0), (low, 0)),
    }
    return pairs[mode] * 8, high
