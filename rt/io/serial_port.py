"""What slcan adapters and instruments both need of a serial port."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

# The gateway of a run that was killed keeps its port for half a second.
_RETRIES, _RETRY_S = 7, 0.1


@contextmanager
def claimed(port: str) -> Iterator[None]:
    """Refuses a port that another run holds, since each would get some of its bytes.

    It comes before pyserial opens the port, which empties the other's input. Windows never
    shares a port.
    """
    if sys.platform == "win32" or "://" in port:
        yield
        return
    import fcntl

    descriptor = os.open(port, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
    try:
        if not os.isatty(descriptor):
            raise OSError("it is not a serial port")
        for _ in range(_RETRIES):
            with suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(_RETRY_S)
        else:
            raise OSError("it is in use by another run or another table of this app")
        yield
    finally:
        os.close(descriptor)


def hasten(port: Any) -> None:
    """Asks an FTDI chip to hand bytes over after 1 ms rather than 16, where the system can."""
    with suppress(AttributeError, NotImplementedError, ValueError, OSError):
        port.set_low_latency_mode(True)
