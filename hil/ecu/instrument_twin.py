"""The twin of an instrument: it writes the lines that the app expects, as `[serial.NAME]` says."""

import math
from collections.abc import Mapping
from typing import Any

from hil.ecu.host_ports import SerialWriter
from hil.ecu.transducers import Readings
from hil.ecu.twin import Served, Twin, TwinHost
from hil.scenario.file_schema import SerialTable, one_of
from hil.scenario.scenario import Scenario
from rt.app.app import App
from rt.app.wiring import bridge
from rt.config.tables import dotted
from rt.core.errors import InputError, located, suggest
from rt.core.store import NEVER
from rt.io.serial.instruments import Instrument, InstrumentTable


def line_bytes(text: str) -> bytes:
    return f"{text}\r\n".encode("latin-1", "replace")


class InstrumentTwin(Twin):
    """Without a `[serial.NAME]` it only lends its port to a plant that writes lines itself."""

    has_dialogue = False

    def __init__(self, device: Instrument, ecu: TwinHost, scenario: Scenario) -> None:
        super().__init__(device, ecu, scenario)
        self._poll = self._heard = b""
        table = scenario.spec.serial.get(device.name)
        self.is_active = table is not None
        if table is not None:
            self._read_table(table, device.table, scenario.app)

    def _read_table(self, table: SerialTable, instrument: InstrumentTable, app: App) -> None:
        name, terminals = self.device.name, self.ecu.terminals
        self._layout, self._template = instrument.layout, table.line
        self._poll = instrument.poll if self.ecu.polled and not table.when else b""
        with located(dotted("serial", name)):
            for column in table.columns.keys() - instrument.units.keys():
                raise InputError(
                    f"there is no column '{column}'{suggest(column, instrument.units)}"
                )
            units = {
                column: instrument.units[column] or app.column_units.get(column, "")
                for column in table.columns
            }
            ports = list(table.columns.values())
            conversions = [
                bridge(terminals.unit(port), unit)
                for port, unit in zip(ports, units.values(), strict=True)
            ]
            self.readings = Readings(terminals.reader(ports), units, conversions)
            self.period = table.period or instrument.period or 0
            self.due = NEVER if table.when or self._poll else 0
            self._trigger = None
            self._seen: float | None = None
            if table.when is not None:
                one_of(table, "period", "when")
                terminals.unit(table.when)
                self._trigger = terminals.reader([table.when])
            elif not self.period:
                one_of(table, "period", "when")
            self._check_template()

    def _check_template(self) -> None:
        if self._template is None and self._layout.pattern is not None:
            raise InputError('the instrument has a pattern, so give a line such as "T={heat:.1f}"')
        try:
            (self._template or "").format(**dict.fromkeys(self.readings.units, 0.0))
        except (LookupError, ValueError, AttributeError, TypeError) as error:
            raise InputError(f"line: cannot be filled from the columns: {error}") from None

    def _is_triggered(self) -> bool:
        """Whether the port of `when` has changed since the last call."""
        if self._trigger is None:
            return False
        last, self._seen = self._seen, self._trigger()[0]
        return last is not None and last != self._seen and not math.isnan(self._seen)

    def act(self, now: int) -> None:
        if is_due := now >= self.due:
            self.due += self.period
        if is_due or self._is_triggered():
            self._say_line(now)

    def hear(self, now: int, data: bytes) -> None:
        if self._poll:
            *polls, rest = (self._heard + data).split(self._poll)
            self._heard = rest[-len(self._poll) :]
            for _ in polls:
                self._say_line(now)

    def _say_line(self, now: int) -> None:
        values = self.readings.by_name()
        text = self._template.format(**values) if self._template else self._layout.line(values)
        self.say(now, line_bytes(text))

    def serve(self, adapter: Mapping[str, Any] | None) -> Served:
        wire, name = SerialWriter(), self.device.name
        keys = {dotted("instrument", name, "port"): wire.address}
        return Served(wire, keys, f"instrument {name}: on {wire.address}")
