"""An ECU and an app small enough to check by hand. It shares no code with the gateway."""

import os
import select
import termios
import threading
import time
import tty
from contextlib import suppress
from pathlib import Path

import psutil

DBC = """VERSION ""
BU_: Ecu Pc
BO_ 256 Sensor: 2 Ecu
 SG_ Level : 0|16@1+ (1,0) [0|60000] "" Pc
BO_ 512 Command: 4 Pc
 SG_ Valve : 0|16@1+ (1,0) [0|60000] "" Ecu
 SG_ Counter : 16|8@1+ (1,0) [0|255] "" Ecu
 SG_ Checksum : 24|8@1+ (1,0) [0|255] "" Ecu
BA_DEF_ BO_ "GenMsgCycleTime" INT 0 10000;
BA_ "GenMsgCycleTime" BO_ 256 10;
BA_ "GenMsgCycleTime" BO_ 512 10;
"""

BLOCK = """
import gc, time
from rt import Block, Input, Output, Param

class Double(Block):
    "Twice its input. Some inputs make it misbehave."

    level = Input("1", "what the sensor reads")
    valve = Output("1", "the command")
    gain = Param(2.0, "1", "the factor", low=0, high=10)

    def step(self, dt):
        while self.level == 666 and not gc.isenabled():  # in the loop, and not as it warms up
            pass
        if self.level == 667:
            time.sleep(0.012)
        self.valve = self.gain * self.level
"""

# The timeouts leave room for a busy test machine.
APP = """step = "5 ms"
[live]
watchdog = "{watchdog}"
consecutive_overruns = 400
priority = 0
lock_memory = false
[bus.bench]
interface = "slcan"
channel = "{port}"
bitrate = 500000
dbc = ["tiny.dbc"]
[messages.Command]
protection = "xor"
counter = "Counter"
checksum = "Checksum"
[inputs]
level = {{ from = "Sensor.Level", unit = "1", timeout = "{timeout}" }}
[blocks.double]
type = "double.py:Double"
rate = "5 ms"
[outputs]
"Command.Valve" = {{ from = "valve", safe = 7 }}
"""
SAFE = 7


def write_app(folder: Path, port: Path, watchdog="2 s", timeout="3 s") -> Path:
    (folder / "tiny.dbc").write_text(DBC)
    (folder / "double.py").write_text(BLOCK)
    (folder / "app.toml").write_text(APP.format(port=port, watchdog=watchdog, timeout=timeout))
    return folder / "app.toml"


def until(condition, seconds=60):
    end = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.005)
    return found


def helper(process, name):
    """The gateway ("gate") or the recorder ("rec") of a run."""
    children = psutil.Process(process.pid).children()
    return next((child for child in children if child.name() == f"crankloop-{name}"), None)


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Ecu:
    """Sends `level` every 10 ms as slcan lines, and keeps the commands that it hears."""

    def __init__(self, port: Path):
        self.port, self.level, self.last_sent = port, 50, 0.0
        self.commands: list[tuple[float, bytes]] = []
        self.other_frames: list[bytes] = []
        self.plug_in()

    def plug_in(self):
        self._master, self._slave = os.openpty()
        tty.setraw(self._master)
        os.set_blocking(self._master, False)
        self.port.unlink(missing_ok=True)
        self.port.symlink_to(os.ttyname(self._slave))
        self._plugged = True
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def unplug(self):
        if self._plugged:
            self._plugged = False
            self._thread.join()
            self.port.unlink()
            os.close(self._master)
            os.close(self._slave)

    def jam(self, jammed: bool):
        """The port then takes no byte, as when an adapter's queue is full."""
        termios.tcflow(self._slave, termios.TCOOFF if jammed else termios.TCOON)

    def write(self, data: bytes):
        with suppress(BlockingIOError):
            os.write(self._master, data)

    def write_all(self, data: bytes):
        while data:
            select.select([], [self._master], [])
            with suppress(BlockingIOError):
                data = data[os.write(self._master, data) :]

    @property
    def valves(self):
        return [int.from_bytes(data[:2], "little") for _, data in self.commands]

    def hears(self, value, times=3):
        """Waits for so many more frames that end with this value."""
        start = len(self.commands)
        until(lambda: self.valves[start:][-times:] == [value] * times)

    def _serve(self):
        pending, due = b"", 0.0
        while self._plugged:
            if time.monotonic() >= due:
                due = time.monotonic() + 0.01
                if (level := self.level) is not None:
                    self.last_sent = time.monotonic()
                    self.write(b"t1002%b\r" % level.to_bytes(2, "little").hex().encode())
            if select.select([self._master], [], [], max(0, due - time.monotonic()))[0]:
                *lines, pending = (pending + os.read(self._master, 65536)).split(b"\r")
                for line in lines:
                    if line.startswith(b"t2004"):
                        self.commands.append((time.monotonic(), bytes.fromhex(line[5:].decode())))
                    elif line.startswith((b"t", b"T")):
                        self.other_frames.append(line)
