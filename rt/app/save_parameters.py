"""Writes parameters into an app file, and leaves its comments, layout and units as they are."""

import math
import os
import shutil
from collections.abc import Mapping, MutableMapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Array, InlineTable, Table

from rt.app.app import App
from rt.app.load import load_app
from rt.app.rewrite import rewrite
from rt.calibrate.pages import Values
from rt.calibrate.values import shape, to_numbers
from rt.config.tables import read_toml_text
from rt.core.declarations import ParamValue
from rt.core.errors import InputError
from rt.core.lookup import Curve, Map
from rt.core.shipped import EXAMPLES_FOLDER
from rt.core.tuner import Parameter
from rt.core.units import conversion, split_quantity


def save_parameters(path: Path, values: Values, out: Path | None = None) -> list[str]:
    """Returns the names of those that the file had otherwise.

    The file is read afresh, so edits to its other parts stay. It is replaced in one step, and
    only once the new text has loaded and given the same values.
    """
    target = (out or path).resolve()
    if target.is_relative_to(EXAMPLES_FOLDER.resolve()):
        raise InputError(f"{target.name} ships with crankloop; use 'crankloop cal save --out FILE'")
    if target != path.resolve() and target.exists():
        raise InputError(f"{out}: it exists already, and is never overwritten")
    app = load_app(path)
    for name in values.keys() - app.parameters.keys():
        raise InputError(f"{path}: it no longer has the parameter '{name}'")
    changed = _differing(app, values)
    if not changed and target == path.resolve():
        return []
    # In another folder, a file that extends one beside it must stand alone.
    stays = target.parent == path.resolve().parent
    document = tomlkit.parse(read_toml_text(path) if stays else app.text)
    merged = tomlkit.parse(app.text)
    for name in changed:
        *parents, key = name.split(".")
        table = _own_table(document, merged, ["blocks", *parents], key)
        _put(table, key, app.parameters[name], values[name])
    text = rewrite(replace(app, text=tomlkit.dumps(document)), {}, target.parent)
    _replace_file(target, text, path, values)
    return changed


def _own_table(table: Any, merged: Any, parents: Sequence[str], key: str) -> Any:
    """The table that holds `key`. What the file only inherits is first copied into it."""
    for parent in parents:
        if parent not in table:
            is_inline = isinstance(table, InlineTable)
            table[parent] = tomlkit.inline_table() if is_inline else tomlkit.table()
        table, merged = table[parent], merged[parent]
    if key in merged and key not in table:
        inherited = merged.unwrap()[key]
        _set(table, key, _inline(inherited) if isinstance(inherited, dict) else inherited)
    return table


def _inline(entries: Mapping[str, Any]) -> InlineTable:
    table = tomlkit.inline_table()
    for key, item in entries.items():
        table[key] = _array(item) if isinstance(item, list) else item
    return table


def _array(items: list[Any]) -> Array:
    array: Array = tomlkit.item(items)
    return array.multiline(isinstance(items[0], list))


def _replace_file(target: Path, text: str, original: Path, values: Values) -> None:
    draft = target.with_name(f".{target.name}.{os.getpid()}")
    line_end = "\r\n" if b"\r" in original.read_bytes() else "\n"
    try:
        with draft.open("w", encoding="utf-8", newline=line_end) as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        for name in _differing(load_app(draft), values):
            raise InputError(f"{draft}: '{name}' would not read back the same")
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except InputError as error:
        cause = str(error).removeprefix(f"{draft}: ")
        raise InputError(f"{target} was not written: {cause}") from None
    except OSError as error:
        raise InputError(f"{target} was not written: {error.strerror or error}") from None
    finally:
        if draft.exists():
            draft.unlink()


def _differing(app: App, values: Values) -> list[str]:
    return [name for name, value in values.items() if not _same(app.parameters[name], value)]


def _same(parameter: Parameter, value: ParamValue) -> bool:
    if isinstance(value, str) or value is None or parameter.value is None:
        return value == parameter.value
    old, new = (to_numbers(parameter.param, each) for each in (parameter.value, value))
    return shape(value) == shape(parameter.value) and all(map(_close, old, new))


def _close(one: float, other: float) -> bool:
    """Equal but for the rounding of a change of units."""
    return math.isclose(one, other, rel_tol=1e-13)


def _put(table: Any, key: str, parameter: Parameter, value: ParamValue) -> None:
    if value is None:
        del table[key]
    elif isinstance(value, Curve | Map):
        _put_lookup(table, key, parameter, value)
    elif isinstance(value, bool | str):
        _set(table, key, value)
    else:
        _set(table, key, _like(table.get(key), value, parameter.unit, parameter.unit))


def _put_lookup(table: Any, key: str, parameter: Parameter, value: Curve | Map) -> None:
    old, entry, unit = parameter.value, table.get(key), parameter.unit
    assert isinstance(old, Curve | Map)
    same_axes = [list(axis.points) for axis in old.axes] == [list(a.points) for a in value.axes]
    is_new = not isinstance(entry, MutableMapping)
    if is_new and same_axes and len(set(value.cells)) == 1:
        _set(table, key, _like(entry, value.cells[0], unit, unit))
        return
    if is_new:
        written = None if entry is None else split_quantity(entry)[1]
        entry = _inline({"units": {"values": written}} if written else {})
    for before, axis in zip(old.axes, value.axes, strict=True):
        if is_new or axis.points != before.points:
            _put_numbers(entry, axis.name, axis.points, axis.unit)
    _put_numbers(entry, "values", value.values, unit)
    if is_new:
        _set(table, key, entry)


def _put_numbers(entry: Any, key: str, numbers: Sequence[Any], unit: str) -> None:
    listed_in = str(entry.get("units", {}).get(key, unit))

    def fill(old: Any, new: Sequence[Any]) -> Any:
        # An array of the same length is changed in place, where its comments and spacing are.
        fits = isinstance(old, list) and len(old) == len(new)
        cells = old if fits else [None] * len(new)
        for at, item in enumerate(new):
            cell = cells[at]
            is_row = isinstance(item, Sequence)
            filled = fill(cell, item) if is_row else _like(cell, item, unit, listed_in)
            if filled is not cell:
                cells[at] = filled
        return cells

    present = entry.get(key)
    if (filled := fill(present, numbers)) is not present:
        _set(entry, key, _array(filled))


def _like(old: Any, number: float, unit: str, bare_unit: str) -> Any:
    """`number`, which is in `unit`, as `old` was written. A bare number is in `bare_unit`."""
    was, written = (math.nan, None) if old is None else split_quantity(old)
    to_bare, to_unit = conversion(written or bare_unit, bare_unit), conversion(bare_unit, unit)
    if _close(to_unit(to_bare(was)), number):
        return old
    exact = conversion(unit, written or bare_unit)(number)
    shorter = (float(f"{exact:.{digits}g}") for digits in range(1, 18))
    shown = next((each for each in shorter if to_unit(to_bare(each)) == number), None)
    shown = float(f"{exact:.15g}") if shown is None else shown
    is_whole = shown.is_integer() and abs(shown) < 1e15 and not isinstance(old, float)
    shown = int(shown) if is_whole else shown
    return f"{shown} {written}" if written else shown


def _set(table: Mapping[str, Any], key: str, value: Any) -> None:
    # Comments at a table's end are about the next one, so a new key goes before them.
    body = table.value.body if isinstance(table, Table) and key not in table else []
    tail = []
    while body and body[-1][0] is None:
        tail.append(body.pop())
    assert isinstance(table, MutableMapping)
    table[key] = value
    body.extend(reversed(tail))
