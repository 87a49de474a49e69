"""What each of the three processes is told as it starts."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rt.app.live.service import Service
from rt.app.live.system import usable_cpus
from rt.app.loading import load_app
from rt.app.model import App
from rt.core.errors import InputError, suggest
from rt.io.instruments import Stream


@dataclass
class Setup:
    app: App
    folder: Path
    armed: bool
    services: Sequence[Service]
    quiet: bool
    cpus: set[int]  # that the run may use

    @property
    def loop_cpu(self) -> int | None:
        cpu = self.app.live.cpu
        if isinstance(cpu, bool):
            return max(self.cpus) if cpu and len(self.cpus) > 1 else None
        return cpu

    @property
    def hung_after(self) -> int:
        """How long a stop waits for a tick to end, in ns."""
        return self.app.live.watchdog + 500_000_000

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "app"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Where there is no fork. An app holds C tables and users' classes, so it is read again."""
        vars(self).update(state, app=load_app(state["folder"] / "app.toml"))


def streams_of(app: App) -> list[Stream]:
    instruments = app.live.instruments.items()
    streams = [each.stream(name, app.columns) for name, each in instruments]
    return [*streams, *filter(None, [getattr(app.crank, "stream", None)])]


def check_for_live(app: App) -> None:
    """Refuses an app that only a replay or a simulated bench could feed."""
    for bus in app.buses:
        if "interface" not in bus.options:
            raise InputError(f"bus.{bus.name}: a live run needs the keys 'interface' and 'channel'")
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
