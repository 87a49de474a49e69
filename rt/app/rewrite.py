"""Writes fitted values into an app's text, keeping its comments and its links to other files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit

from rt.app.app import App
from rt.config.extends import overlay
from rt.config.toml_lines import Keys, Line, read_lines, value_text, write_lines
from rt.core.shipped import DBC_FOLDER
from rt.core.units import conversion, split_quantity


def rewrite(app: App, changes: Mapping[Keys, Any], folder: Path) -> str:
    """The text of the app with the changes, for a file in `folder`."""
    document = tomlkit.parse(_with_changes(app, changes) if changes else app.text)
    moved = {name: _name_from(folder, name, path) for name, path in app.files.items()}
    _relink(document, {old: new for old, new in moved.items() if old != new})
    return tomlkit.dumps(document)


def _with_changes(app: App, changes: Mapping[Keys, Any]) -> str:
    lines, tail = read_lines(app.text)
    written = {line.keys: line for line in lines}
    numbers, maps = [], []
    for keys, value in changes.items():
        old = written.get(keys, Line(keys))
        if old.comment.lstrip().startswith("# GUESS"):
            old.comment = "  # fitted"
        if isinstance(value, dict):
            maps += [Line(keys), *Line(keys, value_text(value)).members()]
        else:
            numbers.append(Line(keys, value_text(_in_written_unit(app, old, value))))
    return overlay(write_lines(lines, tail), write_lines(numbers + maps, []))


def _in_written_unit(app: App, old: Line, value: Any) -> Any:
    parameter = app.parameters.get(".".join(old.keys[1:]))
    if not (parameter and isinstance(value, float) and old.value.startswith(("'", '"'))):
        return value
    unit = split_quantity(old.value[1:-1])[1]
    return f"{conversion(parameter.unit, unit)(value):.6g} {unit}" if unit else value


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
