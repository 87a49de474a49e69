"""A small ECU's A2L, an app and a scenario, and a session with the twin on the test's own clock."""

from collections import defaultdict, deque
from pathlib import Path

from hil.ecu.ecu import Ecu
from hil.run.load import load_scenario
from rt.core.samples import SAMPLE_STRUCT
from rt.io.device import GatedWire, RunContext

MS = 1_000_000
TCP, UDP, CAN = "tcp://127.0.0.1:1", "udp://127.0.0.1:1", "can://rig"
SETTINGS = {
    "order": "MSB_LAST",
    "unit": "BYTE",
    "daq": "DYNAMIC 0",
    "identification": "ABSOLUTE",
    "step": "BYTE",
    "stamps": "",
    "lists": "",
    "can": "",
}
A2L = """/begin PROJECT p "" /begin MODULE m ""
/begin MOD_PAR "" EPK "SW_1.20" ADDR_EPK 0x8000
  /begin MEMORY_SEGMENT cal "" DATA FLASH INTERN 0x2000 0x100 -1 -1 -1 -1 -1
    /begin IF_DATA XCP /begin SEGMENT 0 2 0 0 0
      /begin PAGE 0 ECU_ACCESS_DONT_CARE XCP_WRITE_ACCESS_NOT_ALLOWED /end PAGE
      /begin PAGE 1 ECU_ACCESS_DONT_CARE XCP_WRITE_ACCESS_DONT_CARE /end PAGE
    /end SEGMENT /end IF_DATA
  /end MEMORY_SEGMENT
/end MOD_PAR
/begin IF_DATA XCP
  /begin PROTOCOL_LAYER 0x100 50 0 0 0 0 0 0 64 64 BYTE_ORDER_{order} ADDRESS_GRANULARITY_{unit}
  /end PROTOCOL_LAYER
  /begin DAQ {daq} 2 0 OPTIMISATION_TYPE_DEFAULT ADDRESS_EXTENSION_FREE
    IDENTIFICATION_FIELD_TYPE_{identification} GRANULARITY_ODT_ENTRY_SIZE_DAQ_{step} 8 NO
    {stamps} {lists}
    /begin EVENT "fast" "f" 0 DAQ_STIM 255 10 6 0 /end EVENT
    /begin EVENT "slow" "s" 1 DAQ 255 50 6 0 /end EVENT
  /end DAQ
  /begin XCP_ON_CAN 0x100 CAN_ID_MASTER 0x80000600 CAN_ID_SLAVE 0x601 {can} /end XCP_ON_CAN
/end IF_DATA
/begin COMPU_METHOD tenth "" LINEAR "%5.1" "%" COEFFS_LINEAR 0.1 0 /end COMPU_METHOD
/begin RECORD_LAYOUT W FNC_VALUES 1 UWORD ROW_DIR DIRECT /end RECORD_LAYOUT
/begin MEASUREMENT Torque "On the shaft" FLOAT64_IEEE NO_COMPU_METHOD 0 0 -1e4 1e4
  ECU_ADDRESS 0x1000 PHYS_UNIT "N*m" /end MEASUREMENT
/begin MEASUREMENT Speed "" FLOAT32_IEEE NO_COMPU_METHOD 0 0 0 1e4 ECU_ADDRESS 0x1008
/end MEASUREMENT
/begin MEASUREMENT Gear "" SBYTE NO_COMPU_METHOD 0 0 -1 9 ECU_ADDRESS 0x100D ECU_ADDRESS_EXTENSION 3
  /begin IF_DATA XCP /begin DAQ_EVENT FIXED_EVENT_LIST EVENT 1 /end DAQ_EVENT /end IF_DATA
/end MEASUREMENT
/begin MEASUREMENT Flag "" UWORD NO_COMPU_METHOD 0 0 0 1 ECU_ADDRESS 0x100E BIT_MASK 4
/end MEASUREMENT
/begin MEASUREMENT Load "" UWORD tenth 0 0 0 100 ECU_ADDRESS 0x1010 /end MEASUREMENT
/begin MEASUREMENT Spare "" UWORD tenth 0 0 0 100 ECU_ADDRESS 0x1020 MATRIX_DIM 9 /end MEASUREMENT
/begin CHARACTERISTIC Trim "" VALUE 0x2000 W 0 tenth 0 100 /end CHARACTERISTIC
/begin CHARACTERISTIC Mode "" VALUE 0x2002 W 0 NO_COMPU_METHOD 0 3 BIT_MASK 0x30 /end CHARACTERISTIC
/begin CHARACTERISTIC Word "" VALUE 0x2002 W 0 NO_COMPU_METHOD 0 65535 READ_ONLY /end CHARACTERISTIC
/end MODULE /end PROJECT
"""
APP = """step = "10 ms"
[bus.rig]
[ecu.engine]
a2l = "ecu.a2l"
xcp = "tcp://127.0.0.1:1"
event = "fast"
[inputs]
torque = "engine:Torque"
speed = "engine:Speed"
gear = "engine:Gear"
wanted = "150 %"
[blocks.guard]
type = "control.limit"
wire = { measurement = "torque" }
high = "900 N*m"
persistence = "20 ms"
[outputs]
"engine:Load" = { from = "wanted", safe = 7, high = 60 }
"engine:Trim" = { value = 20.04, safe = "original" }
"""
SCENARIO = """app = "app.toml"
duration = "0.5 s"
[plant]
type = "plant.py:Brake"
[twins.engine]
values = { Trim = "3.5 %", Word = 0xABCD }
[sensors]
"engine:Torque" = "torque"
"engine:Speed" = { value = 1234.5 }
"engine:Gear" = { value = -1 }
[actuators]
load = "engine:Load"
trim = "engine:Trim"
"""
PLANT = """from hil import Plant, PlantInput
from rt import Output

class Brake(Plant):
    load = PlantInput("%", "of the brake")
    trim = PlantInput("%", "added to the load")
    torque = Output("N*m", "on the shaft")

    def start(self):
        self.load = self.trim = self.torque = 0.0

    def step(self, dt):
        self.torque = 2 * self.load + self.trim + 1 / 3
"""
KEY = """def key(seed, resource):
    return bytes(x ^ resource for x in reversed(seed))

def wrong(seed, resource):
    return seed
"""


def write_project(**settings):
    """In the working folder."""
    files = {"app.toml": APP, "scenario.toml": SCENARIO, "plant.py": PLANT, "key.py": KEY}
    for name, text in (files | {"ecu.a2l": A2L.format(**SETTINGS | settings)}).items():
        Path(name).write_text(text)


class Rig:
    """`up` and `down` turn each write of the master and of the ECU into those that arrive."""

    def __init__(self, *overrides, armed=True):
        scenario = load_scenario("scenario.toml", overrides)
        self.ecu, self.device = Ecu(scenario), scenario.app.devices[-1]
        self.ecu.start()
        self.twin, self.use = self.ecu.twins[-1], scenario.app.use_of(self.device, armed=armed)
        self.now, self.epoch = 0, 0
        self.up = self.down = lambda data: [data]
        self.sent, self.notices, self.values = [], [], defaultdict(list)
        self._arrived = deque()

    def open(self):
        run = RunContext(self.use, lambda: self.now, lambda: self.epoch, self.notices.append)
        self.session = GatedWire(self.device, self, self.use.armed).open(run)
        return self

    def write(self, data, on_sent=None):
        self.sent += [packet.data for packet in self.device.framing().unwrap(data)]
        for each in self.up(data):
            self.ecu.hear(self.now, self.twin, each)
        if on_sent:
            on_sent()
        return True

    def read(self):
        if not self._arrived:
            self.now += MS
        frames = self.ecu.advance(self.now)
        said = [frames[at : at + 80] for at in range(0, len(frames), 80)]
        for each in (*said, *(line for *_, line in self.ecu.lines)):
            self._arrived += self.down(each)
        self.ecu.lines.clear()
        return self._arrived.popleft() if self._arrived else b""

    def run(self, milliseconds):
        names = {index: name.partition(":")[2] for name, index in self.use.indices.items()}
        end = self.now + milliseconds * MS
        while self.now < end:
            for time, value, index, _ in SAMPLE_STRUCT.iter_unpack(self.session.read()[1]):
                self.values[names[index]].append((time, value))
        return self

    def ready(self):
        self.open()
        while not self.session.is_ready:
            self.run(1)
        return self

    def send(self, number, *values):
        return self.session.send(number, 0, self.use.sinks[number].pack(values))

    def memory(self, address, size=2):
        return self.twin.slave.memory.read(0, address, size)

    def codes(self):
        return [packet[0] for packet in self.sent]
