"""What the tables of an app file share while it loads: facts, buses, columns and files."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rt.app.file_schema import AppFile, MessageTable
from rt.config.tables import dotted
from rt.core.errors import InputError, listing, located, suggest
from rt.io.can.database import Database, Message, Signal, find_dbc, load_database
from rt.io.can.first_rules import restore_first_rules
from rt.io.can.j1939 import check_addresses
from rt.io.can.messages import Protection
from rt.io.can.protection import read_protection


@dataclass(frozen=True)
class Bus:
    """`channel` is its number in frames. `options` are for `can.Bus`."""

    name: str
    channel: int
    options: Mapping[str, Any]
    database: Database


class Surroundings:
    def __init__(
        self, spec: AppFile, folder: Path, facts: Mapping[str, Any], first_rules: bool = False
    ) -> None:
        self.first_rules = first_rules
        """Whether a run of the first release is being replayed."""
        self.folder = folder
        self.step = spec.step
        self.facts = facts
        self.files: dict[str, Path] = {}
        """Every file that the app needs, by the name that it has there."""
        self.columns: dict[str, int] = {}
        self.raw_messages: list[tuple[Bus, Message]] = []
        self.warnings: list[str] = []
        self._indices: dict[Hashable, int] = {}
        self._messages = spec.messages
        self.buses: list[Bus] = []
        for channel, (name, table) in enumerate(spec.bus.items()):
            with located(dotted("bus", name, "dbc")):
                paths = {dbc: find_dbc(dbc, folder) for dbc in table.dbc}
                database = load_database(list(paths.values()))
            if first_rules:
                restore_first_rules(database)
            self.files |= paths
            self.warnings += database.warnings
            self.buses.append(Bus(name, channel, table.others, database))
        for name in spec.messages:
            with located("messages"):
                buses = self._buses_with(name, None)
            for bus in buses:
                message = bus.database.messages[name]
                self.protection(message)
                with located(dotted("messages", name)):
                    check_addresses(message, None, self.settings(message).destination_address)

    def index(self, source: Hashable) -> int:
        """The number that the samples of a source carry."""
        return self._indices.setdefault(source, len(self._indices))

    def column(self, name: str) -> int:
        """The sample index of a column of a table or an instrument."""
        return self.columns.setdefault(name, self.index(("column", name)))

    def file(self, name: str) -> Path:
        """A file beside the app file. The run folder keeps a copy."""
        path = self.folder / Path(name).expanduser()
        if not path.is_file():
            near = [each.name for each in path.parent.glob(f"*{path.suffix}")]
            raise InputError(f"there is no file {path}{suggest(path.name, near) if near else ''}")
        self.files[name] = path
        return path

    def message(self, name: str, bus: str | None = None) -> tuple[Bus, Message]:
        """A message whose raw frames the app reads."""
        self.raw_messages.append(self._find(name, bus))
        self.protection(self.raw_messages[-1][1])
        return self.raw_messages[-1]

    def _find(self, name: str, bus: str | None) -> tuple[Bus, Message]:
        found, *others = self._buses_with(name, bus)
        if others:
            names = listing(each.name for each in (found, *others))
            raise InputError(f"the buses {names} all have '{name}'; choose one with the key 'bus'")
        return found, found.database.messages[name]

    def signal(self, name: str, bus: str | None = None) -> tuple[Bus, Signal]:
        message, dot, _ = name.partition(".")
        if not dot:
            known = [
                signal.name
                for each in self.buses
                for candidate in each.database.messages.values()
                for signal in candidate.signals.values()
            ]
            raise InputError(f"'{name}' is not of the form Message.Signal{suggest(name, known)}")
        found, _ = self._find(message, bus)
        return found, found.database.signal(name)

    def settings(self, message: Message) -> MessageTable:
        return self._messages.get(message.name) or MessageTable()

    def protection(self, message: Message) -> Protection | None:
        with located(dotted("messages", message.name)):
            return read_protection(self.settings(message).others, message)

    def _buses_with(self, message: str, chosen: str | None) -> list[Bus]:
        if not self.buses:
            raise InputError(f"'{message}' needs a [bus.NAME] table with its DBC file")
        buses = [bus for bus in self.buses if chosen in (None, bus.name)]
        if not buses:
            ending = suggest(str(chosen), [bus.name for bus in self.buses])
            raise InputError(f"there is no bus '{chosen}'{ending}")
        if found := [bus for bus in buses if message in bus.database.messages]:
            return found
        known = [name for bus in buses for name in bus.database.messages]
        raise InputError(f"no DBC file has the message '{message}'{suggest(message, known)}")
