"""The key `extends`: an app file that states only how it differs from another."""

from pathlib import Path
from typing import Any

import tomlkit

from rt.app.schema import read_toml_text
from rt.core.errors import InputError, suggest
from rt.core.shipped import EXAMPLES_FOLDER

_DEEPEST = 16
_LISTS_OF_ENTRIES = ("inputs", "outputs")  # an entry of these is replaced whole


def merged_text(path: Path, depth: int = 0) -> str:
    """The text of one app file that means the same, with the comments of both."""
    document = tomlkit.parse(read_toml_text(path))
    if (name := document.pop("extends", None)) is None:
        return tomlkit.dumps(document)
    if depth == _DEEPEST:
        raise InputError(f"{path}: extends: the files extend each other in a circle")
    base = tomlkit.parse(merged_text(_find_base(str(name), path), depth + 1))
    _merge(base, document, path, ())
    return tomlkit.dumps(base)


def _find_base(name: str, path: Path) -> Path:
    # In another folder, the names of its own files would mean other files.
    if Path(name).name != name:
        raise InputError(f"{path}: extends: '{name}' must be beside this file, or an example")
    for base in (path.parent / name, EXAMPLES_FOLDER / name):
        if base.is_file() and not base.samefile(path):
            return base
    near = [file.name for place in (path.parent, EXAMPLES_FOLDER) for file in place.glob("*.toml")]
    raise InputError(f"{path}: extends: there is no file '{name}'{suggest(name, near)}")


def _merge(base: Any, changes: Any, path: Path, keys: tuple[str, ...]) -> None:
    for key, value in changes.items():
        present = base.get(key)
        if value is False and len(keys) == 1 and keys[0] in ("blocks", *_LISTS_OF_ENTRIES):
            if present is None:
                raise InputError(f"{path}: {keys[0]}: nothing named '{key}' is there to remove")
            del base[key]
        elif _merges(present, value, keys):
            _merge(present, value, path, (*keys, key))
        else:
            base.pop(key, None)
            base[key] = value


def _merges(present: Any, value: Any, keys: tuple[str, ...]) -> bool:
    if not (isinstance(present, dict) and isinstance(value, dict)) or "values" in value:
        return False
    if keys == ("blocks",):
        return bool(value.get("type", present.get("type")) == present.get("type"))
    return not keys or keys[0] not in _LISTS_OF_ENTRIES
