"""The files that an app or a scenario names: finding them, and renaming them in its table."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from rt.config.tables import Keys
from rt.core.errors import InputError, suggest


def find_beside(name: str, *folders: Path) -> Path:
    """The file in the first of the folders that has it."""
    for folder in folders:
        if (folder / name).is_file():
            return folder / name
    path = folders[0] / name
    near = [each.name for each in path.parent.glob("*") if each.suffix == path.suffix]
    raise InputError(f"there is no file {path}{suggest(path.name, near) if near else ''}")


def rename_files(
    table: Any,
    new_name: Callable[[str], str | None],
    may_name_file: Callable[[Keys], bool] = lambda keys: True,
) -> Any:
    """A copy of `table` with files renamed, alone or as in "mine.py:Block".

    `new_name` gives None for a text that is to stay.
    """

    def renamed(value: Any, keys: Keys) -> Any:
        if isinstance(value, dict):
            return {key: renamed(item, (*keys, key)) for key, item in value.items()}
        if isinstance(value, list):
            return [renamed(item, keys) for item in value]
        if not (isinstance(value, str) and may_name_file(keys)):
            return value
        file, _, member = value.rpartition(":")
        if file and not new_name(value) and (moved := new_name(file)):
            return f"{moved}:{member}"
        return new_name(value) or value

    return renamed(table, ())
