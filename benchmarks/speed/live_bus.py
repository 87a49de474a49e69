"""The gateway on a pseudo-terminal: how much it carries, and how soon it goes safe."""

import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
import tty
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import can
import numpy as np

from benchmarks.table import Row
from rt.app.load import load_app
from rt.io.can.open_adapter import open_adapter
from rt.live.service import Service
from rt.live.session import run_live
from rt.record.open_run import open_run
from tests.live.bench import SAFE, Ecu, until, write_app

FLOOD_SECONDS = float(os.environ.get("CRANKLOOP_FLOOD_SECONDS", 60))
FRAMES_PER_SECOND = 10_000
TIMEOUT_S = 0.1
# The product's own defaults, which the tests' app loosens.
DEFAULTS = ["live={}", 'step="1 ms"']


def numbered_lines(first: int, count: int) -> bytes:
    """Frames of the sensor's message, which the app decodes, with a number in their spare bytes."""
    return b"".join(b"t10083200%012X\r" % number for number in range(first, first + count))


def flood(folder: Path) -> Row:
    ecu = Ecu(folder / "tty")
    app = write_app(folder, ecu.port)
    settings = [part for setting in DEFAULTS for part in ("--set", setting)]
    command = [sys.executable, "-m", "rt", "run", app, "--arm", "--out", folder / "run", *settings]
    total, sent = int(FLOOD_SECONDS * FRAMES_PER_SECOND), 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as run:
        try:
            ecu.hears(100)
            ecu.level = None
            time.sleep(0.02)
            start = time.monotonic()
            while sent < total:
                due = min(int((time.monotonic() - start) * FRAMES_PER_SECOND), total)
                ecu.write_all(numbered_lines(sent, due - sent))
                sent = due
                time.sleep(0.0002)
            rate = total / (time.monotonic() - start)
            time.sleep(0.05)
        finally:
            run.terminate()
    ecu.unplug()
    recorded = open_run(folder / "run")
    data = np.concatenate([each["data"][each["length"] == 8, 4:8] for each in recorded.frames()])
    numbers = np.ascontiguousarray(data).view(">u4").ravel()
    lost = total - len(np.intersect1d(numbers, np.arange(total)))
    return Row(
        f"{rate:,.0f} frames/s for {FLOOD_SECONDS:g} s, from the wire to the journal",
        f"{lost:,} of {total:,} lost",
        "our slcan reader, on a pseudo-terminal",
        "none lost",
        np.array_equal(numbers, np.arange(total)) and rate > 0.99 * FRAMES_PER_SECOND,
    )


def ceiling(reader: Callable[[str], AbstractContextManager], count: int) -> float:
    """Frames that a reader takes per second of its own processor time."""
    master, slave = os.openpty()
    tty.setraw(master)
    with os.fdopen(master, "wb", 0) as wire, os.fdopen(slave), reader(os.ttyname(slave)) as read:
        writer = threading.Thread(target=wire.write, args=(numbered_lines(0, count),))
        writer.start()
        start, taken = time.thread_time(), 0
        while taken < count:
            taken += read()
        writer.join()
        return count / (time.thread_time() - start)


@contextmanager
def our_reader(port: str) -> Iterator[Callable[[], int]]:
    with closing(open_adapter({"interface": "slcan", "channel": port})) as adapter:
        yield lambda: len(adapter.receive())


@contextmanager
def python_cans_reader(port: str) -> Iterator[Callable[[], int]]:
    with can.Bus(port, "slcan", sleep_after_open=0) as bus:
        yield lambda: bus.recv(1) is not None


def ceilings() -> Row:
    return Row(
        "Ceiling of reading slcan lines, on one core",
        f"{ceiling(our_reader, 100_000):,.0f} frames/s",
        f"python-can's slcan driver: {ceiling(python_cans_reader, 3000):,.0f} frames/s",
    )


class Rearmer(Service):
    """Arms again a quarter of a second after each trip, so that one run gives many trials."""

    def start(self, link):
        def rearm():
            while True:
                until(lambda: link.state == "tripped")
                time.sleep(0.25)
                link.command({"arm": True})
                until(lambda: link.state != "tripped")

        threading.Thread(target=rearm, daemon=True).start()


def run_quietly(app: Path, out: Path) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    loaded = load_app(app, DEFAULTS)
    run_live(loaded, out=out, armed=True, duration=None, services=[Rearmer()], quiet=True)


def reactions(folder: Path) -> Iterator[Row]:
    ecu, rng = Ecu(folder / "tty"), random.Random(1)
    app = write_app(folder, ecu.port, timeout=f"{TIMEOUT_S} s")

    def delay(fault: Callable[[], float]) -> float:
        """In ms, from the moment that `fault` returns to the first safe frame."""
        ecu.hears(100)
        time.sleep(rng.uniform(0, 0.01))
        first, moment = len(ecu.commands), fault()
        ecu.hears(SAFE, times=1)
        return 1e3 * (ecu.commands[ecu.valves.index(SAFE, first)][0] - moment)

    def silence() -> float:
        ecu.level = None
        time.sleep(0.02)
        return ecu.last_sent + TIMEOUT_S

    def send(number: int) -> float:
        os.kill(run.pid, number)
        return time.monotonic()

    timeouts, hangs, deaths = [], [], []
    for trial in range(3):
        run = multiprocessing.get_context("spawn").Process(
            target=run_quietly, args=(app, folder / f"run{trial}")
        )
        run.start()
        try:
            for _ in range(4):
                timeouts.append(delay(silence))
                ecu.level = 50
            for _ in range(3):
                hangs.append(delay(lambda: send(signal.SIGSTOP)))
                send(signal.SIGCONT)
            deaths.append(delay(lambda: send(signal.SIGKILL)))
        finally:
            run.kill()
            run.join()
        # The recorder outlives the loop, and so does the gateway's hold on the port.
        until((folder / f"run{trial}" / "report.html").exists)
        time.sleep(0.6)
    ecu.unplug()
    for what, delays, limit, wording in (
        ("a sensor's timeout", timeouts, 11, "one period and one tick, 11 ms"),
        ("the loop's freezing", hangs, 100, "100 ms"),
        ("the loop's death", deaths, 100, "100 ms"),
    ):
        yield Row(
            f"From {what} to the safe values on the wire",
            f"{max(delays):.1f} ms at worst",
            f"median {np.median(delays):.1f} ms of {len(delays)}",
            wording,
            max(delays) <= limit,
        )


def rows() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        yield flood(Path(folder))
    yield ceilings()
    with TemporaryDirectory() as folder:
        yield from reactions(Path(folder))
