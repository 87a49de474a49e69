"""The peak memory of `crankloop hil run` over 10 simulated hours, report included, beside 1 hour.

The loop is one PI at 20 Hz, with checks and faults, so that it takes under a minute. With
CRANKLOOP_LONG_AIR_PATH=1 the whole air path runs too: a quarter of an hour, and 5 GB of disk.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.table import Row

PI_LOOP = """
extends = "own_plant/scenario.toml"
faults = [{ type = "noise", signal = "AirSensors.IntakePressure", std = "1 kPa", at = "30 min" }]
checks = [{ signal = "plant.pressure", minus = "setpoint", measure = "rms", at_most = "50 mbar" }]
[set]
step = "50 ms"
messages.AirSensors.period = "50 ms"
messages.AirCommand.period = "50 ms"
"""
AIR_PATH = """
extends = "torque_steps.toml"
[stimulus]
imep_demand = { unit = "bar", steps = [[0, 2], [5, 5], [10, 9], [15, 5], [20, 4]], repeat = 25 }
"""


def peak_megabytes(scenario: str, hours: float) -> float:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "long.toml").write_text(scenario)
        command = ["hil", "run", "long.toml", "--set", f"duration={hours} h"]
        process = psutil.Popen(
            [sys.executable, "-m", "rt", *command], cwd=folder, stdout=subprocess.DEVNULL
        )
        peak = 0
        while (status := process.poll()) is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
    if status:
        raise RuntimeError(f"the scenario of {hours} h ended with status {status}")
    return peak / 1e6


def rows() -> Iterator[Row]:
    scenarios = {"a PI loop at 20 Hz": PI_LOOP}
    if os.environ.get("CRANKLOOP_LONG_AIR_PATH"):
        scenarios["the air path"] = AIR_PATH
    for name, scenario in scenarios.items():
        short, long = peak_megabytes(scenario, 1), peak_megabytes(scenario, 10)
        what = f"Peak memory over 10 simulated hours of {name}"
        yield Row(what, f"{long:.0f} MB", f"{short:.0f} MB over 1 h", "flat", long < 1.1 * short)
