"""Keeps streams of frames or samples in time order, in bounded memory."""

from collections import Counter, deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import IO, TypeAlias

import numpy as np
from numpy.typing import NDArray

Records: TypeAlias = NDArray[np.void]

REORDER_WINDOW = 65_536  # records held back, in case older ones follow
SPOOL_BYTES = 16 << 20  # of a spool, that are in memory at a time


def _opaque(records: Records) -> Records:
    # NumPy copies structured records field by field, and plain bytes many times faster.
    return records.view(f"V{records.itemsize}")


def pick(records: Records, places: np.ndarray) -> Records:
    """The records at some indices, or under a mask."""
    indices = np.flatnonzero(places) if places.dtype == bool else places
    return _opaque(records).take(indices).view(records.dtype)


def join(parts: Sequence[Records]) -> Records:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate([_opaque(part) for part in parts]).view(parts[0].dtype)


def _by_time(records: Records) -> Records:
    return pick(records, np.argsort(records["time"], kind="stable"))


class TimeOrder:
    """Sorts streams that are nearly in order. What comes too late for the window is dropped."""

    def __init__(self) -> None:
        self.steps_back = 0
        self.longest_step = 0
        self.late = 0

    def sort(self, chunks: Iterable[Records], window: int = REORDER_WINDOW) -> Iterator[Records]:
        held: deque[Records] = deque()
        released = previous = None
        for chunk in chunks:
            if not len(chunk):
                continue
            times = chunk["time"]
            steps = np.diff(times, prepend=times[0] if previous is None else previous)
            previous = int(times[-1])
            back = int(np.count_nonzero(steps < 0))
            self.steps_back += back
            self.longest_step = max(self.longest_step, -int(steps.min()))
            if back or (held and times[0] < held[-1]["time"][-1]):
                if released is not None and times.min() < released:
                    chunk = pick(chunk, times >= released)
                    self.late += len(times) - len(chunk)
                if len(chunk):
                    self._insert(held, chunk)
            else:
                held.append(chunk)
            while sum(map(len, held)) - len(held[0]) >= window:
                released = int(held[0]["time"][-1])
                yield held.popleft()
        yield from held

    @staticmethod
    def _insert(held: deque[Records], chunk: Records) -> None:
        earliest, parts = chunk["time"].min(), [chunk]
        while held and held[-1]["time"][-1] > earliest:
            last = held.pop()
            split = int(np.searchsorted(last["time"], earliest, "right"))
            parts.insert(0, last[split:])
            if split:
                held.append(last[:split])
        ordered = _by_time(join(parts))
        size = REORDER_WINDOW // 2
        held.extend(ordered[start : start + size] for start in range(0, len(ordered), size))


def _sharing_a_time(records: Records) -> NDArray[np.intp]:
    same = records["time"][1:] == records["time"][:-1]
    return np.flatnonzero(np.append(same, False) | np.append(False, same))


def count_repeats(records: Records) -> int:
    """How many records equal the one before them in every byte."""
    pairs = np.flatnonzero(records["time"][1:] == records["time"][:-1])
    words = records.view(np.uint64).reshape(len(records), -1)
    pairs = pairs[words[pairs, 1] == words[pairs + 1, 1]]
    return int((words[pairs] == words[pairs + 1]).all(axis=1).sum())


def _without_copies(records: Records, origins: np.ndarray) -> Records:
    """Leaves out each record that an earlier stream holds too."""
    suspects = _sharing_a_time(records)
    if not len(suspects):
        return records
    _, first, kind = np.unique(
        _opaque(pick(records, suspects)), return_index=True, return_inverse=True
    )
    keep = np.ones(len(records), bool)
    keep[suspects] = origins[suspects] == origins[suspects[first[kind]]]
    return pick(records, keep)


def merge(
    iterators: Iterable[Iterable[Records]], dropped: Counter[str] | None = None
) -> Iterator[Records]:
    """Merges ordered streams of one dtype by time. At equal times the earlier stream goes first.

    Given `dropped`, a record that several streams hold passes once, and its copies are counted.
    """
    streams = [(chunk for chunk in iterator if len(chunk)) for iterator in iterators]
    if len(streams) == 1:
        yield from streams[0]
        return
    pending: dict[int, Records] = {}
    running = dict(enumerate(streams))
    horizon = None
    while running:
        for number in list(running):
            if number not in pending or pending[number]["time"][-1] == horizon:
                if (chunk := next(running[number], None)) is None:
                    del running[number]
                else:
                    pending[number] = join([pending[number], chunk]) if number in pending else chunk
        # Only what is older than the end of every stream's chunk is known to be complete.
        horizon = min((int(pending[number]["time"][-1]) for number in running), default=None)
        parts = []
        for number in sorted(pending):
            records = pending[number]
            ready = len(records) if horizon is None else np.searchsorted(records["time"], horizon)
            if not ready and len(records) > 16 * REORDER_WINDOW and records["time"][-1] == horizon:
                ready = len(records) - 1  # a clock that stands still must not fill the memory
            if ready:
                parts.append(records[:ready])
            pending[number] = records[ready:]
        if len(parts) == 1:
            yield parts[0]
        elif parts:
            yield _interleave(parts, dropped)


def _interleave(parts: list[Records], dropped: Counter[str] | None) -> Records:
    joined = join(parts)
    order = np.argsort(joined["time"], kind="stable")
    records = pick(joined, order)
    if dropped is None:
        return records
    origins = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    kept = _without_copies(records, origins[order])
    if len(kept) < len(records):
        dropped["duplicates of what another file holds"] += len(records) - len(kept)
    return kept


def spool(parts: Iterable[tuple[Hashable, Records]], file: IO[bytes]) -> list[Iterator[Records]]:
    """A stream for each key, from parts that come in any order. They wait in `file`."""
    places: dict[Hashable, list[tuple[int, int]]] = {}
    for key, records in parts:
        places.setdefault(key, []).append((file.tell(), len(records)))
        file.write(records.tobytes())
        dtype = records.dtype

    def stream(own: list[tuple[int, int]]) -> Iterator[Records]:
        most = SPOOL_BYTES // len(places) // dtype.itemsize + 1
        gathered = bytearray()
        for start, count in own:
            for done in range(0, count, most):
                file.seek(start + done * dtype.itemsize)
                gathered += file.read(min(most, count - done) * dtype.itemsize)
                if len(gathered) >= min(most, REORDER_WINDOW) * dtype.itemsize:
                    yield np.frombuffer(gathered, dtype)
                    gathered = bytearray()
        yield np.frombuffer(gathered, dtype)

    return [stream(own) for own in places.values()]
