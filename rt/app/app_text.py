"""An app file as one text that stands alone, with what it extends and its overrides written in."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rt.app.device_kinds import DEVICE_KINDS
from rt.app.file_schema import APP_FORMAT, AppFile
from rt.config.editing import edited
from rt.config.extends import FileKind, is_other_type, read_extended
from rt.config.files import rename_files
from rt.config.overrides import apply_overrides, split_override
from rt.config.tables import Keys, parse_toml
from rt.core.errors import InputError

_LISTS_OF_ENTRIES = ("inputs", "derived", "outputs")  # an entry of these is replaced whole


def _is_replaced(keys: Keys, old: dict[str, Any], new: dict[str, Any]) -> bool:
    if len(keys) == 1:
        return False
    is_other_block = keys[:-1] == ("blocks",) and is_other_type(old, new)
    return is_other_block or "values" in new or keys[0] in _LISTS_OF_ENTRIES


APP_FILES = FileKind(
    APP_FORMAT,
    _is_replaced,
    removable=("blocks", *DEVICE_KINDS, *_LISTS_OF_ENTRIES),
    may_name_file=lambda keys: keys[0] not in _LISTS_OF_ENTRIES and "wire" not in keys,
    keeps_examples_files=False,
)


def app_text(path: Path, overrides: Sequence[str] = ()) -> str:
    """It has the comments of every file that went into it."""
    table, (base, *variants) = read_extended(path, APP_FILES)
    text = edited(base, table, variants)
    for override in overrides:
        _check_first_key(override, table)
    apply_overrides(table, overrides)
    return edited(text, table)


def _check_first_key(override: str, table: Mapping[str, Any]) -> None:
    """`cal set` takes a block's name alone, so users try that here too."""
    first = split_override(override)[0][0]
    if first in AppFile.model_fields or first in DEVICE_KINDS:
        return
    for holder in ("blocks", "inputs", "derived"):
        if isinstance(table.get(holder), Mapping) and first in table[holder]:
            cure = f"write --set {holder}.{override.strip()}"
            raise InputError(f"--set {override}: '{first}' is in [{holder}]; {cure}")


def with_files_renamed(text: str, names: Mapping[str, str]) -> str:
    return edited(text, rename_files(parse_toml(text), names.get))
