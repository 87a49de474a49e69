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

_SAMPLES_AT_ONCE = 400_000
_NUMBER_TYPES = range(6)
_BY_TIME = 1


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
        self.start_time = file.start_time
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
        for number, group in enumerate(self._mdf.groups):
            master = self._mdf.masters_db.get(number)
            if self._file.version >= 400:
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
            # INCA writes the device after a backslash.
            self.columns.add(key, "" if unit == "-" else unit, name, name.partition("\\")[0])
        return places

    def _select(self, places: list[tuple[int, int]], start: int, count: int) -> Any:
        return self._guarded(
            self._mdf.select,
            [(None, *place) for place in places],
            record_offset=start,
            record_count=count,
            ignore_value2text_conversions=True,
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
            for place, signal in enumerate(signals):
                samples["value"][:, place] = self._values(signal)[good]
            self.progress = max(self.progress, (start + count) / total)
            yield samples.reshape(-1)

    def _values(self, signal: Any) -> np.ndarray:
        if signal.samples.dtype.kind not in "biuf" or signal.samples.ndim != 1:
            raise self.refuse(f"the channel '{signal.name}' does not hold numbers")
        values: np.ndarray = signal.samples.astype(float)
        values[np.isinf(values)] = np.nan
        if signal.invalidation_bits is not None:
            values[np.asarray(signal.invalidation_bits, bool)] = np.nan
        return values
