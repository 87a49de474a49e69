"""CAN databases: DBC, ARXML, KCD and SYM files, joined into one set of checked messages."""

import gc
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rt.core.errors import InputError, suggest
from rt.core.shipped import DBC_FOLDER
from rt.core.text import read_text
from rt.io.can import dbc_repair as dbc
from rt.io.can import j1939
from rt.io.can.arxml import ArxmlProtections, Declared
from rt.io.can.database_cache import CacheEntry
from rt.io.can.dbc_dialects import plain_dbc, plain_sym, real_names
from rt.io.can.messages import Bits, Message, Signal
from rt.io.can.protection import profile_keys, read_protection

__all__ = ["Database", "Message", "Signal", "find_dbc", "load_database"]

MAX_DATABASE_BYTES = 64 << 20
MAX_MULTIPLEXER_VALUES = 1 << 20
_MOST_WARNINGS = 20


@dataclass
class Database:
    messages: dict[str, Message] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def message(self, name: str) -> Message:
        if name not in self.messages:
            raise InputError(f"there is no message '{name}'{suggest(name, self.messages)}")
        return self.messages[name]

    def signal(self, name: str) -> Signal:
        message_name, _, short = name.partition(".")
        message = self.messages.get(message_name)
        if message and short in message.signals:
            return message.signals[short]
        among = [message] if message else self.messages.values()
        signals = [signal for each in among for signal in each.signals.values()]
        alike = [signal.name for signal in signals if signal.short_name == (short or name)]
        hint = suggest(alike[0], alike) if alike else suggest(name, (s.name for s in signals))
        raise InputError(f"there is no signal '{name}'{hint}")


def find_dbc(name: str, beside: Path) -> Path:
    """The file of this name in the folder `beside`, or beside that file; else one of ours."""
    folder = beside if beside.is_dir() else beside.parent
    for candidate in (folder / name, DBC_FOLDER / name):
        if candidate.is_file():
            return candidate
    near = [path.name for place in (folder, DBC_FOLDER) for path in place.glob("*.dbc")]
    raise InputError(f"there is no file '{name}' in {folder} or among ours{suggest(name, near)}")


def load_database(
    paths: Iterable[Path | str], *, first_rules: bool = False, as_j1939: bool = False
) -> Database:
    """Warns of what cannot be read, and goes on.

    `first_rules` reads the files as the first release did, so that its runs replay exactly.
    `as_j1939` takes every extended message as J1939, whatever the files say.
    """
    database, by_id = Database(), dict[tuple[int, bool], Message]()
    for path in dict.fromkeys(map(Path, paths)):
        messages, notes = _read_file(path, first_rules, as_j1939)
        if not messages:
            cause = f" ({notes[0]})" if notes else ""
            raise InputError(f"{path}: no CAN message could be read from it{cause}")
        of_this_file = set(messages)
        for message in messages:
            namesake = None if first_rules else database.messages.get(message.name)
            if namesake and _is_another(message, namesake, namesake in of_this_file):
                message.name += f"_0x{message.id:X}"
                notes.append(f"a second message named {namesake.name} is called {message.name}")
            if database.messages.setdefault(message.name, message) is not message:
                notes.append(f"a second message named {message.name} is left out")
            elif (twin := by_id.setdefault((message.id, message.extended), message)) is not message:
                notes.append(f"{twin.name} and {message.name} share an ID, so a frame gives both")
        if len(notes) > _MOST_WARNINGS:
            notes[_MOST_WARNINGS:] = [f"and {len(notes) - _MOST_WARNINGS} more warnings"]
        database.warnings += [f"{path}: {note}" for note in notes]
    j1939.tell_apart(database.messages.values())
    return database


def _is_another(message: Message, namesake: Message, same_file: bool) -> bool:
    """An earlier file's J1939 message stands for a later one's of its group, from any address."""
    if not same_file and namesake.j1939 and message.j1939:
        return namesake.pgn != message.pgn
    return (namesake.id, namesake.extended) != (message.id, message.extended)


def _read_file(path: Path, first_rules: bool, as_j1939: bool) -> tuple[list[Message], list[str]]:
    """Its messages, and the warnings."""
    text = read_text(path, MAX_DATABASE_BYTES, code_pages=not first_rules).replace("\u00a0", " ")
    entry = CacheEntry(text, "first" * first_rules + "j1939" * as_j1939)
    notes: list[str] = []
    with _without_collections():
        if cached := entry.load():
            return cached
        messages = _read_text(
            path, text, first_rules, as_j1939, lambda note: notes.append(real_names(note))
        )
        if messages:
            entry.store(messages, notes)
    return messages, notes


@contextmanager
def _without_collections() -> Iterator[None]:
    """Searching a million new objects for garbage would take a third of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _read_text(
    path: Path, text: str, first_rules: bool, as_j1939: bool, warn: Callable[[str], None]
) -> list[Message]:
    file_format, arxml = _format_of(text), None
    if file_format == "dbc":
        _check_multiplexer_ranges(text, path)
        text, left_out = (text, []) if first_rules else plain_dbc(text)
        for note in left_out:
            warn(note)
        parts = dbc.parse_dbc(text, warn)
    else:
        # The text is decoded already, whatever encoding its declaration names.
        text = re.sub(r"^\s*<\?xml.*?\?>", "", plain_sym(text) if file_format == "sym" else text)
        try:
            parts = [dbc.parse(text, file_format)]
            arxml = ArxmlProtections(text) if file_format == "arxml" else None
        except Exception as error:  # cantools lets its parsers' errors through, of many types
            cause = " ".join(str(error).split())[:200]
            raise InputError(f"{path}: cannot be read as {file_format.upper()}: {cause}") from None
    messages, marked = [], dbc.marked_as_multiplexed(text)
    for part in parts:
        stated = _attribute(part, "ProtocolType")
        default = None if first_rules else _default(part, "ProtocolType")
        for source in part.messages:
            if source.is_container:
                warn(f"{source.name} is a container of other messages, and is left out")
            else:
                # A message's own frame format overrules a protocol that is only the default.
                protocol = default if _attribute(source, "VFrameFormat") is None else None
                all_j1939 = str(protocol if stated is None else stated).upper().startswith("J1939")
                if not first_rules:
                    _number_namesakes(source, marked, warn)
                messages.append(message := _message(source, all_j1939 or as_j1939, marked, warn))
                message.single_frames = not first_rules and _describes_single_frames(message)
                by_arxml = arxml and source.autosar and arxml.of_message(source.autosar)
                _protect(message, by_arxml or _declared_by_attributes(source), warn)
    return messages


def _format_of(text: str) -> str:
    head = text[:4096].lstrip()
    if head.startswith("<"):
        return "arxml" if "<AUTOSAR" in head else "kcd"
    return "sym" if re.search(r"^FormatVersion *=", head, re.MULTILINE) else "dbc"


def _check_multiplexer_ranges(text: str, path: Path) -> None:
    """cantools lists every value of a range, so one of 32 bits would fill the memory."""
    statements = "".join(re.findall(r"SG_MUL_VAL_\s+\d[^;]*", text))
    ranges = re.findall(r"(\d{1,20})\s*-\s*(\d{1,20})", statements)
    if sum(max(0, int(high) - int(low)) for low, high in ranges) > MAX_MULTIPLEXER_VALUES:
        limit = f"{MAX_MULTIPLEXER_VALUES:,}"
        raise InputError(
            f"{path}: its multiplexer ranges hold more than the limit of {limit} values"
        )


def _attribute(item: Any, name: str) -> Any:
    """The value of a DBC attribute, with a choice as its name; None if it is not given."""
    attribute = item.dbc and item.dbc.attributes and item.dbc.attributes.get(name)
    if not attribute:
        return None
    choices = attribute.definition.choices
    if choices and isinstance(attribute.value, int) and 0 <= attribute.value < len(choices):
        return choices[attribute.value]
    return attribute.value


def _describes_single_frames(message: Message) -> bool:
    """Whether it is an OBD message whose multiplexers do not tell ISO-TP's kinds of frame apart."""
    diagnostic = message.id >> 16 == 0x18DA if message.extended else message.id >> 4 == 0x7E
    selectors = [s.multiplexer.bits for s in message.signals.values() if s.multiplexer]
    # The service follows the byte that has the frame's kind and length.
    return diagnostic and min((bits.first_byte for bits in selectors), default=0) == 1


def _default(database: Any, name: str) -> Any:
    definitions = database.dbc and database.dbc.attribute_definitions
    return definitions[name].default_value if definitions and name in definitions else None


def _number_namesakes(
    source: Any, marked: set[tuple[str, str]], warn: Callable[[str], None]
) -> None:
    """Renames a signal that has the name of an earlier one, but other bits or another page."""
    taken = {item.name for item in source.signals}
    if len(taken) == len(source.signals):
        return
    seen: dict[str, list[tuple[Any, ...]]] = {}
    for item in source.signals:
        name, place = item.name, (item.start, item.length, item.byte_order, item.multiplexer_ids)
        earlier = seen.setdefault(name, [])
        if earlier and place not in earlier:
            names = (f"{real_names(name)}_{number}" for number in itertools.count(len(earlier) + 1))
            item.name = next(each for each in names if each not in taken)
            taken.add(item.name)
            if (source.name, name) in marked:
                marked.add((source.name, item.name))
            warn(f"{source.name}.{name} is there twice, and the later one is called {item.name}")
        earlier.append(place)


def _message(
    source: Any, all_j1939: bool, marked: set[tuple[str, str]], warn: Callable[[str], None]
) -> Message:
    extended = source.is_extended_frame
    is_j1939 = extended and (all_j1939 or source.protocol == "j1939")
    period = source.cycle_time
    message = Message(
        real_names(source.name),
        source.frame_id,
        source.length,
        extended=extended,
        fd=source.is_fd or (source.length > 8 and not is_j1939),
        j1939=is_j1939,
        cycle_time=round(period * 1e6) if _is_number(period) and period > 0 else None,
        bit_rate_switch=str(_attribute(source, "CANFD_BRS")) != "0",
    )
    sources = {}
    for item in source.signals:
        if fault := _signal_fault(item, message):
            warn(f"{message.name}.{item.name} {fault}, and is left out")
            continue
        signal = message.signals[real_names(item.name)] = _signal(item, message)
        if item.multiplexer_signal or (source.name, item.name) not in marked:
            sources[signal.short_name] = item
        if signal.bits.end_byte > message.length:
            warn(f"{signal.name} lies beyond the message's {message.length} bytes")
    _link_multiplexers(message, sources, warn)
    return message


def _protect(message: Message, declared: Declared, warn: Callable[[str], None]) -> None:
    message.protection_keys, message.unused_bits = declared.keys, declared.unused_bits
    message.lacking_protection = declared.lacking
    if declared.lacking:
        warn(f"{message.name} has {declared.lacking}, which crankloop can neither make nor check")
        return
    try:
        message.protection = read_protection({}, message)
    except InputError as error:
        warn(f"{message.name}: its counter and checksum cannot be used: {error}")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e308


def _signal_fault(item: Any, message: Message) -> str | None:
    if real_names(item.name) in message.signals:
        return "is there twice"
    if not 1 <= item.length <= 64:
        return f"has {item.length} bits, where 1 to 64 can be read"
    if item.is_float and item.length not in (32, 64):
        return f"is a float of {item.length} bits"
    if item.start < 0 or _bits(item).end_byte > 64:
        return "lies beyond the 64 bytes of a frame"
    if not (_is_number(item.scale) and _is_number(item.offset)):
        return "has a scale or an offset that is not finite"
    return None


def _bits(item: Any) -> Bits:
    return Bits.at(item.start, item.length, item.byte_order == "big_endian")


def _signal(item: Any, message: Message) -> Signal:
    low = -math.inf if item.minimum is None else item.minimum
    high = math.inf if item.maximum is None else item.maximum
    signal = Signal(
        message,
        real_names(item.name),
        _bits(item),
        kind="float" if item.is_float else "signed" if item.is_signed else "unsigned",
        scale=float(item.scale),
        offset=float(item.offset),
        unit=_mended(item.unit or "").strip(),
        comment=_mended(real_names(item.comment or "")),
        declared_range=(low, high) if _is_number(low) and _is_number(high) and low < high else None,
        named_values={int(raw): _mended(str(name)) for raw, name in (item.choices or {}).items()},
        raw_start=item.raw_initial if _is_number(item.raw_initial) else None,
    )
    if message.j1939 and not item.is_multiplexer:
        signal.highest_valid = j1939.highest_valid(signal)
    return signal


def _mended(text: str) -> str:
    """Undoes UTF-8 that a tool read as cp1252 and saved again, as in "Â°C"."""
    try:
        return text if text.isascii() else text.encode("cp1252").decode("utf-8")
    except UnicodeError:
        return text


def _link_multiplexers(
    message: Message, sources: dict[str, Any], warn: Callable[[str], None]
) -> None:
    def is_rooted(name: str) -> bool:
        for _ in sources:
            item = sources.get(name)
            if item is None or bool(item.multiplexer_signal) != bool(item.multiplexer_ids):
                return False
            if not item.multiplexer_signal:
                return True
            name = real_names(item.multiplexer_signal)
        return False

    for name in list(message.signals):
        if not is_rooted(name):
            warn(f"{message.name}.{name} has no usable multiplexer, and is left out")
            del message.signals[name]
        elif (item := sources[name]).multiplexer_signal:
            message.signals[name].multiplexer = message.signals[real_names(item.multiplexer_signal)]
            message.signals[name].multiplexer_values = frozenset(item.multiplexer_ids)


def _declared_by_attributes(source: Any) -> Declared:
    given = {key: _attribute(source, name) for name, key in dbc.PROTECTION_ATTRIBUTES.items()}
    keys = {key: value for key, value in given.items() if value not in (None, "")}
    if isinstance(text := keys.get("data_id"), str):
        words = text.replace(",", " ").split()
        if all(re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}|[0-9]{1,9}", word) for word in words):
            numbers = [int(word, 16 if "x" in word.lower() else 10) for word in words]
            keys["data_id"] = numbers[0] if len(numbers) == 1 else numbers
    if spelled := profile_keys(str(keys.get("protection"))):
        keys = spelled | keys | {"protection": spelled["protection"]}
    return Declared(keys)
