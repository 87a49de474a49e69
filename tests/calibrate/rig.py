"""An app with every kind of parameter, and a controller for it that the test itself clocks."""

import json
import os
import select
import signal
import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path

from rt.app.load import load_app
from rt.calibrate.pages import Calibration
from rt.run.controller import Controller
from tests.live.bench import until
from tests.live.running import Running

BLOCKS = '''
from rt import Block, Input, Output, Param
from rt.core.errors import InputError
from rt.core.lookup import Axis, Curve, Map
from rt.core.declarations import Fact

SPEED = Axis("speed", "rpm", [1000, 2000, 3000], signal="speed")
LOAD = Axis("load", "Pa", [1e5, 2e5], signal="load")

class Boost(Block):
    """A demand from a map."""

    speed = Input("rpm", "engine speed")
    load = Input("Pa", "load")
    demand = Output("Pa", 'gain times the map, <b>"bold"</b> \\\\ at 20 °C')
    steps = Output("1", "how often it has stepped")
    gain = Param(1.0, "1", 'the factor <img src=x onerror="document.title=1">', low=0, high=10)
    floor = Param(0.0, "Pa", "the lowest demand")
    ceiling = Param(float("inf"), "Pa", "the highest demand")
    trim = Param(None, "1", "worked out unless given")
    enabled = Param(True, doc="whether it acts")
    mode = Param("soft", doc="its manner", choices=["soft", "hard"])
    order = Param(2, doc="fixed for a run", whole=True, live=False)
    warm = Param(Curve(SPEED, [300, 310, 320]), "K", "a curve", low=200, high=400)
    target = Param(Map(SPEED, LOAD, [[1e5] * 2] * 3), "Pa", "a map", low=0, high=5e5)

    def start(self):
        self.steps = 0

    def retune(self):
        if self.floor > self.ceiling:
            raise InputError("the floor is above the ceiling")

    def step(self, dt):
        self.steps += 1
        self.demand = self.gain * self.target(self.speed, self.load)

class Firings(Block):
    """Counts firings."""

    cylinders = Fact()
    firings = Output("1", "how many")
    share = Output("1", "each cylinder's share", per="cylinder")

    def start(self):
        self.firings = 0

    def step(self, dt):
        self.firings += 1
        self.share[:] = [0.1, -0.2, 0.3, 0.4]
'''

APP = """# The bench in cell 4
step = "5 ms"

[engine]
cylinders = 4

[inputs]
engine_speed = { value = 1500 }
load = { value = "1.5 bar" }

[blocks.boost]
type = "blocks.py:Boost"
rate = "5 ms"
wire = { speed = "engine_speed" }
gain = 2.0   # found on Tuesday
floor = "0.5 bar"  # never lower

[blocks.boost.target]
units = { load = "bar", values = "bar" }
load = [1, 2]
values = [
    [1.0, 1.2],  # idle
    [1.4, 1.6],
    [1.8, 2.0],  # rated
]

# Only for the bars
[blocks.count]
type = "blocks.py:Firings"
rate = "tdc"
"""
# A busy test machine must not trip it.
PATIENT = """
[live]
watchdog = "5 s"
consecutive_overruns = 1000
priority = 0
lock_memory = false
"""
DEMAND = 2 * 1.3e5  # the gain times the mean of the four cells around the operating point


def write_app(folder: Path, more: str = "") -> Path:
    (folder / "blocks.py").write_text(BLOCKS, "utf-8")
    (folder / "app.toml").write_text(APP + more, "utf-8")
    return folder / "app.toml"


class Rig:
    def __init__(self, path: Path):
        self.app = load_app(path)
        self.controller = Controller(self.app, armed=True)
        self.time = 0
        self.commands = []
        self.calibration = Calibration(self.app.parameters, self.command, self.now)

    def now(self):
        return self.time

    def command(self, command):
        self.controller.command(command)
        self.commands.append(command)

    def tick(self, count=1) -> bytes:
        rows = b""
        for _ in range(count):
            self.controller.tick(self.time)
            rows += self.controller.drain()[1]
            self.time += self.app.step
        return rows

    def value(self, name):
        return self.controller.tuner.values[name]


class LiveRun:
    def __init__(self, folder: Path):
        self.folder = folder
        self.contact = json.loads((folder / "service.json").read_text())
        self.url = f"http://127.0.0.1:{self.contact['port']}/"

    def request(self, method, path, body=None, headers=None):
        with closing(HTTPConnection("127.0.0.1", self.contact["port"], timeout=30)) as connection:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            data = response.read()
        is_json = response.getheader("Content-Type") == "application/json"
        return response.status, json.loads(data) if is_json else data

    def get(self, route):
        return self.request("GET", f"/api/{route}")[1]

    def post(self, route, body, headers=None):
        headers = {"Authorization": f"Bearer {self.contact['token']}"} | (headers or {})
        return self.request("POST", f"/api/{route}", json.dumps(body), headers)


@contextmanager
def live_run(folder: Path, *flags, more=""):
    """`crankloop run` on the app, ended as a user would end it."""
    app, out = write_app(folder, PATIENT + more), folder / "run"
    with Running(folder, "run", app, "--out", out, "--duration", 900, *flags) as process:
        process.says("Controlling" if "--arm" in flags else "Listening")
        run = LiveRun(out)
        until(lambda: run.get("live")["ticks"] > 10)
        yield run
        process.ended(signal.SIGTERM)


class NullModem:
    """Two pseudo-terminals back to back: a CAN bus with an slcan adapter at each end."""

    def __init__(self):
        self._pairs = [os.openpty() for _ in range(2)]
        self.ends = [os.ttyname(end) for _, end in self._pairs]
        self._open = True
        self._thread = threading.Thread(target=self._relay, daemon=True)
        self._thread.start()

    def close(self):
        self._open = False
        self._thread.join()
        for descriptor in sum(self._pairs, ()):
            os.close(descriptor)

    def _relay(self):
        import tty

        one, other = (near for near, _ in self._pairs)
        for near in (one, other):
            tty.setraw(near)
        while self._open:
            for near in select.select([one, other], [], [], 0.02)[0]:
                os.write(other if near == one else one, os.read(near, 4096))
