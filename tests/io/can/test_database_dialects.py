"""What other tools write into databases, and the cache of databases that were read."""

import os
import struct

import pytest

from rt.io.can import database as database_module
from rt.io.can import database_cache
from rt.io.can.database import load_database
from rt.io.can.frames import pack_frame

HEAD = 'VERSION ""\nNS_ :\nBS_:\nBU_: E 4x4\n'
ODD = f"""{HEAD}BO_ 256 4WD_Status: 8 4x4
 SG_ 1st M : 0|8@1+ (1,0) [0|0] "" 4x4,E
 SG_ 2nd_Speed m1 : 8|16@1+ (.25,-.5) [-.5|.75e3] "1.5 .5" 4x4
 SG_ Oil-Temp m1 : 24|8@1+ (1,0) [0|0] "" E
 SG_ Oil-Temp m2 : 24|8@1+ (2,0) [0|0] "" E
 SG_ 100 : 32|8@1+ (1,0) [0|0] "" E

BO_ 257 4WD_Status: 8 E
 SG_ Little : 0|32@5- (1,0) [0|0] "" E
 SG_ Big : 39|32@2- (2,0) [0|0] "" E

CM_ SG_ 256 2nd_Speed "Of the
2nd axle, .5 m behind";
BA_DEF_ BO_ "GenMsgCycleTime" FLOAT 0 1000;
BA_ "GenMsgCycleTime" BO_ 256 .5;
VAL_ 256 100 7 "Seven";
"""


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "crankloop" / "databases"


def test_odd_names_and_numbers_are_kept(database, reader):
    loaded = database(ODD)
    first = loaded.messages["4WD_Status"]
    got = reader(first).read(pack_frame(0, 256, bytes([1, 10, 0, 30, 7, 0, 0, 0])))
    assert got == {"1st": 1, "2nd_Speed": 2, "Oil-Temp": 30, "100": 7}
    got = reader(first).read(pack_frame(0, 256, bytes([2, 10, 0, 30, 7, 0, 0, 0])))
    assert got == {"1st": 2, "Oil-Temp_2": 60, "100": 7}
    speed = first.signals["2nd_Speed"]
    assert (speed.unit, speed.comment) == ("1.5 .5", "Of the\n2nd axle, .5 m behind")
    assert (speed.declared_range, first.cycle_time) == ((-0.5, 750), 500_000)
    assert first.signals["100"].named_values == {7: "Seven"}
    assert len(loaded.warnings) == 2 and "is called 4WD_Status_0x101" in loaded.warnings[1]


def test_savvycan_floats_are_floats_in_either_byte_order(database, reader):
    message = database(ODD).messages["4WD_Status_0x101"]
    data = struct.pack("<f", 1.5) + struct.pack(">f", -2.25)
    assert reader(message).read(pack_frame(0, 257, data)) == {"Little": 1.5, "Big": -4.5}


@pytest.mark.parametrize(
    ("encoding", "unit", "comment"),
    [
        ("gbk", "℃", "冷却液温度"),
        ("gbk", "℃", ""),
        ("cp932", "℃", "水温表"),  # its last byte is a backslash
        ("cp932", "rpm", "ｴﾝｼﾞﾝ回転数"),
        ("cp949", "℃", "냉각수 온도"),
        ("cp1251", "кПа", "Давление наддува"),
        ("cp1252", "°C", "Größe des Öls, the driver’s “Übung” ÄÖ µm²"),
        ("cp1252", "°", "température élevée"),
    ],
)
def test_code_pages_are_told_from_the_text(database, encoding, unit, comment):
    text = (
        f'{HEAD}BO_ 1 M: 8 E\n SG_ T : 0|8@1+ (1,0) [0|0] "{unit}" E\n\nCM_ SG_ 1 T "{comment}";\n'
    )
    text += 'BA_DEF_ BO_ "GenMsgCycleTime" INT 0 99;\nBA_ "GenMsgCycleTime" BO_ 1 10;\n'
    loaded = database(text.encode(encoding))
    signal = loaded.signal("M.T")
    assert (signal.unit, signal.comment, signal.message.cycle_time) == (unit, comment, 10**7)
    assert not loaded.warnings


def test_j1939_as_the_default_protocol_holds_unless_a_message_says_otherwise(database):
    text = f"""{HEAD}BO_ 2364540158 EEC1: 8 E\nBO_ 2147483649 Plain: 8 E
BA_DEF_ "ProtocolType" STRING;\nBA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN";
BA_DEF_DEF_ "ProtocolType" "J1939";\nBA_ "VFrameFormat" BO_ 2147483649 1;\n"""
    assert [message.j1939 for message in database(text).messages.values()] == [True, False]


def test_version_5_of_sym_is_read(database, reader):
    text = """FormatVersion=5.0 // Do not edit this line!\nTitle="bench"\n\n{ENUMS}
enum Gears(0="N", 1="First")\n\n{SENDRECEIVE}\n\n[Std]\nID=100h\nDLC=3
Var=Speed unsigned 0,16 /u:rpm /f:0.5\nVar=Gear unsigned 16,8 /e:Gears\n"""
    message = database(text, "old.sym").messages["Std"]
    assert reader(message).read(pack_frame(0, 256, b"\x40\x06\x01")) == {"Speed": 800, "Gear": 1}


def test_the_first_rules_skip_what_the_first_release_skipped(tmp_path):
    (path := tmp_path / "a.dbc").write_text(ODD.replace("4WD_", "").replace("4x4", "E"))
    assert list(load_database([path], first_rules=True).messages) == ["Status"]
    assert list(load_database([path]).messages) == ["Status", "Status_0x101"]


def everything(loaded):
    def own(item, **more):
        return {**vars(item), **more}

    return loaded.warnings, [
        own(m, signals=[own(s, message=0, multiplexer=s.multiplexer and s.multiplexer.name)
                        for s in m.signals.values()])
        for m in loaded.messages.values()
    ]  # fmt: skip


@pytest.fixture
def readings(monkeypatch):
    """Counts how often a file's text is parsed."""
    calls, read = [], database_module._read_text
    monkeypatch.setattr(database_module, "_read_text", lambda *a: calls.append(1) or read(*a))
    return calls


@pytest.mark.parametrize("name", ["odd", "bench.dbc", "j1939.dbc"])
def test_the_second_reading_comes_from_the_cache_and_is_the_same(database, readings, name):
    text = ODD if name == "odd" else (database_module.DBC_FOLDER / name).read_text("utf-8")
    assert everything(database(text)) == everything(database(text))
    assert len(readings) == 1


def test_an_edit_that_keeps_size_and_date_is_seen(tmp_path):
    (path := tmp_path / "a.dbc").write_text(ODD)
    before = path.stat()
    load_database([path])
    path.write_text(ODD.replace("(.25,", "(.75,"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert load_database([path]).signal("4WD_Status.2nd_Speed").scale == 0.75


@pytest.mark.parametrize("fault", ["changed", "cut", "open file", "open folder", "other code"])
def test_a_doubtful_cache_is_not_used(database, readings, cache, monkeypatch, fault):
    expected = everything(database(ODD))
    (entry,) = cache.iterdir()
    if fault == "changed":
        entry.write_bytes(entry.read_bytes().replace(b"0.25", b"0.75"))
    elif fault == "cut":
        entry.write_bytes(entry.read_bytes()[:200])
    elif fault == "other code":
        monkeypatch.setattr(database_cache, "_code_digest", lambda: b"newer")
    else:
        (entry if fault == "open file" else cache).chmod(0o777)
    assert everything(database(ODD)) == expected and len(readings) == 2


def test_the_cache_is_bounded_and_optional(database, cache, monkeypatch, tmp_path):
    monkeypatch.setattr(database_cache, "MAX_ENTRIES", 2)
    for number in range(4):
        database(f"{HEAD}BO_ {number} M: 8 E\n")
    assert len(list(cache.iterdir())) == 2
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert list(database(f"{HEAD}BO_ 9 M: 8 E\n").messages) == ["M"]


def test_an_obd_message_is_decoded_only_from_single_frames(database, reader):
    text = f"""{HEAD}BO_ 2024 OBD: 8 E
 SG_ Service M : 13|6@0+ (1,0) [0|63] "" E
 SG_ Rpm m1 : 31|16@0+ (0.25,0) [0|0] "rpm" E\n"""
    read = reader(database(text).messages["OBD"]).read
    assert read(pack_frame(0, 0x7E8, bytes.fromhex("04410C0C80555555")))["Rpm"] == 800
    assert not read(pack_frame(1, 0x7E8, bytes.fromhex("100B41780F0FA00F")))
    assert not read(pack_frame(2, 0x7E8, bytes.fromhex("21010C0FB40FA055")))
    assert read(pack_frame(3, 0x7E8, bytes.fromhex("04410C0C84555555")))["Rpm"] == 801
