"""XCP and the dashboard on a real 1 kHz run, with pyxcp and Chromium as their clients."""

import json
import socket
import statistics
import struct
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from benchmarks.browser import CHROMIUM, chromium, running
from benchmarks.table import Row
from benchmarks.xcp_master import A2l, RawMaster, Samples, connect
from rt.calibrate.web.client import RemoteRun
from rt.record.open_run import open_run

SECONDS = 60
QUIET_SECONDS = 12
WAVES = [f"wave{number}" for number in range(98)]
BLOCK = f'''
from rt import Block, Output, Param
from rt.core.block import Plot

class Waves(Block):
    """A hundred signals, each of which can be checked against the count of steps."""

    steps = Output("1", "how often it has stepped")
    applied = Output("1", "the gain in use")
    gain = Param(0.0, "1", "what the clients change")
{"".join(f"    {name} = Output('1', 'steps plus its own number'){chr(10)}" for name in WAVES)}
    plots = [Plot(f"Panel {{at}}", "1", {WAVES[:16]}[at::4]) for at in range(4)]

    def start(self):
        self.steps = 0.0

    def step(self, dt):
        self.steps = steps = self.steps + 1
        self.applied = self.gain
{"".join(f"        self.{name} = steps + {at}{chr(10)}" for at, name in enumerate(WAVES))}
'''
APP = 'step = "1 ms"\n[blocks.waves]\ntype = "waves.py:Waves"\nrate = "1 ms"\n'


class Checked(Samples):
    """Checks each sample as it comes, and keeps none."""

    def __init__(self, a2l: A2l) -> None:
        super().__init__(a2l.daq_list("1 ms", ["steps", "applied", *WAVES]))
        self.received = self.wrong = 0
        self.first = self.last = 0.0

    def on_daq_list(self, number: int, _received: int, _stamp: int, values: list[float]) -> None:
        row = dict(zip(self.names[number], values, strict=True))
        self.received += 1
        self.first, self.last = self.first or row["steps"], row["steps"]
        self.wrong += any(row[name] != self.last + at for at, name in enumerate(WAVES))


def _summary(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "summary.json").read_text())


def _quiet_lateness(app: Path, folder: Path) -> dict[str, float]:
    with running(folder, "run", app):
        time.sleep(QUIET_SECONDS)
    return _summary(folder)["live"]["lateness_us"]


def _watch(run: RemoteRun, done: threading.Event) -> None:
    """Keeps the dashboard busy with 16 traces: in a real page, or else with its requests."""
    if CHROMIUM is None:
        query = "&".join(f"signal={name}" for name in WAVES[:16])
        while not done.wait(0.1):
            run.request(f"live?bucket=16000000&{query}")
        return
    with chromium() as browser:
        page = browser.new_page()
        page.goto(run.dashboard)
        page.locator("canvas").first.wait_for()
        done.wait()


def _hang(run: RemoteRun, a2l: A2l, stack: ExitStack) -> None:
    """An XCP master and a browser that ask for much, and never read."""
    port = int(run.request("live")["xcp"]["address"].rpartition(":")[2])
    stack.enter_context(RawMaster(port, buffer_bytes=2048)).measure(a2l.addresses["steps"], 200, 4)
    web_port = int(run.dashboard.rpartition(":")[2].partition("/")[0])
    reader = stack.enter_context(socket.create_connection(("127.0.0.1", web_port)))
    reader.sendall(b"GET /api/app HTTP/1.1\r\n\r\n" * 1000)


def _busy_run(app: Path, folder: Path) -> tuple[Checked, dict[str, list[float]]]:
    """Also gives, for each way of changing a parameter, the delays in ms."""
    asked: dict[str, dict[float, int]] = {"XCP": {}, "HTTP": {}}
    with ExitStack() as stack:
        flags = "--xcp", "tcp://127.0.0.1:0", "--dashboard-address", "127.0.0.1:0"
        run = stack.enter_context(running(folder, "run", app, *flags))
        a2l, done = A2l(folder / "app.a2l"), threading.Event()
        watcher = threading.Thread(target=_watch, args=(run, done))
        watcher.start()
        stack.callback(watcher.join)
        stack.callback(done.set)
        _hang(run, a2l, stack)
        samples = Checked(a2l)
        master = stack.enter_context(connect(a2l, samples))
        # When the loop's time was zero. It errs late, which can only lengthen a delay.
        epoch = min(-1000 * master.getDaqClock().timestamp + time.monotonic_ns() for _ in range(50))
        samples.setup()
        samples.start()
        gain, end = 0.0, time.monotonic() + SECONDS
        while time.monotonic() < end:
            for way, times in asked.items():
                gain += 1
                times[gain] = time.monotonic_ns() - epoch
                if way == "XCP":
                    master.shortDownload(a2l.addresses["waves.gain"], 0, struct.pack("<d", gain))
                else:
                    run.change({"waves.gain": gain})
                time.sleep(0.1)
        samples.stop()
    seconds, gains = open_run(folder).signals["applied"].read()
    seen = dict(zip(gains[::-1], 1e9 * seconds[::-1], strict=True))
    delays = {way: [(seen[gain] - at) / 1e6 for gain, at in asked[way].items()] for way in asked}
    return samples, delays


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "waves.py").write_text(BLOCK)
        (app := folder / "app.toml").write_text(APP)
        before = _quiet_lateness(app, folder / "before")
        samples, delays = _busy_run(app, folder / "busy")
        after = _quiet_lateness(app, folder / "after")
        summary = _summary(folder / "busy")
    lost = int(samples.last - samples.first + 1) - samples.received
    live, dropped = summary["live"], sum(summary["xcp"]["dropped"].values())
    yield Row(
        f"100 signals at 1 kHz to pyxcp on TCP, for {SECONDS} s",
        f"{samples.received:,} samples, {lost} lost, {samples.wrong} wrong",
        f"the loop itself skipped {live['skipped']} ticks",
        "none lost",
        lost == samples.wrong == 0 and samples.received + live["skipped"] >= 999 * SECONDS,
    )
    busy, quiet = live["lateness_us"], (before["p99"] + after["p99"]) / 2
    client = "Chromium" if CHROMIUM else "a polling client"
    yield Row(
        f"Lateness, 99th percentile, with XCP and {client} busy",
        f"{busy['p99']:.0f} µs, {busy['p99'] / quiet:.2f} times; at most {busy['max']:.0f} µs",
        f"without them: {before['p99']:.0f} µs before, {after['p99']:.0f} µs after",
        "at most 1.5 times",
        busy["p99"] <= 1.5 * quiet,
    )
    for way, times in delays.items():
        yield Row(
            f"From a change over {way} to the first tick that uses it",
            f"median {statistics.median(times):.1f} ms, most {max(times):.1f} ms of {len(times)}",
            target="within 20 ms",
            met=max(times) <= 20,
        )
    yield Row(
        "A master and a browser that never read, in the same run",
        f"that master lost {dropped:,} samples",
        f"pyxcp lost {lost}",
        "only its own",
        dropped > 0 and lost == 0,
    )
