"""The lines of text that serial instruments send, turned into samples."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

from rt.core.samples import SAMPLE_STRUCT

_LINE_END = re.compile(rb"[\r\n]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_NOT_AVAILABLE = {"", "nan", "-nan", "na", "n/a", "-", "--", "---"}
_LONGEST_LINE = 16384


@dataclass(frozen=True)
class LineFormat:
    """Where the columns stand in a line: between separators, or in a pattern's named groups."""

    columns: tuple[str, ...]  # "" for a field that has no name
    separator: str | None = None  # None: a semicolon, comma or tab, else spaces
    prefix: str = ""  # lines that start otherwise carry no data
    pattern: str | None = None
    decimal: str = "."

    def split(self, line: str) -> list[str] | None:
        """The text of each column, or None if the line does not have them all."""
        if self.pattern is not None:
            found = re.search(self.pattern, line)
            return [found[name] or "" for name in self.columns] if found else None
        separator = self.separator or next(
            (mark for mark in ";\t," if mark in line and mark != self.decimal), " "
        )
        fields = line.split(None if separator == " " else separator)
        if self.prefix and len(fields) > len(self.columns) and not fields[0].strip():
            del fields[0]
        if len(fields) == len(self.columns) + 1 and not fields[-1].strip():
            del fields[-1]
        return fields if len(fields) == len(self.columns) else None

    def number(self, field: str) -> float | None:
        """NaN where the instrument says that it has no value; None for anything unreadable."""
        text = field.strip().strip('"')
        if text.lower() in _NOT_AVAILABLE:
            return math.nan
        if self.decimal != "." and "." in text:
            return None
        text = text.replace(self.decimal, ".")
        return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None

    def line(self, values: Mapping[str, float]) -> str:
        """What an instrument would send, without the line's end. A pattern cannot be written."""
        separator = self.separator or ("," if self.decimal == "." else ";")
        numbers = (float(values.get(name, math.nan)) for name in self.columns)
        return self.prefix + separator.join(repr(x).replace(".", self.decimal) for x in numbers)


class LineParser:
    """Gives one sample for each wanted column of each whole line, or none if any is unreadable."""

    def __init__(self, layout: LineFormat, indices: Mapping[str, int]) -> None:
        self.damaged = 0
        self._layout = layout
        self._wanted = [
            (place, indices[name]) for place, name in enumerate(layout.columns) if name in indices
        ]
        self._pending = b""
        self._inside_line = False

    def feed(self, data: bytes, now: int) -> tuple[bytes, bytes]:
        *lines, self._pending = _LINE_END.split(self._pending + data)
        if lines and self._inside_line:
            self._inside_line = False
            del lines[0]
        if len(self._pending) > _LONGEST_LINE:
            self._pending, self._inside_line = b"", True
            self.damaged += 1
        return b"", b"".join(self._samples(line.decode("latin-1"), now) for line in lines)

    def _samples(self, line: str, now: int) -> bytes:
        layout = self._layout
        line = line.strip("\x02\x03")  # many instruments wrap a line in STX and ETX
        if not line.strip() or not line.startswith(layout.prefix):
            return b""
        if fields := layout.split(line.removeprefix(layout.prefix)):
            values = [(layout.number(fields[place]), index) for place, index in self._wanted]
            if all(value is not None for value, _ in values):
                return b"".join(
                    SAMPLE_STRUCT.pack(now, value, index, place == 0)
                    for place, (value, index) in enumerate(values)
                )
        self.damaged += 1
        return b""
