"""How the signals of two runs differ."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from rt.core.ports import Array
from rt.record.mf4_reader import RecordedSignal


@dataclass(frozen=True)
class Difference:
    """`time` is that of the first difference. The sizes cover the times when both are numbers."""

    signal: str
    unit: str
    time: float
    recorded: float = np.nan
    replayed: float = np.nan
    largest: float = np.nan
    rms: float = np.nan
    note: str = ""


def compare(
    names: Iterable[str],
    recorded: Mapping[str, RecordedSignal],
    replayed: Mapping[str, RecordedSignal],
    *,
    whole: bool,
) -> list[Difference]:
    """In the order of their first differences. A recording that is not `whole` may lack rows."""
    found = []
    for name in names:
        old, new = recorded.get(name), replayed.get(name)
        if old is None or new is None:
            note = "is not in the recording" if old is None else "is not in the changed app"
            found.append(Difference(name, "", 0.0, note=note))
        elif not _starts_with(new, old) or (whole and len(new) != len(old)):
            found += filter(None, [_measure(old, new, whole)])
    return sorted(found, key=lambda difference: difference.time)


def _bits(series: RecordedSignal) -> Iterator[Array]:
    for chunk in series.chunks():
        rows = np.stack(chunk, axis=1)
        # A NaN's sign and payload mean nothing.
        yield np.where(np.isnan(rows), np.nan, rows).view(np.uint64)


def _starts_with(series: RecordedSignal, start: RecordedSignal) -> bool:
    chunks, pending = _bits(series), np.empty((0, 2), np.uint64)
    for wanted in _bits(start):
        while len(pending) < len(wanted):
            if (more := next(chunks, None)) is None:
                return False
            pending = np.concatenate((pending, more))
        if not np.array_equal(pending[: len(wanted)], wanted):
            return False
        pending = pending[len(wanted) :]
    return True


def _measure(recorded: RecordedSignal, replayed: RecordedSignal, whole: bool) -> Difference | None:
    (old_times, old), (new_times, new) = recorded.read(), replayed.read()
    if not whole:
        kept = np.isin(new_times, old_times)
        new_times, new = new_times[kept], new[kept]
        if np.array_equal(old_times, new_times) and np.array_equal(old, new, equal_nan=True):
            return None
    times, note = old_times, ""
    if not np.array_equal(old_times, new_times):
        times, note = np.union1d(old_times, new_times), "has other sample times"
        old, new = _held(old_times, old, times), _held(new_times, new, times)
    differs = (old != new) & ~(np.isnan(old) & np.isnan(new))
    moved = np.setxor1d(old_times, new_times)
    first = int(
        differs.argmax() if differs.any() or not len(moved) else times.searchsorted(moved[0])
    )
    with np.errstate(invalid="ignore", over="ignore"):
        errors = np.abs(new - old)
        errors = errors[np.isfinite(errors)]
        largest, rms = (
            (errors.max(), np.sqrt(np.mean(errors**2))) if len(errors) else (np.nan, np.nan)
        )
    if lone := np.count_nonzero(np.isnan(old) != np.isnan(new)):
        note = ", and ".join(filter(None, (note, f"is NaN in only one run at {lone:,} times")))
    at_first = times.item(first), old.item(first), new.item(first)
    return Difference(recorded.name, recorded.unit, *at_first, largest, rms, note)


def _held(times: Array, values: Array, at: Array) -> Array:
    return np.concatenate(([np.nan], values))[times.searchsorted(at, "right")]
