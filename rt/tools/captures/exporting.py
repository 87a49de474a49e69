"""Writes a run folder's signals or raw frames to a file of another format, as a stream."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from rt.core.samples import SAMPLE
from rt.io.can.frames import Frames
from rt.io.captures.order import Records, TimeOrder, merge
from rt.io.captures.writers import FRAME_WRITERS
from rt.io.serial import edge_stream
from rt.record.mf4_reader import Series
from rt.record.mf4_writer import Channel, Mf4Writer
from rt.record.open_run import RunFolder
from rt.tools.captures.choices import TimeRange, Written, choose_names
from rt.tools.captures.tables import write_table


def _warnings(run: RunFolder) -> list[str]:
    if run.summary.get("finished", True):
        return []
    return [f"{run.path}: the run did not end in order, so its last moments may be missing"]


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


def export_signals(run: RunFolder, path: Path, patterns: Sequence[str], span: TimeRange) -> Written:
    by_table: dict[int, list[Series]] = {}
    for name in choose_names(run.signals, patterns):
        by_table.setdefault(id(run.signals[name].table), []).append(run.signals[name])
    groups = list(by_table.values())
    channels = [[Channel(s.name, s.unit, s.comment) for s in group] for group in groups]
    written = Written(signals=sum(map(len, groups)), warnings=_warnings(run))
    streams = [_rows(group, span, written) for group in groups]
    if path.suffix.lower() == ".mf4":
        with Mf4Writer(path, run.start_time) as writer:
            for own, rows in zip(channels, streams, strict=True):
                place = writer.add_group(own)
                for seconds, values in rows:
                    writer.append(place, seconds, values)
    else:
        firsts = np.cumsum([0, *map(len, groups)]).tolist()
        samples = map(_share_rows, merge(map(_samples, streams, firsts)))
        write_table(path, [channel for own in channels for channel in own], samples, run.start_time)
    return written


def _nanoseconds(seconds: np.ndarray) -> np.ndarray:
    return np.asarray(np.rint(seconds * 1e9), np.int64)


def _rows(
    group: list[Series], span: TimeRange, written: Written
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for rows in group[0].table.chunks():
        inside = rows[span.within(_nanoseconds(rows[:, 0]))]
        written.values += len(inside) * len(group)
        written.dropped["values outside the time range"] += (len(rows) - len(inside)) * len(group)
        yield inside[:, 0], inside[:, [series.column for series in group]]


def _samples(rows: Iterator[tuple[np.ndarray, np.ndarray]], first_index: int) -> Iterator[Records]:
    for seconds, values in rows:
        samples = np.zeros(values.shape, SAMPLE)
        samples["time"] = _nanoseconds(seconds)[:, None]
        samples["value"] = values
        samples["index"] = first_index + np.arange(values.shape[1])
        yield samples.reshape(-1)


def _share_rows(samples: Records) -> Records:
    """Signals of several rates share a row where their times meet."""
    samples["first"][0] = 1
    samples["first"][1:] = (np.diff(samples["time"]) != 0) | (np.diff(samples["index"]) <= 0)
    return samples
