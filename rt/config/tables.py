"""Reads TOML files, and checks their tables with pydantic. Every mistake becomes one sentence."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    model_validator,
)

from rt.core.errors import InputError, suggest
from rt.core.limits import SHORTEST_PERIOD, load_toml
from rt.core.text import read_text
from rt.core.units import magnitude, nanoseconds

Keys = tuple[str, ...]
"""The way from the top of a file to one of its values."""

_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
_EXPECTED = {
    "dict_type": "a table",
    "model_type": "a table",
    "list_type": "a list",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "int_type": "a whole number",
    "float_type": "a number",
}


class Table(BaseModel):
    """A table that refuses unknown keys, with the nearest right spelling."""

    model_config = ConfigDict(frozen=True, strict=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and cls.model_config.get("extra") != "allow":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in given:
                if key not in known:
                    raise InputError(f"'{key}' is not a known key{suggest(key, known)}")
        return given


Model = TypeVar("Model", bound=BaseModel)


def positive_time(value: object) -> int:
    if (time := nanoseconds(value)) <= 0:
        raise InputError(f"{value!r} must be a time above zero")
    return time


Duration = Annotated[int, BeforeValidator(positive_time)]
"""Such as "5 ms", in ns."""


def usable_period(time: int) -> int:
    if time < SHORTEST_PERIOD:
        raise InputError(f"{time} ns is too short; the limit is {SHORTEST_PERIOD / 1e3:g} µs")
    return time


Period = Annotated[Duration, AfterValidator(usable_period)]


def in_unit(unit: str) -> BeforeValidator:
    """For `Annotated[float, in_unit("m")]`: takes a number in that unit, or "87 mm"."""
    return BeforeValidator(lambda value: magnitude(value, unit))


def dotted(*keys: object) -> str:
    """A place in a file, as TOML writes it."""
    return ".".join(str(key) if _BARE_KEY.fullmatch(str(key)) else f'"{key}"' for key in keys)


def value_at(table: Any, keys: Sequence[str]) -> Any:
    """None if the table has nothing there."""
    for key in keys:
        table = table.get(key) if isinstance(table, Mapping) else None
    return table


def validate(model: type[Model], table: object, *place: object) -> Model:
    """Checks a table that stands at the keys `place` of its file."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        fault = error.errors()[0]
    keys = [key + 1 if isinstance(key, int) else key for key in fault["loc"]]
    if fault["type"] == "missing":
        cause = f"the key '{keys.pop()}' is missing"
    elif fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    elif fault["type"] in _EXPECTED:
        cause = f"must be {_EXPECTED[fault['type']]}, not {fault['input']!r}"
    else:
        cause = f"{fault['msg'].replace('Input should', 'must')}, not {fault['input']!r}"
    raise InputError(f"{dotted(*place, *keys)}: {cause}" if place or keys else cause)


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return load_toml(text)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1 if found else -1]
        raise InputError(f"this is not valid TOML: {error}{_hint(line)}") from None


def _hint(line: str) -> str:
    if re.search("[“”„‘’]", line):
        return '; use plain quotes, "'
    if re.search(r'"[^"]*\\', line):
        return "; write a path with / or in single quotes"
    if re.search(r"=\s*-?\d+,\d+\s*(#|$)", line):
        return "; write decimals with a point"
    if re.search(r"=\s*-?[\d.]+ *[A-Za-z%°µ]", line):
        return '; a number with a unit needs quotes, as in "5 ms"'
    if name := re.search(r"=\s*([A-Za-z_]\w*\.\w+)\s*(?:[,}#]|$)", line):
        return f'; a name needs quotes, as in "{name[1]}"'
    return ""


def read_toml_text(path: Path) -> str:
    """The file's text, which is valid TOML."""
    # Text pasted from a page or a word processor has no-break spaces.
    text = read_text(path).replace("\u00a0", " ")
    try:
        parse_toml(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return text


def check_format(table: Mapping[str, Any], newest: int) -> None:
    """Refuses a file that a later release wrote. One without `format` is of format 1."""
    version = table.get("format", 1)
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise InputError(f"format: must be a whole number from 1, not {version!r}")
    if version > newest:
        raise InputError(
            f"format: this release reads formats up to {newest}, not {version}; upgrade crankloop"
        )
