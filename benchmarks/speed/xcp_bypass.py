"""The round trip of an XCP bypass, as the ECU sees it: from its DAQ packet to the STIM answer."""

import select
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.table import Row
from hil.ecu.xcp.features import Features
from hil.ecu.xcp.ports import UdpPort
from hil.ecu.xcp.slave import TwinSlave
from rt.io.a2l.xcp_settings import Event
from rt.io.xcp.codes import FIRST_COMMAND
from rt.io.xcp.framing import EthernetFraming

SECONDS = 10
# A little off the app's step, so that the ECU's task passes through every phase of it.
PERIOD = 10_100_000
TIMINGS = {
    "at a step of 10 ms": 'step = "10 ms"',
    "triggered by the event": 'step = "10 ms"\ntrigger = "engine:task"',
}
A2L = """/begin PROJECT p "" /begin MODULE m ""
/begin MEASUREMENT Count "" ULONG NO_COMPU_METHOD 0 0 0 1e9 ECU_ADDRESS 0 /end MEASUREMENT
/begin MEASUREMENT Answer "" ULONG NO_COMPU_METHOD 0 0 0 1e9 ECU_ADDRESS 4 /end MEASUREMENT
/end MODULE /end PROJECT
"""
APP = """{timing}
[ecu.engine]
a2l = "ecu.a2l"
xcp = "{address}"
event = "task"
[inputs]
count = {{ from = "engine:Count", timeout = "2 s" }}
[outputs]
"engine:Answer" = {{ from = "count", safe = 0 }}
[live]
watchdog = "1 s"
"""


def round_trips(timing: str) -> list[float]:
    """In ms."""
    port, framing = UdpPort(), EthernetFraming(stream=False)
    features = Features(max_cto=64, max_dto=64, events=[Event(0, "task", "", True, True, PERIOD)])
    slave, sent, trips = TwinSlave(features, lambda *place: None), dict[int, int](), []
    with TemporaryDirectory() as folder:
        Path(folder, "ecu.a2l").write_text(A2L)
        Path(folder, "app.toml").write_text(APP.format(timing=timing, address=port.address))
        command = [sys.executable, "-m", "rt", "run", "app.toml", "--arm", f"--duration={SECONDS}"]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as run:
            count, due = 0, time.monotonic_ns()
            while run.poll() is None:
                select.select([port.port], [], [], max(due - time.monotonic_ns(), 0) / 1e9)
                for packet in framing.unwrap(port.read(now := time.monotonic_ns())):
                    if packet.data[0] < FIRST_COMMAND:
                        if asked := sent.pop(int.from_bytes(packet.data[1:5], "little"), 0):
                            trips.append((now - asked) / 1e6)
                    elif answer := slave.handle(packet.data):
                        port.write(framing.wrap(answer))
                if now >= due:
                    count, due = count + 1, max(due + PERIOD, now)
                    slave.memory.write(0, 0, struct.pack("<I", count))
                    for data, _ in slave.sample(0, now):
                        sent[count] = time.monotonic_ns()
                        port.write(framing.wrap(data))
    port.close()
    return trips[10:]  # the first waited for the loop to start


def rows() -> Iterator[Row]:
    for what, timing in TIMINGS.items():
        trips = round_trips(timing)
        median, tail = np.percentile(trips, [50, 99])
        measured = f"median {median:.2f} ms, 99% {tail:.2f} ms, of {len(trips)}"
        yield Row(f"From DAQ to STIM over UDP, {what}", measured)
