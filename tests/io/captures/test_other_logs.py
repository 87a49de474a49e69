"""The logs of BUSMASTER, Kvaser, CSS Electronics and Vehicle Spy, pcap, and what is refused."""

import gzip
import struct

import numpy as np
import pytest

from rt.core.errors import InputError
from rt.io.can.frames import BRS, ERROR, EXTENDED, FD, REMOTE, SENT
from rt.io.captures import Settings, SettingsByFile, open_source
from rt.io.captures.joined import JoinedCaptures
from tests.io.captures.reading import read

MS, DAY = 10**6, 86_400 * 10**9
MARCH_4 = 1_709_510_400 * 10**9  # 2024, at midnight
TWELVE = bytes(range(12))

BUSMASTER = """***BUSMASTER Ver 3.2.2***
***PROTOCOL CAN***
***START DATE AND TIME 4:3:2024 23:59:58:5***
***HEX***
***SYSTEM MODE***
***<Time><Tx/Rx><Channel><CAN ID><Type><DLC><DataBytes>***
23:59:59:9990 Rx 1 0xCF00400 x 2 F0 7D
00:00:00:0010 Tx 2 0x123 sr 8
***START DATE AND TIME 6:3:2024 0:0:1:0***
***DEC***
***ABSOLUTE MODE***
00:00:00:0200 Rx 1 291 s 2 010 255
***RELATIVE MODE***
00:00:00:0050 Rx 1 291 s 0
***[STOP LOGGING SESSION]***
"""
CANKING = """Chn Identifier Flg   DLC  D0...1...2...3...4...5...6..D7       Time     Dir
 0    0CF00400 X       2  F0  7D                             100.000000 R
 1    00000123  R      8                                     100.020000 T
 0    00000000            ErrorFrame                         100.030000 R
Logging stopped.
"""
MEMORATOR = """                              Kvaser Memorator Log
                              ====================

Memorator Binary logfile created at: 2024-03-05 08:00:00

Settings:
   Format of data field: DEC
   Format of id field:   HEX

        Time Chan   Identifier Flags        DLC  Data                        Counter
====================================================================================
    0.000000  Trigger (type=0x1, active=0x00, pre-trigger=0, post-trigger=-1)
    0.010000  1     CF00400x   Rx            2  240 125                            1
    0.020000  2         123    Tx       R    8  RTR                                2
    0.030000  1  ErrorFrame    Rx               ERROR FRAME                        3
    0.040000  1          10    Rx    FB      9    0 1 2 3 4 5 6 7 8 9 10 11        4
    0.050000  1          10    Rx    FB      9    0 1 2 3 4 5 6 7                  5
"""
CANEDGE = """TimestampEpoch;BusChannel;ID;IDE;DLC;DataLength;Dir;EDL;BRS;ESI;RTR;DataBytes
1709510400.000000;1;CF00400;1;2;2;0;0;0;0;0;F07D
1709510400.020000;2;123;0;8;8;1;0;0;0;1;
1709510400.040000;1;10;0;9;12;0;1;1;0;0;000102030405060708090A0B
"""
CL2000 = """# Logger type: CL2000
# Time: 20240229T235959
# Value separator: ";"
Timestamp;Lost;Type;ID;Length;Data
29T235959990;0;1;cf00400;2;f07d
01T000000010;0;8;123;0;
"""
SPY = """Vehicle Spy 3 Bus Traffic File
Start Date,3/4/2024

Network Description,Hardware,Network,Protocol,Baud Rate
HS CAN,Default,HS CAN,CAN,500000,

Line,Abs Time(Sec),Rel Time (Sec),Status,Er,Tx,Description,Network,Node,ID,Cycle,Ch,B1-256,Dyn
Line,Abs Time(Sec),Rel Time (Sec),Status,Er,Tx,Description,Network,Node,Arb ID,Remote/EDL-BRS-ESI,\
Xtd,B1,B2,B3,B4,B5,B6,B7,B8,Value,Trigger,Signals
1,2550.36,0,67371008,F,F,"EEC1, engine",HS CAN,,CF00400,F,T,F0,7D,,,,,,,,,Speed,800
2,2550.37,0.01,0,F,F,,LIN,,12,F,F,00,,,,,,,,,,
3,2550.38,0.01,0,F,T,,MS CAN,,10,1-1-0,F,00 01 02 03 04 05 06 07 08 09 0A 0B,,,,,,,,,,
4,2550.39,0.01,0,T,F,,HS CAN,,,,,,,,,,,,,,,
"""
OLD_FD = """base hex  timestamps absolute
   0.010000 CANFD 1  10   Rx   1 0 d 9 12 00 01 02 03 04 05 06 07 08 09 0A 0B  Length = 1 ID = 16
   0.020000 CANFD 1  Rx   10   1 0 d 8 00 01 02 03 04 05 06 07  1 2 3000 0
"""
EEC1 = 0xCF00400, EXTENDED
LOGS = {
    "BUSMASTER": (
        BUSMASTER,
        [
            (MARCH_4 + DAY - MS, *EEC1, "1", b"\xf0\x7d"),
            (MARCH_4 + DAY + MS, 0x123, REMOTE | SENT, "2", 8),
            (MARCH_4 + 2 * DAY + 1020 * MS, 0x123, 0, "1", b"\x0a\xff"),
            (MARCH_4 + 2 * DAY + 1025 * MS, 0x123, 0, "1", b""),
        ],
    ),
    "CanKing": (
        CANKING,
        [
            (100_000 * MS, *EEC1, "0", b"\xf0\x7d"),
            (100_020 * MS, 0x123, REMOTE | SENT, "1", 8),
            (100_030 * MS, 0x80, ERROR, "0", b""),
        ],
    ),
    "CanKing, decimal": (
        " 0         291         3  10   0 255     1.500000 R\n",
        [(1500 * MS, 0x123, 0, "0", b"\x0a\x00\xff")],
    ),
    "Memorator": (
        MEMORATOR,
        [
            (10 * MS, *EEC1, "1", b"\xf0\x7d"),
            (20 * MS, 0x123, REMOTE | SENT, "2", 8),
            (30 * MS, 0x80, ERROR, "1", b""),
            (40 * MS, 0x10, FD | BRS, "1", TWELVE),
        ],
    ),
    "CANedge": (
        CANEDGE,
        [
            (MARCH_4, *EEC1, "1", b"\xf0\x7d"),
            (MARCH_4 + 20 * MS, 0x123, REMOTE | SENT, "2", 8),
            (MARCH_4 + 40 * MS, 0x10, FD | BRS, "1", TWELVE),
        ],
    ),
    "CL2000": (
        CL2000,
        [
            (MARCH_4 - 3 * DAY - 10 * MS, *EEC1, "1", b"\xf0\x7d"),
            (MARCH_4 - 3 * DAY + 10 * MS, 0x123, SENT, "1", b""),
        ],
    ),
    "CL2000, with only seconds": (
        "# Time: 20240303T235959\nTimestamp,ID,Data\n59.990,1,ff\n00.010,1,fe\n",
        [(MARCH_4 - 10 * MS, 1, 0, "1", b"\xff"), (MARCH_4 + 10 * MS, 1, 0, "1", b"\xfe")],
    ),
    "Vehicle Spy": (
        SPY,
        [
            (2_550_360 * MS, *EEC1, "HS CAN", b"\xf0\x7d"),
            (2_550_380 * MS, 0x10, FD | BRS | SENT, "MS CAN", TWELVE),
            (2_550_390 * MS, 0x80, ERROR, "HS CAN", b""),
        ],
    ),
    "ASC": (
        OLD_FD,
        [(10 * MS, 0x10, FD | BRS, "1", TWELVE), (20 * MS, 0x10, FD | BRS, "1", TWELVE[:8])],
    ),
    "SavvyCAN": (
        "Time Stamp,ID,Extended,Dir,Bus,LEN,D1\n-2000,10,false,Rx,0,1,FF\n",
        [(-2 * MS, 0x10, 0, "0", b"\xff")],
    ),
}


@pytest.mark.parametrize("name", LOGS)
def test_each_log_gives_its_frames(tmp_path, name):
    text, expected = LOGS[name]
    source, frames = read(tmp_path / "a", text.replace("\n", "\r\n"))
    assert frames == expected and name.split(",")[0] in source.format
    # The converter has cut the last frame of the Memorator's to 8 bytes.
    assert source.dropped["malformed lines"] == (name == "Memorator")


@pytest.mark.parametrize("name", LOGS)
def test_a_cut_log_never_gives_a_partial_frame(tmp_path, name):
    text, expected = LOGS[name]
    for size in range(len(text) - 1, max(len(text) - 130, 0), -1):
        try:
            frames = read(tmp_path / "a", text[:size])[1]
        except (InputError, TypeError):  # refused, or no longer a log
            continue
        assert frames == expected[: len(frames)], size


def packet(frame_id, data, link=227, order=">", flags=0):
    frame = struct.pack(f"{order}I", frame_id) + bytes([len(data), flags, 0, 0])
    frame += data.ljust(64 if len(data) > 8 else 8, b"\0")
    protocol = 0xD if len(data) > 8 else 0xC
    cooked = {113: struct.pack(">H12xH", 4, protocol), 276: struct.pack(">H8xB9x", protocol, 4)}
    return cooked.get(link, b"") + frame


def block(order, kind, body):
    body += bytes(-len(body) % 4)
    size = struct.pack(f"{order}I", len(body) + 12)
    return struct.pack(f"{order}I", kind) + size + body + size


def pcapng(order, packets):
    def option(code, value):
        return struct.pack(f"{order}HH", code, len(value)) + value + bytes(-len(value) % 4)

    content = block(order, 0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))
    for link, options in ((1, b""), (227, option(2, b"can0") + option(9, b"\x09")), (113, b"")):
        content += block(order, 1, struct.pack(f"{order}HHI", link, 0, 0) + options)
    for interface, stamp, data in packets:
        head = struct.pack(f"{order}5I", interface, *divmod(stamp, 2**32), len(data), len(data))
        content += block(order, 6, head + data) + block(order, 5, bytes(12))
    return content


def pcap(order, link, packets, mark=0xA1B2C3D4):
    records = (struct.pack(f"{order}4I", 5, n, len(x), len(x)) + x for n, x in enumerate(packets))
    return struct.pack(f"{order}IHHiIII", mark, 2, 4, 0, 0, 65535, link) + b"".join(records)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("link", [227, 113, 276])
def test_pcap_gives_each_kind_of_frame(tmp_path, order, link):
    kinds = [(0x8CF00400, b"\xf0", 0), (0x40000123, bytes(8), 0), (0x10, TWELVE, 1)]
    kinds.append((0x20000040, bytes(8), 0))
    inner, sent = (">", 0) if link == 227 else (order, SENT)
    packets = [packet(number, data, link, inner, flags) for number, data, flags in kinds]
    assert read(tmp_path / "a", pcap(order, link, packets))[1] == [
        (5 * 10**9, 0xCF00400, EXTENDED | sent, "1", b"\xf0"),
        (5 * 10**9 + 1000, 0x123, REMOTE | sent, "1", 8),
        (5 * 10**9 + 2000, 0x10, FD | BRS | sent, "1", TWELVE),
        (5 * 10**9 + 3000, 0x40, ERROR | sent, "1", bytes(8)),
    ]


def test_pcapng_follows_its_sections_and_interfaces(tmp_path):
    first = pcapng("<", [(0, 1, bytes(9000)), (1, MARCH_4 + 1, packet(1, b"a"))])
    second = pcapng(">", [(2, MARCH_4 // 1000 + 1, packet(2, b"b", 113))])
    source, frames = read(tmp_path / "a", gzip.compress(first + second))
    assert frames == [(MARCH_4 + 1, 1, 0, "can0", b"a"), (MARCH_4 + 1000, 2, SENT, "3", b"b")]
    assert source.dropped == {"events that are not CAN frames": 1} and not source.warnings
    source, frames = read(tmp_path / "a", (first + second)[:-30])
    assert len(frames) == 1 and "is cut" in source.warnings[0]


def test_a_long_pcap_is_read_whole(tmp_path):
    packets = [packet(n % 2048, n.to_bytes(4, "big")) for n in range(40_000)]
    (tmp_path / "a").write_bytes(pcap("<", 227, packets, 0xA1B23C4D))
    frames = np.concatenate(list(open_source(tmp_path / "a").chunks()))
    assert (frames["time"] == 5 * 10**9 + np.arange(40_000)).all()


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a", pcap("<", 1, [bytes(60)]), "no SocketCAN frames"),
        ("a", b"MATLAB 5.0 MAT-file\0\0", "a MATLAB file; save"),
        ("a.ld", b"\x40" + bytes(999), "a MoTeC log; export"),
        ("a.kme50", bytes(range(9)) * 99, "Kvaser Memorator log; convert"),
        ("a", "ASCII Trace IXXAT MiniMon V3\n1;2\n", "an IXXAT trace; export"),
        ("a", "1320745424.000 R11 100 05 01\n", "a CRTD log"),
        ("a", BUSMASTER.replace("COL CAN", "COL J1939"), "another protocol"),
        (
            "a",
            "Time,Channel,id,Flags,DLC,Data0\n0.1,1,256,2,1,17\n0.2,1,256,2,1,18\n",
            "CAN frames",
        ),
        ("a", "time,id,bytes\n0.1,256,f07d8c001900f08c\n0.2,256,f07d8c001900f08c\n", "CAN frames"),
        ("a", "0.1 256 F0 7D 8C 00 19 00 F0 8C\n0.2 256 F0 7D 8C 00 19 00 F0 8C\n", "CAN frames"),
    ],
)
def test_a_known_format_is_refused_by_name_and_no_log_is_a_table(tmp_path, name, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path / name, content)


def test_a_clock_that_stands_still_gives_no_times(tmp_path):
    line = "({}) can0 123#11\n"
    source, frames = read(tmp_path / "a", line.format("166.000000") * 5)
    assert {frame[0] for frame in frames} == {166 * 10**9} and not source.timed
    with pytest.raises(InputError, match="no times, since every frame is stamped 166 s"):
        source.require_times("decoding")
    assert read(tmp_path / "a", line.format("166.000000") * 5 + line.format("167.000000"))[0].timed


def test_a_setting_that_a_format_cannot_follow_is_named(tmp_path):
    (tmp_path / "a").write_text(CANEDGE)
    source = open_source(tmp_path / "a", Settings(time_unit="ms"))
    assert source.time_axis == "--time-unit does not apply to this format"


def test_files_that_do_not_overlap_are_named_until_a_zone_or_an_offset_joins_them(tmp_path):
    (local := tmp_path / "a.txt").write_text(CL2000)
    (utc := tmp_path / "b.log").write_text("(1709247600.0) can0 1#11\n(1709247600.02) can0 1#11\n")

    def warnings(**flags):
        joined = JoinedCaptures.open([local, utc], SettingsByFile.from_flags(flags))
        list(joined.chunks())
        return joined.warnings

    assert "do not overlap: the second starts 3,599.970 s after" in warnings()[0]
    assert not warnings(time_zone=["+01:00"]) and not warnings(time_offset=["b.log=1 h"])


def test_random_damage_gives_frames_or_one_sentence(tmp_path, rounds=15, seed=7):
    random, read_whole = np.random.default_rng(seed), 0
    samples = [text.encode() for text, _ in LOGS.values()]
    samples += [pcapng("<", [(1, 7, packet(1, b"a"))] * 3), pcap(">", 227, [packet(1, TWELVE)] * 3)]
    for sample in samples * rounds:
        content = bytearray(sample)
        for place in random.integers(0, len(content), random.integers(1, 6)):
            content[place] = random.choice([*b'09fF,;: \n"*\0\xff', random.integers(256)])
        (tmp_path / "a").write_bytes(content)
        try:
            source = open_source(tmp_path / "a")
            if not hasattr(source, "columns"):
                read_whole += all((np.diff(x["time"]) >= 0).all() for x in source.chunks())
        except InputError as error:
            assert "\n" not in str(error)
    assert read_whole > rounds * len(samples) / 2
