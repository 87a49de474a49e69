"""The safe values with which an armed run ends, and the proof that they were sent."""

from collections.abc import Iterable

from rt.live.gateway.command_gate import CommandGate
from rt.live.ipc import shared as sh
from rt.live.ipc.shared import MS

LONGEST_WAIT = 2000 * MS
_FRAMES = 3  # of each message, since an ECU may miss one
_LONGEST_GAP = 50 * MS


class FinalValues:
    """Repeats each message's safe values until `_FRAMES` of them are known to be sent.

    It goes on until the monotonic time `at_least_until` in any case.
    """

    def __init__(self, gates: Iterable[CommandGate], now: int, at_least_until: int) -> None:
        self._handed_over = dict.fromkeys(gates, 0)
        self._at_least_until = at_least_until
        for gate in self._handed_over:
            gate.safe_due, gate.state.safe_in_a_row = now, 0

    def send_due(self, now: int) -> None:
        for gate, count in self._handed_over.items():
            if now >= gate.safe_due and (count < _FRAMES or self._needs_more(gate, now)):
                gate.send_safe(now, min(gate.period, _LONGEST_GAP))
                self._handed_over[gate] += 1

    def are_sent(self, now: int) -> bool:
        all_handed_over = all(count >= _FRAMES for count in self._handed_over.values())
        return now >= self._at_least_until and all_handed_over and not self._unsent()

    def report(self) -> list[str]:
        """Sets each device's count of messages that are not safe, and returns a line for each."""
        unsent = self._unsent()
        for sender in {gate.sender for gate in self._handed_over}:
            sender.port.counts[sh.SAFE_OWED] = sum(gate.sender is sender for gate in unsent)
        return [
            f"THE SAFE VALUES OF {gate.name} WERE NOT SENT on {gate.sender.port.title} within "
            f"{LONGEST_WAIT / 1e9:g} s ({_cause(gate)}); the ECU may still hold the last command"
            for gate in unsent
        ]

    def _needs_more(self, gate: CommandGate, now: int) -> bool:
        expected = gate.state.safe_in_a_row + gate.sender.safe_under_way(gate.state)
        return now < self._at_least_until or expected < _FRAMES

    def _unsent(self) -> list[CommandGate]:
        return [each for each in self._handed_over if each.state.safe_in_a_row < _FRAMES]


def _cause(gate: CommandGate) -> str:
    port = gate.sender.port
    refusal = port.veto or gate.lost_address or gate.state.refusal
    return port.failure or refusal or "the bus is jammed"
