"""Reading and decoding captures, beside python-can with cantools, and asammdf.

The captures are synthetic: twenty messages of eight bytes, with five signals each.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import can
import cantools
import numpy as np
from asammdf import MDF, Signal, Source
from asammdf.blocks.v4_constants import BUS_TYPE_CAN, SOURCE_BUS
from can.io.mf4 import STD_DTYPE

from benchmarks.table import Row, best_seconds
from rt.core.samples import SAMPLE
from rt.io.can.database import load_database
from rt.io.can.decoder import Decoder
from rt.io.can.frames import EXTENDED, FRAME, Frames
from rt.io.captures import FrameSource, open_source
from rt.io.captures.joined import JoinedCaptures
from rt.io.captures.writers import FRAME_WRITERS
from rt.tools.captures.decoding import Decoding

MESSAGES = 20
FIELDS = ((0, 16), (16, 16), (32, 12), (44, 12), (56, 8))
FIRST_ID = 0x18FF0000
START = 1_700_000_000 * 10**9
PEER_FRAMES = 15_000
OUR_FRAMES = 150_000

# A small parent, since a child's peak memory starts from that of the process that forked it.
MEASURE = """import os, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss * 1024)
sys.exit(status != 0)"""


def write_dbc(path: Path) -> None:
    lines = ['VERSION ""', "BU_: Ecu"]
    for number in range(MESSAGES):
        lines.append(f"BO_ {FIRST_ID + (number << 8) | 1 << 31} M{number}: 8 Ecu")
        lines += [f' SG_ S{at} : {at}|{bits}@1+ (0.125,-40) [0|0] "" Ecu' for at, bits in FIELDS]
    path.write_text("\n".join(lines) + "\n")


def make_frames(count: int) -> Frames:
    random = np.random.default_rng(1)
    frames = np.zeros(count, FRAME)
    frames["time"] = np.arange(count) * 500_000
    frames["id"] = FIRST_ID + (random.integers(0, MESSAGES, count) << 8)
    frames["flags"], frames["length"] = EXTENDED, 8
    frames["data"][:, :8] = random.integers(0, 250, (count, 8))
    return frames


def write_mf4(path: Path, frames: Frames) -> None:
    """In the layout of python-can's writer, which takes too long at one frame a call."""
    records = np.zeros(len(frames), STD_DTYPE)
    fields = {"BusChannel": 1, "IDE": 1, "DLC": 8, "DataLength": 8}
    for name, value in (fields | {"ID": frames["id"], "DataBytes": frames["data"]}).items():
        records[f"CAN_DataFrame.{name}"] = value
    source = Source("CAN", "CAN", "", SOURCE_BUS, BUS_TYPE_CAN)
    with MDF(version="4.10") as mdf:
        mdf.append(Signal(records, frames["time"] / 1e9, name="CAN_DataFrame", source=source))
        mdf.save(path, compression=2)


def write_capture(path: Path, count: int) -> Path:
    if path.suffix == ".mf4":
        write_mf4(path, make_frames(count))
    else:
        FRAME_WRITERS[path.suffix](path, [make_frames(count)], ["can0"], START)
    return path


def write_long_log(path: Path, piece: Path, count: int) -> Path:
    """Repeats the start of a log, 100 s later each time."""
    lines = piece.read_bytes().splitlines(keepends=True)[:100_000]
    text = b"".join(lines)
    with path.open("wb") as file:
        for repeat in range(count // len(lines)):
            file.write(text.replace(b"(17000000", b"(%d" % (17_000_000 + repeat)))
    return path


def our_rate(path: Path, dbc: Path) -> float:
    decoder = Decoder()
    messages = load_database([dbc]).messages.values()
    for index, signal in enumerate(s for message in messages for s in message.signals.values()):
        decoder.add(None, signal, index)

    def work() -> None:
        source = open_source(path)
        assert isinstance(source, FrameSource)
        decoded = sum(len(decoder.decode(frames)) for frames in source.chunks())
        assert decoded == OUR_FRAMES * len(FIELDS) * SAMPLE.itemsize

    return OUR_FRAMES / best_seconds(work, 7)


def peer_rate(path: Path, dbc: Path) -> float:
    database = cantools.database.load_file(dbc)

    def work() -> None:
        with can.LogReader(path) as reader:
            for message in reader:
                database.decode_message(message.arbitration_id, message.data, decode_choices=False)

    return PEER_FRAMES / best_seconds(work, 2)


def asammdf_extraction(path: Path, dbc: Path, out: Path) -> Callable[[], None]:
    def work() -> None:
        with MDF(path) as mdf, mdf.extract_bus_logging({"CAN": [(dbc, 0)]}) as signals:
            assert sum(g.channel_group.cycles_nr for g in signals.groups) == OUR_FRAMES
            signals.save(out, overwrite=True)

    return work


def our_extraction(path: Path, dbc: Path, out: Path) -> Callable[[], object]:
    def work() -> object:
        decoding = Decoding(JoinedCaptures.open([path]), {None: load_database([dbc])})
        return decoding.write(out, lambda share: None)

    return work


def run_decode(path: Path, dbc: Path) -> tuple[float, float]:
    """The seconds and the peak bytes of the whole command."""
    out = path.with_suffix(".mf4")
    command = [
        sys.executable,
        "-m",
        "rt",
        "decode",
        str(path),
        "--dbc",
        str(dbc),
        "--out",
        str(out),
    ]
    if sys.platform != "linux":
        start = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start, float("nan")
    seconds, peak = subprocess.check_output([sys.executable, "-c", MEASURE, *command]).split()
    out.unlink()
    return float(seconds), float(peak)


def ratio_row(what: str, ours: float, peer: float, name: str, target: int | None) -> Row:
    measured = f"{ours / 1e6:.2f} M frames/s, {ours / peer:.1f} times"
    goal = ("", None) if target is None else (f"{target} times", ours >= target * peer)
    return Row(what, measured, f"{name} {peer:,.0f} frames/s", *goal)


def database_row(folder: Path) -> Row:
    """A DBC file of 3 MB, from the cache, beside cantools."""
    lines = ['VERSION ""', "BU_: Ecu"]
    notes = []
    for number in range(2400):
        lines.append(f"BO_ {FIRST_ID + number | 1 << 31} Message{number}: 8 Ecu")
        for at in range(0, 64, 8):
            lines.append(f' SG_ Signal{number}_{at} : {at}|8@1+ (0.5,-40) [-40|85] "degC" Ecu')
            owner = f"{FIRST_ID + number | 1 << 31} Signal{number}_{at}"
            notes += [f'CM_ SG_ {owner} "A comment";', f'VAL_ {owner} 255 "SNA";']
    (path := folder / "large.dbc").write_text("\n".join([*lines, *notes, ""]))
    with mock.patch.dict(os.environ, XDG_CACHE_HOME=str(folder)):
        first, later = (best_seconds(lambda: load_database([path]), n) for n in (1, 3))
    peer = best_seconds(lambda: cantools.database.load_file(path), 1)
    measured = f"{later:.2f} s, {peer / later:.1f} times; {first:.1f} s the first time"
    return Row("Load a 3 MB DBC", measured, f"cantools {peer:.1f} s", "5 times", peer >= 5 * later)


def rows() -> list[Row]:
    result, peers, peer_name = [], {}, "python-can with cantools"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_dbc(dbc := folder / "bench.dbc")
        formats = {
            "log": ("candump", 30),
            "asc": ("ASC", 30),
            "blf": ("BLF", 10),
            "mf4": ("MF4", 10),
        }
        for suffix, (title, target) in formats.items():
            peers[suffix] = peer_rate(write_capture(folder / f"peer.{suffix}", PEER_FRAMES), dbc)
            ours = our_rate(write_capture(folder / f"ours.{suffix}", OUR_FRAMES), dbc)
            result.append(
                ratio_row(f"Read and decode {title}", ours, peers[suffix], peer_name, target)
            )
        ours, peer = (
            OUR_FRAMES / best_seconds(extract(folder / "ours.mf4", dbc, folder / "out.mf4"), 3)
            for extract in (our_extraction, asammdf_extraction)
        )
        result.append(ratio_row("MF4 frames to MF4 signals", ours, peer, "asammdf", None))

        result.append(database_row(folder))

        def decode(count: int, repeats: int) -> tuple[float, float]:
            path = write_long_log(folder / "long.log", folder / "ours.log", count)
            return min(run_decode(path, dbc) for _ in range(repeats))

        whole = 1_500_000 / decode(1_500_000, 2)[0]
        result.append(ratio_row("`decode`, 1.5 M frames to MF4", whole, peers["log"], peer_name, 8))
        (short, _), (long, peak) = decode(1_000_000, 2), decode(10_000_000, 1)
    memory = f"{peak / 1e6:.0f} MB", "", "under 500 MB", peak < 500e6 if peak == peak else None
    growth = f"{long / short:.1f} times", f"{long:.1f} s and {short:.1f} s", "at most 10 times"
    return [
        *result,
        Row("`decode`, peak memory for 10 M frames", *memory),
        Row("`decode`, time for 10 M frames over 1 M", *growth, long <= 10 * short),
    ]
