"""The key `extends`: an app or a scenario that states only how it differs from another."""

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rt.config.files import rename_files
from rt.config.tables import Keys, check_format, parse_toml, read_toml_text
from rt.core.errors import InputError, located, suggest
from rt.core.limits import LONG_CHAIN, MOST_BASES
from rt.core.shipped import EXAMPLES_FOLDER


@dataclass(frozen=True)
class FileKind:
    """How one kind of file is extended. Tables merge by key unless these rules say otherwise."""

    newest_format: int
    is_replaced: Callable[[Keys, Any, Any], bool]
    """Given a table's keys, the inherited table and the new one."""
    removable: Collection[str]
    """The tables in which NAME = false removes an entry."""
    may_name_file: Callable[[Keys], bool]
    keeps_examples_files: bool
    """Whether a file that an example names stays the example's, or is looked for anew."""
    not_inherited: Collection[str] = ()


def is_other_type(old: dict[str, Any], new: dict[str, Any]) -> bool:
    return bool(new.get("type", old.get("type")) != old.get("type"))


def read_extended(path: Path, kind: FileKind, depth: int = 0) -> tuple[dict[str, Any], list[str]]:
    """The file's table with all that it inherits, and the texts that gave it, the base's first."""
    text = read_toml_text(path)
    table = parse_toml(text)
    with located(path):
        check_format(table, kind.newest_format)
        if (name := table.pop("extends", None)) is None:
            return table, [text]
        if depth == MOST_BASES:
            raise InputError(f"extends: {LONG_CHAIN}")
        base_path = _find_base(str(name), path)
    base, texts = read_extended(base_path, kind, depth + 1)

    def beside_base(file: str) -> str | None:
        beside = base_path.parent / file
        return str(beside.resolve()) if os.path.isfile(beside) else None  # noqa: PTH113 - any text

    is_example = base_path.parent == EXAMPLES_FOLDER
    if base_path.parent != path.parent and (kind.keeps_examples_files or not is_example):
        base = rename_files(base, beside_base, kind.may_name_file)
    for key in kind.not_inherited:
        base.pop(key, None)
    with located(path):
        merge(base, table, kind)
    return base, [*texts, text]


def _find_base(name: str, path: Path) -> Path:
    folders = path.parent, EXAMPLES_FOLDER
    if found := [folder / name for folder in folders if (folder / name).is_file()]:
        # A file that bears an example's name, and extends that name, means the example.
        return min(found, key=path.samefile)
    near = [file.name for folder in folders for file in (folder / name).parent.glob("*.toml")]
    raise InputError(f"extends: there is no file '{name}'{suggest(Path(name).name, near)}")


def merge(base: dict[str, Any], changes: dict[str, Any], kind: FileKind, keys: Keys = ()) -> None:
    """Writes `changes` into `base`."""
    for key, new in changes.items():
        old, place = base.get(key), (*keys, key)
        if new is False and len(keys) == 1 and keys[0] in kind.removable:
            if old is None:
                raise InputError(f"{keys[0]}: nothing named '{key}' is there to remove")
            del base[key]
        elif (
            isinstance(old, dict)
            and isinstance(new, dict)
            and not kind.is_replaced(place, old, new)
        ):
            merge(old, new, kind, place)
        else:
            base[key] = new
