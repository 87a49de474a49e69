import math

import numpy as np
import pytest

from rt.core.errors import InputError
from rt.core.shipped import DBC_FOLDER
from rt.io.can.database import load_database
from rt.io.can.encoder import Encoder
from rt.io.can.frames import EXTENDED, pack_frame

J1939 = 'BA_DEF_ "ProtocolType" STRING;\nBA_ "ProtocolType" "J1939";\n'


@pytest.fixture(scope="module")
def ours():
    return load_database([DBC_FOLDER / "j1939.dbc"])


def speed(raw, sender=0, priority=3, channel=0):
    data = b"\xff\xff\xff" + raw.to_bytes(2, "little") + b"\xff\xff\xff"
    return pack_frame(0, priority << 26 | 0xF00400 | sender, data, EXTENDED, channel)


@pytest.mark.parametrize(
    ("raw", "rpm"),
    [(5192, 649), (0xFAFF, 8031.875), (0xFB00, None), (0xFE12, None), (0xFFFF, None)],
)
def test_any_priority_matches_and_not_available_is_nan(ours, reader, raw, rpm):
    assert reader(ours.messages["EEC1"]).read(speed(raw, priority=6))["EngineSpeed"] == rpm


def test_two_senders_are_never_mixed_unnoticed(ours, reader):
    decoder = reader(ours.messages["EEC1"])
    frames = [speed(80, 1), speed(16, 2), speed(8, 0), speed(80, 1), speed(0xFFFF, 1), speed(8, 0)]
    assert [decoder.read(frame).get("EngineSpeed", "") for frame in frames] == [
        10,
        "",
        1,
        "",
        "",
        1,
    ]
    assert sum(n for reason, n in decoder.dropped().items() if "EngineSpeed" in reason) == 3
    assert "from source address 0x01, as it follows source address 0x00" in str(decoder.dropped())


def test_a_source_address_or_a_channel_keeps_to_one_sender(ours, reader):
    decoder = reader(ours.messages["EEC1"], channel=None, source_address=1)
    frames = speed(8, 0), speed(80, 1), speed(16, 1, channel=1)
    assert [decoder.read(frame).get("EngineSpeed") for frame in frames] == [None, 10, None]
    with pytest.raises(InputError, match="0 to 255"):
        reader(ours.messages["EEC1"], source_address=256)


def test_one_group_twice_in_a_database_is_told_apart_by_address(database, reader):
    text = "".join(
        f'BO_ {1 << 31 | frame_id} {name}: 8 E\n SG_ {name} : 0|8@1+ (1,0) [0|250] "" E\n'
        for name, frame_id in (("Engine", 0x0C000003), ("Retarder", 0x0C000F03))
    )
    decoder = reader(*database(text + J1939).messages.values())
    assert decoder.read(pack_frame(0, 0x0C000F0B, b"\7", EXTENDED)) == {"Retarder": 7}
    assert decoder.read(pack_frame(0, 0x0C010003, b"\7", EXTENDED)) == {}


def test_switches_have_a_missing_value_but_counters_and_addresses_do_not(database, reader):
    text = """BO_ 2566844926 M: 8 E
 SG_ Switch : 0|2@1+ (1,0) [0|3] "" E
 SG_ Counter : 4|4@1+ (1,0) [0|15] "" E
 SG_ Address : 8|8@1+ (1,0) [0|255] "" E
 SG_ Sloppy : 16|8@1+ (1,-40) [-40|215] "degC" E
VAL_ 2566844926 Switch 0 "Off" 1 "On" 2 "Error" 3 "Not available";
"""
    got = reader(database(text + J1939).messages["M"]).read(
        pack_frame(0, 0x18FEF100, b"\xfe\xff\xff", EXTENDED)
    )
    assert got == {"Switch": None, "Counter": 15, "Address": 255, "Sloppy": None}


@pytest.mark.parametrize("frame_id", [0x18DAF110, 0x18FF1000])
def test_obd_and_proprietary_groups_use_their_whole_range(database, reader, frame_id):
    text = f'BO_ {1 << 31 | frame_id} M: 8 E\n SG_ Pedal : 0|8@1+ (0.4,0) [0|102] "%" E\n'
    decoder = reader(database(text + J1939).messages["M"])
    assert decoder.read(pack_frame(0, frame_id, b"\xff", EXTENDED)) == {"Pedal": 102}


def test_the_encoder_keeps_clear_of_not_available_unless_it_means_it(ours):
    encoder = Encoder(ours.messages["EEC1"], [ours.signal("EEC1.EngineSpeed")], source_address=9)
    assert encoder.encode(0, [1e6]) == speed(0xFAFF, 9)
    assert encoder.encode(0, [math.nan]) == speed(0xFFFF, 9)


@pytest.mark.parametrize("dbc", ["j1939.dbc", "CSS-Electronics-SAE-J1939-DEMO.dbc"])
def test_the_truck_decodes_whatever_address_the_database_names(shared_data, reader, dbc):
    lines = (shared_data / "can/truck-drive.log").read_text().splitlines()
    fields = [line.split()[2].split("#") for line in lines]
    frames = b"".join(pack_frame(0, int(i, 16), bytes.fromhex(d), EXTENDED) for i, d in fields)
    path = DBC_FOLDER / dbc if dbc == "j1939.dbc" else shared_data / "dbc" / dbc
    decoder = reader(*load_database([path]).messages.values())
    columns = {decoder.signals[i].name: v for i, (_, v) in decoder.decode_columns(frames).items()}
    assert columns["EEC1.EngineSpeed"][0] == 649.0
    assert len(columns["EEC1.EngineSpeed"]) == sum(i == "0CF00400" for i, _ in fields)
    if dbc == "j1939.dbc":
        assert all(np.isfinite(values).all() for values in columns.values())
        assert len(columns) == 10
        assert np.median(columns["AMB.BarometricPressure"]) == 97.5
