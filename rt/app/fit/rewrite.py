"""Writes fitted values into an app's text, keeping its comments and its links to other files."""

import os
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import InlineTable

from rt.app.model import App
from rt.core.shipped import DBC_FOLDER


def rewrite(app: App, changes: Mapping[tuple[str, ...], Any], folder: Path) -> str:
    """The text of the app with the changes, for a file in `folder`."""
    document = tomlkit.parse(app.text)
    moved = {name: _name_from(folder, name, path) for name, path in app.files.items()}
    _relink(document, {old: new for old, new in moved.items() if old != new})
    for (*parents, key), value in changes.items():
        table: Any = document
        for parent in parents:
            table = table.setdefault(parent, tomlkit.inline_table())
        _put(table, key, value)
    return tomlkit.dumps(document)


def _put(table: Any, key: str, value: Any) -> None:
    if not isinstance(value, dict):
        table[key] = _item(value, isinstance(table, InlineTable))
    elif isinstance(old := table.get(key), MutableMapping):
        # Filled in place, since its comments and those before the next table belong to it.
        for name in old.keys() - value.keys():
            del old[name]
        for name, member in value.items():
            old[name] = _item(member, isinstance(old, InlineTable))
    else:
        table[key] = _item(value, isinstance(table, InlineTable))


def _item(value: Any, on_one_line: bool) -> Any:
    if isinstance(value, dict):
        inline = tomlkit.inline_table()
        inline.update({name: _item(member, on_one_line) for name, member in value.items()})
        return inline
    if isinstance(value, list) and value and isinstance(value[0], list) and not on_one_line:
        rows = tomlkit.array()
        rows.extend(value)
        return rows.multiline(True)
    return value


def _name_from(folder: Path, name: str, path: Path) -> str:
    """How a file in `folder` names what the app called `name`."""
    path, beside = path.resolve(), (folder / Path(name).expanduser()).resolve()
    is_shipped = path == (DBC_FOLDER / name).resolve() and not beside.exists()
    if path == beside or is_shipped:
        return name
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:  # another drive
        return path.as_posix()


def _relink(node: Any, moved: Mapping[str, str]) -> None:
    """Renames the files wherever the text has them, alone or as "file.py:Class"."""
    for key in list(node) if isinstance(node, Mapping) else range(len(node)):
        value = node[key]
        if isinstance(value, Mapping | list):
            _relink(value, moved)
        elif isinstance(value, str):
            file, _, class_name = value.rpartition(":")
            if value in moved:
                node[key] = moved[value]
            elif file in moved:
                node[key] = f"{moved[file]}:{class_name}"
