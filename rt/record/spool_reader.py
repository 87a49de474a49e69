"""Follows the signals of a run that is still being recorded, from another process."""

from pathlib import Path

import numpy as np

from rt.core.limits import load_json
from rt.core.ports import Array
from rt.core.rows import Times, split_rows
from rt.record import files as layout
from rt.record.chunk_file import BlockReader


class SpoolReader:
    """Keeps one signal. Each `read` goes on from where the last one ended."""

    def __init__(self, folder: Path, signal: str) -> None:
        self._spool = BlockReader(folder / layout.SPOOL, layout.SPOOL_MARK, layout.SPOOL_FORMAT)
        self._groups = [layout.group_from_json(each) for each in self._spool.head["groups"]]
        self._signal = signal
        self._times: list[Times] = [np.empty(0, np.int64)]
        self._values: list[Array] = [np.empty(0)]
        self.end = 0
        """The time of the newest row of any signal, in ns."""

    def read(self) -> tuple[Array, Array]:
        """All times so far, in s, and their values."""
        for block in self._spool.blocks(resume=True):
            if block.startswith(layout.SPOOLED_GROUP):
                self._groups.append(layout.group_from_json(load_json(block[1:])))
            elif block.startswith(layout.SPOOLED_ROWS):
                for group, times, values in split_rows(self._groups, memoryview(block)[1:]):
                    self.end = max(self.end, int(times.max(initial=0)))
                    names = [info.name for info in self._groups[group].signals]
                    if self._signal in names:
                        self._times.append(times)
                        self._values.append(values[:, names.index(self._signal)].copy())
        self._times, self._values = [np.concatenate(self._times)], [np.concatenate(self._values)]
        return self._times[0] / 1e9, self._values[0].copy()
