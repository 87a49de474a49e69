"""The one way to edit a TOML text: change its plain table, and let `edited` make the text agree.

tomlkit keeps the layout. It counts the comments above a table's head as the end of the table
before, so comments are lifted out before an edit and put back, by their keys, after it.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, Comment, InlineTable, Null, Table, Whitespace

from rt.config.tables import Keys, parse_toml, value_at
from rt.core.errors import InputError


class _Note(NamedTuple):
    """The comments and blank lines above a key or a table's head, and the comment after it."""

    above: str = ""
    after: str = ""


class _Document:
    """A parsed text. `statements` are its heads and keys, in the text's order."""

    def __init__(self, text: str) -> None:
        self.root = tomlkit.parse(text)
        self.statements: dict[Keys, Any] = {}
        self.notes: dict[Keys, _Note] = {}
        self.tail = ""
        self._lift_comments(self.root, ())

    def _lift_comments(self, container: Any, keys: Keys) -> None:
        for at, (key, item) in enumerate(container.body):
            if isinstance(item, Comment | Whitespace):
                self.tail += item.as_string()
                container.body[at] = None, Null()
            elif isinstance(item, AoT):
                for number, table in enumerate(item.body, 1):
                    self._lift_own(table, (*keys, key.key, str(number)), is_statement=True)
            elif key is not None:
                is_implied = isinstance(item, Table) and item.is_super_table()
                self._lift_own(item, (*keys, key.key), is_statement=not is_implied)

    def _lift_own(self, item: Any, keys: Keys, is_statement: bool) -> None:
        if is_statement:
            trivia, self.statements[keys] = item.trivia, item
            after = trivia.comment and trivia.comment_ws + trivia.comment
            self.notes[keys], self.tail = _Note(self.tail + trivia.indent, after), ""
            trivia.indent, trivia.comment_ws, trivia.comment, trivia.trail = "", "", "", "\n"
        if isinstance(item, Table):
            self._lift_comments(item.value, keys)


def edited(text: str, table: Mapping[str, Any], variants: Sequence[str] = ()) -> str:
    """`text`, changed so that it means `table`. What does not change keeps its form and comments.

    A new value is written as one of the `variants` has it, and their comments come along.
    """
    old = parse_toml(text)
    if not variants and _is_same(old, table):
        return text
    with suppress(TOMLKitError, InputError):
        base, others = _Document(text), [_Document(each) for each in variants]
        _Editor(base, others).update([base.root], old, table, ())
        new = _with_comments(tomlkit.dumps(base.root), base, others, table)
        if _is_same(parse_toml(new), table):
            return new
    # A layout that tomlkit cannot edit loses its comments, but never its meaning.
    return "".join(f"{key_text(key)} = {value_text(value)}\n" for key, value in table.items())


class _Editor:
    def __init__(self, base: _Document, variants: Sequence[_Document]) -> None:
        self._base, self._variants = base, variants

    def update(self, parts: list[Any], old: Any, new: Any, keys: Keys) -> None:
        """`parts` together are one table, which dotted keys or several heads spread out."""
        kept = [key for key in old if key in new]
        if keys and self._variants and old.get("type") != new.get("type"):
            kept = []  # another thing by the same name, which the old comments do not describe
            for place in self._base.statements:
                if place[: len(keys)] == keys:
                    self._base.notes.pop(place, None)
        elif keys and list(new)[: len(kept)] != kept:
            kept = []  # the order of a table's keys may count
        for key in old.keys() - kept:
            for part in parts:
                if _items([part], key):
                    del part[key]
        for key, value in new.items():
            if key not in kept:
                self._add(parts, value, (*keys, key))
            elif not _is_same(old[key], value):
                self._change(parts, old[key], value, (*keys, key))

    def _change(self, parts: list[Any], old: Any, new: Any, keys: Keys) -> None:
        items = _items(parts, keys[-1])
        has_head = any(isinstance(each.statements.get(keys), Table) for each in self._variants)
        if isinstance(old, dict) and isinstance(new, dict) and new:
            self.update(items, old, new, keys)
        elif isinstance(items[0], Table | AoT) or (has_head and not isinstance(old, dict)):
            self.update(parts, {keys[-1]: old}, {}, ())
            self._add(parts, new, keys)
        elif _fits(old, new) and self._as_written(new, keys) is None:
            _fill(items[0], old, new)
        else:
            home = next(part for part in parts if _items([part], keys[-1]))
            home[keys[-1]] = self._value(new, keys)

    def _add(self, parts: list[Any], value: Any, keys: Keys) -> None:
        key = keys[-1]
        if isinstance(value, dict) and value and self._gets_head(parts, keys):
            is_implied = all(self._gets_head([], (*keys, each)) for each in value)
            is_implied &= all(isinstance(each, dict) and bool(each) for each in value.values())
            table = tomlkit.table(is_super_table=is_implied)
            for name, item in value.items():
                self._add([table], item, (*keys, name))
            parts[-1][key] = table
        else:
            max(reversed(parts), key=_takes_keys)[key] = self._value(value, keys)

    def _gets_head(self, parts: list[Any], keys: Keys) -> bool:
        """A table at the top does, a block, one that had a head, and one among such tables."""
        if any(isinstance(part, InlineTable) for part in parts):
            return False
        if len(keys) == 1 or keys[:-1] == ("blocks",):
            return True
        shared = 1 if self._variants and len(keys) == 2 else len(keys)
        return any(
            isinstance(item, Table) and len(place) >= len(keys) and place[:shared] == keys[:shared]
            for document in (self._base, *self._variants)
            for place, item in document.statements.items()
        )

    def _as_written(self, value: Any, keys: Keys) -> str | None:
        for variant in reversed(self._variants):
            item = variant.statements.get(keys)
            if not (item is None or isinstance(item, Table)) and _is_same(item.unwrap(), value):
                return str(item.as_string())
        return None

    def _value(self, value: Any, keys: Keys) -> Any:
        return tomlkit.value(self._as_written(value, keys) or value_text(value))


def _items(parts: list[Any], key: str) -> list[Any]:
    """tomlkit's own look-up would hide them behind a proxy, which misplaces new keys."""
    bodies = (part.body if hasattr(part, "body") else part.value.body for part in parts)
    return [item for body in bodies for name, item in body if name and name.key == key]


def _takes_keys(part: Any) -> tuple[bool, bool]:
    """Best is a part with a head of its own, then one made by dotted keys."""
    if not (isinstance(part, Table) and part.is_super_table()):
        return True, False
    inner = part.value.body
    return False, any(key and (key.is_dotted() or not isinstance(x, Table)) for key, x in inner)


def _fits(old: Any, new: Any) -> bool:
    return isinstance(old, list) and isinstance(new, list) and len(old) == len(new)


def _fill(array: Any, old: list[Any], new: list[Any]) -> None:
    """Cell by cell, so that the comments and spacing within it stay."""
    for at, (before, after) in enumerate(zip(old, new, strict=True)):
        if _fits(before, after):
            _fill(array[at], before, after)
        elif not _is_same(before, after):
            array[at] = tomlkit.value(value_text(after))


def _is_same(one: Any, other: Any) -> bool:
    """Unlike ==, it tells 1 from 1.0 and true, and takes nan for itself."""
    if isinstance(one, dict) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(_is_same(one[k], other[k]) for k in one)
    return repr(one) == repr(other)


def _with_comments(
    text: str, base: _Document, variants: Sequence[_Document], table: Mapping[str, Any]
) -> str:
    document = _Document(text)
    notes, tail = dict(base.notes), base.tail
    for variant in variants:
        for keys, (above, after) in _placed_notes(variant, notes, list(document.statements), table):
            old = notes.get(keys, _Note())
            notes[keys] = _Note(above if above.strip() else old.above, after or old.after)
        tail += variant.tail if variant.tail.strip() else ""
    for number, (keys, item) in enumerate(document.statements.items()):
        above, after = notes.get(keys, _Note())
        is_new_head = isinstance(item, Table) and notes.get(keys) is not base.notes.get(keys, ())
        if not number:
            above = above.lstrip("\n")
        elif is_new_head and not above.startswith("\n"):
            above = f"\n{above}"
        item.trivia.indent, item.trivia.comment = above, after
    return tomlkit.dumps(document.root) + tail


def _placed_notes(
    variant: _Document, notes: Mapping[Keys, _Note], places: list[Keys], table: Mapping[str, Any]
) -> Iterator[tuple[Keys, _Note]]:
    """A variant's comments, each with the statement of the edited text that it belongs to."""
    carried = ""
    for keys, (above, after) in variant.notes.items():
        if isinstance(variant.statements[keys], Table) and (keys in notes or keys not in places):
            carried += above.strip("\n") + "\n" if above.strip() else ""
            yield keys, _Note("", after)
        elif value_at(table, keys) is not None:
            within = (place for place in places if place[: len(keys)] == keys)
            around = (keys[:count] for count in range(len(keys), 0, -1) if keys[:count] in places)
            yield next(chain(within, around), keys), _Note(carried + above, after)
            carried = ""
    if places and (opening := variant.notes.get(("extends",))):
        yield places[0], _Note(opening.above)  # it introduces the whole file


def comment_after(text: str) -> dict[Keys, str]:
    """The comment at the end of each key's or head's line, by its keys."""
    return {keys: note.after.strip() for keys, note in _Document(text).notes.items()}


def key_text(*keys: str) -> str:
    return ".".join(tomlkit.key(key).as_string() for key in keys)


def value_text(value: Any) -> str:
    """A value as TOML has it. A list of lists gets a row for each."""
    if isinstance(value, Mapping):
        entries = ", ".join(f"{key_text(key)} = {value_text(item)}" for key, item in value.items())
        return f"{{ {entries} }}" if entries else "{}"
    if not isinstance(value, list):
        return str(tomlkit.item(value).as_string())
    if value and isinstance(value[0], list):
        return "[\n" + "".join(f"    {value_text(row)},\n" for row in value) + "]"
    return f"[{', '.join(map(value_text, value))}]"
