"""What each of the three processes is told as it starts."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from rt.app.app import App
from rt.app.load import load_app
from rt.app.load_context import Bus
from rt.config.tables import dotted
from rt.core.errors import InputError, located, suggest
from rt.io.can.bus_options import check_bus, check_interface_has_fd
from rt.io.can.j1939 import is_tsc1
from rt.io.serial.instruments import Stream
from rt.live.service import Service
from rt.live.system import usable_cpus

_USUAL_OPTIONS = {
    *("interface", "channel", "bitrate", "data_bitrate", "fd", "listen_only", "can_filters"),
    *("receive_own_messages", "baudrate", "tty_baudrate", "ttyBaudrate", "sleep_after_open"),
}


@dataclass
class Setup:
    app: App
    folder: Path
    armed: bool
    duration: int | None  # ns
    services: Sequence[Service]
    quiet: bool
    cpus: set[int]  # that the run may use

    @property
    def loop_cpu(self) -> int | None:
        cpu = self.app.live.cpu
        if isinstance(cpu, bool):
            return max(self.cpus) if cpu and len(self.cpus) > 1 else None
        return cpu

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "app"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Where there is no fork. An app holds C tables and users' classes, so it is read again."""
        vars(self).update(state, app=load_app(state["folder"] / "app.toml"))


def streams_of(app: App) -> list[Stream]:
    instruments = app.live.instruments.items()
    streams = [each.stream(name, app.columns) for name, each in instruments]
    return [*streams, *filter(None, [getattr(app.crank, "stream", None)])]


def _check_options(options: Mapping[str, Any]) -> None:
    import can  # slow, and a recorder that is not forked can do without

    if "interface" not in options:
        raise InputError("a live run needs the keys 'interface' and 'channel'")
    interface = str(options["interface"])
    if interface not in can.VALID_INTERFACES:
        ending = suggest(interface, can.VALID_INTERFACES)
        raise InputError(f"python-can has no interface '{interface}'{ending}")
    # Drivers pass over a key that they do not know, and would then run at their default rate.
    for key in options.keys() - _USUAL_OPTIONS:
        if near := get_close_matches(key.lower(), _USUAL_OPTIONS, n=1, cutoff=0.85):
            raise InputError(f"'{key}' is not a known key; did you mean '{near[0]}'?")


def _fd_messages(app: App, bus: Bus) -> list[str]:
    used = [(each.bus, each.signal.message) for each in app.receptions]
    used += [*app.raw_messages, *((output.bus, output.message) for output in app.outputs)]
    return sorted({message.name for where, message in used if where is bus and message.fd})


def bus_warnings(app: App) -> list[str]:
    """What a live run would refuse in the buses' keys. A replay does not read them."""
    warnings = []
    for bus in app.buses:
        try:
            if "interface" in bus.options:
                check_bus(bus.options, False, _fd_messages(app, bus))
        except InputError as error:
            warnings.append(f"{dotted('bus', bus.name)}: a live run will be refused: {error}")
    return warnings


def check_for_live(app: App, armed: bool) -> None:
    """Refuses an app that only a replay or a simulated bench could feed."""
    for bus in app.buses:
        with located(dotted("bus", bus.name)):
            sends = armed and any(output.bus is bus for output in app.outputs)
            _check_options(bus.options)
            check_bus(bus.options, sends, fd_messages := _fd_messages(app, bus))
            check_interface_has_fd(bus.options, fd_messages)
    for output in app.outputs:
        # A limit on torque that no engine hears must not pass for one that is in force.
        if armed and is_tsc1(output.message) and output.address_fault:
            raise InputError(output.address_fault)
    streams_of(app)
    for column in app.columns:
        if column not in app.live.columns:
            raise InputError(
                f"no [instrument] has the column '{column}', which a live run cannot get "
                f"elsewhere{suggest(column, app.live.columns)}"
            )
    signals = [signal.name for group in app.layout for signal in group.signals]
    for name in app.live.show or ():
        if name not in signals:
            raise InputError(f"live.show: there is no signal '{name}'{suggest(name, signals)}")
    cpu = app.live.cpu
    if not isinstance(cpu, bool) and usable_cpus() and cpu >= (os.cpu_count() or 1):
        raise InputError(f"live.cpu: this machine has no core {cpu}; they are counted from 0")
