"""Tooth and sensor messages on a serial line.

Each is framed by SLIP (RFC 1055): its identifier in two bytes, its data, then the
CRC-16/CCITT-FALSE of both. The identifier and the CRC are big-endian.
"""

from binascii import crc_hqx

from rt.io.can.frames import FD, pack_frame
from rt.io.device import Connection, Device, RunContext, Wire
from rt.io.serial.stream import SerialWire, StreamConnection

CHANNEL = 255
"""The bus number that its frames are given."""

_END, _ESCAPE = b"\xc0", b"\xdb"
_LONGEST = 2 * (2 + 64 + 2)


def frame_message(frame_id: int, data: bytes) -> bytes:
    body = frame_id.to_bytes(2, "big") + data
    body += crc_hqx(body, 0xFFFF).to_bytes(2, "big")
    return _END + body.replace(_ESCAPE, b"\xdb\xdd").replace(_END, b"\xdb\xdc") + _END


class EdgeStreamParser:
    def __init__(self) -> None:
        self.damaged = 0
        self._rest = b""
        self._in_step = False  # the port may have opened in the middle of a frame

    def feed(self, data: bytes, now: int) -> tuple[bytes, bytes]:
        *whole, self._rest = (self._rest + data).split(_END)
        if len(self._rest) > _LONGEST:
            self._rest, self._in_step = b"", False
            self.damaged += 1
        frames = []
        for escaped in whole:
            body = escaped.replace(b"\xdb\xdc", _END).replace(b"\xdb\xdd", _ESCAPE)
            if 4 < len(body) <= 68 and crc_hqx(body, 0xFFFF) == 0:
                frame_id, flags = int.from_bytes(body[:2], "big"), FD if len(body) > 12 else 0
                frames.append(pack_frame(now, frame_id, body[2:-2], flags, CHANNEL))
            else:
                self.damaged += bool(body) and self._in_step
            self._in_step = True
        return b"".join(frames), b""


class ToothStream(Device):
    """The `port` of an app's `[crank]`."""

    kind, twin = "instrument", "hil.ecu.can_twins:ToothTwin"

    def __init__(self, port: str, baudrate: int) -> None:
        super().__init__("crank", CHANNEL)
        self._port, self._baudrate = port, baudrate

    @property
    def place(self) -> str:
        return f"the port {self._port}"

    def open_wire(self) -> Wire:
        return SerialWire(self._port, self._baudrate)

    def open(self, wire: Wire, run: RunContext) -> Connection:
        return StreamConnection(wire, EdgeStreamParser(), run)
