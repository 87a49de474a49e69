"""Takes an address only if it is free, and gives it up for good to a node that wins it."""

from collections.abc import Callable

from rt.io.can.j1939 import NULL_ADDRESS
from rt.io.device import RunContext
from rt.io.j1939 import groups
from rt.io.j1939.groups import ADDRESS_CLAIMED, EVERYONE, MS, REQUEST, ParameterGroup

_LISTENING = 300 * MS  # a node has 200 ms to answer a request
_CONTESTING = 250 * MS
_BETWEEN_CLAIMS = 20 * MS
_BETWEEN_PROTESTS = 1000 * MS


class Address:
    """Listens for a holder of the address first, as the node asks who has which.

    A claim can push another node off the bus, so only an armed run sends one.

    `loss` says why the address may not be used. It outlasts a reopening of the bus, as does
    `is_ours`, so that safe values need not wait for a second claim.
    """

    def __init__(
        self, number: int, name: int, run: RunContext, send: Callable[[ParameterGroup], None]
    ) -> None:
        self._number, self._name, self._run, self._send = number, name, run, send
        self._claims = run.use.armed
        self.is_ours: bool = run.use.kept.get("is_ours", False)
        self.loss: str = run.use.kept.get("loss", "")
        self._has_claimed = self._owes_claim = self.is_ours and self._claims
        self._next_claim = self._next_protest = 0
        self._wait_until = run.now() + _LISTENING

    def hear(self, now: int, group: ParameterGroup) -> None:
        if self.loss:
            return
        if group.source == self._number:
            self._contest(now, group)
        elif group.pgn == REQUEST and group.destination in (self._number, EVERYONE):
            self._owes_claim |= self._has_claimed and group.subject == ADDRESS_CLAIMED

    def _contest(self, now: int, group: ParameterGroup) -> None:
        is_claim = group.pgn == ADDRESS_CLAIMED and len(group.data) == 8
        name = int.from_bytes(group.data, "little")
        rival = f"the node with the NAME 0x{name:016X}" if is_claim else "another node"
        if not self._has_claimed:
            self._lose(f"{rival} has its address, 0x{self._number:02X}")
        elif is_claim and name <= self._name:
            self._send(groups.address_claim(self._name, NULL_ADDRESS))
            self._lose(f"{rival} took its address, 0x{self._number:02X}")
        elif is_claim:
            self._owes_claim = True
        elif now >= self._next_protest:
            self._owes_claim, self._next_protest = True, now + _BETWEEN_PROTESTS
            self._run.notice(f"hears another node send from its address, 0x{self._number:02X}")

    def _lose(self, cause: str) -> None:
        self.is_ours, self.loss, self._owes_claim = False, cause, False
        self._run.use.kept.update(is_ours=False, loss=cause)

    def keep_time(self, now: int) -> None:
        if not (self.is_ours or self.loss) and now >= self._wait_until:
            if self._claims and not self._has_claimed:
                self._has_claimed = self._owes_claim = True
                self._wait_until = now + _CONTESTING
            else:
                self.is_ours = self._run.use.kept["is_ours"] = True
        if self._owes_claim and now >= self._next_claim:
            self._owes_claim, self._next_claim = False, now + _BETWEEN_CLAIMS
            self._send(groups.address_claim(self._name, self._number))
