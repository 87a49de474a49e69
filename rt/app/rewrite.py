"""Writes fitted values into an app's text, keeping its comments and its links to other files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rt.app.app import App
from rt.app.app_text import APP_FILES, with_files_renamed
from rt.config.editing import comment_after, edited, key_text, value_text
from rt.config.extends import merge
from rt.config.tables import Keys, parse_toml, value_at
from rt.core.shipped import DBC_FOLDER
from rt.core.units import conversion, split_quantity


def rewrite(app: App, changes: Mapping[Keys, Any], folder: Path) -> str:
    """The text of the app with the changes, for a file in `folder`."""
    moved = {name: _name_from(folder, name, path) for name, path in app.files.items()}
    return with_files_renamed(_with_changes(app, changes) if changes else app.text, moved)


def _with_changes(app: App, changes: Mapping[Keys, Any]) -> str:
    """The changes become a variant of the app, in which each map has a head of its own."""
    table, comments = parse_toml(app.text), comment_after(app.text)
    numbers, maps = [], []
    for keys, value in changes.items():
        comment = "  # fitted" if comments.get(keys, "").startswith("# GUESS") else ""
        if isinstance(value, dict):
            maps.append(f"[{key_text(*keys)}]{comment}\n")
            maps += [f"{key_text(key)} = {value_text(item)}\n" for key, item in value.items()]
        else:
            value = _in_written_unit(app, keys, value_at(table, keys), value)
            numbers.append(f"{key_text(*keys)} = {value_text(value)}{comment}\n")
    variant = "".join(numbers + maps)
    merge(table, parse_toml(variant), APP_FILES)
    return edited(app.text, table, [variant])


def _in_written_unit(app: App, keys: Keys, old: Any, value: Any) -> Any:
    parameter = app.parameters.get(".".join(keys[1:]))
    if not (parameter and isinstance(value, float) and isinstance(old, str)):
        return value
    unit = split_quantity(old)[1]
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
