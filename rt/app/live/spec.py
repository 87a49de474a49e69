"""The `[live]` and `[instrument.NAME]` tables of an app file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from rt.core.errors import InputError, located, suggest
from rt.core.units import check_unit, nanoseconds
from rt.io.instruments import Stream
from rt.io.lines import LineFormat, LineParser

_MS = 1_000_000
# Leaves a fifth of 100 ms to get the safe values out.
_WATCHDOG = 80 * _MS
# A laptop or a virtual machine stands still for tens of milliseconds now and then.
_TOLERATED_STALL = 250 * _MS

_BUDGET_KEYS = ("consecutive_overruns", "total_overruns", "watchdog")
_LIVE_KEYS = (*_BUDGET_KEYS, "priority", "cpu", "lock_memory", "spin", "show")
_PORT_KEYS = ("port", "baudrate", "framing", "rtscts", "poll", "period", "silence")
_LINE_KEYS = ("columns", "separator", "prefix", "pattern", "decimal")


@dataclass(frozen=True)
class Instrument:
    name: str
    layout: LineFormat
    units: Mapping[str, str]  # by column; "" where none is given
    period: int | None  # ns between polls, or usually between lines
    port: str | None = None  # a simulated bench and a replay need none
    baudrate: int = 9600
    framing: str = "8N1"
    rtscts: bool = False
    poll: bytes = b""
    silence: int | None = None

    def stream(self, indices: Mapping[str, int]) -> Stream:
        """`indices` gives the sample index of each column that the app reads."""
        if self.port is None:
            raise InputError(f"instrument.{self.name}: a live run needs the key 'port'")
        parser = partial(LineParser, self.layout, dict(indices))
        line_settings = self.framing, self.rtscts, self.poll, self.period, self.silence
        return Stream(self.name, self.port, self.baudrate, parser, *line_settings)


@dataclass(frozen=True)
class LiveSpec:
    consecutive_overruns: int
    total_overruns: int | None
    watchdog: int  # ns
    priority: int  # 0 for none
    cpu: int | bool  # True: the last one that the process may use
    lock_memory: bool
    spin: int  # ns
    show: tuple[str, ...] | None  # signals on the terminal
    instruments: Mapping[str, Instrument] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, str]:
        """The unit of every instrument's columns."""
        return {k: unit for each in self.instruments.values() for k, unit in each.units.items()}

    def spacing(self, column: str) -> int | None:
        """The usual time between two values of a column, where the app file gives it."""
        return next((x.period for x in self.instruments.values() if column in x.units), None)


class _Table:
    def __init__(self, place: str, table: object, keys: tuple[str, ...]) -> None:
        if not isinstance(table, Mapping):
            raise InputError(f"{place}: must be a table")
        for key in table:
            if key not in keys:
                raise InputError(f"{place}: unknown key '{key}'{suggest(key, keys)}")
        self.place, self.values = place, table

    def refuse(self, key: str, cause: str) -> InputError:
        return InputError(f"{self.place}.{key}: {cause}")

    def get(self, key: str, kind: type, wording: str, default: Any = None) -> Any:
        if key not in self.values:
            return default
        value = self.values[key]
        if not isinstance(value, kind) or isinstance(value, bool) != (kind is bool):
            raise self.refuse(key, f"must be {wording}, not {value!r}")
        return value

    def text(self, key: str, default: str | None = None) -> Any:
        return self.get(key, str, "a text", default)

    def flag(self, key: str, default: bool) -> bool:
        return bool(self.get(key, bool, "true or false", default))

    def whole(self, key: str, default: int | None, low: int, high: int = 2**62) -> Any:
        value = self.get(key, int, "a whole number", default)
        if value is not None and not low <= value <= high:
            raise self.refuse(
                key, f"must be {f'{low} or more' if value < low else f'{high} or less'}"
            )
        return value

    def time(self, key: str, default: int | None, low: int) -> Any:
        if key not in self.values:
            return default
        with located(f"{self.place}.{key}"):
            value = nanoseconds(self.values[key])
        if value < low:
            raise self.refuse(key, f"must be {low / _MS:g} ms or more")
        return value

    def names(self, key: str) -> Any:
        names = self.get(key, list, "a list of names")
        if names is not None and not all(isinstance(name, str) for name in names):
            raise self.refuse(key, "must be a list of names")
        return None if names is None else tuple(names)


def read_live(live: object, instruments: object, step: int) -> LiveSpec:
    table = _Table("live", {} if live is None else live, _LIVE_KEYS)
    cpu = table.values.get("cpu", True)
    spec = LiveSpec(
        consecutive_overruns=table.whole(
            "consecutive_overruns", max(5, _TOLERATED_STALL // step), 0
        ),
        total_overruns=table.whole("total_overruns", None, 0),
        watchdog=table.time("watchdog", max(_WATCHDOG, step), 10 * _MS),
        priority=table.whole("priority", 49, 0, 98),
        cpu=cpu if isinstance(cpu, bool) else table.whole("cpu", None, 0),
        lock_memory=table.flag("lock_memory", True),
        spin=table.time("spin", 0, 0),
        show=table.names("show"),
        instruments=_read_instruments({} if instruments is None else instruments),
    )
    if spec.spin > step // 2:
        raise table.refuse("spin", "must be half of the step or less")
    return spec


def _read_instruments(tables: object) -> dict[str, Instrument]:
    if not isinstance(tables, Mapping):
        raise InputError("instrument: must hold one table for each, such as [instrument.ftir]")
    instruments = {name: _read_instrument(name, table) for name, table in tables.items()}
    owners: dict[str, str] = {}
    for name, instrument in instruments.items():
        for column in instrument.units:
            if owners.setdefault(column, name) != name:
                raise InputError(
                    f"instrument.{name}.columns: '{column}' is already a column of {owners[column]}"
                )
    return instruments


def _read_instrument(name: str, values: object) -> Instrument:
    table = _Table(f"instrument.{name}", values, _PORT_KEYS + _LINE_KEYS)
    columns = _read_columns(table)
    period = table.time("period", None, _MS)
    if "poll" in table.values and period is None:
        raise table.refuse("poll", "needs the key 'period', the time between two polls")
    framing = table.text("framing", "8N1").upper()
    if not re.fullmatch("[5-8][NEOMS][12]", framing):
        raise table.refuse("framing", 'must give data bits, parity and stop bits, as in "8N1"')
    try:
        poll = table.text("poll", "").encode("latin-1")
    except UnicodeEncodeError:
        raise table.refuse("poll", "may hold only the characters \\u0000 to \\u00ff") from None
    return Instrument(
        name=name,
        layout=_read_layout(table, tuple(column for column, _ in columns)),
        units={column: unit for column, unit in columns if column},
        period=period,
        port=table.text("port"),
        baudrate=table.whole("baudrate", 9600, 1, 100_000_000),
        framing=framing,
        rtscts=table.flag("rtscts", False),
        poll=poll,
        silence=table.time("silence", period and max(10 * period, 5000 * _MS), 100 * _MS),
    )


def _read_columns(table: _Table) -> list[tuple[str, str]]:
    given = table.names("columns")
    if not given or not any(given):
        raise table.refuse(
            "columns", 'must name the fields of a line, as in ["c2h2 [ppm]", "flow"]'
        )
    columns = []
    for text in given:
        with_unit = re.fullmatch(r"(.*)\[(.*)\]\s*", text)
        name, unit = (part.strip() for part in (with_unit.groups() if with_unit else (text, "")))
        if name and name in dict(columns):
            raise table.refuse("columns", f"'{name}' stands twice")
        if unit:
            with located(f"{table.place}.columns"):
                check_unit(unit)
        columns.append((name, unit))
    return columns


def _read_layout(table: _Table, columns: tuple[str, ...]) -> LineFormat:
    layout = LineFormat(
        columns,
        table.text("separator") or None,
        table.text("prefix", ""),
        table.text("pattern"),
        table.text("decimal", "."),
    )
    if layout.decimal not in (".", ",") or layout.decimal == layout.separator:
        raise table.refuse("decimal", 'must be "." or ",", and differ from the separator')
    if layout.pattern is not None:
        try:
            groups = re.compile(layout.pattern).groupindex
        except re.error as error:
            raise table.refuse("pattern", f"is not a regular expression ({error})") from None
        for column in columns:
            if column not in groups:
                raise table.refuse("pattern", f"has no group (?P<{column}>...) for that column")
    return layout
