"""Whether the three processes grow during a long live run."""

import os
import re
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.live_engine import live_run, simulated_ecu, summary_of
from benchmarks.table import Row

SECONDS = float(os.environ.get("CRANKLOOP_MEMORY_SECONDS", 1200))
FLAT_MB = 2.0


def own_megabytes(process: psutil.Process) -> float:
    """Without libraries and the rings, whose sizes are fixed."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"RssAnon:\s*(\d+)", status)[1]) / 1024


def rows() -> Iterator[Row]:
    with TemporaryDirectory() as name, simulated_ecu() as port:
        folder = Path(name, "run")
        with live_run(port, folder, SECONDS + 600) as run:
            loop = psutil.Process(run.pid)
            while len(loop.children()) < 2 and run.poll() is None:
                time.sleep(0.1)
            time.sleep(SECONDS / 10)
            processes = {"loop": loop} | {child.name(): child for child in loop.children()}
            early = {name: own_megabytes(each) for name, each in processes.items()}
            time.sleep(SECONDS * 9 / 10)
            late = {name: own_megabytes(each) for name, each in processes.items()}
        summary = summary_of(folder)
    growth = {name: late[name] - early[name] for name in processes}
    yield Row(
        f"Memory's growth over {SECONDS / 60:.3g} minutes live, after the first tenth",
        ", ".join(f"{name} {growth[name]:+.1f} of {late[name]:.0f} MB" for name in processes),
        f"{summary['ticks']:,} ticks, {len(summary['trips'])} trips",
        f"flat: under {FLAT_MB:g} MB each",
        max(growth.values()) < FLAT_MB,
    )
