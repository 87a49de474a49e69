"""Real tooth logs, with the wheel left to be detected."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.table import SHARED_DATA, Row
from rt.crank.levels import find_edges, find_levels
from rt.offline.replay import replay_captures
from rt.record.open_run import open_run

CAM = 'column = "crank"\ncam_column = "cam"'
# The keys that read each, its teeth in a turn, and its last speed where the data's source gives it.
LOGS = {
    "4b11-running.csv": ('column = "Channel 0"\ncam_column = "Channel 1"', 33, None),
    "vq40-cranking.csv": (CAM, 30, 240),
    "nb2-cranking.csv": (CAM, 4, 937),
    "inductive-voltage.csv.gz": ('column = "crank"', 58, None),
}


def rows() -> Iterator[Row]:
    for name, (keys, teeth, rpm) in LOGS.items():
        if not (log := SHARED_DATA / "crank" / name).is_file():
            yield Row(f"Real, {name}", "not measured: the log is not here")
            continue
        with TemporaryDirectory() as folder:
            app = Path(folder) / "app.toml"
            app.write_text(f'step = "1 ms"\n[crank]\nwheel = "detect"\ngap_to_tdc = 60\n{keys}\n')
            run, summary = replay_captures(app, [log], out=Path(folder) / "run", report=False)
            signals = open_run(run).signals
            (times, speeds), (told, sync) = (
                signals[n].read() for n in ("engine_speed", "crank_sync")
            )
        crank = summary["crank"]
        edges = _edge_times(log)
        to_speed, to_sync = np.searchsorted(edges, [times[0], told[0]]) / teeth
        yield Row(
            f"Real, {name}",
            f"{crank['wheel']}, {crank.get('cam_teeth', 0)} cam teeth, "
            f"{'' if sync[-1] == 3 else 'not '}numbered; {speeds[-1]:.0f} rpm at the end",
            f"a speed after {to_speed:.1f} turns, sync after {to_sync:.1f}",
            f"{rpm} rpm" if rpm else "",
            bool(abs(speeds[-1] - rpm) < 1) if rpm else None,
        )


def _edge_times(log: Path) -> np.ndarray:
    """Of the first column's rising edges, in seconds from the first row."""
    seconds, values = np.loadtxt(log, delimiter=",", skiprows=1, usecols=(0, 1)).T
    return find_edges(seconds - seconds[0], values, find_levels(values), "rising")
