"""Captures in text. Lines are read in C: python-can is slow here, and misreads several forms."""

import re
from abc import abstractmethod
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from rt._kernels import ffi, lib
from rt.core.text import decode_narrow
from rt.io.can.frames import FD, FRAME, Frames
from rt.io.captures.dates import SERIAL_1970, date_readings, parse_asc_date, parse_moment
from rt.io.captures.source import FrameSource
from rt.io.captures.stream import read_lines

_USUAL_LINE_BYTES = 32


class TextLog(FrameSource):
    """Made from the file's first lines."""

    code: int
    header_size = 4096  # how far into a file its marks are looked for
    mark: re.Pattern[str]  # in a header, shows the format for certain
    line: re.Pattern[str]  # a frame, for a file that has lost its header

    def __init__(self, path: Path, head: str) -> None:
        super().__init__(path)
        self._settings: dict[str, object] = {"format": self.code}
        self._configure(head)

    @classmethod
    def recognises(cls, head: str) -> bool:
        """Whether the header shows this format."""
        return bool(cls.mark.search(head))

    @abstractmethod
    def _configure(self, head: str) -> None:
        """Finds the reader's settings and the start time."""

    def _detect_differences(self, seconds: np.ndarray, option: str) -> None:
        steps = np.diff(seconds)
        # Even differences follow a first stamp of zero, or are short. Else the clock stands still.
        even = not steps[1:].any() and seconds[-1] > 0 and (not seconds[0] or seconds[-1] < 1)
        if np.mean(steps <= 0) > 0.3 and (np.mean(steps < 0) > 0.2 or even):
            self._settings["relative"] = True
            self.note(f"the stamps do not grow, so they were read as differences ({option})")

    def share_read(self, head: bytes) -> float:
        """The share of those lines, comments aside, that are of this format; 0 with no frame."""
        reader = self._new_reader()
        list(_parse(reader, head))
        frames, _, events, malformed = reader.counts
        return float(frames and (frames + events) / (frames + events + malformed))

    def _new_reader(self) -> Any:
        return ffi.new("cl_log_reader *", self._settings)

    def _read(self) -> Iterator[Frames]:
        reader = self._new_reader()
        recent = np.empty(0, FRAME)
        cut = False
        for block in read_lines(self):
            if block.endswith(b"\n"):
                parts = list(_parse(reader, block))
            else:
                parts, cut = self._read_last_line(reader, block, recent)
            for frames in parts:
                for place in range(len(self.channels), reader.channel_count):
                    self.channels.append(decode_narrow(ffi.string(reader.channels[place])))
                recent = frames[-4096:].copy() if len(frames) else recent
                yield frames
        self._report(reader, cut)

    def _read_last_line(
        self, reader: Any, line: bytes, recent: Frames
    ) -> tuple[list[Frames], bool]:
        """The frames of a line that has no end, and whether it is cut."""
        trial = ffi.new("cl_log_reader *", reader[0])
        trial.unterminated = True
        frames = next(_parse(trial, line))
        note = trial.counts[lib.CL_LINE_NOTE] > reader.counts[lib.CL_LINE_NOTE]
        if note or (len(frames) and self._is_whole(line, frames[0], recent)):
            reader[0] = trial[0]
            return [frames], False
        return [], True

    def _is_whole(self, line: bytes, frame: np.void, recent: Frames) -> bool:
        return True

    def _report(self, reader: Any, cut: bool) -> None:
        if cut:
            self.warn(f"the file is cut in line {reader.lines + 1}")
            self.drop("last line, which is cut")
        elif reader.block_open:
            self.warn("the file may be cut: it has no 'End TriggerBlock'")
        if malformed := reader.counts[lib.CL_LINE_MALFORMED]:
            others = f", and {malformed - 1:,} more after it" if malformed > 1 else ""
            fault = f"line {reader.first_malformed} cannot be read as {self.format}{others}"
            if not reader.counts[lib.CL_LINE_FRAME]:
                raise self.refuse(f"it gives no frame: {fault}")
            self.warn(fault)
        if reader.lost:
            self.warn(f"the logger says that it missed {reader.lost:,} frames")
        self.drop("malformed lines", malformed)
        self.drop("events that are not CAN frames", reader.counts[lib.CL_LINE_EVENT])


def _parse(reader: Any, text: bytes) -> Iterator[Frames]:
    if not text.isascii():  # no-break spaces, from a log that was pasted into a mail
        text = text.replace(b"\xc2\xa0", b" ")
    start, used, count = ffi.from_buffer(text), ffi.new("size_t *"), ffi.new("size_t *")
    done = 0
    while done < len(text):
        frames = np.empty(len(text) // _USUAL_LINE_BYTES + 1, FRAME)
        room = ffi.from_buffer("cl_frame[]", frames)
        lib.cl_log_read(reader, start + done, len(text) - done, room, len(frames), used, count)
        done += used[0]
        yield frames[: count[0]]


class Candump(TextLog):
    format = "candump"
    code = lib.CL_LOG_CANDUMP

    def _configure(self, head: str) -> None:
        stamps = re.findall(r"^[ \t]*\( *(\d[^)\n]*)\)", head[:20_000], re.MULTILINE)
        self.stamped = bool(stamps)
        self._settings["timed"] = self.stamped
        if stamps and (moment := parse_moment(stamps[0])) and moment.date:  # -tA
            self.local_start = date_readings(moment.date)[0]
            self.local_start = self.local_start and self.local_start + moment.clock
        # -td and -tz both write (000.000000); only differences keep failing to grow.
        if len(stamps) > 2 and all(re.fullmatch(r"\d{3}\.\d+", stamp) for stamp in stamps):
            self._detect_differences(np.array(stamps, float), "candump -td")

    def _is_whole(self, line: bytes, frame: np.void, recent: Frames) -> bool:
        """The log form states no length, so a short frame must match an earlier one."""
        if not re.search(rb"#[0-9A-Fa-f.]*$", line) or not len(recent):
            return True
        earlier = recent["length"][recent["id"] == frame["id"]]
        return bool(frame["length"] in (64 if frame["flags"] & FD else 8, *earlier[-1:]))


class Asc(TextLog):
    format = "Vector ASC"
    code = lib.CL_LOG_ASC
    header_size = 16_384
    mark = re.compile(r"^[ \t]*base +(hex|dec)\b|^[ \t]*Begin Triggerblock", re.I | re.M)

    def _configure(self, head: str) -> None:
        date = re.search(r"^[ \t]*date[ \t]+(.*)", head[:4096], re.I | re.M)
        # python-can dates its header by the wall clock, and this line by the first frame.
        begin = re.search(r"Begin Triggerblock (.*)\n[ \t0.]+Start of meas", head[:4096], re.I)
        starts = (parse_asc_date(found[1]) for found in (begin, date) if found)
        self.start_time = next((start for start in starts if start is not None), 0)
        self.local_start = self.start_time or None


class Trc(TextLog):
    format = "PEAK TRC"
    code = lib.CL_LOG_TRC
    header_size = 16_384
    mark = re.compile(r"^;\$FILEVERSION", re.MULTILINE)
    line = re.compile(r"^ *\d+(\) +[\d.,]+ | +[\d.,]+ +(DT|FD|FB) )", re.MULTILINE)

    def _configure(self, head: str) -> None:
        keys = dict(re.findall(r"^[ \t]*;\$(\w+) *= *(\S+)", head, re.MULTILINE))
        version = keys.get("FILEVERSION") or _guess_trc_version(head)
        columns = keys.get("COLUMNS", "").replace(",", "") or _TRC_COLUMNS.get(version, "")
        if not re.fullmatch(r"(?=.*O)(?=.*I)(?=.*[lL])[A-Za-z]{3,30}D", columns):
            raise self.refuse(f"the columns of this TRC file, of version {version}, are not known")
        self._settings["columns"] = columns.encode()
        if re.fullmatch(r"\d{5}([.,]\d+)?", days := keys.get("STARTTIME", "")):
            since_1970 = Decimal(days.replace(",", ".")) - SERIAL_1970
            self.start_time = round(since_1970 * 86_400_000_000) * 1000 * (since_1970 < 50_000)
            self.local_start = self.start_time or None


_TRC_COLUMNS = {
    "1.0": "NOIlD",
    "1.1": "NOtIlD",
    "1.2": "NOBtIlD",
    "1.3": "NOBtIRlD",
    "2.0": "NOTIdlD",
    "2.1": "NOTBIdRLD",
}


def _guess_trc_version(head: str) -> str:
    """Version 1.0 does not name itself, nor does a file that has lost its header."""
    shapes = {
        "1.1": r"\) +\S+ +[RT]x ",
        "1.3": r"\) +\S+ +\d+ +[RT]x +\w+ +- ",
        "1.2": r"\) +\S+ +\d+ +[RT]x ",
        "2.0": r" +\S+ +(DT|F[DB]) +\w+ +[RT]x ",
        "2.1": r" +\S+ +(DT|F[DB]) +\d+ +\w+ +[RT]x ",
    }
    found = (key for key, shape in shapes.items() if re.search(r"(?m)^ *\d+" + shape, head[:9000]))
    return next(found, "1.0")


class Busmaster(TextLog):
    """Each session of a file states its own date, base and kind of time, which the C follows."""

    format = "BUSMASTER log"
    code = lib.CL_LOG_BUSMASTER
    mark = re.compile(r"^\*\*\*(BUSMASTER|<Time><Tx/Rx><Channel><CAN ID>)", re.MULTILINE)
    line = re.compile(r"^\d+:\d+:\d+:\d+ [RT]x \d+ 0x\w+ [sx]", re.MULTILINE)

    def _configure(self, head: str) -> None:
        if start := re.search(r"START DATE AND TIME (\d+):(\d+):(\d+) (\d+:\d+:\d+)", head[:4096]):
            midnight, moment = (
                date_readings(".".join(start.groups()[:3]))[0],
                parse_moment(start[4]),
            )
            self.local_start = midnight + moment.clock if midnight and moment else None


class CanKing(TextLog):
    format = "Kvaser CanKing log"
    code = lib.CL_LOG_CANKING
    mark = re.compile(r"^[ \t]*Chn\s+Identifier\s+Flg\s+DLC", re.MULTILINE)
    line = re.compile(r"^ *\d+ +(\w+) +(?:[A-Z]+ +)*\d+((?: +\w+)*) +(\d+[.,]\d+) +[RT]\b", re.M)

    def _configure(self, head: str) -> None:
        rows = self.line.findall("\n".join(line[:400] for line in head[:50_000].split("\n")))
        words = [word for _, data, _ in rows for word in data.split()]
        # The header is the same for either base. Hexadecimal bytes always have two digits.
        lettered = any(not word.isdecimal() for word in [*words, *(row[0] for row in rows)])
        decimal = not lettered and any(len(word) != 2 for word in words)
        self._settings |= {"decimal": decimal, "decimal_id": decimal}
        if len(rows) > 2:
            stamps = np.array([stamp.replace(",", ".") for *_, stamp in rows], float)
            self._detect_differences(stamps, "CanKing's delta times")


class Memorator(TextLog):
    """The plain text of Kvaser's converter. Its header dates the conversion, not the recording."""

    format = "Kvaser Memorator log"
    code = lib.CL_LOG_MEMORATOR
    mark = re.compile(r"^\s*(Kvaser Memorator Log|Time +Chan +Identifier +Flags +DLC)", re.M)
    line = re.compile(r"^ *\d+[.,]\d+ +\d+ +\w+ +[RT]x +\d+ ", re.MULTILINE)

    def _configure(self, head: str) -> None:
        for key, field in (("decimal", "data"), ("decimal_id", "id")):
            self._settings[key] = bool(re.search(rf"Format of {field} field: *DEC", head[:4096]))
        if rule := re.search(r"DLC .*\n={20}", head[:8192]):
            self._settings["header_lines"] = head.count("\n", 0, rule.end()) + 1
