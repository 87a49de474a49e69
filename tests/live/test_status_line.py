"""What a terminal and a log file show of a live run."""

import io
from pathlib import Path
from types import SimpleNamespace

import pytest
from rich.console import Console

from rt.core.observer import Rows
from rt.io.can.frames import pack_frame
from rt.live.ipc import shared as sh
from rt.live.ipc.shared import MS
from rt.live.recorder import status_line
from rt.live.recorder.run_handle import RecorderHandle
from rt.live.setup import Setup
from rt.run.controller import Controller


@pytest.fixture
def show(make_rig, monkeypatch):
    """Shows a run with 100 frames a second, and returns what was written up to each time."""

    def show(seconds, *overrides, terminal):
        rig, out = make_rig("plain", *overrides), io.StringIO()
        console = Console(file=out, force_terminal=terminal, color_system=None, width=200)
        monkeypatch.setattr(status_line, "PlainConsole", lambda **_: console)
        monkeypatch.setattr(status_line.StatusLine, "_show", lambda self: None)
        setup = Setup(rig.app, Path(), True, None, [], False, set())
        handle = RecorderHandle(setup, rig.shared, SimpleNamespace(add_group=None, record=None))
        handle.state, rig.words[sh.OVERRUNS] = "controlling", 2
        display, controller = status_line.StatusLine(handle, False), Controller(rig.app, armed=True)
        controller.tick(0, pack_frame(0, 0x100, b"\x32\0"))
        display.rows(Rows(rig.app.layout, controller.drain()[1], b""))
        counts = rig.port.counts
        counts[sh.CONNECTED], counts[sh.DAMAGED] = 1, 3
        for second in seconds:
            monkeypatch.setattr(rig.shared, "now", lambda second=second: second * 1000 * MS)
            counts[sh.RECEIVED], counts[sh.RECEIVING_NS] = 100 * second, 250 * second * MS
            console.print(display._panel()) if terminal else display._log()
        return [" ".join(line.split()) for line in out.getvalue().splitlines()]

    return show


BUS = "bench: 100 frames/s, load 25%, damaged frames or lines: 3"


def test_a_terminal_shows_the_state_the_commands_the_overruns_and_each_bus(show):
    head, command, *_, timing, bus = show([4], terminal=True)
    assert (head, command, bus) == ("CONTROLLING 4.0 s", "Command.Valve 100", BUS)
    assert "overruns: 2" in timing


def test_the_app_may_choose_the_signals(show):
    assert show([4], 'live.show=["level"]', terminal=True)[1:-2] == ["level 50"]


def test_a_log_gets_a_line_every_ten_seconds(show):
    lines = show(range(1, 25), terminal=False)
    assert [line[:17] for line in lines] == ["10 s; controlling", "20 s; controlling"]
    assert lines[0].endswith(BUS)
