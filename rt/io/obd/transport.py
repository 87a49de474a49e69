"""ISO-TP (ISO 15765-2) with normal addressing, as far as a tester that only asks needs it.

can-isotp reads a clock of its own, so it could serve neither a replay nor lockstep.
"""

from dataclasses import dataclass

SINGLE, FIRST, CONSECUTIVE, FLOW_CONTROL = range(4)
LONGEST_PAUSE = 1_000_000_000  # N_Cr, in ns
_PADDING = b"\x55"


def padded(data: bytes) -> bytes:
    """An OBD ECU ignores a frame of under 8 bytes."""
    return data.ljust(8, _PADDING)


def single_frame(message: bytes) -> bytes:
    return padded(bytes([len(message)]) + message)


CLEAR_TO_SEND = padded(bytes([FLOW_CONTROL << 4, 0, 0]))
"""All the rest, with no pause: ISO 15765-4 allows a tester no other flow control."""


@dataclass
class _Partial:
    size: int
    data: bytes
    time: int
    number: int = 1


class Reassembler:
    """Puts together the messages of each sender. `broken` counts those that it had to drop."""

    def __init__(self) -> None:
        self.broken = 0
        self._partials: dict[int, _Partial] = {}

    def take(self, time: int, sender: int, frame: bytes) -> bytes:
        """The message that this frame completes, or nothing."""
        kind = frame[0] >> 4 if frame else FLOW_CONTROL
        if kind == CONSECUTIVE:
            return self._go_on(time, sender, frame)
        if kind not in (SINGLE, FIRST):
            return b""
        self.broken += self._partials.pop(sender, None) is not None
        size, rest = frame[0] & 0x0F, frame[1:]
        if kind == SINGLE:
            if not size and len(frame) > 8:  # CAN FD has the size in a byte of its own
                size, rest = rest[0], rest[1:]
            if 0 < size <= len(rest):
                return rest[:size]
        elif len(frame) >= 8 and (size := size << 8 | rest[0]) >= len(rest):
            self._partials[sender] = _Partial(size, rest[1:], time)
            return b""
        self.broken += 1
        return b""

    def _go_on(self, time: int, sender: int, frame: bytes) -> bytes:
        if not (partial := self._partials.pop(sender, None)):
            return b""
        partial.data += frame[1:]
        is_whole = len(partial.data) >= partial.size
        in_order = frame[0] & 0x0F == partial.number % 16 and (is_whole or len(frame) >= 8)
        if not in_order or time - partial.time > LONGEST_PAUSE:
            self.broken += 1
        elif is_whole:
            return partial.data[: partial.size]
        else:
            partial.number, partial.time = partial.number + 1, time
            self._partials[sender] = partial
        return b""

    def begun(self, sender: int) -> bytes:
        """What has come of this sender's unfinished message."""
        return self._partials[sender].data if sender in self._partials else b""
