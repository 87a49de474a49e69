import codecs

import cantools
import pytest

from rt.core.errors import InputError
from rt.io.can import database as database_module
from rt.io.can.database import find_dbc, load_database
from rt.io.can.frames import pack_frame

GOOD = """VERSION ""
NS_ :
    CM_
    BA_DEF_
BS_:
BU_: E
BO_ 256 First: 2 E
 SG_ Heat : 0|8@1+ (0.5,-40) [-40|80] "°C" E
 SG_ Mode : 8|2@1+ (1,0) [0|3] "" E

BO_ 257 Second: 4 E
 SG_ Speed : 7|16@0+ (0.25,0) [0|9000] "1/min" E

CM_ SG_ 256 Heat "Two lines;
BO_ is not a message here";
BA_DEF_ BO_ "GenMsgCycleTime" INT 0 1000;
BA_DEF_DEF_ "GenMsgCycleTime" 0;
BA_ "GenMsgCycleTime" BO_ 256 10;
VAL_ 256 Mode 0 "Off" 1 "On";
"""


def facts(database):
    return {
        signal.name: (message.cycle_time, signal.unit, signal.table(), signal.named_values)
        for message in database.messages.values()
        for signal in message.signals.values()
    }


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + GOOD.encode(),
        GOOD.encode("cp1252"),
        GOOD.encode("utf-16"),
        GOOD.replace("\n", "\r\n").encode(),
        GOOD.replace("°", "Â°").encode(),
        GOOD.rstrip().encode(),
        GOOD.replace(" : ", "\u00a0: ").encode(),
    ],
)
def test_any_encoding_gives_the_same_database(database, data):
    loaded = database(data)
    assert loaded.signal("First.Heat").unit == "°C"
    assert loaded.signal("First.Mode").named_values == {0: "Off", 1: "On"}
    assert loaded.messages["First"].cycle_time == 10_000_000
    assert (facts(loaded), loaded.warnings) == (facts(database(GOOD)), [])


@pytest.mark.parametrize(
    ("before", "stray", "words"),
    [
        ("VAL_ 256", 'BA_ "Nowhere" BO_ 256 1;', "'Nowhere' is used but not defined"),
        ("VAL_ 256", 'BA_ "GenMsgCycleTime" BO_ 257 "soon";', "line 19: skipped"),
        ("VAL_ 256", 'CM_ SG_ 257 Speed "never closed;', "line 19: skipped"),
        ("VAL_ 256", "<<<<<<< HEAD", "line 19: skipped"),
        ("BO_ 257", 'BO_ x Bad: 8 E\n SG_ A : 0|8@1+ (1,0) [0|0] "" E', "skipped the message"),
        ("BO_ 257", 'B0_ 9 Bad: 8 E\n SG_ A : 0|8@1+ (1,0) [0|0] "" E', "skipped the message"),
        ("BO_ 257", ' SG_ Bad : 0|8@1+ (1;0) [0|0] "" E', "line 11: skipped"),
        ("BO_ 257", ' SG_ Empty : 0|0@1+ (1,0) [0|0] "" E', "Empty"),
        ("BO_ 257", ' SG_ Long : 0|128@1+ (1,0) [0|0] "" E', "128 bits"),
        ("BO_ 257", ' SG_ Heat : 0|8@1+ (1,0) [0|0] "" E', "twice"),
        ("BO_ 257", ' SG_ Text : 0|8@4+ (1,0) [0|0] "" E', "Text is text"),
        ("BO_ 257", ' SG_ Orphan m3 : 8|8@1+ (1,0) [0|0] "" E', "Orphan"),
        ("BO_ 257", "BO_ 256 Twin: 8 E", "First and Twin share an ID"),
        ("BO_ 257", "BO_ 300 First: 8 E", "second message named First"),
    ],
)
def test_one_fault_is_a_warning_and_the_rest_loads(database, before, stray, words):
    loaded = database(GOOD.replace(before, f"{stray}\n{before}"))
    assert facts(loaded) == facts(database(GOOD))
    assert words in " ".join(loaded.warnings)


def test_a_cycle_time_without_its_definition_still_counts(database):
    text = "\n".join(line for line in GOOD.split("\n") if '_ "GenMsgCycleTime" 0' not in line)
    text = text.replace('BA_DEF_ BO_ "GenMsgCycleTime" INT 0 1000;', "")
    assert database(text).messages["First"].cycle_time == 10_000_000


def test_a_long_identifier_without_its_flag_is_extended(database):
    loaded = database(GOOD.replace("256", "419361024"))
    message = loaded.messages["First"]
    assert (message.id, message.extended, message.cycle_time) == (419361024, True, 10_000_000)
    assert "taken as extended" in loaded.warnings[0]


def test_overlapping_signals_both_decode(database, reader):
    loaded = database(GOOD.replace("8|2@", "0|2@"))
    got = reader(loaded.messages["First"]).read(pack_frame(0, 256, b"\x66\0"))
    assert got == {"Heat": 11, "Mode": 2}


@pytest.mark.parametrize("kind", ["kcd", "sym"])
def test_other_formats_are_told_by_their_content(database, reader, kind):
    one_line = GOOD.replace(";\nBO_ is", "; BO_ is")  # older cantools write no valid SYM of two
    text = getattr(cantools.database.load_string(one_line, "dbc"), f"as_{kind}_string")()
    message = database(text, "export.txt").messages["Second"]
    assert reader(message).read(pack_frame(0, 257, b"\x0f\xa0\0\0")) == {"Speed": 1000}


ARXML = """<?xml version="1.0" encoding="UTF-16"?>
<AUTOSAR xmlns="http://autosar.org/schema/r4.0"><AR-PACKAGES><AR-PACKAGE>
<SHORT-NAME>P</SHORT-NAME><ELEMENTS>
<CAN-CLUSTER><SHORT-NAME>Bus</SHORT-NAME><CAN-CLUSTER-VARIANTS><CAN-CLUSTER-CONDITIONAL>
 <PHYSICAL-CHANNELS><CAN-PHYSICAL-CHANNEL><SHORT-NAME>C</SHORT-NAME><FRAME-TRIGGERINGS>
  <CAN-FRAME-TRIGGERING><SHORT-NAME>T</SHORT-NAME><IDENTIFIER>9</IDENTIFIER>
   <FRAME-REF DEST="CAN-FRAME">/P/M</FRAME-REF></CAN-FRAME-TRIGGERING>
 </FRAME-TRIGGERINGS></CAN-PHYSICAL-CHANNEL></PHYSICAL-CHANNELS>
</CAN-CLUSTER-CONDITIONAL></CAN-CLUSTER-VARIANTS></CAN-CLUSTER>
<CAN-FRAME><SHORT-NAME>M</SHORT-NAME><FRAME-LENGTH>2</FRAME-LENGTH><PDU-TO-FRAME-MAPPINGS>
 <PDU-TO-FRAME-MAPPING><SHORT-NAME>A</SHORT-NAME><PDU-REF DEST="I-SIGNAL-I-PDU">/P/D</PDU-REF>
 </PDU-TO-FRAME-MAPPING></PDU-TO-FRAME-MAPPINGS></CAN-FRAME>
<I-SIGNAL-I-PDU><SHORT-NAME>D</SHORT-NAME><LENGTH>2</LENGTH><I-SIGNAL-TO-PDU-MAPPINGS>
 <I-SIGNAL-TO-I-PDU-MAPPING><SHORT-NAME>B</SHORT-NAME><START-POSITION>4</START-POSITION>
  <I-SIGNAL-REF DEST="I-SIGNAL">/P/S</I-SIGNAL-REF></I-SIGNAL-TO-I-PDU-MAPPING>
</I-SIGNAL-TO-PDU-MAPPINGS></I-SIGNAL-I-PDU>
<I-SIGNAL><SHORT-NAME>S</SHORT-NAME><LENGTH>8</LENGTH></I-SIGNAL>
</ELEMENTS></AR-PACKAGE></AR-PACKAGES></AUTOSAR>"""


def test_arxml_loads_in_the_encoding_that_it_declares(database, reader):
    message = database(ARXML.encode("utf-16")).messages["M"]
    assert reader(message).read(pack_frame(0, 9, b"\x21\x43")) == {"S": 0x32}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no CAN message"),
        ("time,speed\n0,1\n", "no CAN message"),
        ("<AUTOSAR><oops", "cannot be read as ARXML"),
        (GOOD + "SG_MUL_VAL_ 256 Heat Mode 0-4294967295;", "limit"),
    ],
)
def test_a_useless_file_is_refused_by_name(database, text, words):
    with pytest.raises(InputError, match=rf"test\.dbc: .*{words}"):
        database(text)


def test_a_file_over_the_size_limit_is_refused(database, monkeypatch):
    monkeypatch.setattr(database_module, "MAX_DATABASE_BYTES", 100)
    with pytest.raises(InputError, match="larger than the limit"):
        database(GOOD)


def test_wrong_names_get_the_nearest_spelling(database, tmp_path):
    loaded = database(GOOD)
    for wrong, right in (("First.Haet", "First.Heat"), ("Speed", "Second.Speed")):
        with pytest.raises(InputError, match=f"did you mean '{right}'"):
            loaded.signal(wrong)
    with pytest.raises(InputError, match=r"did you mean 'j1939\.dbc'"):
        find_dbc("j1993.dbc", tmp_path)


def test_the_awkward_files_load(shared_data):
    paths = [shared_data / "awkward" / name for name in ("bom.dbc", "utf8.dbc")]
    assert [load_database([path]).signal("M.U").unit for path in paths] == ["%", "°C"]
