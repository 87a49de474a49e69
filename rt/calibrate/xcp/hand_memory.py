"""The addresses through which a master overrides signals and sets marks.

They lie outside the calibration pages, so that no download of a page can hold an actuator.
"""

import math
import struct
from collections.abc import Sequence
from typing import Literal, NamedTuple

from rt.calibrate.hands import Hands
from rt.core.errors import InputError
from rt.core.rows import SignalInfo

HANDS_AT = 0x4000_0000
_NUMBER = struct.Struct("<d")
_CLIENT = "XCP"


class Cell(NamedTuple):
    name: str
    role: Literal["mark", "value", "held"]
    signal: SignalInfo
    address: int


class HandMemory:
    """`override.NAME.held` switches to `override.NAME.value`, which until it is written follows
    the signal. Writing a number to `mark` sets a mark with that number."""

    def __init__(self, hands: Hands, signals: Sequence[SignalInfo]) -> None:
        self._hands = hands
        self.cells = [Cell("mark", "mark", SignalInfo("mark"), HANDS_AT)]
        for info in signals:
            for role in ("value", "held"):
                address = HANDS_AT + _NUMBER.size * len(self.cells)
                self.cells.append(Cell(f"override.{info.name}.{role}", role, info, address))
        self._prepared: dict[str, float] = {}
        self._last_mark = 0.0

    def holds(self, address: int, size: int) -> bool:
        return HANDS_AT <= address <= HANDS_AT + _NUMBER.size * len(self.cells) - size

    def read(self, address: int, size: int) -> bytes:
        first, skipped = divmod(address - HANDS_AT, _NUMBER.size)
        cells = self.cells[first : first + math.ceil((skipped + size) / _NUMBER.size)]
        return b"".join(_NUMBER.pack(self._number(cell)) for cell in cells)[skipped:][:size]

    def write(self, address: int, data: bytes) -> None:
        """Raises InputError, with the reason noted."""
        hands = self._hands
        with hands.calibration.refusals_noted(_CLIENT):
            if len(data) != _NUMBER.size or address % _NUMBER.size:
                raise InputError("overrides and marks are written one whole number at a time")
            cell, (number,) = self._cell(address), _NUMBER.unpack(data)
            if not math.isfinite(number) or (cell.role == "held" and number not in (0, 1)):
                raise InputError(f"{cell.name} cannot be {number:g}")
        signal = cell.signal.name
        if cell.role == "mark":
            hands.mark(f"mark {number:g}", _CLIENT)
            self._last_mark = number
        elif cell.role == "value" and signal not in hands.log.in_force:
            self._prepared[signal] = number
        elif cell.role == "held" and not number:
            hands.release([signal], _CLIENT)
        else:
            value = number if cell.role == "value" else self._value(signal)
            for note in hands.override({signal: value}, _CLIENT):
                hands.calibration.note(_CLIENT, note)
            self._prepared.pop(signal, None)

    def _cell(self, address: int) -> Cell:
        return self.cells[(address - HANDS_AT) // _NUMBER.size]

    def _number(self, cell: Cell) -> float:
        if cell.role == "held":
            return float(cell.signal.name in self._hands.log.in_force)
        return self._last_mark if cell.role == "mark" else self._value(cell.signal.name)

    def _value(self, signal: str) -> float:
        if entry := self._hands.log.in_force.get(signal):
            return entry["value"]
        if signal in self._prepared:
            return self._prepared[signal]
        return self._hands.latest().get(signal, math.nan)
