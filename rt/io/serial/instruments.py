"""An `[instrument.NAME]`: a serial port that gives lines of measurements."""

import re
from functools import cached_property
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from rt.config.tables import Duration, Table, validate
from rt.core.errors import InputError
from rt.core.units import check_unit
from rt.io.device import Connection, Device, LoadContext, RunContext, SourceInfo, Use, Wire
from rt.io.serial.lines import LineFormat, LineParser
from rt.io.serial.stream import SerialWire, StreamConnection

_SHORTEST_SILENCE = 5_000_000_000


def _name_and_unit(column: str) -> tuple[str, str]:
    with_unit = re.fullmatch(r"(.*)\[(.*)\]\s*", column)
    return (with_unit[1].strip(), with_unit[2].strip()) if with_unit else (column.strip(), "")


class InstrumentTable(Table):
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


class Instrument(Device):
    kind, twin = "instrument", "hil.ecu.instrument_twin:InstrumentTwin"

    def __init__(self, name: str, channel: int, table: InstrumentTable) -> None:
        super().__init__(name, channel)
        self.table = table
        self.columns = {key: SourceInfo(unit, table.period) for key, unit in table.units.items()}

    @classmethod
    def from_table(cls, name: str, channel: int, table: object, context: LoadContext) -> Self:
        return cls(name, channel, validate(InstrumentTable, table, "instrument", name))

    @property
    def place(self) -> str:
        return f"the port {self.table.port}"

    def check_live(self, use: Use) -> None:
        if self.table.port is None:
            raise InputError("a live run needs the key 'port'")

    def only_reads(self, data: bytes) -> bool:
        return data == self.table.poll

    def open_wire(self) -> Wire:
        table = self.table
        usual = max(10 * table.period, _SHORTEST_SILENCE) if table.period else None
        return SerialWire(
            table.port or "",
            table.baudrate,
            framing=table.framing,
            rtscts=table.rtscts,
            silence=table.silence or usual,
            skips_first_tail=not table.poll,
        )

    def open(self, wire: Wire, run: RunContext) -> Connection:
        parser = LineParser(self.table.layout, run.use.indices)
        return StreamConnection(wire, parser, run, self.table.poll, self.table.period or 0)
