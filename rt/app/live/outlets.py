"""The only way from the gateway to a bus: the app's own commands, or their safe values."""

from collections.abc import Sequence

from rt.app.live import shared as sh
from rt.app.live.sender import Outgoing, Sender, WireCounter
from rt.app.live.service import CanAddress
from rt.app.live.shared import MS
from rt.app.outputs import OutputMessage
from rt.io.frames import EXTENDED, FRAME_STRUCT, SENT

_SHORTEST_LIFE = 20 * MS
_LONGEST_LIFE = 80 * MS
SAFE_LIFE = 1000 * MS  # a safe value is right however late


def address_of(frame: bytes) -> CanAddress:
    _, frame_id, flags, channel, _, _ = FRAME_STRUCT.unpack(frame)
    return channel, frame_id, bool(flags & EXTENDED)


def as_sent(frame: bytes, time: int) -> bytes:
    _, frame_id, flags, *rest = FRAME_STRUCT.unpack(frame)
    return FRAME_STRUCT.pack(time, frame_id, flags | SENT, *rest)


def command_address(output: OutputMessage) -> CanAddress:
    return address_of(output.encoder().encode(0, output.safe))


class Outlet:
    """One declared message."""

    def __init__(self, output: OutputMessage, senders: Sequence[Sender]) -> None:
        self.address = command_address(output)
        self.sender = senders[output.channel]
        self.period = output.period
        self.life = min(max(self.period, _SHORTEST_LIFE), _LONGEST_LIFE)  # of a waiting frame
        self.safe_due = 0  # monotonic ns
        self.safe_frames = 0
        self._safe, self._encoder = output.safe, output.encoder()
        self._counter = WireCounter(output.encoder())

    def pass_on(self, frame: bytes, expires: int, sensed: int, now: int) -> None:
        """Sends the loop's frame unless it is old. Times are monotonic."""
        if now > expires:
            self.sender.port.count_problem(sh.STALE)
        else:
            self.sender.command(self._counter, Outgoing(frame, expires, sensed))

    def send_safe(self, now: int, again_after: int) -> bytes:
        if last := self._counter.last_sent:
            self._encoder.follow(last)
        frame = self._encoder.encode(0, self._safe)
        self.sender.command(self._counter, Outgoing(frame, now + SAFE_LIFE))
        self.safe_frames += 1
        self.sender.port.counts[sh.SENT_BY_GATEWAY] += 1
        on_schedule = self.safe_due + again_after
        self.safe_due = on_schedule if on_schedule > now + again_after // 2 else now + again_after
        return frame
