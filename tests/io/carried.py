"""A device on a bus, behind the gate, on the test's clock. What it hears also reaches the loop."""

from rt.io.can.frames import EXTENDED, FRAME_STRUCT, pack_frame
from rt.io.device import GatedWire, RunContext
from rt.run.controller import Controller

MS = 1_000_000


class Carried:
    """`peer(frame_id, data)` gets each frame that the device sends. `turn` is called each ms."""

    def __init__(self, app, *, armed=False):
        self.device, self.controller = app.devices[-1], Controller(app, armed=False)
        self.use = app.use_of(self.device, armed=armed)
        self.now, self.sent, self.notices, self._arrived = 0, [], [], []
        self.peer = self.turn = lambda *_: None

    def open(self):
        self.gate = GatedWire(self.device, self, self.use.armed)
        run = RunContext(self.use, lambda: self.now, lambda: 0, self.notices.append)
        self.connection = self.gate.open(run)
        return self

    def say(self, frame_id, data):
        data = bytes.fromhex(data) if isinstance(data, str) else bytes(data)
        self._arrived.append(pack_frame(self.now, frame_id, data, EXTENDED * (frame_id > 0x7FF)))

    def read(self):
        frames = b"".join(self._arrived.pop(0) for _ in range(len(self._arrived)))
        if frames:
            self.controller.tick(self.now, frames)
        return self.device.carrier.heard(frames)

    def write(self, data, on_sent=None):
        _, frame_id, _, _, length, data = FRAME_STRUCT.unpack(self.device.carrier.admit(data))
        self.sent.append((self.now, frame_id, data[:length]))
        self.peer(frame_id, data[:length])
        return True

    def run(self, milliseconds):
        for _ in range(milliseconds):
            self.now += MS
            self.turn()
            self.connection.read()

    def value(self, name):
        return self.controller.value(name)
