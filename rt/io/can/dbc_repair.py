"""Reads databases through cantools, and saves what can be saved of a DBC file that it refuses."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

_KEYWORD = re.compile(
    r"\s*(VERSION|NS_|BS_|BU_|BO_|SG_|CM_|BA_|VAL_|EV_|SIG_|SGTYPE_|ENVVAR_|CAT_|FILTER)\w*"
)
_SURE_START = re.compile(
    r'(CM_ +(SG_|BO_) +\d+ |BA_\w* +(\w+ +)?"\w+"|VAL_ +\d+ |BO_ +\d+ +\w+ *:)'
)
_OWNER = re.compile(
    r'\s*(?:BO_|CM_\s+(?:SG_|BO_)|BA_\s+"[^"]*"\s+(?:SG_|BO_)|VAL_|SIG_VALTYPE_|SG_MUL_VAL_)\s+(\d+)'
)
_ATTRIBUTE = re.compile(r'\s*BA_\w*\s+(?:\w+\s+)?"([^"]*)"')
_UNUSED = ("VERSION", "NS_", "BS_", "BU_", "BO_TX_BU_", "VAL_TABLE_", "CM_", "EV_", "SIG_GROUP_")

PROTECTION_ATTRIBUTES = {
    "E2EProfile": "protection",
    "E2ECounterSignal": "counter",
    "E2EChecksumSignal": "checksum",
    "E2EDataId": "data_id",
    "E2EDataIdMode": "data_id_mode",
}
# The attributes that matter here, and how to define one that a file uses without doing so.
_DEFINITIONS = {
    "GenMsgCycleTime": 'BO_ "{}" FLOAT 0 1e9',
    "GenSigStartValue": 'SG_ "{}" FLOAT -1e30 1e30',
    "VFrameFormat": 'BO_ "{}" ENUM "StandardCAN","ExtendedCAN","reserved","J1939PG",'
    + '"reserved",' * 10
    + '"StandardCAN_FD","ExtendedCAN_FD"',
    "CANFD_BRS": 'BO_ "{}" ENUM "0","1"',
    "ProtocolType": '"{}" STRING',
    "SystemMessageLongSymbol": 'BO_ "{}" STRING',
    "SystemSignalLongSymbol": 'SG_ "{}" STRING',
} | dict.fromkeys(PROTECTION_ATTRIBUTES, 'BO_ "{}" STRING')


# cantools' notes would reach the terminal unasked. What matters of them is in our own warnings.
logging.getLogger("cantools").addHandler(logging.NullHandler())


def parse(text: str, file_format: str) -> Any:
    """A cantools database. Its errors are of many types."""
    from cantools.database import Database  # slow: it brings python-can, asammdf and pandas

    database = Database(strict=False, sort_signals=None)
    getattr(database, f"add_{file_format}_string")(text)
    return database


@dataclass
class _Statement:
    line: int
    keyword: str
    text: str


@dataclass
class _Group:
    """A message, its signals, and the statements elsewhere that refer to it."""

    body: list[_Statement]
    notes: list[_Statement] = field(default_factory=list)


def parse_dbc(text: str, warn: Callable[[str], None]) -> list[Any]:
    """cantools databases that together hold every message of the file that can be read."""
    if whole := _try(text):
        return [whole]
    definitions, groups = _sort(_statements(text), warn)
    head = _join(_sift(definitions, lambda kept: _try(_join(kept)), warn))
    return list(_load_groups(head, groups, warn))


def marked_as_multiplexed(text: str) -> set[tuple[str, str]]:
    """Messages and their signals. cantools takes one with no multiplexer to be always present."""
    marked, message = set(), ""
    for match in re.finditer(r"(?m)^[ \t]*(?:BO_ +\d+ +(\w+)|SG_ +(\w+) +m\d+M? *:)", text):
        message = match[1] or message
        if match[2]:
            marked.add((message, match[2]))
    return marked


def _try(text: str) -> Any:
    try:
        return parse(text, "dbc")
    except Exception:  # a fault in the file may surface anywhere in cantools, as any type
        return None


def _join(statements: Sequence[_Statement]) -> str:
    return 'VERSION ""\n' + "".join(f"{statement.text}\n" for statement in statements)


def _statements(text: str) -> list[_Statement]:
    statements: list[_Statement] = []
    in_string = False
    for number, line in enumerate(text.split("\n"), 1):
        bare = line.strip()
        match = _KEYWORD.match(line)
        last = statements[-1] if statements else None
        in_comment = in_string and last and last.keyword == "CM_" and not _SURE_START.match(line)
        if not in_comment and (not bare or bare.startswith("//")):
            continue
        is_listed = last and last.keyword == "NS_" and re.fullmatch(r"[A-Z_ \t]+", bare)
        is_open = last and last.keyword not in ("BO_", "SG_") and last.text.rstrip()[-1] != ";"
        if last and (in_comment or is_listed or (is_open and not match)):
            last.text += f"\n{line}"
        else:
            statements.append(_Statement(number, match[0].strip() if match else "", line))
            in_string = False
        in_string ^= bool(len(re.findall(r'(?<!\\)"', line)) % 2)
    return statements


def _sort(
    statements: list[_Statement], warn: Callable[[str], None]
) -> tuple[list[_Statement], list[_Group]]:
    """The attribute definitions that matter, and the statements of each message."""
    defined = {_attribute(each) for each in statements if each.keyword == "BA_DEF_"}
    supplied: list[_Statement] = []
    definitions: list[_Statement] = []
    groups: list[_Group] = []
    notes: dict[int, list[_Statement]] = {}
    for statement in statements:
        keyword, attribute = statement.keyword, _attribute(statement)
        owner = _OWNER.match(statement.text)
        if keyword in ("BA_", "BA_DEF_DEF_") and attribute not in defined:
            defined.add(attribute)
            warn(f"line {statement.line}: the attribute '{attribute}' is used but not defined")
            if attribute in _DEFINITIONS:
                definition = f"BA_DEF_ {_DEFINITIONS[attribute].format(attribute)};"
                supplied.append(_Statement(statement.line, "BA_DEF_", definition))
        if keyword == "BO_":
            groups.append(_Group([statement]))
        elif keyword == "SG_" and groups:
            groups[-1].body.append(statement)
        elif keyword.startswith("BA_") and attribute not in _DEFINITIONS:
            continue
        elif owner:
            notes.setdefault(int(owner[1][:20]), []).append(_closed(statement))
        elif keyword in ("BA_DEF_", "BA_DEF_DEF_", "BA_"):
            definitions.append(_closed(statement))
        elif keyword not in _UNUSED:
            _skip(statement, warn)
            if "BO_" in statement.text or re.search(r"\d+ +\w+ *: *\d", statement.text):
                groups.append(_Group([statement]))  # its signals must not join the last message
    for group in groups:
        if owner := _OWNER.match(group.body[0].text):
            group.notes = notes.pop(int(owner[1][:20]), [])
            _flag_extended(group, int(owner[1][:20]), warn)
    for frame_id, strays in notes.items():
        warn(f"line {strays[0].line}: there is no message {frame_id}")
    return supplied + definitions, groups


def _attribute(statement: _Statement) -> str:
    match = _ATTRIBUTE.match(statement.text)
    return match[1] if match else ""


def _closed(statement: _Statement) -> _Statement:
    """With the semicolon that many tools leave out."""
    text = statement.text.rstrip()
    return _Statement(statement.line, statement.keyword, text if text[-1] == ";" else f"{text};")


def _flag_extended(group: _Group, frame_id: int, warn: Callable[[str], None]) -> None:
    if 0x7FF < frame_id < 1 << 29:
        warn(f"line {group.body[0].line}: ID 0x{frame_id:X} is over 11 bits, so taken as extended")
        for statement in (group.body[0], *group.notes):
            number = str(frame_id | 1 << 31)
            statement.text = re.sub(rf"(?<=\s){frame_id}\b", number, statement.text, count=1)


def _load_groups(head: str, groups: list[_Group], warn: Callable[[str], None]) -> Iterator[Any]:
    def load(statements: Sequence[_Statement]) -> Any:
        return _try(head + "".join(f"{statement.text}\n" for statement in statements))

    if not groups:
        return
    if database := load([each for group in groups for each in (*group.body, *group.notes)]):
        yield database
    elif len(groups) > 1:
        yield from _load_groups(head, groups[: len(groups) // 2], warn)
        yield from _load_groups(head, groups[len(groups) // 2 :], warn)
    elif not load(header := groups[0].body[:1]):
        warn(f"line {header[0].line}: skipped the message {_quote(header[0])}, with its signals")
    else:
        body = header + _sift(groups[0].body[1:], lambda kept: load(header + kept), warn)
        notes = _sift(groups[0].notes, lambda kept: load(body + kept), warn)
        # Without these statements, signals would be read wrongly instead of not at all.
        lost = [each for each in groups[0].notes if each not in notes]
        if any(each.keyword in ("SIG_VALTYPE_", "SG_MUL_VAL_") for each in lost):
            warn(f"line {header[0].line}: skipped the message {_quote(header[0])}")
        else:
            yield load(body + notes)


def _sift(
    statements: list[_Statement],
    loads: Callable[[list[_Statement]], Any],
    warn: Callable[[str], None],
) -> list[_Statement]:
    """The statements that load together, found by halving."""
    kept: list[_Statement] = []
    pending = [statements] if statements else []
    while pending:
        batch = pending.pop()
        if loads(kept + batch):
            kept += batch
        elif len(batch) == 1:
            _skip(batch[0], warn)
        else:
            pending += [batch[len(batch) // 2 :], batch[: len(batch) // 2]]
    return kept


def _skip(statement: _Statement, warn: Callable[[str], None]) -> None:
    warn(f"line {statement.line}: skipped {_quote(statement)}, which cannot be read")


def _quote(statement: _Statement) -> str:
    text = " ".join(statement.text.split())
    return repr(text if len(text) <= 48 else f"{text[:48]}…")
