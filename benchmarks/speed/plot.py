"""`crankloop plot` of an hour with 200 signals at 100 Hz, none of which ever repeats a value."""

import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.browser import CHROMIUM, chromium
from benchmarks.table import Row
from rt.record import files as layout
from rt.record.mf4_writer import Channel, Mf4Writer

SIGNALS, SECONDS, RATE = 200, 3600, 100
# From the whole hour down to single samples and back, with the time of each frame in ms.
ZOOM = """async () => {
    const canvas = document.querySelector("canvas"), times = [];
    for (let step = 0; step < 80; step++) {
        const start = performance.now(), deltaY = step < 40 ? -80 : 80;
        canvas.dispatchEvent(new WheelEvent("wheel", { deltaY, ctrlKey: true, clientX: 400 }));
        await new Promise(requestAnimationFrame);
        times.push(performance.now() - start);
    }
    return times;
}"""


def write_run(folder: Path) -> None:
    folder.mkdir()
    random = np.random.default_rng(1)
    noise, periods = random.normal(0, 0.05, (RATE, SIGNALS)), random.uniform(5, 300, SIGNALS)
    with Mf4Writer(folder / layout.SIGNALS, buffer=1 << 20) as writer:
        group = writer.add_group([Channel(f"signal_{n}", "kPa") for n in range(SIGNALS)])
        for second in range(SECONDS):
            times = second + np.arange(RATE) / RATE
            writer.append(group, times, noise + np.sin(second / periods))
    summary = {"finished": True, "duration": SECONDS, "start_time": 0, "plots": []}
    layout.write_summary(folder, summary | {"format": layout.RUN_FORMAT})


def rows() -> Iterator[Row]:
    with TemporaryDirectory() as scratch:
        run, page = Path(scratch, "run"), Path(scratch, "plot.html")
        write_run(run)
        start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [sys.executable, "-m", "rt", "plot", str(run), "--out", str(page)]
        subprocess.run(command, check=True, capture_output=True)
        seconds, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
        used = sum(after[:2]) - sum(before[:2])
        beside = sum(x.stat().st_size for x in Path(scratch, "plot_samples").iterdir())
        sizes = f"page {page.stat().st_size / 1e6:.0f} MB, beside it {beside / 1e6:.0f} MB"
        measured = f"{seconds:.1f} s, {used:.1f} s of CPU"
        yield Row("Plot of an hour with 200 signals", measured, sizes, "10 s", seconds < 10)
        if CHROMIUM:
            yield from _in_browser(page)


def _in_browser(path: Path) -> Iterator[Row]:
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1500, "height": 1000})
        start = time.perf_counter()
        page.goto(path.as_uri())
        page.wait_for_selector('.chart[data-state="whole"]')
        yield Row("Opening that page", f"{time.perf_counter() - start:.1f} s")
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})
        frames = page.evaluate(ZOOM)
        metrics = {x["name"]: x["value"] for x in session.send("Performance.getMetrics")["metrics"]}
        work = f"{1e3 * metrics['TaskDuration'] / len(frames):.0f} ms of the page's CPU"
        usual = statistics.median(frames)
        measured = f"{usual:.0f} ms, at most {max(frames):.0f} ms"
        yield Row("A frame while zooming in it", measured, work, "33 ms", usual < 33)
