"""Tables with one row for each value, and the signal's name beside it, as OBD apps write them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rt.core.samples import SAMPLE
from rt.io.captures.order import Records
from rt.io.captures.settings import Settings
from rt.io.captures.source import Source
from rt.io.captures.tables.cells import AmbiguousNumberError
from rt.io.captures.tables.headings import Column, make_column
from rt.io.captures.tables.layout import Layout
from rt.io.captures.tables.rows import Row, cell_at
from rt.io.captures.tables.text_table import TextRows, value_of

MAX_NAMES = 10_000
_FIRST_TIMES = 200

_Key = tuple[str, str]  # the name and the unit, as written


class LongTable(TextRows):
    """Opening it takes a pass over the file, since a name may first appear in any row."""

    format = "table with a row for each value"

    def __init__(self, path: Path, layout: Layout, encoding: str, settings: Settings) -> None:
        super().__init__(path, layout, encoding, settings)
        assert layout.named_rows
        self._name, value, self._unit = layout.named_rows
        self._times = self._scan()
        self._signals: dict[str, tuple[_Key, Column]] = {}
        found = {key: make_column(value.place, *key, []) for key in self._times}
        uses = Counter(column.name for column in found.values())
        for key, column in found.items():
            name = column.name if uses[column.name] == 1 else f"{column.name} [{column.unit}]"
            column = replace(column, unit=column.unit or value.unit, decimal=value.decimal)
            self._signals[name] = key, column
            only = [value.name] if len(found) == 1 else []
            self.columns.add(name, column.unit, column.name, column.heading, *only)
        if not found:
            raise self.refuse(f"no row has a time and a name in '{self._name.name}'")

    def _key(self, cells: Row) -> _Key:
        unit = cell_at(cells, self._unit.place) if self._unit else ""
        return cell_at(cells, self._name.place)[:200], unit[:80]

    def _scan(self) -> dict[_Key, list[int]]:
        """The first times of each signal."""
        quiet, clock = Source(self.path), self._clock(self._layout.axes[0])
        found: dict[_Key, list[int]] = {}
        for first, lines, ended in self._blocks(quiet):
            for number, cells in self._split(quiet, first, lines):
                key = self._key(cells)
                if not key[0] or len(found.get(key, ())) >= _FIRST_TIMES:
                    continue
                try:
                    time = self._time_of(quiet, clock, number, cells)
                except AmbiguousNumberError as error:
                    raise self._ambiguous(number, error) from None
                if time is not None and (ended or not self._is_cut(lines[0])):
                    found.setdefault(key, []).append(time)
            if len(found) > MAX_NAMES:
                raise self.refuse(
                    f"the column '{self._name.name}' holds more than the limit of {MAX_NAMES:,} "
                    "names"
                )
        return found

    def _first_times(self, name: str) -> np.ndarray:
        return np.array(self._times[self._signals[name][0]], np.int64)

    def _read(self, wanted: list[tuple[str, int]]) -> Iterator[Records]:
        # The rows may be in order of time, or signal after signal.
        previous = None
        for samples in self._merged_parts(self._read_signals(wanted)):
            times = samples["time"]
            if len(times):
                samples["first"] = np.diff(times, prepend=times[0] - 1) != 0
                samples["first"][0] = times[0] != previous
                previous = times[-1]
            yield samples

    def _read_signals(self, wanted: list[tuple[str, int]]) -> Iterator[tuple[object, Records]]:
        signals: dict[_Key, tuple[Column, list[int]]] = {}
        for name, index in wanted:
            key, column = self._signals[name]
            signals.setdefault(key, (column, []))[1].append(index)
        clock = self._clock(self._layout.axes[0])
        for first, lines in self._whole_blocks():
            found: dict[_Key, list[tuple[int, float, int, int]]] = {}
            for number, cells in self._split(self, first, lines):
                try:
                    time = self._time_of(self, clock, number, cells)
                    key = self._key(cells)
                    if time is None or key not in signals:
                        self.drop("rows without a name", time is not None and not key[0])
                        continue
                    column, indices = signals[key]
                    value = value_of(self, number, cells, column)
                except AmbiguousNumberError as error:
                    raise self._ambiguous(number, error) from None
                if value is not None:
                    found.setdefault(key, []).extend((time, value, n, 1) for n in indices)
            yield from ((key, np.array(rows, SAMPLE)) for key, rows in found.items())
