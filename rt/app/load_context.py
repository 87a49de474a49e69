"""What the tables of an app file share while it loads: facts, devices, columns and files."""

from collections.abc import Hashable, Mapping
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from rt.app.device_kinds import DEVICE_KINDS
from rt.app.file_schema import AppFile, MessageTable
from rt.config.tables import dotted
from rt.core.errors import InputError, listing, located, suggest
from rt.io.bus.device import Bus
from rt.io.can.database import Message, Signal, find_dbc
from rt.io.can.first_rules import restore_first_rules
from rt.io.can.j1939 import check_addresses
from rt.io.can.messages import Protection
from rt.io.can.protection import read_protection
from rt.io.device import Device, SourceInfo


class AppContext:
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
        self.spacings: dict[str, int] = {}
        """The usual time between the values of a column, where its device tells it."""
        self.devices: list[Device] = []
        for kind, class_name in DEVICE_KINDS.items():
            for name, table in spec.device_tables(kind).items():
                channel = len(self.devices)
                self._add(resolve_name(class_name).from_table(name, channel, table, self))
        for bus in self.buses if first_rules else ():
            restore_first_rules(bus.database)
        for name in spec.messages:
            with located("messages"):
                buses = self._buses_with(name, None)
            for bus in buses:
                message = bus.database.messages[name]
                self.protection(message)
                with located(dotted("messages", name)):
                    check_addresses(message, None, self.settings(message).destination_address)

    def _add(self, device: Device) -> None:
        place = dotted(device.kind, device.name)
        for other in self.devices:
            if (other.listed_under, other.name) == (device.listed_under, device.name):
                raise InputError(f"{place}: {other.title} has this name already")
            for column in filter(other.columns.__contains__, device.columns):
                raise InputError(f"{place}.columns: '{column}' is already a column of {other.name}")
        self.devices.append(device)

    @property
    def buses(self) -> list[Bus]:
        return [device for device in self.devices if isinstance(device, Bus)]

    @property
    def bus_names(self) -> list[str]:
        return [bus.name for bus in self.buses]

    def bus_channel(self, name: str) -> int:
        channels = {bus.name: bus.channel for bus in self.buses}
        if name not in channels:
            raise InputError(f"there is no bus '{name}'{suggest(name, channels)}")
        return channels[name]

    def device(self, reference: str) -> tuple[Device, str]:
        """The two halves of "DEVICE:NAME"."""
        name, _, inner = reference.partition(":")
        devices = {each.name: each for each in self.devices}  # a bus gives way to a namesake
        if name not in devices:
            raise InputError(f"there is no device '{name}'{suggest(name, devices)}")
        return devices[name], inner

    def warn(self, text: str) -> None:
        self.warnings.append(text)

    def index(self, source: Hashable) -> int:
        """The number that the samples of a source carry."""
        return self._indices.setdefault(source, len(self._indices))

    def column(self, name: str) -> int:
        """The sample index of a column of a table or an instrument, or of "DEVICE:NAME"."""
        return self.columns.setdefault(name, self.index(("column", name)))

    def read_column(self, name: str, info: SourceInfo | None = None) -> tuple[int, str]:
        """Its sample index and its unit. Without `info`, the device that has the column tells."""
        known = (device.columns[name] for device in self.devices if name in device.columns)
        info = info or next(known, SourceInfo())
        if info.spacing:
            self.spacings[name] = info.spacing
        return self.column(name), info.unit

    def dbc(self, name: str) -> Path:
        return self.files.setdefault(name, find_dbc(name, self.folder))

    def file(self, name: str) -> Path:
        """A file beside the app file. The run folder keeps a copy."""
        path = self.folder / Path(name).expanduser()
        if not path.is_file():
            near = [each.name for each in path.parent.glob(f"*{path.suffix}")]
            raise InputError(f"there is no file {path}{suggest(path.name, near) if near else ''}")
        self.files[name] = path
        return path

    def keep(self, name: str, path: Path) -> None:
        self.files[name] = path

    def message(self, name: str, bus: str | None = None) -> tuple[Bus, Message]:
        """A message whose raw frames the app reads."""
        self.raw_messages.append(self._find(name, bus))
        self.protection(self.raw_messages[-1][1])
        return self.raw_messages[-1]

    def find_message(self, name: str, bus: str) -> Message:
        return self._find(name, bus)[1]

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
        buses = self.buses if chosen is None else [self.buses[self.bus_channel(chosen)]]
        if found := [bus for bus in buses if message in bus.database.messages]:
            return found
        known = [name for bus in buses for name in bus.database.messages]
        raise InputError(f"no DBC file has the message '{message}'{suggest(message, known)}")
