import gzip

import pytest

from rt.core.errors import InputError
from rt.io.can.frames import BRS, ERROR, ESI, EXTENDED, FD, REMOTE, SENT
from rt.io.captures import open_source
from tests.io.captures.reading import read

MS = 10**6
EIGHT = bytes(range(1, 9))
TWELVE = bytes(range(1, 13))
SPACED = EIGHT.hex(" ")
MARCH_4 = 1_709_546_400 * 10**9  # 2024-03-04 10:00 UTC
ASC_HEAD = "date Mon Mar 04 10:00:00.000 am 2024\nbase hex  timestamps absolute\n"
TRC_2_1 = ";$FILEVERSION=2.1\n;$COLUMNS=N,O,T,B,I,d,R,L,D\n"
SAVVY_HEAD = "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"

LINES = {
    "(1543509533.000838) can0 123#0102": (1543509533000838000, 0x123, 0, "can0", b"\1\2"),
    "(0.001) vcan1 00000123#": (MS, 0x123, EXTENDED, "vcan1", b""),
    "(0.001) can0 123#R5 T": (MS, 0x123, REMOTE | SENT, "can0", 5),
    "(0.001) can0 123#0102030405060708_E": (MS, 0x123, 0, "can0", EIGHT),
    f"(0.001) can0 123##3{TWELVE.hex()}": (MS, 0x123, FD | BRS | ESI, "can0", TWELVE),
    "(0.001) can0 20000040#0000000000000000": (MS, 0x40, ERROR, "can0", bytes(8)),
    f"  can0  100   [8]  {SPACED}   '........'": (0, 0x100, 0, "can0", EIGHT),
    " (0.001)  can0  100   [3]  remote request": (MS, 0x100, REMOTE, "can0", 3),
    f" (0.001)  can0  TX B -  100  [08]  {SPACED}": (MS, 0x100, FD | BRS | SENT, "can0", EIGHT),
    " (2024-03-04 10:00:00.001000)  can0  100   [1]  FF": (MARCH_4 + MS, 0x100, 0, "can0", b"\xff"),
    " (0.001)  \x1b[1m\x1b[31mcan0\x1b[0m  100   [1]  00000011": (MS, 0x100, 0, "can0", b"\3"),
    "0.001 2  1ABx  Tx d 1 FF  Length = 1 ID = 427x": (MS, 0x1AB, EXTENDED | SENT, "2", b"\xff"),
    f"0,001 1  100  Rx d F {SPACED}": (MS, 0x100, 0, "1", EIGHT),
    "0.001 1  100  Rx r 4": (MS, 0x100, REMOTE, "1", 4),
    "0.001 1  ErrorFrame ECC: 10100010": (MS, 0x80, ERROR, "1", b""),
    "0.001 1  EEC1  Rx d 1 07  Length = 1 ID = 217056256x": (MS, 0xCF00400, EXTENDED, "1", b"\7"),
    "base dec timestamps absolute\n0.001 1 291 Rx d 2 16 255": (MS, 0x123, 0, "1", b"\x10\xff"),
    f"0.001 CANFD 1 Rx 12 Name 1 0 9 12 {TWELVE.hex(' ')} 1 2 3000": (
        MS,
        18,
        FD | BRS,
        "1",
        TWELVE,
    ),
    f"0.001 CANFD 1 Rx 12 0 0 f 8 {SPACED} 1 2 0 0": (MS, 18, 0, "1", EIGHT),
    "0.001 CANFD 1 Rx 12 0 0 5 0 1 2 200010 0": (MS, 18, REMOTE, "1", 5),
    ";comment\n 1)  1  0100  2  01 02": (MS, 0x100, 0, "1", b"\1\2"),
    ";$FILEVERSION=1.1\n 1)  1.0  Tx  00000100  8  RTR": (
        MS,
        256,
        EXTENDED | REMOTE | SENT,
        "1",
        8,
    ),
    ";$FILEVERSION=1.1\n 1)  1.0  Error  0008  4  00 19 08 08": (MS, 0x80, ERROR, "1", b""),
    ";$FILEVERSION=1.2\n 1)  1.000 2  Rx  0100  1  01": (MS, 0x100, 0, "2", b"\1"),
    ";$FILEVERSION=1.3\n 1)  1.000 2  Rx  0100 -  1  01": (MS, 0x100, 0, "2", b"\1"),
    f";$FILEVERSION=2.0\n 1  1.000 FD  0100 Rx 12 {TWELVE.hex(' ')}": (MS, 256, FD, "1", TWELVE),
    ";$FILEVERSION=2.0\n 1  1.000 ER       Rx    04 00 02 00 00": (MS, 0x80, ERROR, "1", b""),
    f"{TRC_2_1} 1  1.000 FB 3 0100 Rx - 9 {TWELVE.hex(' ')}": (MS, 256, FD | BRS, "3", TWELVE),
    ";$FILEVERSION=3.0\n;$COLUMNS=N,O,T,B,I,d,R,V,S,A,r,s,L,D\n"
    " 1  1.000 DT 1 100 Rx - - - - - - 1 01": (MS, 0x100, 0, "1", b"\1"),
    f"{SAVVY_HEAD}1000,0CF00400,true,Tx,1,2,1,02,": (MS, 0xCF00400, EXTENDED | SENT, "1", b"\1\2"),
    "Time Stamp;ID;Extended;Bus;LEN;D1\n1.000;123;FALSE;0;1;FF": (MS, 0x123, 0, "0", b"\xff"),
    "timestamp,arbitration_id,extended,remote,error,dlc,data\n1e-03,0x123,0,0,0,2,AQI=": (
        MS,
        0x123,
        0,
        "1",
        b"\1\2",
    ),
}


@pytest.mark.parametrize("text", LINES)
def test_each_form_of_line_gives_its_frame(tmp_path, text):
    source, frames = read(tmp_path / "no-suffix", text + "\n")
    assert frames == [LINES[text]]
    assert not source.dropped and not source.warnings


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.rstrip().encode(),
        lambda text: text.encode() + bytes(3 << 20),
        lambda text: gzip.compress(text[:50].encode()) + gzip.compress(text[50:].encode()),
    ],
)
def test_how_a_log_was_saved_does_not_matter(tmp_path, save):
    text = ASC_HEAD + "".join(f"  0.00{n} 1 100 Rx d 8 {SPACED}\n" for n in range(4))
    source, frames = read(tmp_path / "a", save(text))
    assert frames == [(n * MS, 0x100, 0, "1", EIGHT) for n in range(4)]
    assert source.start_time == MARCH_4 and not source.warnings


@pytest.mark.parametrize(
    ("head", "line"),
    [
        ("", "(1.00{}) can0 100#0102030405060708"),
        ("", " (1.00{})  can0  100   [8]  " + SPACED),
        (ASC_HEAD, " 1.00{} 1  100  Rx   d 8 " + SPACED),
        ("base dec timestamps absolute\n", " 1.00{} 1  100  Rx   d 2 1 255"),
        (TRC_2_1, " 1  100{}.0 DT 1 0100 Rx - 8 " + SPACED),
        (SAVVY_HEAD, "100{},100,false,Rx,0,2,01,02"),
        ("timestamp,arbitration_id,extended,remote,error,dlc,data\n", "1.0{},0x1,0,0,0,4,AQIDBA=="),
    ],
)
def test_a_cut_anywhere_in_the_last_line_never_gives_a_partial_frame(tmp_path, head, line):
    start, last = head + line.format(1) + "\n", line.format(2)
    whole = read(tmp_path / "a", start + last)[1]
    assert len(whole) == 2
    for size in range(2, len(last)):
        source, frames = read(tmp_path / "a", start + last[:size])
        assert frames == whole[:1], last[:size]
        assert "is cut" in source.warnings[0]


def test_a_cut_gzip_gives_its_start_and_a_damaged_one_is_refused(tmp_path):
    packed = gzip.compress("".join(f"({n}.0) can0 100#{n:016X}\n" for n in range(3000)).encode())
    source, frames = read(tmp_path / "a.gz", packed[: len(packed) // 2])
    assert len(frames) > 1000 and "is cut" in source.warnings[0]
    assert all(data == (time // 10**9).to_bytes(8) for time, *_, data in frames)
    with pytest.raises(InputError, match="gzip stream is damaged"):
        read(tmp_path / "a.gz", packed[:-8] + bytes(8))


def test_relative_stamps_count_from_any_event(tmp_path):
    lines = ["1 100 Rx d 0", "1 Statistic: D 0 R 0", "1 100 TxRq d 0", "1 100 Rx d 0"]
    text = "base hex timestamps relative\n" + "".join(f"0.010 {line}\n" for line in lines)
    source, frames = read(tmp_path / "a", text)
    assert [frame[0] for frame in frames] == [10 * MS, 40 * MS]
    assert source.dropped == {"events that are not CAN frames": 2}


@pytest.mark.parametrize(
    ("stamps", "times"), [((0, 10, 3, 7, 2), [0, 10, 13, 20, 22]), ((0, 3, 3, 3, 9),) * 2]
)
def test_candump_differences_are_told_from_times_since_the_start(tmp_path, stamps, times):
    text = "".join(f" (000.{n:03}000)  can0  100   [1]  0{n % 10}\n" for n in stamps)
    assert [frame[0] // MS for frame in read(tmp_path / "a", text)[1]] == list(times)


@pytest.mark.parametrize(
    "date",
    ["lun. mars 04 10:00:00.000 2024", "Mo Mär 4 10:00:00 2024", "Mon Mar 4 10:00:00 AM 2024"],
)
def test_the_date_of_an_asc_file_is_read_in_other_languages(tmp_path, date):
    text = f"date {date}\nbase hex timestamps absolute\n0.0 1 100 Rx d 0\n"
    assert read(tmp_path / "a", text.encode("cp1252"))[0].start_time == MARCH_4


def test_lines_that_cannot_be_read_are_counted_and_the_first_is_named(tmp_path):
    bad = ["(2.0) can0 100#010", "(2.0) can0 100#" + "00" * 9, "(2.0) can0 FFFFFFFF#00", "noise"]
    lost = "DROPCOUNT: dropped 7 CAN frames on 'can0' socket"
    text = "\n".join(["(1.0) can0 100#01", *bad, lost, "(3.0) can0 100#02\n"])
    source, frames = read(tmp_path / "a", text)
    assert len(frames) == 2 and source.dropped == {"malformed lines": 4}
    assert "line 2 " in source.warnings[0] and "missed 7" in source.warnings[1]


def test_a_capture_in_which_no_line_can_be_read_is_refused(tmp_path):
    text = (
        "timestamp,arbitration_id,extended,remote,error,dlc,data\n" + "noon,0x1,0,0,0,1,AA==\n" * 3
    )
    with pytest.raises(InputError, match="it gives no frame: line 2 cannot be read"):
        read(tmp_path / "a", text)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"Dear reader,\nthis is prose.\n", "not a capture"),
        (bytes(range(256)) * 9, "binary file"),
        (b"PK\3\4", "zip archive"),
        (gzip.compress(b"x" * (9 << 20)), "longer than the limit of 1 MiB"),
        (b";$FILEVERSION=9.0\n", "version 9.0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_refused_with_the_cause(tmp_path, content, cause):
    (tmp_path / "a.log").write_bytes(content)
    with pytest.raises(InputError, match=rf"a\.log: .*{cause}"):
        open_source(tmp_path / "a.log")
