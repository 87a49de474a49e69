"""Signals from an MDF file, through asammdf once the file's structure has been checked."""

import gc
import io
import logging
import sys
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from rt.core.samples import SAMPLE
from rt.io.captures.mdf_file import MASTER, VIRTUAL_MASTER, MdfFile
from rt.io.captures.order import Records
from rt.io.captures.source import TableSource
from rt.io.captures.tables.mdf_conversions import convert

_SAMPLES_AT_ONCE = 400_000
_NUMBER_TYPES = range(6)
_BY_TIME = 1
_POOL = 1  # among a group's flags: it holds the data of another's channel


class MdfTable(TableSource):
    format = "MDF signals"

    def __init__(self, path: Path, file: MdfFile) -> None:
        from asammdf import MDF

        super().__init__(path)
        self._file = file  # keeps the unpacked copy of a gzipped file
        for data in file.data_groups:
            for _ in file.data_blocks(data.data_link):
                pass  # checks each block's place and size
        if file.cut:
            raise self.refuse(f"the file is cut at {file.size:,} bytes, inside its data")
        self._mdf = self._guarded(MDF, file.plain_path, process_bus_logging=False)
        weakref.finalize(self, self._mdf.close)
        self._places: dict[str, tuple[int, int]] = self._guarded(self._list_channels)
        self._units = dict(self.columns)  # as the file has them
        self.start_time, self.local_start = file.start_time, file.local_start
        self.time_axis = "each group's master channel, in s"
        if not self._places:
            raise self.refuse("the file holds neither CAN frames nor signals over time")

    def _guarded(self, call: Callable[..., Any], *arguments: object, **options: object) -> Any:
        """On a bad file asammdf raises anything, prints, logs, and fails again when collected."""
        logger = logging.getLogger("asammdf")
        before = logger.disabled, sys.unraisablehook
        logger.disabled, sys.unraisablehook = True, lambda _: None
        try:
            with redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
                try:
                    return call(*arguments, **options)
                except Exception as error:
                    cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
                gc.collect()
        finally:
            logger.disabled, sys.unraisablehook = before
        raise self.refuse(f"the file is cut or damaged ({cause[:100]})")

    def _list_channels(self) -> dict[str, tuple[int, int]]:
        found = []
        described = [group for data in self._file.data_groups for group in data.groups]
        frames = {group.address for group in described if group.bus_event}
        for number, group in enumerate(self._mdf.groups):
            master = self._mdf.masters_db.get(number)
            if self._file.version >= 400:
                if group.channel_group.address in frames or group.channel_group.flags & _POOL:
                    continue
                masters = [c for c in group.channels if c.channel_type in (MASTER, VIRTUAL_MASTER)]
                remote = getattr(group.channel_group, "cg_master_index", None) is not None
                if not remote and not any(channel.sync_type == _BY_TIME for channel in masters):
                    self.note(f"group {number} was not read, since it is not recorded over time")
                    continue
            for place, channel in enumerate(group.channels):
                numeric = self._file.version < 400 or channel.data_type in _NUMBER_TYPES
                if place != master and numeric and not group.channel_dependencies[place]:
                    found.append((channel.name, number, place))
        counts, places = Counter(name for name, _, _ in found), {}
        for name, number, place in found:
            key = name if counts[name] == 1 else f"{name} (group {number})"
            places[key] = number, place
            unit = self._mdf.get_channel_unit(group=number, index=place).strip()
            conversion = self._mdf.groups[number].channels[place].conversion
            inner = (getattr(conversion, "referenced_blocks", None) or {}).values()
            unit = unit or next(filter(None, (getattr(each, "unit", "") for each in inner)), "")
            self.columns.add(key, "" if unit == "-" else unit, name)
        return places

    def _select(self, places: list[tuple[int, int]], start: int, count: int) -> Any:
        return self._guarded(
            self._mdf.select,
            [(None, *place) for place in places],
            record_offset=start,
            record_count=count,
            raw=True,
        )

    def _first_times(self, name: str) -> np.ndarray:
        (signal,) = self._select([self._places[name]], 0, 1000)
        seconds = signal.timestamps[np.abs(signal.timestamps) < 4e9]
        return np.asarray(np.rint(seconds * 1e9), np.int64)

    def _read(self, wanted: list[tuple[str, int]]) -> Iterator[Records]:
        by_group: dict[int, list[tuple[str, int]]] = {}
        for name, index in wanted:
            by_group.setdefault(self._places[name][0], []).append((name, index))
        rows = max(_SAMPLES_AT_ONCE // max(len(wanted), 1), 1000)
        yield from self._merged([self._read_group(*each, rows) for each in by_group.items()])

    def _read_group(
        self, group: int, wanted: list[tuple[str, int]], rows: int
    ) -> Iterator[Records]:
        total = self._mdf.groups[group].channel_group.cycles_nr
        for start in range(0, total, rows):
            count = min(rows, total - start)
            signals = self._select([self._places[name] for name, _ in wanted], start, count)
            times = np.clip(signals[0].timestamps.astype(float), -1e10, 1e10) * 1e9
            if len(times) != count:
                raise self.refuse("the file is cut or damaged: it has fewer records than it says")
            good = np.abs(times) < 2**62
            self.drop("rows without a time", np.count_nonzero(~good))
            samples = np.zeros((np.count_nonzero(good), len(wanted)), SAMPLE)
            samples["time"] = np.rint(times[good])[:, None]
            samples["index"] = [index for _, index in wanted]
            samples["first"][:, 0] = 1
            for place, ((name, _), signal) in enumerate(zip(wanted, signals, strict=True)):
                samples["value"][:, place] = self._values(signal, self._units[name])[good]
            self.progress = max(self.progress, (start + count) / total)
            yield samples.reshape(-1)

    def _values(self, signal: Any, unit: str) -> np.ndarray:
        physical = signal.samples
        if physical.dtype.kind in "biuf" and physical.ndim == 1 and signal.conversion:
            version_3 = self._file.version < 400
            physical = self._guarded(convert, signal.conversion, physical, unit, version_3)
        if physical.dtype.kind not in "biuf" or physical.ndim != 1:
            raise self.refuse(f"the channel '{signal.name}' does not hold numbers")
        values: np.ndarray = physical.astype(float)
        values[np.isinf(values)] = np.nan
        if signal.invalidation_bits is not None:
            values[np.asarray(signal.invalidation_bits, bool)] = np.nan
        return values
