"""A small app on a virtual clock, and the fixtures that write and run it."""

import struct
import textwrap
from pathlib import Path

import numpy as np
import pytest

from rt.app.load import load_app
from rt.core.rows import split_rows
from rt.core.samples import SAMPLE_STRUCT
from rt.io.can.frames import FRAME_STRUCT, pack_frame
from rt.run.controller import Controller
from tests.core.wire import USERS_BLOCKS, Wire

DBC = """VERSION ""
BS_:
BU_: ECU PC
BO_ 256 Sensors: 8 ECU
 SG_ Speed : 0|16@1+ (1,0) [0|0] "rpm" PC
 SG_ Pressure : 16|16@1+ (0.1,0) [0|0] "kPa" PC
 SG_ Temperature : 32|8@1+ (1,-40) [0|0] "degC" PC
BO_ 512 Command: 4 PC
 SG_ Valve : 0|16@1+ (0.01,0) [0|100] "%" ECU
 SG_ Enable : 16|1@1+ (1,0) [0|1] "" ECU
BO_ 513 Sporadic: 1 PC
 SG_ Lamp : 0|8@1+ (1,0) [0|0] "" ECU
BA_DEF_ BO_ "GenMsgCycleTime" INT 0 65535;
BA_ "GenMsgCycleTime" BO_ 256 10;
BA_ "GenMsgCycleTime" BO_ 512 20;
VAL_ 512 Enable 0 "Off" 1 "On";
"""

BLOCKS = '''
import numpy as np
from rt import Block, Input, Output, Param, Trip


class Probe(Block):
    """Passes its input on, and tells how it was called."""

    x = Input("any")
    y = Output("like x")
    dt = Output("s")
    gap = Output("s")
    calls = Output("1")
    gain = Param(1.0, low=0.0, high=10.0)

    def start(self):
        self.calls = self.gap = 0.0

    def resume(self, gap):
        self.gap = gap

    def step(self, dt):
        self.y, self.dt = self.gain * self.x, dt
        self.calls += 1


class Opening(Block):
    pressure = Input("Pa")
    opening = Output("1")

    def step(self, dt):
        if self.pressure > 5e5:
            raise Trip("over-pressure")
        self.opening = 1e4 / self.pressure  # divides


class Sum(Block):
    x = Input("1")
    before = Input("1")
    total = Output("1")

    def step(self, dt):
        self.total = self.before + self.x


class Spread(Block):
    x = Input("1")
    share = Output("1", per="cylinder")

    def step(self, dt):
        self.share[:] = self.x * np.arange(1, len(self.share) + 1)


class Gather(Block):
    share = Input("%", per="cylinder")
    mean = Output("%")

    def step(self, dt):
        self.mean = self.share.mean()


class Cosine(Block):
    crank_angle = Input("rad", per="sample")
    cosine = Output("1", per="sample")

    def step(self, dt):
        self.cosine = np.cos(self.crank_angle)
'''

HEAD = """step = "5 ms"
[engine]
cylinders = 4
[bus.main]
dbc = ["rig.dbc"]
"""


class Rig:
    """An app on a virtual clock, with times in ms."""

    def __init__(self, path, armed):
        self.app = load_app(path)
        self.controller = Controller(self.app, armed=armed)
        self.sent = []
        self._rows = b""

    def tick(self, ms, frames=b"", samples=b""):
        sent = self.controller.tick(ms * 1_000_000, frames, samples)
        for _, _, _, _, _, data in FRAME_STRUCT.iter_unpack(sent):
            self.sent.append((ms, struct.unpack_from("<H", data)[0] / 100, data[2]))

    def run(self, start, end, silent=False, **sensors):
        for ms in range(start, end, 5):
            self.tick(ms, b"" if silent or ms % 10 else sensor_frame(ms, **sensors))

    def row(self, ms, **columns):
        return b"".join(
            SAMPLE_STRUCT.pack(round(ms * 1e6), value, self.app.columns[name], place == 0)
            for place, (name, value) in enumerate(columns.items())
        )

    def signal(self, name):
        self._rows += self.controller.drain()[1]
        for group, times, values in split_rows(self.app.layout, self._rows):
            names = [signal.name for signal in self.app.layout[group].signals]
            if name in names:
                return times / 1e6, values[:, names.index(name)]
        return np.empty(0), np.empty(0)


def sensor_frame(ms, speed=1500, kpa=100.0, celsius=20):
    data = struct.pack("<HHB3x", speed, round(kpa * 10), celsius + 40)
    return pack_frame(ms * 1_000_000, 256, data)


@pytest.fixture
def write_app(tmp_path):
    """Writes app.toml with a bus, beside rig.dbc and mine.py."""
    (tmp_path / "rig.dbc").write_text(DBC)
    (tmp_path / "mine.py").write_text(BLOCKS)

    def write(text, head=HEAD):
        (tmp_path / "app.toml").write_text(head + textwrap.dedent(text))
        return tmp_path / "app.toml"

    return write


@pytest.fixture
def rig(write_app):
    return lambda text, armed=False: Rig(write_app(text), armed)


@pytest.fixture
def wire(rig):
    """`blocks` are lines of [blocks], with "@" for users_blocks.py. `inputs` are columns."""

    def make(blocks="", inputs="x", valve='from = "y"', armed=True, timeout=', timeout = "100 ms"'):
        columns = (f'{name} = {{ column = "{name}"{timeout} }}' for name in inputs.split())
        lines = ["[inputs]", *columns, "[blocks]", blocks.replace("@", f"{USERS_BLOCKS}:")]
        if valve:
            valve += "" if "unit" in valve else ', unit = "1"'
            lines += ["[outputs]", f'"Command.Valve" = {{ {valve}, safe = 3 }}']
        return Wire(rig("\n".join(lines), armed))

    return make


@pytest.fixture
def frame():
    return sensor_frame


@pytest.fixture
def capture(tmp_path):
    """Writes a candump log of Sensors: 100 Hz, with the pressure rising by 10 kPa a second."""

    def write(name="drive.log", seconds=2.0, channel="can0", skip=(0, 0), frame_id=256):
        lines = [
            f"({1_700_000_000 + ms / 1000:.6f}) {channel} {frame_id:03X}#"
            + sensor_frame(ms, kpa=100 + ms / 100)[16:24].hex()
            for ms in range(0, int(seconds * 1000) + 1, 10)
            if not skip[0] < ms < skip[1]
        ]
        Path(tmp_path, name).write_text("\n".join(lines) + "\n")
        return tmp_path / name

    return write
