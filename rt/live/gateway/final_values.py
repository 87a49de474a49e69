"""The safe values with which an armed run ends, and the proof that they were sent."""

from collections.abc import Iterable

from rt.live.gateway.command_gate import Outlet
from rt.live.ipc import shared as sh
from rt.live.ipc.shared import MS

LONGEST_WAIT = 2000 * MS
_FRAMES = 3  # of each message, since an ECU may miss one
_LONGEST_GAP = 50 * MS


class FinalValues:
    """Repeats each message's safe values until `_FRAMES` of them are known to be sent.

    It goes on until the monotonic time `at_least_until` in any case.
    """

    def __init__(self, outlets: Iterable[Outlet], now: int, at_least_until: int) -> None:
        self._handed_over = dict.fromkeys(outlets, 0)
        self._at_least_until = at_least_until
        for outlet in self._handed_over:
            outlet.safe_due, outlet.state.safe_in_a_row = now, 0

    def send_due(self, now: int) -> None:
        for outlet, count in self._handed_over.items():
            if now >= outlet.safe_due and (count < _FRAMES or self._needs_more(outlet, now)):
                outlet.send_safe(now, min(outlet.period, _LONGEST_GAP))
                self._handed_over[outlet] += 1

    def are_sent(self, now: int) -> bool:
        all_handed_over = all(count >= _FRAMES for count in self._handed_over.values())
        return now >= self._at_least_until and all_handed_over and not self._unsent()

    def report(self) -> list[str]:
        """Sets each bus's count of messages that are not safe, and returns a line for each."""
        unsent = self._unsent()
        for sender in {outlet.sender for outlet in self._handed_over}:
            sender.port.counts[sh.SAFE_OWED] = sum(outlet.sender is sender for outlet in unsent)
        return [
            f"THE SAFE VALUES OF {outlet.name} WERE NOT SENT on {outlet.sender.port.title} within "
            f"{LONGEST_WAIT / 1e9:g} s ({_cause(outlet)}); the ECU may still hold the last command"
            for outlet in unsent
        ]

    def _needs_more(self, outlet: Outlet, now: int) -> bool:
        expected = outlet.state.safe_in_a_row + outlet.sender.safe_under_way(outlet.state)
        return now < self._at_least_until or expected < _FRAMES

    def _unsent(self) -> list[Outlet]:
        return [each for each in self._handed_over if each.state.safe_in_a_row < _FRAMES]


def _cause(outlet: Outlet) -> str:
    return outlet.sender.port.failure or outlet.state.refusal or "the bus is jammed"
