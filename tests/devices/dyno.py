"""A kind of device that the product does not have: a dynamometer, with its twin.

Its messages are a letter and a float. "I" asks for its serial number and "R" for its torque, and
"W" writes its load. They travel on a serial port, or in the frames 0x7E0 and 0x7E8 of a bus.
"""

import struct
from functools import partial

from hil.ecu.host_ports import SerialWriter as HostWire
from hil.ecu.twin import Served, Twin
from rt.config.tables import Duration, Table, validate
from rt.core.errors import InputError, suggest
from rt.core.samples import SAMPLE_STRUCT
from rt.io.can.frames import FRAME_STRUCT, pack_frame
from rt.io.device import Carrier, Connection, Device, IdFilter, SourceInfo
from rt.io.serial.stream import SerialWire
from rt.io.sink import Sink, Target

MESSAGE = struct.Struct("<cf")
QUESTION, ANSWER, BROADCAST = 0x7E0, 0x7E8, 0x7F0
SERIAL_NUMBER = 42


class DynoTable(Table):
    port: str = "none"
    bus: str | None = None
    serial_number: int = SERIAL_NUMBER
    period: Duration


class Dyno(Device):
    kind, twin = "dyno", "tests.devices.dyno:DynoTwin"

    @classmethod
    def from_table(cls, name, channel, table, context):
        dyno = cls(name, channel)
        dyno.table = validate(DynoTable, table, cls.kind, name)
        if dyno.table.bus:
            bus = context.bus_channel(dyno.table.bus)
            dyno.carrier = Carrier(bus, [IdFilter(ANSWER)], [IdFilter(QUESTION)])
        return dyno

    @property
    def place(self):
        return f"the port {self.table.port}"

    def source(self, name):
        known = {"Torque": SourceInfo("N*m", self.table.period), "Speed": SourceInfo("rpm")}
        if name not in known:
            raise InputError(f"{self.title} has no '{name}'{suggest(name, known)}")
        return known[name]

    def target(self, name):
        return Target(f"{self.name}:{name}", "%", 0, 100)

    def sinks(self, targets):
        return [Sink(self.channel, 0, f"{self.name}:load", self.table.period, targets)]

    def frame_decoder(self, use):
        index = use.indices.get(f"{self.name}:Speed")
        return None if index is None else SpeedDecoder(index)

    def only_reads(self, data):
        return all(letter in b"IR" for letter, _ in self.unwrap(data))

    def open_wire(self):
        return SerialWire(self.table.port, 115200)

    def open(self, wire, run):
        return DynoConnection(self, wire, run)

    def wrap(self, frame_id, letter, value=0.0):
        data = MESSAGE.pack(letter, value)
        return pack_frame(0, frame_id, data, 0, self.carrier.channel) if self.carrier else data

    def unwrap(self, data):
        if self.carrier:
            data = b"".join(x[:size] for *_, size, x in FRAME_STRUCT.iter_unpack(data))
        return list(MESSAGE.iter_unpack(data))


class SpeedDecoder:
    """The speed is broadcast, and so needs no dialogue."""

    def __init__(self, index):
        self._index = index

    def decode(self, frames):
        return b"".join(
            SAMPLE_STRUCT.pack(time, 100.0 * data[0], self._index, 1)
            for time, frame_id, *_, data in FRAME_STRUCT.iter_unpack(frames)
            if frame_id == BROADCAST
        )

    def dropped(self):
        return {}


class DynoConnection(Connection):
    is_ready = False

    def __init__(self, dyno, wire, run):
        super().__init__()
        self._dyno, self._wire, self._run = dyno, wire, run
        self._heard = self._poll_due = run.now()
        wire.write(dyno.wrap(QUESTION, b"I"))

    def read(self):
        dyno, run, samples = self._dyno, self._run, b""
        if run.now() - self._heard > 10 * dyno.table.period:
            raise TimeoutError("it does not answer")
        if self.is_ready and run.now() >= self._poll_due:
            self._poll_due = run.now() + dyno.table.period
            self._wire.write(dyno.wrap(QUESTION, b"R"))
        for letter, value in dyno.unwrap(self._wire.read()):
            self._heard = run.now()
            if letter == b"I":
                if value != dyno.table.serial_number:
                    self.veto = f"its serial number is {value:g}"
                self.is_ready = True
            else:
                index = run.use.indices[f"{dyno.name}:Torque"]
                samples += SAMPLE_STRUCT.pack(run.run_time(), value, index, 1)
        return b"", samples

    def send(self, frame_id, flags, data):
        (load,) = self._run.use.sinks[frame_id].unpack(data)
        on_sent = partial(self.confirm, frame_id, flags, data)
        return self._wire.write(self._dyno.wrap(QUESTION, b"W", load), on_sent)


class DynoTwin(Twin):
    def hear(self, now, data):
        dyno = self.device
        for letter, value in dyno.unwrap(data):
            if letter == b"W":
                self.apply(now, {f"{dyno.name}:Load": value})
            else:
                torque = self.readings.by_name()[f"{dyno.name}:Torque"]
                self.say(
                    now, dyno.wrap(ANSWER, letter, torque if letter == b"R" else SERIAL_NUMBER)
                )

    def serve(self, adapter):
        if self.device.carrier:
            return None
        wire = HostWire()
        return Served(wire, {f"dyno.{self.device.name}.port": wire.address}, wire.address)
