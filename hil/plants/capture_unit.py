"""The ECU's timer unit: stamps edges and fast sensor values, and packs them as bench.dbc says."""

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

from rt.io.frames import BRS, FD, pack_frame

TICK = 100  # ns
_MARK = 0
_STEPS_PER_UNIT = 16_000


class _Layout(NamedTuple):
    length: int
    flags: int
    sequence_bits: int
    time_bits: int
    edges_id: int
    edges: int
    values_id: int
    values: int
    value_bits: int


_CLASSIC = _Layout(8, 0, 4, 18, 0x110, 3, 0x111, 3, 14)
_FLEXIBLE = _Layout(64, FD | BRS, 32, 30, 0x112, 15, 0x113, 15, 14)


class CaptureUnit:
    """Times are in ns."""

    def __init__(self, *, fd: bool, channel: int) -> None:
        self._frames: list[tuple[int, bytes]] = []
        self._layout = _FLEXIBLE if fd else _CLASSIC
        self._channel = channel
        self._edges: list[tuple[int, int]] = []
        self._values: list[int] = []
        self._edge_frames = self._value_frames = 0
        self._last_sent = 0

    def add_edges(self, edges: Sequence[tuple[int, int]]) -> None:
        """Takes (time, kind) in order of time."""
        layout, waiting = self._layout, self._edges
        waiting += edges
        mask, width = (1 << layout.time_bits) - 1, layout.time_bits + 2
        while len(waiting) >= layout.edges:
            payload, shift = self._edge_frames % (1 << layout.sequence_bits), layout.sequence_bits
            for time, kind in waiting[: layout.edges]:
                payload |= (kind | (time // TICK & mask) << 2) << shift
                shift += width
            del waiting[: layout.edges]
            self._send(time, layout.edges_id, payload)
            self._edge_frames += 1
            self._last_sent = time

    def keep_alive(self, time: int) -> None:
        """Fills a frame that has waited 5 ms with marks, which only tell the time."""
        if time - self._last_sent >= 5_000_000:
            self.add_edges([(time, _MARK)] * (self._layout.edges - len(self._edges)))

    def add_value(self, time: int, share: float) -> None:
        """Takes a fast sensor's reading, as a share, at even intervals."""
        layout = self._layout
        top = (1 << layout.value_bits) - 1
        self._values.append(min(max(round(share * _STEPS_PER_UNIT), 0), top))
        if len(self._values) == layout.values:
            payload = self._value_frames % (1 << layout.sequence_bits)
            payload |= time // TICK % (1 << layout.time_bits) << layout.sequence_bits
            first = layout.sequence_bits + layout.time_bits
            for place, value in enumerate(self._values):
                payload |= value << first + place * layout.value_bits
            self._send(time, layout.values_id, payload)
            self._values.clear()
            self._value_frames += 1

    def take_frames(self) -> list[bytes]:
        """All frames since the last call, in order of time."""
        frames, self._frames = self._frames, []
        return [frame for _, frame in sorted(frames, key=itemgetter(0))]

    def _send(self, time: int, frame_id: int, payload: int) -> None:
        layout = self._layout
        data = payload.to_bytes(layout.length, "little")
        self._frames.append((time, pack_frame(time, frame_id, data, layout.flags, self._channel)))
