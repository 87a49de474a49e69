"""The key `extends`: an app file that states only how it differs from another."""

import tomllib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from rt.config.tables import dotted, parse_toml, read_toml_text
from rt.config.toml_lines import Keys, Line, read_lines, value_text, write_lines
from rt.core.errors import InputError, located, suggest
from rt.core.limits import LONG_CHAIN, MOST_BASES
from rt.core.shipped import EXAMPLES_FOLDER

_LISTS_OF_ENTRIES = ("inputs", "outputs")  # an entry of these is replaced whole


def merged_text(path: Path, depth: int = 0) -> str:
    """The text of one app file that means the same, with the comments of both."""
    text = read_toml_text(path)
    if (name := parse_toml(text).get("extends")) is None:
        return text
    if depth == MOST_BASES:
        raise InputError(f"{path}: extends: {LONG_CHAIN}")
    base = merged_text(_find_base(str(name), path), depth + 1)
    with located(path):
        return overlay(base, text)


def _find_base(name: str, path: Path) -> Path:
    # In another folder, the names of its own files would mean other files.
    if Path(name).name != name:
        raise InputError(f"{path}: extends: '{name}' must be beside this file, or an example")
    for base in (path.parent / name, EXAMPLES_FOLDER / name):
        if base.is_file() and not base.samefile(path):
            return base
    near = [file.name for place in (path.parent, EXAMPLES_FOLDER) for file in place.glob("*.toml")]
    raise InputError(f"{path}: extends: there is no file '{name}'{suggest(name, near)}")


def overlay(base: str, changes: str) -> str:
    """The text `base`, with each of `changes` written in where a reader would look for it."""
    table, changed = parse_toml(base), parse_toml(changes)
    changed.pop("extends", None)
    fates = dict(_merge(table, changed, ()))
    text = _Weaver(base, fates).weave(changes)
    with suppress(tomllib.TOMLDecodeError):
        if tomllib.loads(text) == table:
            return text
    # A rare layout, such as a list of tables, loses its comments but never its meaning.
    return "".join(f"{dotted(key)} = {value_text(value)}\n" for key, value in table.items())


def _merge(base: Any, changes: Any, keys: Keys) -> Iterator[tuple[Keys, str]]:
    """Changes `base`, and says what became of each entry that both have."""
    for key, value in changes.items():
        present, place = base.get(key), (*keys, key)
        if value is False and len(keys) == 1 and keys[0] in ("blocks", *_LISTS_OF_ENTRIES):
            if present is None:
                raise InputError(f"{keys[0]}: nothing named '{key}' is there to remove")
            del base[key]
            yield place, "removed"
        elif _merges(present, value, keys):
            yield place, "joined" if present else "replaced"
            yield from _merge(present, value, place)
        else:
            base[key] = value
            if present is not None:
                yield place, "replaced"


def _merges(present: Any, value: Any, keys: tuple[str, ...]) -> bool:
    if not (isinstance(present, dict) and isinstance(value, dict)) or "values" in value:
        return False
    if keys == ("blocks",):
        return bool(value.get("type", present.get("type")) == present.get("type"))
    return not keys or keys[0] not in _LISTS_OF_ENTRIES


class _Weaver:
    def __init__(self, base: str, fates: dict[Keys, str]) -> None:
        self._fates = fates
        lines, self._tail = read_lines(base)
        self._lines = list(self._opened(lines))
        gone = [keys for keys, fate in fates.items() if fate != "joined"]
        # These stay until the end, to mark the places of what replaces them.
        self._old = {x.keys: x for x in self._lines if any(map(x.is_within, gone))}

    def _opened(self, lines: list[Line]) -> Iterator[Line]:
        for line in lines:
            is_joined = line.value and self._fates.get(line.keys) == "joined"
            yield from self._opened(line.members()) if is_joined else [line]

    def weave(self, changes: str) -> str:
        lines, tail = read_lines(changes)
        opening, carried = list[str](), list[str]()
        for line in self._opened(lines):
            if line.keys == ("extends",):
                opening = line.above
            elif self._fates.get(line.keys) == "joined":
                carried = [row for row in line.above if row]
            elif self._fates.get(line.keys) != "removed":
                line.above, carried = [*carried, *line.above], []
                self._inherit_comments(line)
                self._lines.insert(self._place(line), line)
        kept = [line for line in self._lines if self._old.get(line.keys) is not line]
        if kept and any(opening):
            kept[0].above = opening
        return write_lines(kept, [row for row in (*self._tail, *tail) if row])

    def _inherit_comments(self, line: Line) -> None:
        is_another_block = line.keys[0] == "blocks" and self._fates.get(line.keys[:2]) == "replaced"
        if (old := self._old.get(line.keys)) and not is_another_block:
            line.above = line.above if any(line.above) else old.above
            line.comment = line.comment or old.comment

    def _place(self, line: Line) -> int:
        """Adds the head of a table first, if the line needs one."""
        lines = self._lines
        heads = [at for at, x in enumerate(lines) if not x.value]
        live = [at for at in heads if self._old.get(lines[at].keys) is not lines[at]]
        if not line.value:
            shared = {at: _shared(lines[at].keys, line.keys) for at in heads}
            nearest = max(heads, key=lambda at: (shared[at], at), default=0)
            return next((at for at in heads if at > nearest), len(lines))
        homes = [at for at in live if line.is_within(lines[at].keys)]
        home = max(homes, key=lambda at: len(lines[at].keys), default=-1)
        depth = len(lines[home].keys) if homes else 0
        end = next((at for at in heads if at > home), len(lines))
        kin = [at for at in range(home + 1, end) if line.is_within(lines[at].keys[: depth + 1])]
        if kin:
            return next((at for at in kin if lines[at].keys == line.keys), kin[-1]) + 1
        # Its neighbours are tables with heads, as blocks usually are, so it gets one too.
        reach = max((_shared(lines[at].keys, line.keys[:-1]) for at in heads), default=0)
        if reach <= depth:
            return end
        head = Line(line.keys[:-1][: reach + 1])
        lines.insert(at := self._place(head), head)
        return at + 1


def _shared(one: Keys, other: Keys) -> int:
    """How many keys both begin with."""
    return sum(one[:count] == other[:count] for count in range(1, min(len(one), len(other)) + 1))
