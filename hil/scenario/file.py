"""A scenario as plain tables: found, merged with the file that it extends, changed, and saved."""

import json
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

from hil.scenario.file_schema import SCENARIO_FORMAT
from rt.config.tables import check_format, dotted, parse_toml, read_toml_text, split_override
from rt.core.errors import InputError, located, suggest
from rt.core.limits import LONG_CHAIN, MOST_BASES
from rt.core.shipped import EXAMPLES_FOLDER
from rt.record.files import SUMMARY

_NAMED_ENTRIES = ("stimulus", "sensors", "actuators", "messages", "serial", "metrics")


def find_scenario(name: Path | str) -> Path:
    """The path as given, or else the example of that name."""
    path = Path(name)
    examples = EXAMPLES_FOLDER / path, EXAMPLES_FOLDER / f"{path}.toml"
    # A run's folder is often named after its example, and must not stand in for it.
    is_run = (path / SUMMARY).is_file()
    for candidate in (*examples, path) if is_run else (path, *examples):
        if candidate.exists():
            return candidate
    near = [each.name for place in (path.parent, EXAMPLES_FOLDER) for each in place.glob("*.toml")]
    raise InputError(f"there is no file {path}{suggest(path.name, near)}")


def find_beside(name: str, *folders: Path) -> Path:
    """The file in the first of the folders that has it."""
    for folder in folders:
        if (folder / name).is_file():
            return folder / name
    path = folders[0] / name
    near = [each.name for each in path.parent.glob("*") if each.suffix == path.suffix]
    raise InputError(f"there is no file {path}{suggest(path.name, near) if near else ''}")


def read_table(path: Path, overrides: Sequence[str]) -> dict[str, Any]:
    table = _read_extended(path, 0)
    for override in overrides:
        _apply(table, override)
    return table


def _read_extended(path: Path, depth: int) -> dict[str, Any]:
    table = parse_toml(read_toml_text(path))
    with located(path):
        check_format(table, SCENARIO_FORMAT)
        if (name := table.pop("extends", None)) is None:
            return table
        if depth == MOST_BASES:
            raise InputError(f"extends: {LONG_CHAIN}")
        with located("extends"):
            # A file that bears an example's name, and extends that name, means the example.
            folders = (
                (EXAMPLES_FOLDER, path.parent)
                if name == path.name
                else (path.parent, EXAMPLES_FOLDER)
            )
            base_path = find_beside(str(name), *folders)
    base = _read_extended(base_path, depth + 1)

    def rebased(file: str) -> str:
        beside = base_path.parent / file
        return str(beside.resolve()) if beside.is_file() else file

    if base_path.parent != path.parent:
        _map_files(base, rebased)
    return _merged(base, table)


def _merged(base: dict[str, Any], table: dict[str, Any]) -> dict[str, Any]:
    """Tables merge by key; lists, and a plant of another type, replace. False removes an entry."""
    base.pop("title", None)
    for key, value in table.items():
        old = base.get(key)
        if isinstance(value, dict) and isinstance(old, dict):
            if key == "plant" and value.get("type", old.get("type")) != old.get("type"):
                old = {}
            gone = [name for name in old if value.get(name) is False and key in _NAMED_ENTRIES]
            value = {name: entry for name, entry in (old | value).items() if name not in gone}
        base[key] = value
    return base


def _map_files(table: dict[str, Any], change: Callable[[str], str]) -> None:
    """Changes all texts that may name a file. The table is not checked yet."""
    stimuli, plant = table.get("stimulus"), table.get("plant")
    places = [(table, "app")]
    if isinstance(stimuli, dict):
        places += [(each, "trace") for each in stimuli.values() if isinstance(each, dict)]
    if isinstance(plant, dict):
        places += [(plant, key) for key in plant]
    for holder, key in places:
        if isinstance(text := holder.get(key), str):
            file, colon, name = text.rpartition(":")
            holder[key] = change(file) + colon + name if file.endswith(".py") else change(text)


def save_table(table: Mapping[str, Any], files: Mapping[str, Path], folder: Path) -> None:
    """Writes scenario.toml for the app.toml of a run folder, with copies of its files."""
    import tomlkit

    homes: dict[Path, str] = {}
    kept: dict[str, str] = {}
    # The shortest paths come first, so that a module's neighbours stay its neighbours.
    for name in sorted(files, key=lambda name: len(files[name].resolve().parts)):
        source = files[name].resolve()
        root = next((each for each in homes if source.is_relative_to(each)), source.parent)
        home = homes.setdefault(root, f"scenario_files{f'_{len(homes) + 1}' if homes else ''}")
        kept[name] = f"{home}/{source.relative_to(root).as_posix()}"
        (folder / kept[name]).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, folder / kept[name])
    copy = {key: deepcopy(value) for key, value in table.items() if key not in ("app", "set")}
    _map_files(copy, lambda name: kept.get(name, name))
    copy = {"format": SCENARIO_FORMAT, "app": "app.toml"} | copy
    (folder / "scenario.toml").write_text(tomlkit.dumps(copy), encoding="utf-8")


def _apply(table: dict[str, Any], override: str) -> None:
    keys, value = split_override(override)
    holder: Any = table
    for depth, key in enumerate(keys, 1):
        is_last, place = depth == len(keys), dotted(*keys[: depth - 1])
        index: Any = key
        if isinstance(holder, list):
            if not (key.isdecimal() and 1 <= int(key) <= len(holder)):
                raise InputError(f"--set {override}: {place} has entries 1 to {len(holder)}")
            index = int(key) - 1
        elif not isinstance(holder, dict):
            raise InputError(f"--set {override}: {place} is not a table")
        elif not is_last:
            holder.setdefault(key, {})
        if is_last:
            holder[index] = value
        holder = holder[index]


def as_overrides(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """A `set` table as KEY=VALUE texts."""
    for key, value in table.items():
        is_map = isinstance(value, dict) and ("values" in value or "." in key)
        if isinstance(value, dict) and not is_map:
            yield from as_overrides(value, f"{prefix}{dotted(key) if prefix else key}.")
        else:
            yield f"{prefix}{dotted(key) if prefix else key}={_as_toml(value)}"


def _as_toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{json.dumps(k)} = {_as_toml(x)}' for k, x in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_toml, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
