"""A 30-minute drive through the catalyst's filter at 100 Hz, as `crankloop replay` runs it."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.accuracy.catalyst import STEP, drive, estimate, started
from benchmarks.table import Row, best_seconds
from rt.core.shipped import EXAMPLES_FOLDER
from rt.offline.replay import replay_captures

HEADING = (
    "time [s],ExhaustFlow [kg/s],BrickTemperature [K],UpstreamLambda,DownstreamLambda,"
    "GasTemperature [K]"
)


def write_table(path: Path, sensors: np.ndarray) -> Path:
    table = np.c_[np.arange(len(sensors)) * STEP, sensors]
    np.savetxt(path, table, fmt="%.7g", delimiter=",", header=HEADING, comments="")
    return path


def rows() -> list[Row]:
    sensors = drive("mid_life", 0, 1800).sensors
    with tempfile.TemporaryDirectory() as folder:
        table = write_table(Path(folder, "drive.csv"), sensors)
        outs = (Path(folder, str(number)) for number in range(2))
        app = EXAMPLES_FOLDER / "catalyst.toml"
        whole = best_seconds(lambda: replay_captures(app, [table], out=next(outs)), 2)
    alone = best_seconds(lambda: estimate(sensors, started()), 2)
    what = "A 30-minute drive from CSV through the catalyst's filter, with run folder and report"
    return [Row(what, f"{whole:.2f} s", f"the block alone {alone:.2f} s", "5 s", whole < 5)]
