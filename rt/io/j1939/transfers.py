"""The receiver's half of J1939-21's connection mode. The C decoder puts the packets together."""

from collections.abc import Callable, Container
from dataclasses import dataclass

from rt.io.j1939 import groups
from rt.io.j1939.groups import ABORT, CLEAR_TO_SEND, CONNECTION, DATA_TRANSFER, MS, ParameterGroup

_WINDOW = 16  # packets, as the standard recommends
# T1. It serves for T2 as well, so that we ask again before the decoder gives the message up.
_LONGEST_PAUSE = 750 * MS
_MOST_RETRIES = 2
_LARGEST = 1785
_BUSY, _NO_RESOURCES, _TIMEOUT, _TOO_MANY_RETRIES = 1, 2, 3, 5


@dataclass
class _Transfer:
    pgn: int
    size: int
    window: int
    next: int = 1
    last_cleared: int = 0
    deadline: int = 0
    retries: int = 0


class Transfers:
    """Those to `address`, one from each node. Any of a PGN that is not `wanted` is refused."""

    def __init__(
        self, address: int, wanted: Container[int], send: Callable[[ParameterGroup], None]
    ) -> None:
        self._address, self._wanted, self._send = address, wanted, send
        self.open: dict[int, _Transfer] = {}  # by sender

    def hear(self, now: int, group: ParameterGroup) -> int | None:
        """The PGN of the message that this frame completes."""
        if group.destination != self._address or not group.data:
            return None
        node, transfer = group.source, self.open.get(group.source)
        if group.pgn == CONNECTION and len(group.data) >= 8:
            if group.data[0] == groups.REQUEST_TO_SEND:
                self._begin(now, group)
            elif group.data[0] == ABORT and transfer and transfer.pgn == group.subject:
                del self.open[node]
        elif group.pgn == DATA_TRANSFER and transfer:
            return self._take_packet(now, node, transfer, group.data)
        return None

    def _begin(self, now: int, group: ParameterGroup) -> None:
        node, pgn, data = group.source, group.subject, group.data
        size = int.from_bytes(data[1:3], "little")
        is_sound = 0 < size <= _LARGEST and data[3] == groups.packet_count(size)
        if node in self.open and self.open[node].pgn != pgn:
            self._answer(node, pgn, bytes([ABORT, _BUSY]))
        elif pgn not in self._wanted or not is_sound:
            self.open.pop(node, None)
            self._answer(node, pgn, bytes([ABORT, _NO_RESOURCES]))
        else:
            self.open[node] = _Transfer(pgn, size, min(data[4] or _WINDOW, _WINDOW))
            self._clear(now, node, self.open[node])

    def _take_packet(self, now: int, node: int, transfer: _Transfer, data: bytes) -> int | None:
        transfer.deadline = now + _LONGEST_PAUSE
        left = transfer.size - 7 * (transfer.next - 1)
        if data[0] == transfer.next and len(data) > min(left, 7):
            transfer.next += 1
            if left <= 7:
                del self.open[node]
                self._answer(node, transfer.pgn, groups.sized(groups.END_OF_MESSAGE, transfer.size))
                return transfer.pgn
            if transfer.next > transfer.last_cleared:
                self._clear(now, node, transfer)
        elif data[0] == transfer.last_cleared and data[0] >= transfer.next:
            self._ask_again(now, node, transfer, _TOO_MANY_RETRIES)
        return None

    def keep_time(self, now: int) -> None:
        for node, transfer in list(self.open.items()):
            if now >= transfer.deadline:
                self._ask_again(now, node, transfer, _TIMEOUT)

    def _ask_again(self, now: int, node: int, transfer: _Transfer, reason: int) -> None:
        transfer.retries += 1
        if transfer.retries <= _MOST_RETRIES:
            self._clear(now, node, transfer)
        else:
            del self.open[node]
            self._answer(node, transfer.pgn, bytes([ABORT, reason]))

    def _clear(self, now: int, node: int, transfer: _Transfer) -> None:
        count = min(transfer.window, groups.packet_count(transfer.size) - transfer.next + 1)
        transfer.last_cleared, transfer.deadline = transfer.next + count - 1, now + _LONGEST_PAUSE
        self._answer(node, transfer.pgn, bytes([CLEAR_TO_SEND, count, transfer.next]))

    def _answer(self, node: int, pgn: int, head: bytes) -> None:
        self._send(groups.connection(head, pgn, self._address, node))
