"""One opening of our node. What it asks for arrives as the bus's own frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rt.io.can.j1939 import NULL_ADDRESS
from rt.io.device import Connection, RunContext, Wire
from rt.io.j1939 import groups
from rt.io.j1939.address import Address
from rt.io.j1939.groups import ACKNOWLEDGEMENT, CONNECTION, EVERYONE, MS, ParameterGroup
from rt.io.j1939.transfers import Transfers

_BETWEEN_REQUESTS = 50 * MS
_ANSWER_TIME = 250 * MS  # a node has 200 ms
_MISSES = 3  # in a row, after which a request is only tried now and then
_RETRY_PERIOD = 5000 * MS
_REFUSALS = {1: "not supported", 2: "access denied", 3: "busy"}


class PgnRequest(NamedTuple):
    name: str
    pgn: int
    destination: int
    period: int  # ns


@dataclass(eq=False)
class _Job:
    request: PgnRequest
    due: int = 0
    misses: int = 0
    refusal: str = ""


class Node(Connection):
    """It has one request under way at a time, since two nodes can have only one connection."""

    is_ready = False

    def __init__(
        self, wire: Wire, run: RunContext, address: int, name: int, requests: Sequence[PgnRequest]
    ) -> None:
        super().__init__()
        self._wire, self._run, self._number = wire, run, address
        self._jobs = [_Job(each) for each in requests]
        self._awaited: _Job | None = None
        self._asked_at = -_BETWEEN_REQUESTS
        self._transfers = Transfers(address, {each.pgn for each in requests}, self._send)
        self._address = Address(address, name, run, self._send)
        if (requests or run.use.armed) and not self._address.loss:
            self._send(groups.request(groups.ADDRESS_CLAIMED, NULL_ADDRESS, EVERYONE))
        self._follow_address()

    def read(self) -> tuple[bytes, bytes]:
        frames, now, address = self._wire.read(), self._run.now(), self._address
        for group in groups.groups_in(frames):
            address.hear(now, group)
            if address.is_ours:
                self._hear(now, group)
        address.keep_time(now)
        self._follow_address()
        if address.is_ours:
            self._transfers.keep_time(now)
            self._ask(now)
        return b"", b""

    def _follow_address(self) -> None:
        self.veto = self._address.loss
        self.is_ready = self._address.is_ours or bool(self.veto)

    def _hear(self, now: int, group: ParameterGroup) -> None:
        completed, job = self._transfers.hear(now, group), self._awaited
        if not job or job.request.destination not in (group.source, EVERYONE):
            return
        pgn, data = job.request.pgn, group.data
        is_about_it = len(data) >= 8 and group.subject == pgn
        is_announced = group.pgn == CONNECTION and is_about_it and data[0] == groups.BROADCAST
        if pgn in (completed, group.pgn) or is_announced:
            job.misses, job.refusal, self._awaited = 0, "", None
            self.answers += 1
        elif group.pgn == ACKNOWLEDGEMENT and is_about_it and data[4] in (self._number, EVERYONE):
            job.refusal = _REFUSALS.get(data[0], "")

    def _ask(self, now: int) -> None:
        if self._transfers.open or now < self._asked_at + _BETWEEN_REQUESTS:
            return
        if job := self._awaited:
            if now < self._asked_at + _ANSWER_TIME:
                return
            self._miss(now, job)
        due = (job for job in self._jobs if job.due <= now)
        # An answer from before the loop's start would be lost, and the next may be an hour away.
        if (job := min(due, key=lambda job: job.due, default=None)) and self._run.run_time():
            request, self._awaited, self._asked_at = job.request, job, now
            job.due = now + request.period
            self.requests += 1
            self._send(groups.request(request.pgn, self._number, request.destination))

    def _miss(self, now: int, job: _Job) -> None:
        request, self._awaited = job.request, None
        job.misses += 1
        if job.misses >= _MISSES:
            job.due = now + max(request.period, _RETRY_PERIOD)
        else:
            job.due = min(job.due, now + _RETRY_PERIOD // 5)
        if job.misses == _MISSES:
            outcome = f"is refused ({job.refusal})" if job.refusal else "gets no answer"
            self._run.notice(f"asks 0x{request.destination:02X} for {request.name}, and {outcome}")

    def _send(self, group: ParameterGroup) -> None:
        self._wire.write(group.packed())
