import csv
import re
from pathlib import Path

import can
import cantools
import numpy as np
import pytest
from asammdf import MDF
from vblf.reader import BlfReader

from rt.io.can.frames import BRS, ERROR, FD, FRAME, pack_frame
from rt.io.captures.writers import FRAME_WRITERS
from rt.tools.captures import decoding
from tests.io.captures.reading import (
    START,
    essence,
    essence_of_ours,
    mixed_messages,
    read,
    write_with_python_can,
)

DBC = """VERSION ""
BU_: Ecu
BO_ 256 Engine: 8 Ecu
 SG_ Speed : 0|16@1+ (0.25,0) [0|0] "rpm" Ecu
 SG_ Heat : 23|12@0- (0.1,-40) [0|0] "°C" Ecu
BO_ 512 Paged: 8 Ecu
 SG_ Page M : 0|1@1+ (1,0) [0|0] "" Ecu
 SG_ Low m0 : 8|8@1+ (1,0) [0|0] "" Ecu
 SG_ High m1 : 8|16@1- (2,0) [0|0] "" Ecu
BO_ 513 Silent: 1 Ecu
 SG_ Never : 0|8@1+ (1,0) [0|0] "" Ecu
VAL_ 512 Page 0 "low" 1 "high";
"""
APP = """step = "10 ms"
[bus.car]
dbc = ["car.dbc"]
[inputs]
speed = { from = "Engine.Speed", timeout = "1 s" }
heat = { from = "Engine.Heat", timeout = "1 s" }
"""


@pytest.fixture
def expected(crankloop):
    """Writes car.dbc and a.log: 300 frames of three IDs, 10 ms apart. Gives cantools' values."""
    Path("car.dbc").write_text(DBC, "utf-8")
    database, random = cantools.database.load_string(DBC), np.random.default_rng(1)
    lines, values = [], {}
    for n in range(300):
        number, data = (256, 512, 768)[n % 3], random.bytes(8)
        lines.append(f"({START + n / 100:.6f}) can0 {number:03X}#{data.hex()}\n")
        if number != 768:
            message = database.get_message_by_frame_id(number)
            for name, value in message.decode(data, decode_choices=False).items():
                values.setdefault(f"{message.name}.{name}", []).append((n / 100, value))
    Path("a.log").write_text("".join(lines))
    return values


def load(name):
    """Each signal's (time, value) pairs, through a reader that is not ours."""
    if name.endswith(".mf4"):
        with MDF(name) as mdf:
            return {s.name: list(zip(s.timestamps, s.samples, strict=True)) for s in mdf}
    if name.endswith(".csv"):
        with Path(name).open(newline="", encoding="utf-8") as file:
            rows = [
                {k: float(v) if v else None for k, v in row.items()} for row in csv.DictReader(file)
            ]
    else:
        rows = pytest.importorskip("pyarrow.parquet").read_table(name).to_pylist()
    names = [key for key in rows[0] if key != "time"]
    return {key: [(row["time"], row[key]) for row in rows if row[key] is not None] for key in names}


def decode(crankloop, *more, out="out.csv", captures=("a.log",)):
    return crankloop("decode", *captures, "--dbc", "car.dbc", "--out", out, *more)


@pytest.mark.parametrize("out", ["out.mf4", "out.csv", "out.parquet"])
def test_decode_gives_cantools_values_and_says_what_it_dropped(crankloop, expected, out):
    result = decode(crankloop, out=out)
    assert load(out) == expected
    assert result.out.endswith("100  frames of messages with no signals in the database\n")


def test_an_mf4_file_keeps_units_value_names_and_the_start(crankloop, expected):
    decode(crankloop, out="out.mf4")
    with MDF("out.mf4") as mdf:
        assert mdf.get("Engine.Heat").unit == "°C" and "1 = high" in mdf.get("Paged.Page").comment
        assert mdf.header.start_time.timestamp() == START


@pytest.mark.parametrize("short_at", [0, 25])
def test_a_short_frame_gives_only_the_signals_that_it_holds(
    crankloop, expected, monkeypatch, short_at
):
    monkeypatch.setattr(decoding, "_FRAMES_AT_ONCE", 10)
    lines = [
        f"({n}.0) can0 100#{4 * n:02X}00{'' if n == short_at else '0000'}\n" for n in range(30)
    ]
    Path("a.log").write_text("".join(lines))
    assert " 1  Engine: frames too short" in decode(crankloop, out="out.mf4").out
    assert load("out.mf4") == {
        "Engine.Speed": [(n, n) for n in range(30)],
        "Engine.Heat": [(n, -40) for n in range(30) if n != short_at],
    }


def test_decode_takes_some_signals_over_a_range(crankloop, expected):
    options = (
        "--signal",
        "Engine",
        "--signal",
        "Hi*,Silent.Never",
        "--start",
        "0.3",
        "--end",
        "600 ms",
    )
    result = decode(crankloop, *options)
    names = "Engine.Speed", "Engine.Heat", "Paged.High"
    assert load("out.csv") == {n: [p for p in expected[n] if 0.3 <= p[0] <= 0.6] for n in names}
    assert "269  frames outside the time range" in result.out
    assert "no frame carries Silent.Never" in result.err


def test_overlapping_files_in_any_order_give_the_whole_once(crankloop, expected):
    lines = Path("a.log").read_text().splitlines(keepends=True)
    Path("early").write_text("".join(lines[:200]))
    Path("late").write_text("".join(lines[150:]))
    assert "50  duplicates" in decode(crankloop, captures=["late", "early"]).out
    assert load("out.csv") == expected


def test_channels_are_never_mixed(crankloop, expected):
    Path("a.log").write_text("(1.0) one 100#0400000000000000\n(2.0) two 100#0800000000000000\n")
    assert "values from channel two, as it follows channel one" in decode(crankloop).out
    decode(crankloop, "--channel", "two")
    assert load("out.csv")["Engine.Speed"] == [(1, 2)]
    crankloop("decode", "a.log", "--dbc", "one=car.dbc", "--dbc", "two=car.dbc", "--out", "out.csv")
    assert [load("out.csv")[f"{name}.Engine.Speed"] for name in ("one", "two")] == [
        [(0, 1)],
        [(1, 2)],
    ]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--signal", "Engine.Sped"], "did you mean 'Engine.Speed'"),
        (["--start", "2", "--end", "1"], "is after --end"),
        (["--end", "soon"], "--end: "),
        (["--channel", "can1"], "no channel 'can1'; it has can0"),
        (["--source-address", "300"], "from 0 to 255"),
        (["--out", "out.xlsx"], "must end in one of .mf4, .csv, .parquet"),
        (["view.txt"], "view.txt: the capture has no times"),
        (["out.csv"], "out.csv: this is a table"),
        (["missing.log"], "missing.log: No such file"),
    ],
)
def test_bad_input_is_one_sentence_and_leaves_the_old_result(crankloop, expected, options, cause):
    Path("view.txt").write_text("  can0  100   [1]  01\n")
    Path("out.csv").write_text("time,old\n0,1\n")
    result = decode(crankloop, *options)
    assert result.status == 2 and cause in result.err and result.err.count("\n") == 1
    assert load("out.csv") == {"old": [(0, 1)]} and len(list(Path().iterdir())) == 4


def test_decode_does_not_write_over_its_input(crankloop, expected):
    write_with_python_can("b.csv", mixed_messages(3))
    assert "also an input" in decode(crankloop, out="b.csv", captures=["b.csv"]).err


def test_inspect_shows_rates_gaps_load_errors_and_coverage(crankloop, expected):
    lines = [f"({n / 100:.3f}) can0 100#{n:016X}\n" for n in range(1001) if not 500 < n < 550]
    lines += ["(10.0) can0 18FEF100#R\n", "(10.0) can1 20000040#0000000000000000\n"]
    Path("b.log").write_text("".join(lines))
    out = crankloop("inspect", "b.log", "--dbc", "car.dbc", "--bitrate", "125k").out
    assert "954 frames over 10.000 s" in out and "1 error frame (1 bus-off)" in out
    assert re.search(r"0x100 +952 +8 +95.1 Hz +10 ms +1 +500 ms +Engine", out)
    # 952 frames of 111 bits and one of 67 in 10 s; 100 frames in the busiest second.
    assert "Bus load 8.5%, 8.9% in the busiest second, at 125 kbit/s" in out
    assert "Longest silence 500 ms, at 5.000 s" in out
    assert "covers 952 of 953 frames (99.9%) and 1 of 2 IDs" in out
    assert out.endswith("Nothing was dropped.\n")


def test_inspect_reads_tables_and_captures_without_times(crankloop):
    Path("view.txt").write_text("  can0  100   [1]  01\n")
    Path("a.csv").write_text("t;p [bar]\n0;1,5\n0,1;2,5\n")
    out = crankloop("inspect", "view.txt", "a.csv").out
    assert "1 frame with no times" in out and re.search(r"p +bar +2 +100 ms +1.5 +2 +2.5", out)


@pytest.mark.parametrize("suffix", FRAME_WRITERS)
def test_python_can_reads_the_frames_that_we_write(tmp_path, suffix):
    messages = mixed_messages(200)
    _, frames = read(write_with_python_can(tmp_path / "in.blf", messages))
    packed = [pack_frame(t, n, data or b"", flags, int(c) - 1) for t, n, flags, c, data in frames]
    path, chunks = tmp_path / f"out{suffix}", [np.frombuffer(b"".join(packed), FRAME)]
    FRAME_WRITERS[suffix](path, chunks, ["can0", "can1"], START * 10**9)
    with can.LogReader(path) as reader:
        assert list(map(essence, reader)) == list(map(essence, messages))
    source, again = read(path)
    assert [frame[1:3] for frame in again] == [frame[1:3] for frame in frames]
    assert abs(source.start_time + again[-1][0] - START * 10**9 - 199 * 10**6) < 1000


def test_vblf_reads_our_blf_and_its_objects_have_vectors_sizes(tmp_path):
    frames = [(5, bytes(range(64)), FD | BRS), (6, b"\1" * 12, FD), (7, b"\2\3", 0)]
    packed = b"".join(pack_frame(0, *frame) for frame in [*frames, (0, b"", ERROR)])
    FRAME_WRITERS[".blf"](tmp_path / "a.blf", [np.frombuffer(packed, FRAME)], [], START * 10**9)
    with BlfReader(tmp_path / "a.blf") as reader:
        objects = list(reader)
    assert [each.header.base.object_size for each in objects] == [120, 120, 48, 64]
    for found, (frame_id, data, _) in zip(objects, frames, strict=False):
        assert (found.frame_id, found.data[: len(data)]) == (frame_id, data)
    assert [(x.dlc, x.valid_data_bytes, x.canfd_flags) for x in objects[:2]] == [
        (15, 64, 3),
        (9, 12, 1),
    ]


def test_export_gives_a_runs_signals_and_frames(crankloop, expected):
    Path("app.toml").write_text(APP)
    assert crankloop("replay", "app.toml", "a.log", "--out", "run").status == 0
    speeds = [pair for pair in expected["Engine.Speed"] if pair[0] >= 1]
    for out in ("out.mf4", "out.csv", "out.parquet"):
        crankloop("export", "run", "--out", out)
        np.testing.assert_equal(load(out), load("run/signals.mf4"))
        result = crankloop("export", "run", "--out", out, "--signal", "speed", "--start", "1")
        assert load(out) == {"speed": speeds} and "34  values outside" in result.out
    original = list(map(essence_of_ours, read(Path("a.log"))[1]))
    for suffix in FRAME_WRITERS:
        assert (
            "Wrote 101 frames" in crankloop("export", "run", "--out", f"b{suffix}", "--end", 1).out
        )
        with can.LogReader(f"b{suffix}") as reader:
            assert list(map(essence, reader)) == original[:101]
    assert "also an input" in crankloop("export", "run", "--out", "run/signals.mf4").err
