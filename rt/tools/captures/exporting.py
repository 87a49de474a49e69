"""Writes a run folder's signals or raw frames to a file of another format, as a stream."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from rt.core.errors import located
from rt.core.resampling import Holder, make_grid, to_nanoseconds
from rt.core.samples import SAMPLE
from rt.io.can.frames import Frames
from rt.io.captures.order import Records, TimeOrder, merge
from rt.io.captures.writers import FRAME_WRITERS
from rt.io.serial import edge_stream
from rt.record.mf4_reader import RecordedSignal
from rt.record.mf4_writer import Channel, Mf4Writer
from rt.record.open_run import RunFolder
from rt.tools.captures.choices import TimeRange, Written, choose_names
from rt.tools.captures.tables import write_table

_VALUES_AT_ONCE = 500_000


def _warnings(run: RunFolder) -> list[str]:
    if run.summary.get("finished", True):
        return []
    return [f"{run.path}: the run is in progress or was cut off, so its end may be missing"]


def export_frames(run: RunFolder, path: Path, span: TimeRange) -> Written:
    written = Written(warnings=_warnings(run))
    order = TimeOrder()
    channels = [*run.summary["buses"], "crank"]  # teeth from a serial port follow the buses

    def chosen() -> Iterator[Frames]:
        for frames in order.sort(run.frames()):
            inside = frames[span.within(frames["time"])]
            inside["channel"][inside["channel"] == edge_stream.CHANNEL] = len(channels) - 1
            written.frames += len(inside)
            written.dropped["frames outside the time range"] += len(frames) - len(inside)
            yield inside

    FRAME_WRITERS[path.suffix.lower()](path, chosen(), channels, run.start_time)
    written.dropped["frames too far back in time to be put in order"] += order.late
    return written


def export_signals(
    run: RunFolder,
    path: Path,
    patterns: Sequence[str],
    span: TimeRange,
    *,
    step: str | None = None,
    units: bool = False,
) -> Written:
    """With a `step`, all signals share one grid of times. `units` go into a CSV's headings."""
    by_table: dict[int, list[RecordedSignal]] = {}
    for name in choose_names(run.signals, patterns):
        by_table.setdefault(id(run.signals[name].table), []).append(run.signals[name])
    groups = list(by_table.values())
    channels = [[Channel(s.name, s.unit, s.comment) for s in group] for group in groups]
    written = Written(signals=sum(map(len, groups)), warnings=_warnings(run))
    if step is None:
        streams = [_rows(group, span, written) for group in groups]
    else:
        end = round(run.summary["duration"] * 1e9)
        with located("--resample"):
            grid = make_grid(step, max(span.start, 0), min(span.end, end))
        streams = [_resampled(groups, grid)]
        channels = [[channel for own in channels for channel in own]]
        written.values = len(grid) * written.signals
    if path.suffix.lower() == ".mf4":
        with Mf4Writer(path, run.start_time) as writer:
            for own, rows in zip(channels, streams, strict=True):
                place = writer.add_group(own)
                for seconds, values in rows:
                    writer.append(place, seconds, values)
    else:
        firsts = np.cumsum([0, *map(len, channels)]).tolist()
        samples = map(_share_rows, merge(map(_samples, streams, firsts)))
        columns = [channel for own in channels for channel in own]
        write_table(path, columns, samples, run.start_time, units=units)
    return written


def _resampled(
    groups: list[list[RecordedSignal]], grid: range
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    holders = []
    for group in groups:
        everything = _rows(group, TimeRange(), Written())  # a value from before the range may hold
        holders.append(Holder(((to_nanoseconds(t), v) for t, v in everything), len(group)))
    size = _VALUES_AT_ONCE // sum(map(len, groups)) + 1
    for first in range(0, len(grid), size):
        part = grid[first : first + size]
        times = np.arange(part.start, part.stop, part.step)
        yield times / 1e9, np.hstack([holder.at(times) for holder in holders])


def _rows(
    group: list[RecordedSignal], span: TimeRange, written: Written
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for rows in group[0].table.chunks():
        inside = rows[span.within(to_nanoseconds(rows[:, 0]))]
        written.values += len(inside) * len(group)
        written.dropped["values outside the time range"] += (len(rows) - len(inside)) * len(group)
        yield inside[:, 0], inside[:, [series.column for series in group]]


def _samples(rows: Iterator[tuple[np.ndarray, np.ndarray]], first_index: int) -> Iterator[Records]:
    for seconds, values in rows:
        samples = np.zeros(values.shape, SAMPLE)
        samples["time"] = to_nanoseconds(seconds)[:, None]
        samples["value"] = values
        samples["index"] = first_index + np.arange(values.shape[1])
        yield samples.reshape(-1)


def _share_rows(samples: Records) -> Records:
    """Signals of several rates share a row where their times meet."""
    samples["first"][0] = 1
    samples["first"][1:] = (np.diff(samples["time"]) != 0) | (np.diff(samples["index"]) <= 0)
    return samples
