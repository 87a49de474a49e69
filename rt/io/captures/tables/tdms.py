"""LabVIEW's and DIAdem's TDMS files, through npTDMS."""

import logging
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rt.core.errors import InputError
from rt.core.samples import SAMPLE
from rt.io.captures.dates import SECOND, TIME_UNITS
from rt.io.captures.order import Records
from rt.io.captures.settings import Settings, time_step
from rt.io.captures.source import TableSource, folded
from rt.io.captures.tables.words import time_rank, unit_in_name

MARK = b"TDSm"
MAX_CHANNELS = 10_000
_SAMPLES_AT_ONCE = 400_000
_LEAD_IN = 28
_BIG_ENDIAN = 1 << 6


@dataclass(frozen=True)
class _Axis:
    """`start` + n * `scale` in ns, where n counts the values or is read from the channel `time`."""

    group: str
    time: str | None
    scale: float
    start: int = 0
    description: str = ""


class TdmsTable(TableSource):
    format = "NI TDMS"
    settable = ("column", "unit", "step")

    def __init__(self, path: Path, settings: Settings) -> None:
        super().__init__(path)
        try:
            from nptdms import TdmsFile
        except ImportError:
            raise self.refuse(
                "this is an NI TDMS file, which needs npTDMS: pip install nptdms"
            ) from None
        self._settings = settings
        self._check_segments()
        stream = path.open("rb")  # given a path, npTDMS would trust an index file beside it
        weakref.finalize(self, stream.close)
        self._file = self._guarded(TdmsFile.open, stream)
        self._signals: dict[str, tuple[Any, _Axis]] = {}
        self._guarded(self._list_channels)
        axes = list(dict.fromkeys(axis.description for _, axis in self._signals.values()))
        self.time_axis = "; ".join(axes[:3]) + (f"; and {len(axes) - 3} more" * (len(axes) > 3))

    def _check_segments(self) -> None:
        """npTDMS believes any size that a segment claims, and only logs that a file is cut."""
        size, place = self.path.stat().st_size, 0
        with self.path.open("rb") as file:
            if file.read(4) != MARK:
                raise self.refuse("this is a gzipped TDMS file; unpack it first")
            while place < size:
                file.seek(place)
                head = file.read(_LEAD_IN)
                if len(head) == _LEAD_IN and head[:4] != MARK:
                    raise self.refuse(f"the file is damaged: no segment starts at byte {place:,}")
                order: Any = "big" if head[4:5] and head[4] & _BIG_ENDIAN else "little"
                place += _LEAD_IN + int.from_bytes(head[12:20], order)
        if place > size:
            self.note("the file is cut or was not closed; the values before the cut were read")

    def _guarded(self, call: Callable[..., Any], *arguments: object) -> Any:
        """On a bad file npTDMS raises anything, and logs to the terminal."""
        before = logging.root.manager.disable
        logging.disable(logging.WARNING)
        try:
            with np.errstate(all="ignore"):
                return call(*arguments)
        except InputError:
            raise
        except Exception as error:
            cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
            raise self.refuse(f"the file is cut or damaged ({cause[:100]})") from None
        finally:
            logging.disable(before)

    def _list_channels(self) -> None:
        found, untimed, size = [], [], self.path.stat().st_size
        for group in self._file.groups():
            channels = [c for c in group.channels() if len(c) and c.dtype.kind in "biufM"]
            if any(len(channel) > size for channel in channels):
                raise self.refuse(
                    "the file is damaged: a channel has more values than it has bytes"
                )
            shared = self._time_channel(group.name, channels)
            overruled = self._settings.time_column and shared
            for channel in channels:
                if channel.dtype.kind == "M" or (shared and channel.name == shared.time):
                    continue
                axis = self._waveform(channel) if not overruled else None
                # LabVIEW gives a plain array the interval 1, and no start.
                if axis and shared and axis.scale == SECOND and not self._settings.time_step:
                    axis = None
                if axis := axis or shared:
                    found.append((channel, axis))
                else:
                    untimed.append(channel.name)
        advice = "name the time with --time-column, or give the interval with --time-step"
        if not found:
            raise self.refuse(f"no channel has an interval or a time beside it; {advice}")
        if len(found) > MAX_CHANNELS:
            raise self.refuse(f"the file has more than the limit of {MAX_CHANNELS:,} channels")
        if untimed:
            self.note(f"{len(untimed)} channels such as '{untimed[0]}' have no time; {advice}")
        uses = Counter(channel.name for channel, _ in found)
        for channel, axis in found:
            whole = f"{channel.group_name}/{channel.name}"
            name = channel.name if uses[channel.name] == 1 else whole
            self._signals[name] = channel, axis
            self.columns.add(name, _unit(channel), whole, channel.name)

    def _time_channel(self, group: str, channels: list[Any]) -> _Axis | None:
        if given := self._settings.time_column:
            named = [c for c in channels if folded(c.name) == folded(given)]
        else:
            named = [c for c in channels if time_rank(c.name, _unit(c)) == 3]
            named += [channel for channel in channels if channel.dtype.kind == "M"]
        if not named:
            return None
        time = named[0]
        if time.dtype.kind == "M":
            return _Axis(group, time.name, 1, 0, f"the time stamps of '{time.name}'")
        stated = self._settings.time_unit or _unit(time).lower() or unit_in_name(time.name)
        if stated not in ("", *TIME_UNITS) and not self._settings.time_unit:
            raise self.refuse(f"the time '{time.name}' is in '{stated}'; give --time-unit")
        scale = TIME_UNITS.get(stated or "s") or float(time_step(stated))
        unit = stated or "s (assumed; see --time-unit)"
        return _Axis(group, time.name, scale, 0, f"the channel '{time.name}', in {unit}")

    def _waveform(self, channel: Any) -> _Axis | None:
        facts, given = channel.properties, self._settings.time_step
        unit = TIME_UNITS.get(str(facts.get("wf_xunit_string") or "s").lower(), 0)
        step = float(given or float(facts.get("wf_increment", 0)) * unit)
        if not 0 < step * len(channel) < 2**60:
            return None
        start = round(np.clip(float(facts.get("wf_start_offset", 0)) * unit, -(2**60), 2**60))
        date = facts.get("wf_start_time")
        if isinstance(date, np.datetime64) and 1990 < date.astype(object).year < 2100:
            start += int(date.astype("datetime64[ns]").astype(np.int64))
        basis = "as given" if given else "from wf_increment"
        return _Axis("", None, step, start, f"one value every {step / 1e9:.9g} s ({basis})")

    def _times(self, axis: _Axis, start: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Times in ns, and which of them are valid."""
        if axis.time is None:
            raw = np.arange(start, start + count)
        else:
            raw = self._guarded(self._file[axis.group][axis.time].read_data, start, count)
        if raw.dtype.kind == "M":
            micros = raw.astype("datetime64[us]").astype(np.int64)
            good = (micros > 0) & (micros < 2**52)
            return np.where(good, micros, 0) * 1000, good
        with np.errstate(all="ignore"):
            exact = raw.astype(float) * axis.scale
        good = np.abs(exact) < 2**62
        return np.rint(np.where(good, exact, 0)).astype(np.int64) + axis.start, good

    def _first_times(self, name: str) -> np.ndarray:
        channel, axis = self._signals[name]
        times, good = self._times(axis, 0, min(len(channel), 1000))
        return np.asarray(times[good])

    def _read(self, wanted: list[tuple[str, int]]) -> Iterator[Records]:
        groups: dict[tuple[_Axis, int], list[tuple[Any, int]]] = {}
        for name, index in wanted:
            channel, axis = self._signals[name]
            groups.setdefault((axis, len(channel)), []).append((channel, index))
        rows = max(_SAMPLES_AT_ONCE // max(len(wanted), 1), 100)
        yield from self._merged([self._read_group(*key, own, rows) for key, own in groups.items()])

    def _read_group(
        self, axis: _Axis, total: int, members: list[tuple[Any, int]], rows: int
    ) -> Iterator[Records]:
        for start in range(0, total, rows):
            count = min(rows, total - start)
            times, good = self._times(axis, start, count)
            columns = [self._guarded(channel.read_data, start, count) for channel, _ in members]
            good[min(map(len, columns)) :] = False
            kept = np.flatnonzero(good)
            self.drop("rows without a time", count - len(kept))
            samples = np.zeros((len(kept), len(members)), SAMPLE)
            samples["time"] = times[kept, None]
            samples["index"] = [index for _, index in members]
            samples["first"][:, 0] = 1
            with np.errstate(all="ignore"):
                values = np.array([column[kept] for column in columns], float).T
            samples["value"] = np.where(np.isinf(values), np.nan, values)
            self.progress = max(self.progress, (start + count) / total)
            yield samples.reshape(-1)


def _unit(channel: Any) -> str:
    facts = channel.properties
    return str(facts.get("unit_string") or facts.get("NI_UnitDescription") or "").strip()
