"""A block's parameters, and the facts that it takes from the app."""

import math
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Literal, TypeAlias, overload

from rt.core.errors import InputError, suggest
from rt.core.lookup import Curve, Map
from rt.core.ports import Declaration, Value

ParamValue: TypeAlias = float | bool | str | Curve | Map | None
Kind: TypeAlias = Literal["number", "flag", "choice", "text", "curve", "map"]


class Param(Declaration[Value]):
    """A setting, in `unit`. The default gives its kind: a number, flag, choice, curve or map.

    A default of None is a number that the block works out for itself unless it is given.
    `low` and `high` bound a number, or every cell. `whole` admits only whole numbers.
    One that is not `live` cannot change during a run.
    """

    @overload
    def __init__(
        self: "Param[bool]", default: bool, unit: str = ..., doc: str = "", *, live: bool = ...
    ) -> None: ...
    @overload
    def __init__(
        self: "Param[int]",
        default: int,
        unit: str = ...,
        doc: str = "",
        *,
        whole: Literal[True],
        low: float = ...,
        high: float = ...,
        live: bool = ...,
    ) -> None: ...
    @overload
    def __init__(
        self: "Param[float]",
        default: float,
        unit: str = ...,
        doc: str = "",
        *,
        low: float = ...,
        high: float = ...,
        live: bool = ...,
    ) -> None: ...
    @overload
    def __init__(
        self: "Param[float | None]",
        default: None,
        unit: str = ...,
        doc: str = "",
        *,
        low: float = ...,
        high: float = ...,
        live: bool = ...,
    ) -> None: ...
    @overload
    def __init__(
        self,
        default: Value,
        unit: str = ...,
        doc: str = "",
        *,
        low: float = ...,
        high: float = ...,
        choices: Sequence[str] = ...,
        live: bool = ...,
    ) -> None: ...
    def __init__(
        self,
        default: Any,
        unit: str = "1",
        doc: str = "",
        *,
        low: float = -math.inf,
        high: float = math.inf,
        choices: Sequence[str] = (),
        whole: bool = False,
        live: bool = True,
    ) -> None:
        self.unit = unit
        self.doc = doc
        self.low = low
        self.high = high
        self.choices = tuple(choices)
        self.whole = whole
        self.kind = _kind_of(default, self.choices)
        self.live = live and self.kind != "text"
        self.default: ParamValue = default
        self.default = self.check(default)

    def check(self, value: ParamValue) -> ParamValue:
        """Returns the value as the block will see it, or raises InputError with the reason."""
        if value is None and self.default is None:
            return None
        given = _kind_of(value, self.choices)
        if value is None or given != self.kind:
            raise InputError(f"must be a {self.kind}, not {value!r}")
        if isinstance(value, str) and self.choices and value not in self.choices:
            raise InputError(f"'{value}' is not a choice{suggest(value, self.choices)}")
        if isinstance(value, Curve | Map):
            for cell in value.cells:
                self._check_number(cell)
        if isinstance(value, bool | str | Curve | Map):
            return value
        self._check_number(value)
        return int(value) if self.whole else float(value)

    def _check_number(self, number: float) -> None:
        unit = "" if self.unit in ("", "1", "any") or "like " in self.unit else f" {self.unit}"
        # A limit whose default is "none" is the only number that may be infinite.
        unlimited = isinstance(self.default, float) and math.isinf(self.default)
        if math.isnan(number) or (math.isinf(number) and not unlimited):
            raise InputError(f"must be a finite number, not {number}")
        if number < self.low:
            raise InputError(f"{number:g}{unit} is below the lowest allowed, {self.low:g}{unit}")
        if number > self.high:
            raise InputError(f"{number:g}{unit} is above the highest allowed, {self.high:g}{unit}")
        if self.whole and number != int(number):
            raise InputError(f"must be a whole number, not {number:g}")


def _kind_of(value: object, choices: Sequence[str]) -> Kind:
    if isinstance(value, bool):
        return "flag"
    if isinstance(value, str):
        return "choice" if choices else "text"
    if isinstance(value, Curve):
        return "curve"
    return "map" if isinstance(value, Map) else "number"


class ParamGroup(Declaration[dict[str, SimpleNamespace]]):
    """Any number of entries that the user names, each with the same parameters.

    The app file has `GROUP.NAME = { KEY = … }`, and the block reads `self.GROUP[NAME].KEY`.
    """

    def __init__(self, doc: str, **members: Param[Any]) -> None:
        self.doc = doc
        self.members = members


class FileParam(Declaration[Path | None]):
    """A file beside the app file, or None. The run folder keeps a copy, for exact replay."""

    def __init__(self, doc: str) -> None:
        self.doc = doc


class Fact(Declaration[Value]):
    """The key of this name in the app's `[engine]` table, in SI units.

    An app without it is refused, unless it is `optional`: then it is None.
    """

    def __init__(self, *, optional: bool = False) -> None:
        self.optional = optional
