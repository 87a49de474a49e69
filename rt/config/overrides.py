"""`--set KEY=VALUE`, for apps and scenarios."""

import tomllib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rt.config.editing import value_text
from rt.config.tables import dotted
from rt.core.errors import InputError, located, suggest
from rt.core.limits import load_toml

_LONGEST_KEY_SHOWN = 80


def apply_overrides(table: dict[str, Any], overrides: Sequence[str]) -> None:
    """Missing tables are made on the way. The entries of a list are numbered from 1."""
    for override in overrides:
        keys, value = split_override(override)
        holder: Any = table
        with located(f"--set {override}"):
            for depth, key in enumerate(keys):
                index = _index(holder, key, dotted(*keys[:depth]))
                if depth == len(keys) - 1:
                    holder[index] = value
                elif isinstance(holder, dict) and key not in holder:
                    if keys[:depth] == ["blocks"]:
                        raise InputError(f"there is no such block{suggest(key, holder)}")
                    holder[key] = {}
                holder = holder[index]


def _index(holder: Any, key: str, place: str) -> Any:
    if isinstance(holder, dict):
        return key
    if not isinstance(holder, list):
        raise InputError(f"{place} is not a table")
    if not (key.isdecimal() and 1 <= int(key) <= len(holder)):
        raise InputError(f"{place} has entries 1 to {len(holder)}")
    return int(key) - 1


def split_override(override: str) -> tuple[list[str], Any]:
    """KEY=VALUE as the keys that lead to the value, and the value. Text needs no quotes."""
    key, equals, text = override.partition("=")
    place = f"--set {key[:_LONGEST_KEY_SHOWN]}"
    try:
        with located(place):
            nested: Any = load_toml(f"{key} = 0") if equals else {}
    except tomllib.TOMLDecodeError:
        nested = {}
    if not nested:
        raise InputError(f"--set {override}: write it as in blocks.NAME.KEY=VALUE")
    keys = []
    while isinstance(nested, dict) and nested:
        name, nested = next(iter(nested.items()))
        keys.append(name)
    try:
        with located(place):
            return keys, load_toml(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return keys, text.strip()


def as_overrides(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """A `set` table as KEY=VALUE texts."""
    for key, value in table.items():
        is_map = isinstance(value, dict) and ("values" in value or "." in key)
        if isinstance(value, dict) and not is_map:
            yield from as_overrides(value, f"{prefix}{dotted(key) if prefix else key}.")
        else:
            yield f"{prefix}{dotted(key) if prefix else key}={value_text(value)}"
