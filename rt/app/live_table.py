"""The `[live]` and `[instrument.NAME]` tables of an app file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from rt.config.tables import Duration, Table, validate
from rt.core.errors import InputError
from rt.core.units import check_unit, nanoseconds
from rt.io.serial.instruments import Stream
from rt.io.serial.lines import LineFormat, LineParser

_MS = 1_000_000
# Leaves a quarter of 100 ms to get the safe values out.
_WATCHDOG = 75 * _MS
_SHORTEST_WATCHDOG = 20 * _MS
# A laptop or a virtual machine stands still for tens of milliseconds now and then.
_TOLERATED_STALL = 250 * _MS
_SPIN = 100_000  # covers the usual delay of the kernel in waking a thread


def _name_and_unit(column: str) -> tuple[str, str]:
    with_unit = re.fullmatch(r"(.*)\[(.*)\]\s*", column)
    return (with_unit[1].strip(), with_unit[2].strip()) if with_unit else (column.strip(), "")


class Instrument(Table):
    port: str | None = None  # a simulated bench and a replay need none
    baudrate: int = Field(9600, gt=0, le=100_000_000)
    framing: str = "8N1"
    rtscts: bool = False
    poll: bytes = b""
    period: Duration | None = None  # between polls, or usually between lines
    silence: Duration | None = None
    columns: list[str]
    separator: str | None = Field(None, min_length=1)
    prefix: str = ""
    pattern: str | None = None
    decimal: Literal[".", ","] = "."

    @field_validator("framing")
    @classmethod
    def _check_framing(cls, framing: str) -> str:
        if not re.fullmatch("[5-8][NEOMS][12]", framing.upper()):
            raise InputError('must give the data bits, parity and stop bits, as in "8N1"')
        return framing.upper()

    @field_validator("poll", mode="before")
    @classmethod
    def _encode_poll(cls, poll: object) -> bytes:
        if not isinstance(poll, str) or max(poll, default="") > "\xff":
            raise InputError("must be text in quotes, with characters up to \\u00ff")
        return poll.encode("latin-1")

    @field_validator("columns")
    @classmethod
    def _check_columns(cls, columns: list[str]) -> list[str]:
        names = [name for name, _ in map(_name_and_unit, columns) if name]
        if not names:
            raise InputError('must name the fields of a line, as in ["c2h2 [ppm]", "flow"]')
        for name, unit in map(_name_and_unit, columns):
            if names.count(name) > 1:
                raise InputError(f"'{name}' stands twice")
            if unit:
                check_unit(unit)
        return columns

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.poll and self.period is None:
            raise InputError("'poll' needs the key 'period', the time between two polls")
        if self.decimal == self.separator:
            raise InputError("'decimal' and 'separator' must differ")
        if self.pattern is not None:
            try:
                groups = re.compile(self.pattern).groupindex
            except re.error as error:
                raise InputError(f"'pattern' is not a regular expression: {error}") from None
            for column in self.layout.columns:
                if column not in groups:
                    raise InputError(f"'pattern' has no group (?P<{column}>...) for that column")
        return self

    @cached_property
    def units(self) -> dict[str, str]:
        """By column; "" where none is given."""
        return {name: unit for name, unit in map(_name_and_unit, self.columns) if name}

    @cached_property
    def layout(self) -> LineFormat:
        names = tuple(name for name, _ in map(_name_and_unit, self.columns))
        return LineFormat(names, self.separator, self.prefix, self.pattern, self.decimal)

    def stream(self, name: str, indices: Mapping[str, int]) -> Stream:
        """`indices` gives the sample index of each column that the app reads."""
        if self.port is None:
            raise InputError(f"instrument.{name}: a live run needs the key 'port'")
        silence = self.silence or (max(10 * self.period, 5000 * _MS) if self.period else None)
        parser = partial(LineParser, self.layout, dict(indices))
        settings = self.framing, self.rtscts, self.poll, self.period, silence
        return Stream(name, self.port, self.baudrate, parser, *settings)


class _LiveTable(Table):
    consecutive_overruns: int | None = Field(None, ge=0)
    total_overruns: int | None = Field(None, ge=0)
    watchdog: Duration | None = None
    priority: int = Field(49, ge=0, le=98)  # below the kernel's interrupt threads, at 50
    cpu: Any = True
    lock_memory: bool = True
    spin: Annotated[int, BeforeValidator(nanoseconds)] | None = None
    show: list[str] | None = None


@dataclass(frozen=True)
class LiveSpec:
    consecutive_overruns: int
    total_overruns: int | None
    watchdog: int  # ns
    priority: int  # 0 for none
    cpu: int | bool  # True: the last one that the process may use
    lock_memory: bool
    spin: int  # ns
    show: list[str] | None  # signals on the terminal
    instruments: Mapping[str, Instrument]

    @property
    def hung_after(self) -> int:
        """How long a stop waits for a tick to end, in ns."""
        return self.watchdog + 500 * _MS

    @property
    def columns(self) -> dict[str, str]:
        """The unit of every instrument's columns."""
        return {k: unit for each in self.instruments.values() for k, unit in each.units.items()}

    def spacing(self, column: str) -> int | None:
        """The usual time between two values of a column, where the app file gives it."""
        return next((x.period for x in self.instruments.values() if column in x.units), None)


def read_live(live: object, instruments: Mapping[str, object] | None, step: int) -> LiveSpec:
    table = validate(_LiveTable, {} if live is None else live, "live")
    if not isinstance(table.cpu, int) or table.cpu < 0:
        raise InputError(f"live.cpu: must be a core's number, true or false, not {table.cpu!r}")
    if not 0 <= (table.spin or 0) <= step // 2:
        raise InputError("live.spin: must be from 0 to half of the step")
    if table.watchdog is not None and table.watchdog < _SHORTEST_WATCHDOG:
        raise InputError(f"live.watchdog: must be {_SHORTEST_WATCHDOG // _MS} ms or more")
    in_a_row = table.consecutive_overruns
    return LiveSpec(
        consecutive_overruns=max(5, _TOLERATED_STALL // step) if in_a_row is None else in_a_row,
        total_overruns=table.total_overruns,
        watchdog=table.watchdog or max(_WATCHDOG, step),
        priority=table.priority,
        cpu=table.cpu,
        lock_memory=table.lock_memory,
        spin=min(_SPIN, step // 10) if table.spin is None else table.spin,
        show=table.show,
        instruments=_read_instruments(instruments or {}),
    )


def _read_instruments(tables: Mapping[str, object]) -> dict[str, Instrument]:
    found = {
        name: validate(Instrument, table, "instrument", name) for name, table in tables.items()
    }
    owners: dict[str, str] = {}
    for name, instrument in found.items():
        for column in instrument.units:
            if owners.setdefault(column, name) != name:
                raise InputError(
                    f"instrument.{name}.columns: '{column}' is already a column of {owners[column]}"
                )
    return found
