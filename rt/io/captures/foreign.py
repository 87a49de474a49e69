"""Formats that are known but not read. Each is refused by its name, with a way to convert it."""

import re
from collections.abc import Sequence
from pathlib import Path

from rt.core.errors import InputError

_TO_ASC = "convert it to ASC, BLF or a candump log"
_BY_MARK = {
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it first",
    b"Rar!\x1a\x07": "a RAR archive; unpack it first",
    b"\xfd7zXZ": "an xz archive; unpack it first",
    b"BZh9": "a bzip2 archive; unpack it first",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive; unpack it first",
    b"\x1f\x8b": "gzipped twice; unpack it first",
    b"Generic File": "a compressed or encrypted CANedge file; convert it to MF4 first",
    b"PAR1": "a Parquet file; save it as CSV or MF4",
    b"MATLAB ": "a MATLAB file; save its signals as CSV with writetable, or as MF4 with mdfWrite",
    b"\x89HDF": "an HDF5 file; save its signals as CSV or MF4",
    b"SQLite format 3": "an SQLite database; export its table as CSV",
    b"TDSh": "the index of a TDMS file; give the .tdms file beside it",
    b"MLVLG\0": "a TunerStudio binary log; save it as .msl or CSV in MegaLogViewer",
    b"|CF,": "an imc FAMOS file; export it as CSV or MF4 in FAMOS",
    b"icsbin": "a Vehicle Spy binary buffer; save it as CSV, ASC or BLF in Vehicle Spy",
    b"MULTI_STREAM_FILE": "a Dewesoft data file; export it as CSV or MF4 in DewesoftX",
    b"%WDF": "a Yokogawa waveform file; save it as CSV in Xviewer or IS8000",
    b"<hCNF": "an AiM log; export it as CSV in RaceStudio",
    b"%DataLog%": "a Haltech log, whose values are not scaled; export them as plain CSV",
}
# For binary files whose first bytes say nothing.
_BY_SUFFIX = {
    ".ld": "a MoTeC log; export it as CSV in i2",
    ".xrk .xrz .drk": "an AiM log; export it as CSV in RaceStudio",
    ".hpl": "an HP Tuners log; export it as CSV in VCM Scanner",
    ".d7d .dxd .dxz .d7z": "a Dewesoft data file; export it as CSV or MF4 in DewesoftX",
    ".gbd": "a Graphtec recording; convert it to CSV in GL-Connection",
    ".wdf .wvf": "a Yokogawa waveform file; save it as CSV in Xviewer or IS8000",
    ".llg .llgx": "a Link log; export it as CSV in PCLink",
    ".kme .kme25 .kme40 .kme50 .kme60 .kmf": "a Kvaser Memorator log; convert it to ASC, BLF or "
    "plain text with Kvaser's converter",
    ".vsb": "a Vehicle Spy binary buffer; save it as CSV, ASC or BLF in Vehicle Spy",
    ".tdx": "the data of a DIAdem file; save it as TDMS or CSV in DIAdem",
    ".sal .logicdata": "a Saleae capture; export its raw data as CSV in Logic",
}
_BY_TEXT = {
    r"ASCII Trace IXXAT|IXXAT (MiniMon|canAnalyser)": "an IXXAT trace; export it as ASC in "
    "canAnalyser, or convert it with SavvyCAN",
    r"^//.*Microchip.*\n(.*\n){0,9}\d+;[RT]X;": "a log of Microchip's CAN BUS Analyzer; convert it "
    "with SavvyCAN",
    r"^\d+\.\d+ \d?[RT](11|29) [0-9A-Fa-f]+ ": "a CRTD log; convert it with SavvyCAN",
    r"^Time +ID +DLC +Data": "a CANHacker trace; convert it with SavvyCAN",
    r"^time,addr,bus,data": "a Cabana export; convert it with SavvyCAN",
    r"\A([tT][0-9A-F]{4,}\s+){3}": "a raw slcan (Lawicel) log; convert it with SavvyCAN",
    r"^\*\*\*PROTOCOL (J1939|LIN|FLEXRAY)": "a BUSMASTER log of another protocol than CAN; log "
    "the bus from BUSMASTER's CAN menu",
    r"<usi:tdm": "a DIAdem header; save the data as TDMS or CSV in DIAdem",
    r"<atfx_file": "an ASAM ODS file (ATFX); export its signals as CSV or MF4",
    r"^BO_ \d+ \w+ *:|^NS_ *:": "a DBC database; give it with --dbc, beside a capture",
}
_ID_NAME = re.compile(
    r"(.*\.)?(can|frame|msg|message|arb(itration)?|帧)?[ _-]?"
    r"(id(entifier)?|addr|pgn)([ _]?\(?hex\)?)?"
)
_DATA_NAME = re.compile(
    r"(.*\.)?(dlc|data[ _]?(bytes?|len(gth)?|\(hex\))|payload|(data|byte)[ _]?\[?7\]?|数据.*)"
)
_HEX_BYTES = re.compile(
    r"(?<![\w.:-])((0x)?[0-9A-F]{2}[ ,;\t]{1,3}){5,}(0x)?[0-9A-F]{2}(?![\w.:])"
    r"|(?<![\w.])(0x)?[0-9A-F]{16}(?![\w.])",
    re.IGNORECASE,
)


def refuse_by_mark(head: bytes) -> None:
    for mark, what in _BY_MARK.items():
        if head.startswith(mark):
            raise InputError(f"this is {what}")


def refuse_binary_by_name(path: Path) -> None:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    for suffixes, what in _BY_SUFFIX.items():
        if suffix in suffixes.split():
            raise InputError(f"by its name this is {what}")


def refuse_by_text(head: str) -> None:
    for pattern, what in _BY_TEXT.items():
        if re.search(pattern, head[:2048], re.MULTILINE):
            raise InputError(f"this is {what}")


def refuse_frames(names: Sequence[str], lines: Sequence[str]) -> None:
    """A CAN log must not open as a table, where its hexadecimal bytes would pass for numbers."""
    lower = [name.lower() for name in names[:200]]
    has_id = any(map(_ID_NAME.fullmatch, lower))
    runs = [_HEX_BYTES.search(line[:400]) for line in lines if line.strip()]
    lettered = sum(bool(run and re.search("[A-Fa-f]", run[0].replace("0x", ""))) for run in runs)
    in_hex = lettered > 0.3 * len(runs) and (has_id or len(names) < 20)
    plain_data = has_id and "data" in lower and {"len", "length"} & set(lower)
    if in_hex or plain_data or (has_id and any(map(_DATA_NAME.fullmatch, lower))):
        raise InputError(
            f"this is a log of CAN frames in a layout that is not read, and no table of signals; "
            f"{_TO_ASC}, as SavvyCAN or the logger's own software can"
        )
