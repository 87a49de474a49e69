"""The status on the terminal, drawn by a thread of its own, since a terminal may block."""

import math
import select
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import IO, Any

from rich.console import Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from rt.app.app import App
from rt.core.console import PlainConsole
from rt.core.errors import InputError
from rt.core.events import describe_override
from rt.core.observer import Observer, Rows
from rt.core.rows import SignalInfo, split_rows
from rt.core.summary import Summary
from rt.core.supervisor import STATE_SIGNAL
from rt.core.units import conversion
from rt.live.health import describe_problems
from rt.live.recorder.run_handle import RecorderHandle
from rt.run.summary import describe_plots

_MOST_SIGNALS = 14
_STYLES = {"controlling": "bold green", "tripped": "bold white on red", "waiting": "bold yellow"}
_LOG_EVERY_S = 10


class StatusLine(Observer):
    """A table that redraws itself on a terminal; elsewhere a line now and then."""

    def __init__(self, link: RecorderHandle, quiet: bool) -> None:
        self._out, self._errors = PlainConsole(), PlainConsole(stderr=True)
        self._link, self._quiet = link, quiet
        self._redraws = self._out.is_terminal and not quiet
        self._logged = 0
        self._shown = _main_signals(link.app) if self._redraws else []
        self._values: dict[str, float] = {}
        self._rows: list[bytes] = []
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)
        self._thread.start()

    def rows(self, rows: Rows) -> None:
        if self._redraws and len(self._rows) < 1000:
            self._rows.append(rows.packed)

    def finish(self) -> Summary:
        self._ending.set()
        self._thread.join(0.5)
        return {}

    def _show(self) -> None:
        if self._redraws:
            live = Live(console=self._out, auto_refresh=False, transient=True)
            with suppress(OSError), live:
                self._repeat(lambda: live.update(self._panel(), refresh=True))
            self._redraws = False  # if the terminal has gone, the warnings still go to stderr
        self._repeat(self._log)

    def _repeat(self, draw: Callable[[], None]) -> None:
        while True:
            ending = self._ending.is_set()
            while self._link.unread:
                self._print(*self._link.unread.popleft())
            if ending:
                return
            if not self._ending.wait(0.2 if self._redraws else 0.02):
                draw()

    def _print(self, text: str, warning: bool = False) -> None:
        """A stream that is closed or full keeps nothing from the other."""
        with suppress(OSError):
            if warning:
                console = self._out if self._redraws else self._errors
                console.print(f"warning: {text}", style="yellow", soft_wrap=True)
            elif self._redraws or _has_room(self._out.file):
                self._out.print(text, soft_wrap=True)

    def _log(self) -> None:
        if not self._quiet and (turn := int(self._link.now() / 1e9 / _LOG_EVERY_S)) > self._logged:
            self._logged = turn
            status = self._link.status()
            parts = [f"{status['time']:.0f} s", status["state"], *_overrides(status)]
            self._print("; ".join([*parts, _timing(status), *_ports(status)]))

    def _panel(self) -> RenderableType:
        status = self._link.status()
        state = Text(f" {status['state'].upper()} ", _STYLES.get(status["state"], "bold"))
        head = Text.assemble(state, f" {status['time']:.1f} s  {status['reason']}")
        self._take_values()
        signals = Table.grid(padding=(0, 2))
        signals.add_column()
        signals.add_column(justify="right", min_width=10)
        signals.add_column(style="dim")
        for info, unit in self._shown:
            value = conversion(info.unit, unit)(self._values.get(info.name, math.nan))
            cells = f" {info.name}", _format(info, value), "" if unit == "1" else unit
            signals.add_row(*map(Text, cells))
        lines = (Text(f" {line}") for line in (_timing(status), *_ports(status)))
        held = (Text(f" {line} ", "bold black on yellow") for line in _overrides(status))
        return Group(head, *held, signals, *lines)

    def _take_values(self) -> None:
        rows, self._rows = self._rows, []
        layout = self._link.app.layout
        for group, _, values in split_rows(layout, b"".join(rows)):
            names = (info.name for info in layout[group].signals)
            self._values.update(zip(names, values[-1].tolist(), strict=True))


def _has_room(file: IO[str]) -> bool:
    try:
        return bool(select.select([], [file], [], 0.1)[1])
    except (OSError, ValueError, TypeError):  # Windows, or no real file
        return True


def _main_signals(app: App) -> list[tuple[SignalInfo, str]]:
    """Those that the app names; else its commands, the first signal of each plot, and the rest.

    Each comes with the unit in which the report shows it.
    """
    every = {info.name: info for group in app.layout for info in group.signals}
    del every[STATE_SIGNAL]
    plots = describe_plots(app)
    units = {name: plot["unit"] for plot in plots for name in plot["signals"]}
    commanded = [drive.name for output in app.outputs for drive in output.drives]
    leading = [name for plot in plots for name in plot["signals"][:1]]
    usual = [name for name in dict.fromkeys([*commanded, *leading, *every]) if name in every]
    names = usual[:_MOST_SIGNALS] if app.live.show is None else app.live.show
    return [(every[x], _usable(every[x].unit, units.get(x))) for x in names if x in every]


def _usable(own: str, wanted: str | None) -> str:
    with suppress(InputError):
        if own and wanted:
            conversion(own, wanted)
            return wanted
    return own


def _format(info: SignalInfo, value: float) -> str:
    if math.isnan(value):
        return "no value"
    if value in range(len(info.values)):
        return info.values[int(value)]
    return f"{value:.5g}"


def _spread(durations: dict[str, Any]) -> str:
    if durations["max"] is None:
        return "unknown"
    return f"under {durations['p99']:,.0f} µs in 99%, {durations['max']:,.0f} µs at most"


def _overrides(status: dict[str, Any]) -> list[str]:
    return [f"OVERRIDE {describe_override(entry)}" for entry in status.get("overrides", ())]


def _timing(status: dict[str, Any]) -> str:
    lost = status.get("recording_lost")
    counts = f"{status['ticks']:,} ticks, overruns: {status['overruns']:,}"
    text = f"{counts}, lateness {_spread(status['lateness_us'])}"
    return f"{text}, {lost:,} ticks not recorded" if lost else text


def _ports(status: dict[str, Any]) -> list[str]:
    lines = []
    for kind, noun in (("buses", "frames"), ("instruments", "readings")):
        for name, port in status[kind].items():
            parts = [f"{port['rate']:,.0f} {noun}/s" if port["connected"] else "NOT CONNECTED"]
            if port["load"] is not None:
                parts.append(f"load {port['load']:.0%}")
            if problems := describe_problems(port):
                parts.append(problems)
            lines.append(f"{name}: {', '.join(parts)}")
    return lines


def describe_run(summary: Mapping[str, Any]) -> list[str]:
    """The closing lines on a run's timing and traffic."""
    if not (live := summary.get("live")):
        return []
    lines = [f"{_timing(live)}."]
    if (latency := live["latency_us"])["max"]:
        lines.append(f"From a sensor's frame to its command: {_spread(latency)}.")
    for name, port in (*live["buses"].items(), *live["instruments"].items()):
        lines.append(f"{name}: {port['received']:,} received, {port['sent']:,} sent.")
    return lines
