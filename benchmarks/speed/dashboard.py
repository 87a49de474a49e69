"""What the dashboard costs: an hour's history, and the loop's lateness while Chromium zooms."""

import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from playwright.sync_api import Page

from benchmarks.browser import CHROMIUM, chromium, running
from benchmarks.speed.calibration import APP, BLOCK
from benchmarks.table import Row
from rt.calibrate.web.history import History
from rt.calibrate.web.wire import encode
from rt.core.rows import Group, SignalInfo, pack_rows

SECONDS = 10
HOUR = 3600 * 10**9


def _hour() -> Row:
    history = History([Group("g", "10 ms", [SignalInfo(f"s{at}") for at in range(200)])])
    values = np.random.default_rng(1).normal(size=(100, 200))
    start = time.process_time()
    for times in np.arange(0, HOUR, 10**7).reshape(-1, 100):
        history.feed(pack_rows(0, times, values))
    fed = time.process_time()
    encode([history.window(f"s{at}", -1, HOUR, HOUR // 900) for at in range(16)])
    took = time.process_time() - fed
    return Row(
        "Processor time to serve 16 traces over an hour of 200 signals at 100 Hz",
        f"{1000 * took:.0f} ms",
        f"keeping that hour took {fed - start:.1f} s",
    )


def _lateness(app: Path, folder: Path, page: Page | None) -> float:
    with running(folder, "run", app, "--dashboard-address", "127.0.0.1:0") as run:
        if page:
            page.goto(run.dashboard)
            page.locator("#xy").click()
            page.locator(".panel canvas").first.hover()
        end, turn = time.monotonic() + SECONDS, 200
        while time.monotonic() < end:
            if page:
                page.mouse.wheel(0, turn := -turn)
            time.sleep(0.05)
    if page:
        page.goto("about:blank")
    return json.loads((folder / "summary.json").read_text())["live"]["lateness_us"]["p99"]


def rows() -> Iterator[Row]:
    yield _hour()
    if CHROMIUM is None:
        return
    with tempfile.TemporaryDirectory() as scratch, chromium() as browser:
        folder, page = Path(scratch), browser.new_page()
        (folder / "waves.py").write_text(BLOCK)
        (app := folder / "app.toml").write_text(APP)
        turns = {"before": None, "busy": page, "after": None}
        before, busy, after = (_lateness(app, folder / name, x) for name, x in turns.items())
    ratio = 2 * busy / (before + after)
    yield Row(
        "Lateness at 1 kHz, 99th percentile, while Chromium zooms 16 traces and an XY plot",
        f"{busy:.0f} µs, {ratio:.2f} times",
        f"without it: {before:.0f} µs before, {after:.0f} µs after",
        "at most 1.5 times",
        ratio <= 1.5,
    )
