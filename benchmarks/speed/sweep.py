"""A sweep on two cores beside the same on one, start-up included."""

import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.table import Row

RUNS = 24


def _seconds(processes: int) -> float:
    with TemporaryDirectory() as folder:
        flags = ["--seeds", str(RUNS), "--jobs", str(processes), "--out", str(Path(folder, "out"))]
        start = time.perf_counter()
        command = [sys.executable, "-m", "rt", "sweep", "torque_steps", "--set", "duration=75 s"]
        subprocess.run([*command, *flags], check=True, capture_output=True)
        return time.perf_counter() - start


def rows() -> Iterator[Row]:
    one, two = _seconds(1), _seconds(2)
    what = f"Sweep of {RUNS} scenarios of 75 s, two processes"
    measured = f"{two:.1f} s, {one / two:.2f} times as fast"
    yield Row(what, measured, f"one process: {one:.1f} s", "1.7 times", one / two >= 1.7)
