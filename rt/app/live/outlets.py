"""The only way from the gateway to a bus: the app's own commands, or their safe values."""

from collections.abc import Sequence

from rt.app.live import shared as sh
from rt.app.live.sender import Outgoing, Sender
from rt.app.live.service import CanAddress
from rt.app.live.shared import MS
from rt.app.outputs import OutputMessage
from rt.io.frames import EXTENDED, FRAME_STRUCT, SENT

_SHORTEST_LIFE = 20 * MS
_LONGEST_LIFE = 80 * MS


def address_of(frame: bytes) -> CanAddress:
    _, frame_id, flags, channel, _, _ = FRAME_STRUCT.unpack(frame)
    return channel, frame_id, bool(flags & EXTENDED)


def as_sent(frame: bytes, time: int) -> bytes:
    _, frame_id, flags, *rest = FRAME_STRUCT.unpack(frame)
    return FRAME_STRUCT.pack(time, frame_id, flags | SENT, *rest)


def command_address(output: OutputMessage) -> CanAddress:
    return address_of(output.encoder().encode(0, output.safe))


class Outlet:
    """One declared message. Its counter runs on unbroken, whoever gives the values."""

    def __init__(self, output: OutputMessage, senders: Sequence[Sender]) -> None:
        self.address = command_address(output)
        self.sender = senders[output.channel]
        self.period = output.period
        self.life = min(max(self.period, _SHORTEST_LIFE), _LONGEST_LIFE)  # of a waiting frame
        self.safe_due = 0  # monotonic ns
        self._safe, self._encoder = output.safe, output.encoder()
        self._last_from_loop = b""
        self._has_taken_over = False

    def pass_on(self, frame: bytes, expires: int, sensed: int, now: int) -> None:
        """Sends the loop's frame unless it is old. Times are monotonic."""
        if now > expires:
            self.sender.port.count_problem(sh.STALE)
            return
        if self._has_taken_over:
            frame = self._encoder.reseal(frame)
        self._last_from_loop = frame
        self.sender.command(self, Outgoing(frame, expires, sensed))

    def send_safe(self, now: int, again_after: int) -> bytes:
        if not self._has_taken_over and self._last_from_loop:
            self._encoder.follow(self._last_from_loop)
        self._has_taken_over = True
        frame = self._encoder.encode(0, self._safe)
        # A safe value is never too old, and the next replaces it anyway.
        self.sender.command(self, Outgoing(frame, now + 1000 * MS))
        self.sender.port.counts[sh.SENT_BY_GATEWAY] += 1
        on_schedule = self.safe_due + again_after
        self.safe_due = on_schedule if on_schedule > now + again_after // 2 else now + again_after
        return frame
