"""Joins a master's consecutive writes, so that the running page is checked in whole tables."""

import threading
from collections import Counter
from contextlib import suppress

from rt.calibrate.xcp.memory import NUMBER_BYTES, AddressSpace
from rt.calibrate.xcp.protocol import Sizes, XcpError
from rt.io.xcp.codes import ErrorCode

PATIENCE = 0.25  # s
UNFINISHED = "XCP writes that the master left unfinished"
_LONGEST_BLOCK = 248  # of whole numbers


class Download:
    """XCP does not say where a download ends. A packet with no room left suggests that more comes.

    If none does, what waits is applied at the master's next command, or after `PATIENCE`.
    """

    def __init__(self, memory: AddressSpace, sizes: Sizes, dropped: Counter[str]) -> None:
        self._memory, self._sizes, self._dropped = memory, sizes, dropped
        self._waiting = bytearray()
        """Acknowledged but not applied. It ends at `_end`."""
        self._end = 0
        self._timer: threading.Timer | None = None

    def write(self, address: int, data: bytes) -> None:
        """The controller only ever gets whole numbers, though a packet may end inside one."""
        memory, end = self._memory, address + len(data)
        with memory.calibration.lock:
            continues = address == self._end
            if not continues:
                self.finish()
            self._stop_timer()
            joined, self._waiting, self._end = self._waiting, bytearray(), 0
            joined += data
            start = end - len(joined)
            memory.require_parameters(start, len(joined))
            may_stop_short = len(data) >= self._sizes.max_cto - 8
            if start % NUMBER_BYTES or (end % NUMBER_BYTES and not may_stop_short):
                raise memory.refusal(ErrorCode.OUT_OF_RANGE, "a write covered part of a float64")
            is_full = self._is_full(len(data)) or bool(end % NUMBER_BYTES)
            whole = len(joined) - end % NUMBER_BYTES
            waits = memory.calibration.active == "working" and (
                (is_full and memory.may_go_on(start, end))
                or memory.ends_in_unfinished_axis(start, joined[:whole], is_full or continues)
            )
            if waits:
                self._timer = threading.Timer(PATIENCE, self.settle)
                self._timer.daemon = True
                self._timer.start()
            else:
                memory.write(start, joined[:whole])
                del joined[:whole]
            self._waiting, self._end = joined, end

    def settle(self) -> None:
        """Applies what waits. If that is refused, the reason is noted and it waits for the rest."""
        if not self._timer:
            return
        with self._memory.calibration.lock, suppress(XcpError):
            self._stop_timer()
            whole = len(self._waiting) // NUMBER_BYTES * NUMBER_BYTES
            self._memory.write(self._end - len(self._waiting), self._waiting[:whole])
            del self._waiting[:whole]

    def finish(self) -> None:
        """Nothing more will come."""
        self.settle()
        if self._waiting:
            self._dropped[UNFINISHED] += 1
        self._waiting, self._end = bytearray(), 0

    def _is_full(self, size: int) -> bool:
        if self._sizes.max_cto == 8:  # a longer write on classic CAN is a block
            return size == 6 or size >= _LONGEST_BLOCK
        short_download = (self._sizes.max_cto - 8) // NUMBER_BYTES * NUMBER_BYTES
        return short_download <= size <= self._sizes.max_cto - 2 or size >= _LONGEST_BLOCK

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
