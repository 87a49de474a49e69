"""Tells a file's format from its content."""

from pathlib import Path

from rt.core.errors import InputError
from rt.core.text import decode_narrow
from rt.io.captures.blf import Blf
from rt.io.captures.mdf_capture import MdfCapture, frame_kind
from rt.io.captures.mdf_file import MdfFile
from rt.io.captures.mdf_table import MdfTable
from rt.io.captures.source import FrameSource, TableSource
from rt.io.captures.stream import read_first_lines, read_head
from rt.io.captures.text_log import Asc, Candump, FrameCsv, Trc
from rt.io.captures.text_table import TextTable

_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it first",
    b"\xfd7zXZ": "an xz archive; unpack it first",
    b"BZh9": "a bzip2 archive; unpack it first",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive; unpack it first",
    b"\x1f\x8b": "gzipped twice; unpack it first",
    b"Generic File": "a compressed or encrypted CANedge file; convert it to MF4 first",
    b"PAR1": "a Parquet file; save it as CSV or MF4",
}


def open_source(path: Path | str) -> FrameSource | TableSource:
    """Opens a capture or a table. Raises InputError if the file is neither."""
    path = Path(path)
    head = read_head(path)
    for mark, what in _FOREIGN.items():
        if head.startswith(mark):
            raise InputError(f"{path}: this is {what}")
    if head.startswith(b"LOGG") and b"\0" in head[4:8]:
        return Blf(path, head)
    if head.startswith((b"MDF     ", b"UnFinMF ")):
        return _open_mdf(path)
    return _open_text(path)


def _open_mdf(path: Path) -> FrameSource | TableSource:
    file = MdfFile(path)
    groups = [group for data in file.data_groups for group in data.groups if group.channels]
    frames = [group for group in groups if frame_kind(group)]
    signals = [group for group in groups if group.cycles and not group.bus_event]
    if frames and (file.unfinished or any(group.cycles for group in frames) or not signals):
        return MdfCapture(path, file)
    return MdfTable(path, file)


def _open_text(path: Path) -> FrameSource | TableSource:
    lines = read_first_lines(path)
    head = decode_narrow(lines)
    if not head.strip():
        raise InputError(f"{path}: the file is empty")
    for marked in (FrameCsv, Trc, Asc):
        if marked.mark.search(head[:16_384]):
            return marked(path, head)
    # Rows of small numbers would pass for TRC, were it not for its bracket or its type.
    kinds = (Candump, Asc, Trc) if Trc.line.search(head[:16_384]) else (Candump, Asc)
    logs = [kind(path, head) for kind in kinds]
    share, log = max(((log.share_read(lines), log) for log in logs), key=lambda pair: pair[0])
    if share >= 0.5:
        return log
    if not share and head.count("\0") > 1 + len(head) // 1000:
        raise InputError(f"{path}: this is a binary file, but neither BLF nor MDF")
    try:
        return TextTable(path, head)
    except InputError:
        if share:
            return log
        raise
