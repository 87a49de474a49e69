"""The settings of a block or a plant: its parameters, groups of them, and files."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from rt.config.quantities import read_param
from rt.core.declarations import FileParam, Param, ParamGroup
from rt.core.errors import InputError, located, suggest

FindFile = Callable[[str], Path]
UnitOf = Callable[[str], str | None]
"""From a declared unit to the real one; None while that waits for the wiring."""

Setting = Param[Any] | ParamGroup | FileParam


def settable(declarations: Mapping[str, object]) -> dict[str, Setting]:
    kinds = Param, ParamGroup, FileParam
    return {key: item for key, item in declarations.items() if isinstance(item, kinds)}


def read_settings(
    declared: Mapping[str, Setting],
    table: Mapping[str, Any],
    place: str,
    find_file: FindFile,
    unit_of: UnitOf = lambda unit: unit,
) -> dict[str, Any]:
    """Reads the table that stands at `place`. A number whose unit is not known yet is left out."""
    settings: dict[str, Any] = {}
    for key, given in table.items():
        if (item := declared.get(key)) is None:
            raise InputError(f"{place}: '{key}' is not a known key{suggest(key, declared)}")
        if isinstance(item, ParamGroup):
            if not isinstance(given, dict) or not all(isinstance(x, dict) for x in given.values()):
                example = f"{key}.NAME = {{ {', '.join(f'{x} = ...' for x in item.members)} }}"
                raise InputError(f"{place}.{key}: write each entry as {example}")
            settings[key] = {
                name: read_settings(
                    item.members, entry, f"{place}.{key}.{name}", find_file, unit_of
                )
                for name, entry in given.items()
            }
            continue
        with located(f"{place}.{key}"):
            if isinstance(item, FileParam):
                settings[key] = find_file(str(given))
            elif (unit := unit_of(item.unit)) is not None:
                settings[key] = read_param(item, unit, given)
    return settings
