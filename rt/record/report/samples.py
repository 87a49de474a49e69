"""Packs every sample of many signals for the viewer, which unpacks only those that it shows.

A browser cannot open a page of several hundred megabytes. So past a budget the page holds a
signal's outline, and its samples go into a script beside the page, which loads even from a disk.
"""

import base64
import hashlib
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np

from rt.core.errors import InputError
from rt.core.ports import Array
from rt.record.mf4_reader import RecordedGroup, RecordedSignal

PAGE_BYTES = 24 << 20
_OUTLINE_STRETCHES = 1000
_MOST_IN_MEMORY = 1 << 30
_FLOAT32_WHOLE = 1 << 24


class PlottedTrace(NamedTuple):
    """`times` are in s, and in order. Traces that share their times share the array."""

    name: str
    times: Array
    values: Array


def read_traces(signals: Iterable[RecordedSignal]) -> Iterator[PlottedTrace]:
    """Reads each table once, where reading each signal alone would read all of them again."""
    by_table: dict[int, list[RecordedSignal]] = {}
    for series in signals:
        by_table.setdefault(id(series.table), []).append(series)
    for members in by_table.values():
        times, *columns = _columns(members[0].table, [0, *(each.column for each in members)])
        for series, values in zip(members, columns, strict=True):
            yield PlottedTrace(series.name, times, values)


def _columns(table: RecordedGroup, wanted: list[int]) -> Array:
    shape = len(wanted), table.rows
    if 8 * shape[0] * shape[1] <= _MOST_IN_MEMORY:
        columns = np.empty(shape)
    else:
        with TemporaryFile() as file:
            columns = np.memmap(file, float, "w+", shape=shape)
    done = 0
    for rows in table.chunks():
        columns[:, done : done + len(rows)] = rows.T[wanted]
        done += len(rows)
    return columns


class SampleStore:
    """`blobs` are the arrays for the page. With `exact`, values keep all their 64 bits."""

    def __init__(self, page: Path, *, exact: bool = False) -> None:
        self.folder = page.with_name(f"{page.stem}_samples")
        self.blobs: dict[str, str] = {}
        self.beside = 0  # how many arrays are in the folder
        self._exact, self._room = exact, PAGE_BYTES
        self._known: set[str] = set()
        self._last_times: tuple[Array, dict[str, Any]] | None = None
        self._clear_folder()

    def add(self, trace: PlottedTrace, *, shown: bool) -> dict[str, Any]:
        """Half of the page's room is kept for the signals that are `shown` at first."""
        reserve = 0 if shown else PAGE_BYTES // 2
        if not (self._last_times and self._last_times[0] is trace.times):
            self._last_times = trace.times, self._times(trace.times)
        whole = {"times": self._last_times[1], "values": self._values(trace.values, reserve)}
        entry = {"count": len(trace.times), "whole": whole}
        parts = (each.get(key) for each in whole.values() for key in ("blob", "starts"))
        if any(name and name not in self.blobs for name in parts):
            keep = extremes(trace.values, -(-len(trace.values) // _OUTLINE_STRETCHES))
            entry["outline"] = {
                "times": self._keep(trace.times[keep].astype("<f8"), None),
                "values": self._values(trace.values[keep], None),
            }
        return entry

    def _times(self, times: Array) -> dict[str, Any]:
        step = round(float(times[-1] - times[0]) / max(len(times) - 1, 1), 12)
        if np.abs(times[0] + step * np.arange(len(times)) - times).max() < 1e-9:
            return {"start": times[0], "step": step, "count": len(times)}
        return self._keep(times.astype("<f8"), 0)

    def _values(self, values: Array, reserve: int | None) -> dict[str, Any]:
        """float32 above a base, which keeps hertz on top of many megahertz."""
        entry: dict[str, Any] = {"count": len(values)}
        bits = values.view(np.uint64)
        changes = bits[1:] != bits[:-1]
        if np.count_nonzero(changes) < len(values) // 4:
            starts = np.flatnonzero(np.append(True, changes))
            entry["starts"] = self._keep(starts.astype("<u4"), reserve)["blob"]
            values = values[starts]
        low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
        if self._exact or not high - low < _FLOAT32_WHOLE:
            return entry | self._keep(values.astype("<f8"), reserve)
        base = low if high - low < min(abs(low), abs(high)) else 0.0
        return entry | self._keep((values - base).astype("<f4"), reserve) | {"base": base}

    def _keep(self, array: np.ndarray, reserve: int | None) -> dict[str, Any]:
        """In the page, if that leaves `reserve` bytes of its room, or if there is no `reserve`."""
        # Named by content, so a page never reads the samples of another that had its name.
        name = hashlib.sha1(array.data, usedforsecurity=False).hexdigest()[:20]
        if name not in self.blobs:
            fits = reserve is not None and (
                array.nbytes < 256 or array.nbytes <= self._room - reserve
            )
            if fits or reserve is None:
                self.blobs[name] = base64.b64encode(array.data).decode()
                self._room -= array.nbytes * fits
            elif name not in self._known:
                self.folder.mkdir(exist_ok=True)
                with (self.folder / f"{name}.js").open("wb") as file:
                    head = f'receiveSamples("{name}","'.encode()
                    file.writelines((head, base64.b64encode(array.data), b'")'))
                self._known.add(name)
                self.beside += 1
        return {"blob": name, "bytes": array.itemsize}

    def _clear_folder(self) -> None:
        if not self.folder.exists():
            return
        if not all(len(x.stem) == 20 and x.suffix == ".js" for x in self.folder.iterdir()):
            raise InputError(f"{self.folder}: the page needs this name, but it holds other files")
        shutil.rmtree(self.folder)


def extremes(values: Array, width: int) -> Any:
    """Where each stretch has its lowest, its highest and any NaN, so no spike or gap is hidden."""
    stretches = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    starts = np.arange(len(stretches)) * width
    missing = np.isnan(stretches)
    if missing.any():
        lowest = np.where(missing, np.inf, stretches).argmin(axis=1)
        highest = np.where(missing, -np.inf, stretches).argmax(axis=1)
        gaps = (starts + missing.argmax(axis=1))[missing.any(axis=1)]
    else:
        lowest, highest, gaps = stretches.argmin(axis=1), stretches.argmax(axis=1), starts[:0]
    places = np.concatenate((starts + lowest, starts + highest, gaps, [0, len(values) - 1]))
    return np.unique(np.minimum(places, len(values) - 1))
