"""The time from a sensor's frame to the command that answers it, on the wire of an slcan port."""

import os
import random
import select
import subprocess
import sys
import time
import tty
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.table import Row

FRAMES = 500
DBC = """BO_ 256 Sensor: 2 Ecu
 SG_ Level : 0|16@1+ (1,0) [0|60000] "" Pc
BO_ 512 Command: 2 Pc
 SG_ Valve : 0|16@1+ (1,0) [0|60000] "" Ecu
"""
APP = """step = "10 ms"
messages.Sensor.period = "10 ms"
messages.Command.period = "10 ms"
bus.rig = {{ interface = "slcan", channel = "{port}", bitrate = 500000, dbc = "rig.dbc" }}
inputs.level = {{ from = "Sensor.Level", unit = "1", timeout = "10 s" }}
derived.valve = "2 * level"
outputs."Command.Valve" = {{ from = "valve", safe = 1 }}
live.watchdog = "2 s"
"""
SCRIPT = """import sys, can, cantools
database = cantools.database.load_file("rig.dbc")
with can.Bus(interface="slcan", channel=sys.argv[1], bitrate=500000, sleep_after_open=0) as bus:
    for frame in bus:
        level = database.decode_message(frame.arbitration_id, frame.data)["Level"]
        data = database.encode_message("Command", {"Valve": 2 * level})
        bus.send(can.Message(arbitration_id=512, is_extended_id=False, data=data))
"""


def exchange(ecu: int, level: int, patience: float) -> float | None:
    """Seconds from a frame with this level to the command with twice as much."""
    answer, heard = b"t2002" + (2 * level).to_bytes(2, "little").hex().upper().encode(), b""
    start = time.perf_counter()
    os.write(ecu, b"t1002" + level.to_bytes(2, "little").hex().upper().encode() + b"\r")
    while answer not in heard.upper().replace(b"T", b"t"):
        if not select.select([ecu], [], [], max(start + patience - time.perf_counter(), 0))[0]:
            return None
        heard += os.read(ecu, 4096)
    return time.perf_counter() - start


def answer_times(folder: Path, words: Sequence[str]) -> np.ndarray:
    """In ms. The ECU's period wanders a little, so that it is in step with no other clock."""
    ecu, port = os.openpty()
    tty.setraw(port)
    (folder / "app.toml").write_text(APP.format(port=os.ttyname(port)))
    command = [sys.executable, *(word.replace("{port}", os.ttyname(port)) for word in words)]
    chance, times = random.Random(1), []
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
        try:
            while exchange(ecu, 1, 0.2) is None:
                if process.poll() is not None:
                    raise RuntimeError(f"it ended with status {process.returncode}")
            for level in range(2, FRAMES + 2):
                times.append(taken := exchange(ecu, level, 1.0) or 1.0)
                time.sleep(max(chance.uniform(0.009, 0.0115) - taken, 0.002))
        finally:
            process.terminate()
    os.close(ecu)
    os.close(port)
    return 1e3 * np.array(times)


def shown(times: np.ndarray) -> str:
    return f"median {np.median(times):.2f} ms, 99th percentile {np.percentile(times, 99):.2f} ms"


def rows() -> Iterator[Row]:
    with TemporaryDirectory() as name:
        folder, run = Path(name), ["-m", "rt", "run", "app.toml", "--arm"]
        (folder / "rig.dbc").write_text(DBC)
        script = answer_times(folder, ["-c", SCRIPT, "{port}"])
        triggered = answer_times(folder, [*run, "--set", "trigger=Sensor"])
        periodic = answer_times(folder, run)
    ratio = np.median(triggered) / np.median(script)
    yield Row(
        "From frame to command, with `trigger`",
        f"{shown(triggered)}; {ratio:.2f} times the script's median",
        f"a python-can and cantools script: {shown(script)}",
        "no longer than the script",
        bool(ratio <= 1),
    )
    yield Row("From frame to command, at the next tick of 10 ms", shown(periodic))
