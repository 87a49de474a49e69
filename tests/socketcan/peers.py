"""The other side of the bus, played by can-utils and iproute2."""

import socket
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple


def shell(command):
    return subprocess.run(command.split(), check=True, capture_output=True, text=True).stdout


def until(condition, seconds=20):
    """Waits for a condition, and returns its value."""
    give_up = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up, "it never happened"
        time.sleep(0.02)
    return value


class Heard(NamedTuple):
    time: float  # the kernel's stamp
    id: str
    data: str  # as candump writes it, so with CAN FD's "#" and flags in front


class Interface:
    def __init__(self, name, ending):
        self.name, self._ending = name, ending

    def set(self, words):
        shell(f"ip link set {self.name} {words}")

    def restart(self, settings):
        self.set("down")
        self.set(f"up type can {settings}")
        self.await_running()

    def await_running(self):
        until(lambda: "state DOWN" not in shell(f"ip link show {self.name}"))

    def flow(self, rate="10mbit"):
        """Gives it a queue of ten frames, which drains at this rate."""
        shell(f"tc qdisc replace dev {self.name} root handle 1: tbf rate {rate} burst 32 limit 160")

    def jam(self):
        """As when no node acknowledges: the queue fills, and stays full."""
        self.flow("8bit")

    def send(self, *frames):
        for frame in frames:
            shell(f"cansend {self.name} {frame}")

    def start(self, command, **options):
        process = self._ending.enter_context(subprocess.Popen(command.split(), **options))
        self._ending.callback(process.kill)
        return process

    def repeat(self, frame_id, data, options=""):
        """Sends a frame every 20 ms."""
        return self.start(
            f"cangen {self.name} -i -g 20 -I {frame_id} -L {len(data) // 2} -D {data} {options}",
            stderr=subprocess.DEVNULL,
        )

    def burst(self, count, gap_ms=0):
        """Sends numbered frames with the identifier 300."""
        shell(f"cangen {self.name} -I 300 -L 4 -D i -g {gap_ms} -n {count}")

    def dump(self):
        """Starts candump. Returns a function that gives what it has heard of an identifier."""
        log = self._ending.enter_context(tempfile.NamedTemporaryFile("r"))  # noqa: SIM115
        self.start(f"candump -L -r 8000000 {self.name}", stdout=log, stderr=subprocess.DEVNULL)

        def heard(frame_id):
            time.sleep(0.05)
            log_lines = [line.split() for line in Path(log.name).read_text().split("\n")[:-1]]
            frames = (Heard(float(at[1:-1]), *text.split("#", 1)) for at, _, text in log_lines)
            return [frame for frame in frames if frame.id == frame_id]

        with socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW) as marker:
            marker.bind((self.name,))
            until(lambda: marker.send(b"\xfe\x07".ljust(16, b"\0")) and heard("7FE"))
        return heard
