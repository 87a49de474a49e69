"""The sender's half of J1939's transport protocol, for the simulated ECU's long messages."""

from collections import defaultdict

from rt.io.j1939 import groups
from rt.io.j1939.groups import DATA_TRANSFER, EVERYONE, MS, ParameterGroup

_BETWEEN_PACKETS = 50 * MS  # of a broadcast


def packets(message: ParameterGroup) -> list[ParameterGroup]:
    pieces = (message.data[at : at + 7] for at in range(0, len(message.data), 7))
    return [
        message._replace(pgn=DATA_TRANSFER, data=bytes([number]) + piece.ljust(7, b"\xff"))
        for number, piece in enumerate(pieces, 1)
    ]


def announcement(message: ParameterGroup) -> ParameterGroup:
    kind = groups.BROADCAST if message.destination == EVERYONE else groups.REQUEST_TO_SEND
    head = groups.sized(kind, len(message.data))
    return groups.connection(head, message.pgn, message.source, message.destination)


class Broadcasts:
    """A node has one broadcast under way at a time, so the next waits its turn."""

    def __init__(self) -> None:
        self._free_at: dict[tuple[int, int], int] = defaultdict(int)

    def schedule(self, now: int, channel: int, message: ParameterGroup) -> list[tuple[int, bytes]]:
        """Each packed frame with its time."""
        message, node = message._replace(destination=EVERYONE), (channel, message.source)
        time, frames = max(now, self._free_at[node]), []
        for group in (announcement(message), *packets(message)):
            frames.append((time, group.packed(time, channel)))
            time += _BETWEEN_PACKETS
        self._free_at[node] = time
        return frames
