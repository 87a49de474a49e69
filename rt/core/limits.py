"""Limits far above real use. Past them a mistake would cost hours or all memory, without a word."""

import json
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from rt.core.errors import InputError

MOST_NESTING = 32  # levels of tables and lists
MOST_BASES = 16  # files in a chain of `extends`, beside the first
MOST_SWEEP_RUNS = 1_000_000
MOST_TICKS = 1_000_000_000  # in a scenario; also the steps of its plant, and a message's frames
SHORTEST_PERIOD = 1000  # ns, of those

LONG_CHAIN = f"the files extend each other in a circle, or in a chain of more than {MOST_BASES}"
_TOO_DEEP = f"its tables or lists are nested too deeply; the limit is {MOST_NESTING} levels"
# An unclosed string ends with its line or the text, so that no part is ever scanned twice.
_TOML_TEXT = re.compile(
    r'"""(?:[^\\"]|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^\\"\n]|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MOST_NESTING}}}")


def check_nesting(value: object) -> None:
    """Raises InputError if tables and lists are nested too deeply, or hold themselves."""
    level = [value]
    for _ in range(MOST_NESTING + 1):
        holders = {id(x): x for x in level if isinstance(x, Mapping | list | tuple)}.values()
        if not holders:
            return
        level = [
            item
            for holder in holders
            for item in (holder.values() if isinstance(holder, Mapping) else holder)
            if type(item) is not float
        ]
    raise InputError(_TOO_DEEP)


def without_text(toml: str) -> str:
    """With an x for each string and comment, on the same lines."""
    return _TOML_TEXT.sub(lambda found: "x" + "\n" * found[0].count("\n"), toml)


def load_toml(text: str) -> dict[str, Any]:
    """As `tomllib.loads`, with an InputError for what is past the limits."""
    # The parser's time and memory grow with the square of a key's parts.
    bare = without_text(text)
    if long_key := _LONG_KEY.search(bare):
        line = bare.count("\n", 0, long_key.start()) + 1
        raise InputError(f"line {line}: {_TOO_DEEP}" if "\n" in text else _TOO_DEEP)
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:
        raise InputError("a number in it has thousands of digits") from None
    check_nesting(table)
    return table


def load_json(text: str | bytes) -> Any:
    """As `json.loads`. What is nested too deeply raises InputError, which is a ValueError."""
    try:
        value = json.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    check_nesting(value)
    return value
