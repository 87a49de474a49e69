"""The clock and the process calls that the gateway and its supervision use; tests replace them."""

import select
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from rt.live import system


class Host:
    """Times are monotonic nanoseconds."""

    now = staticmethod(time.monotonic_ns)
    time_asleep = staticmethod(system.time_asleep)
    parent_is_alive = staticmethod(system.parent_is_alive)
    parent_is_ending = staticmethod(system.parent_is_ending)
    signal_parent = staticmethod(system.signal_parent)
    start_process = staticmethod(system.start_process)
    resume = staticmethod(system.resume)
    set_priority = staticmethod(system.set_priority)
    say = staticmethod(system.say)

    def sleep(self, duration: int) -> None:
        time.sleep(duration / 1e9)

    def wait_for(self, event: threading.Event, longest: int) -> None:
        event.wait(longest / 1e9)

    def listen(self, bell: socket.socket, longest: int) -> bytes:
        """Waits for bytes on `bell`, and returns them; nothing if `longest` passes first."""
        if select.select([bell], [], [], longest / 1e9)[0]:
            with suppress(BlockingIOError):
                return bell.recv(4096)
        return b""

    def keep_calling(self, step: Callable[[], bool], wait: Callable[[bool], None]) -> None:
        """On a thread of its own, calls `step`, and then `wait` with its result, for ever."""

        def serve() -> None:
            while True:
                wait(step())

        threading.Thread(target=serve, daemon=True).start()
