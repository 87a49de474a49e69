"""A TOML text as tables and lines, each with its own comments, so that they move together."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rt.config.tables import dotted
from rt.core.limits import without_text

Keys = tuple[str, ...]

_NAME = r"""[ \t]*(?:[\w-]+|"(?:[^"\\]|\\.)*"|'[^']*')[ \t]*"""
_START = re.compile(rf"[ \t]*(\[*)({_NAME}(?:\.{_NAME})*)(?:=[ \t]*)?")


@dataclass
class Line:
    """A key with its value as written, or, without a value, the head of a table.

    `keys` lead from the top of the file. `above` has the comments and blank lines before it.
    """

    keys: Keys
    value: str = ""
    above: list[str] = field(default_factory=list)
    comment: str = ""

    def is_within(self, keys: Keys) -> bool:
        return self.keys[: len(keys)] == keys

    def members(self) -> list["Line"]:
        """An inline table's entries, as lines of their own. The first takes its comments."""
        entries = tomllib.loads(f"x = {self.value}")["x"].items()
        lines = [Line((*self.keys, key), value_text(value)) for key, value in entries]
        return [replace(x, above=self.above, comment=self.comment) for x in lines[:1]] + lines[1:]


def read_lines(text: str) -> tuple[list[Line], list[str]]:
    """The lines of a valid text, and the comments after the last."""
    lines, above, table = [], list[str](), Keys()
    rows = iter(text.replace("\r\n", "\n").split("\n"))
    for row in rows:
        if not (start := _START.match(row)):
            above.append(row)
            continue
        keys = _keys(tomllib.loads(f"{start[2]} = 0"))
        row = _statement(row, rows)
        end = _comment_start(row, start.end())
        if start[1]:
            table = keys
            lines.append(Line(keys, "", above, row[end:]))
        else:
            lines.append(Line((*table, *keys), row[start.end() : end], above, row[end:]))
        above = []
    return lines, above


def _keys(nested: Any) -> Keys:
    keys = []
    while isinstance(nested, dict):
        [(key, nested)] = nested.items()
        keys.append(key)
    return tuple(keys)


def _statement(first: str, rows: Iterator[str]) -> str:
    """Takes rows until the statement is whole, without parsing a long map anew for each."""
    taken, depth, plain = [first], 0, True
    while True:
        plain = plain and '"""' not in taken[-1] and "'''" not in taken[-1]
        bare = without_text(taken[-1])
        depth += bare.count("[") - bare.count("]")
        if not (plain and depth) and _is_whole(statement := "\n".join(taken)):
            return statement
        taken.append(next(rows))


def _is_whole(statement: str) -> bool:
    try:
        tomllib.loads(statement)
    except tomllib.TOMLDecodeError:
        return False
    return True


def _comment_start(statement: str, after: int) -> int:
    after = max(after, statement.rfind("\n"))  # an earlier row's comment is inside the value
    marks = (mark.start() for mark in re.compile(r"[ \t]*#").finditer(statement, after))
    return next((mark for mark in marks if _is_whole(statement[:mark])), len(statement))


def write_lines(lines: list[Line], tail: list[str]) -> str:
    return "\n".join([*_rows(lines), *tail]).strip("\n") + "\n"


def _rows(lines: list[Line]) -> Iterator[str]:
    depth = 0
    for line in lines:
        if line.value:
            yield from line.above
            yield f"{dotted(*line.keys[depth:])} = {line.value}{line.comment}"
        else:
            depth = len(line.keys)
            yield from line.above if line.above[:1] == [""] else ["", *line.above]
            yield f"[{dotted(*line.keys)}]{line.comment}"


def value_text(value: Any) -> str:
    """A value as TOML has it. A list of lists gets a row for each."""
    import tomlkit

    if isinstance(value, Mapping):
        entries = ", ".join(f"{dotted(key)} = {value_text(item)}" for key, item in value.items())
        return f"{{ {entries} }}" if entries else "{}"
    if not isinstance(value, list):
        return str(tomlkit.item(value).as_string())
    if value and isinstance(value[0], list):
        return "[\n" + "".join(f"    {value_text(row)},\n" for row in value) + "]"
    return f"[{', '.join(map(value_text, value))}]"
