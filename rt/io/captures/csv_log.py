"""CAN frames in columns, as SavvyCAN, python-can, CSS Electronics and Vehicle Spy write them."""

import re
from collections.abc import Mapping

from rt._kernels import lib
from rt.io.captures.dates import date_readings, parse_moment
from rt.io.captures.text_log import TextLog

_MOST_COLUMNS = lib.CL_LOG_MAX_COLUMNS - 1


class _CsvLog(TextLog):
    """`mark` matches the row of names, with the separator as its first group."""

    code = lib.CL_LOG_CSV

    def _names(self, head: str) -> list[str]:
        header = self.mark.search(head)
        assert header
        self._settings["separator"] = header[1].encode()
        self._settings["header_lines"] = head.count("\n", 0, header.end()) + 1
        return [name.strip(' "\r').lower() for name in header[0].split(header[1])]

    def _set_columns(self, letters: str, needed: Mapping[str, str]) -> None:
        """`letters` are those of `cl_log_reader`, up to the one of the data."""
        found = re.match(rf"[^D6HV]{{1,{_MOST_COLUMNS - 1}}}[D6HV]", letters)
        missing = [what for letter, what in needed.items() if found and letter not in found[0]]
        if not found or missing:
            lacking = missing[0] if missing else "data"
            raise self.refuse(f"this looks like {self.format}, but has no column for the {lacking}")
        self._settings["columns"] = found[0].encode()


def _letters(names: list[str], meanings: Mapping[str, str]) -> str:
    return "".join(meanings.get(name, "-") for name in names)


class FrameCsv(_CsvLog):
    header_size = 16_384
    mark = re.compile(
        r'^[ "]*time ?stamp[ "]*([,;\t|])[ "]*(?:arbitration_)?id[ "]*\1[ "]*extended\b.*',
        re.IGNORECASE | re.MULTILINE,
    )

    def _configure(self, head: str) -> None:
        names = self._names(head)
        savvy = names[1] == "id"
        self.format = "SavvyCAN CSV" if savvy else "python-can CSV"
        letters = ("u" if savvy else "s") + _letters(names[1:], _FRAME_COLUMNS)
        self._set_columns(letters, {"l": "length"})


class CanedgeCsv(_CsvLog):
    format = "CANedge CSV"
    mark = re.compile(r'^[ "]*TimestampEpoch[ "]*([,;\t|]).*\bDataBytes\b.*', re.I | re.M)

    def _configure(self, head: str) -> None:
        self._set_columns(_letters(self._names(head), _CANEDGE_COLUMNS), {"I": "identifier"})


class ClLog(_CsvLog):
    """CL1000 to CL3000. A stamp leaves out the year, and by choice more, which the header has."""

    format = "CSS Electronics CL2000 log"
    mark = re.compile(
        r'^(?="?(?:Timestamp|Lost|Type|ID)"?([^\w"\n]))("?(Timestamp|Lost|Type)"?\1 ?)*"?ID"?\1 ?'
        r'("?Length"?\1 ?)?"?Data"?(\1 ?"?\w*"?)*[ \t\r]*$',
        re.MULTILINE,
    )

    @classmethod
    def recognises(cls, head: str) -> bool:
        """Other tools use these names too, with other stamps."""
        header = cls.mark.search(head)
        stamp = header and re.match(r'\s*"?\d+T\d', head[header.end() :])
        return bool(stamp or (header and re.search(r'^"?# (Logger type|Time):', head, re.M)))

    def _configure(self, head: str) -> None:
        names = self._names(head)
        self._set_columns(_letters(names, _CL_COLUMNS), {"I": "identifier"})
        self.stamped = "timestamp" in names
        start = re.search(r'^"?# Time: *(\d{8})T(\d\d)(\d\d)(\d\d)', head[:4096], re.MULTILINE)
        midnight = start and date_readings(start[1])[0]
        moment = start and parse_moment(":".join(start.groups()[1:]))
        if start and midnight and midnight > 0 and moment:
            self._settings["time"] = self.local_start = midnight + moment.clock
            self._settings["month"] = 12 * int(start[1][:4]) + int(start[1][4:6]) - 1


class VehicleSpyCsv(_CsvLog):
    """It has a row of names for each kind of network. In old files CAN's identifier is under PT."""

    format = "Vehicle Spy CSV"
    header_size = 16_384
    mark = re.compile(r'^"?Line"?([,;\t]) ?"?Abs Time.*\b(Arb ID|PT)\b.*', re.MULTILINE)

    def _configure(self, head: str) -> None:
        headers = list(self.mark.finditer(head[:16_384]))
        header = next((each for each in headers if "Arb ID" in each[0]), headers[0])
        names = [re.split(r" ?[(/]", name)[0] for name in self._names(head[header.start() :])]
        self._settings["header_lines"] = head.count("\n", 0, headers[-1].end()) + 1
        self._set_columns(_letters(names, _SPY_COLUMNS), {"I": "identifier", "s": "time"})


_FRAME_COLUMNS = {
    "id": "I",
    "arbitration_id": "I",
    "extended": "x",
    "remote": "r",
    "error": "e",
    "dir": "d",
    "bus": "B",
    "len": "l",
    "dlc": "l",
    "d1": "D",
    "data": "6",
}
_CANEDGE_COLUMNS = {
    "timestampepoch": "s",
    "buschannel": "B",
    "id": "I",
    "ide": "x",
    "datalength": "l",
    "dir": "d",
    "edl": "f",
    "brs": "b",
    "esi": "i",
    "rtr": "r",
    "databytes": "H",
}
_CL_COLUMNS = {"timestamp": "c", "lost": "o", "type": "y", "id": "I", "data": "H"}
_SPY_COLUMNS = {
    "abs time": "s",
    "er": "e",
    "tx": "d",
    "network": "N",
    "arb id": "I",
    "pt": "I",
    "remote": "R",
    "xtd": "x",
    "b1": "V",
}
