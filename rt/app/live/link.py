"""A service's view of the run, from the third process. Any thread may use it."""

import itertools
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any

from rt.app.live import shared as sh
from rt.app.live.disk import Disk
from rt.app.live.health import Health
from rt.app.live.setup import Setup
from rt.app.live.shared import Shared
from rt.core.errors import InputError
from rt.io.frames import FRAME_STRUCT

_MOST_UNREAD_NOTICES = 1000


class Link:
    def __init__(self, setup: Setup, shared: Shared, disk: Disk) -> None:
        self.app, self.folder, self.armed = setup.app, setup.folder, setup.armed
        self.state, self.reason = "starting", ""
        self.recording_lost = 0  # ticks
        self.unread: deque[tuple[str, bool]] = deque(maxlen=_MOST_UNREAD_NOTICES)
        self.command_listeners: list[Callable[[Mapping[str, Any]], None]] = []
        """Told of every command that the loop accepted, on the thread that sent it."""
        self.add_group, self.record = disk.add_group, disk.record
        self._shared = shared
        self._health = Health(setup.app, shared)
        self._turn = threading.Lock()
        self._numbers = itertools.count()
        self._awaited: dict[int, Future[str | None]] = {}
        self._ended = False

    @property
    def epoch(self) -> int:
        """`time.monotonic_ns()` at time 0; 0 until the loop starts."""
        return self._shared.words.at[sh.EPOCH]

    def now(self) -> int:
        return self._shared.now()

    def command(self, command: Mapping[str, Any]) -> None:
        """Returns once the loop has applied it. Raises InputError if it is refused."""
        answer: Future[str | None] = Future()
        while not self.epoch and not self._ended:
            time.sleep(0.002)
        with self._turn:
            if self._ended:
                raise InputError("the run has ended")
            number = next(self._numbers)
            if not self._shared.requests.post(command=command, number=number):
                raise InputError("the change is too large, or the loop takes no more")
            self._awaited[number] = answer
        if refusal := answer.result():
            raise InputError(refusal)
        for listener in self.command_listeners:
            listener(command)

    def send_frames(self, frames: bytes) -> bool:
        """False if the gateway has no room for them."""
        if len(frames) % FRAME_STRUCT.size:
            raise ValueError("frames must be whole and packed")
        with self._turn:
            taken = self._shared.service_output.write(bytes(frames))
        self._shared.wake_gateway()
        return taken

    def notice(self, text: str, *, warning: bool = False) -> None:
        self.unread.append((text, warning))

    def status(self) -> dict[str, Any]:
        with self._turn:
            health = self._health.status()
        return {
            "state": self.state,
            "reason": self.reason,
            "armed": self.armed,
            "recording_lost": self.recording_lost,
            **health,
        }

    def answer(self, number: int, refusal: str | None) -> None:
        with self._turn:
            self._awaited.pop(number).set_result(refusal)

    def end(self) -> None:
        with self._turn:
            self._ended = True
            while self._awaited:
                self._awaited.popitem()[1].set_result("the run has ended")
