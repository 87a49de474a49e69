"""Puts an adapter's time stamps on the host's clock."""

_WINDOW_NS = 1_000_000_000
# No adapter holds a frame back this long, so a longer delay is its clock's doing.
_LONGEST_DELAY_NS = 100_000_000
_LONGEST_STANDSTILL_NS = 20_000_000
# Some adapters hand over frames slightly out of order.
_DISORDER_NS = 2_000_000


class AdapterClock:
    """Keeps the spacing of frames that arrive in bursts, and follows drift and jumps.

    The offset between the clocks is that of the frame least delayed in the last second or two.
    The times that it gives never go back, and never lie after the arrival.
    """

    def __init__(self) -> None:
        self.jumps = 0
        self._offset: int | None = None
        self._window_offset = self._window_end = 0
        self._stamp = self._time = 0

    def place(self, stamps: list[int], arrival: int) -> list[int]:
        """The times of frames that were read together, all in ns."""
        if stamps[-1] == self._stamp and arrival - self._time > _LONGEST_STANDSTILL_NS:
            self._offset = None
        offset = self._follow(stamps[-1], arrival)
        times = []
        for stamp in stamps:
            self._time = max(self._time, min(stamp + offset, arrival))
            times.append(self._time)
        return times

    def _follow(self, newest: int, arrival: int) -> int:
        offset = arrival - newest
        if self._offset is not None and (
            newest < self._stamp - _DISORDER_NS or abs(offset - self._offset) > _LONGEST_DELAY_NS
        ):
            self.jumps += 1
            self._offset = None
        self._stamp = newest
        self._window_offset = min(self._window_offset, offset)
        if self._offset is None or arrival > self._window_end:
            self._offset = offset if self._offset is None else self._window_offset
            self._window_offset, self._window_end = offset, arrival + _WINDOW_NS
        self._offset = min(self._offset, offset)
        return self._offset
