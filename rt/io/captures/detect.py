"""Tells a file's format from its content."""

from pathlib import Path

from rt.core.errors import InputError, located
from rt.core.text import decode_narrow, guess_encoding, wide_encoding
from rt.io.captures import foreign, pcap
from rt.io.captures.blf import Blf
from rt.io.captures.csv_log import CanedgeCsv, ClLog, FrameCsv, VehicleSpyCsv
from rt.io.captures.mdf_capture import MdfCapture, frame_kind
from rt.io.captures.mdf_file import MdfFile
from rt.io.captures.settings import Settings
from rt.io.captures.source import FrameSource, TableSource
from rt.io.captures.stream import read_first_lines, read_head
from rt.io.captures.tables import lvm, tdms
from rt.io.captures.tables.layout import find_layout
from rt.io.captures.tables.long_table import LongTable
from rt.io.captures.tables.mdf import MdfTable
from rt.io.captures.tables.text_table import TextTable
from rt.io.captures.tables.tooth_intervals import ToothIntervals, find_heading
from rt.io.captures.text_log import Asc, Busmaster, Candump, CanKing, Memorator, Trc

_MARKED = (FrameCsv, Trc, Asc, Busmaster, CanKing, Memorator, CanedgeCsv, ClLog, VehicleSpyCsv)


def open_source(path: Path | str, settings: Settings | None = None) -> FrameSource | TableSource:
    """Opens a capture or a table. Raises InputError if the file is neither.

    `settings` overrule what the file shows of its time. A file that holds both frames and signals
    opens as a capture, with the table as its `signals`.

    Example: `open_source("dyno.csv", Settings(time_unit="ms")).columns`
    """
    settings = settings or Settings()
    source = _open(Path(path), settings)
    source.adjust(settings)
    if isinstance(source, TableSource):
        source.set_units(settings.units)
    return source


def _open(path: Path, settings: Settings) -> FrameSource | TableSource:
    head = read_head(path)
    with located(path):
        foreign.refuse_by_mark(head)
    if head.startswith(b"LOGG") and b"\0" in head[4:8]:
        return Blf(path, head)
    if head.startswith((b"MDF     ", b"UnFinMF ")):
        return _open_mdf(path, settings)
    if head.startswith(pcap.MARKS):
        return pcap.Pcap(path, head)
    if head.startswith(tdms.MARK):
        return tdms.TdmsTable(path, settings)
    if b"\0" in head[:512] and not wide_encoding(head):
        with located(path):
            foreign.refuse_binary_by_name(path)
    return _open_text(path, settings)


def _open_mdf(path: Path, settings: Settings) -> FrameSource | TableSource:
    file = MdfFile(path)
    groups = [group for data in file.data_groups for group in data.groups if group.channels]
    frames = [group for group in groups if frame_kind(group)]
    signals = [group for group in groups if group.cycles and not group.bus_event]
    if frames and (file.unfinished or any(group.cycles for group in frames) or not signals):
        return MdfCapture(path, file, settings)
    return MdfTable(path, file)


def _open_text(path: Path, settings: Settings) -> FrameSource | TableSource:
    lines = read_first_lines(path)
    encoding = guess_encoding(lines)
    head = decode_narrow(lines, encoding)
    if not head.strip():
        raise InputError(f"{path}: the file is empty")
    with located(path):
        foreign.refuse_by_text(head)
    if lvm.MARK.match(head):
        return lvm.LvmTable(path, head, encoding, settings)
    if not (settings.time_column or settings.time_step) and (heading := find_heading(head)):
        return ToothIntervals(path, head, heading, settings)
    for marked in _MARKED:
        if marked.recognises(head[: marked.header_size]):
            return marked(path, head)
    # Rows of small numbers would pass for these, were it not for a bracket, a type or a direction.
    shaped = (Trc, Busmaster, CanKing, Memorator)
    kinds = [Candump, Asc, *(kind for kind in shaped if kind.line.search(head[: kind.header_size]))]
    logs = [kind(path, head) for kind in kinds]
    share, log = max(((log.share_read(lines), log) for log in logs), key=lambda pair: pair[0])
    if share >= 0.5:
        return log
    if not share and head.count("\0") > 1 + len(head) // 1000:
        raise InputError(f"{path}: this is a binary file, but neither BLF nor MDF, pcap or TDMS")
    try:
        with located(path):
            layout = find_layout(head, settings)
        return (LongTable if layout.named_rows else TextTable)(path, layout, encoding, settings)
    except InputError:
        if share:
            return log
        raise
