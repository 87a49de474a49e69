import can
import cantools
import numpy as np
import pytest
from asammdf import MDF

from rt.core.errors import InputError
from rt.io.can.frames import ERROR, REMOTE
from tests.io.captures.reading import essence, essence_of_ours, read

AGREED = {
    "can/truck-drive.log": 30_145,
    "formats/issue_1256.asc": 1457,
    "formats/logfile.asc": 20,
    "formats/logfile_errorframes.asc": 12,
    "formats/test_CanFdMessage64.asc": 2,
    "formats/test_CanMessage_V2_1.trc": 11,
    "awkward/cut.blf": 5988,
    "awkward/locale.asc": 1,
}


@pytest.mark.parametrize("name", AGREED)
def test_frames_equal_python_cans_where_it_is_right(shared_data, name):
    frames = read(shared_data / name)[1]
    with can.LogReader(shared_data / name) as reader:
        messages = list(reader)
    assert len(frames) == AGREED[name]
    assert list(map(essence_of_ours, frames)) == list(map(essence, messages))
    ours = [(frame[0] - frames[0][0]) / 1e9 for frame in frames]
    np.testing.assert_allclose(
        ours, [m.timestamp - messages[0].timestamp for m in messages], atol=1e-6
    )


@pytest.mark.parametrize(
    ("name", "milliseconds", "cut"),
    [
        *[(f"{name}.asc", [10, 20, 30], False) for name in ("noheader", "noevents", "relative")],
        *[(f"{name}.asc", [10], False) for name in ("fdstart", "dlc13")],
        ("cut.asc", [10], True),
        ("cut.log", [1000], True),
        ("cut2.log", [1000], True),
        ("view.log", [0], False),
    ],
)
def test_awkward_text_gives_its_whole_frames(shared_data, name, milliseconds, cut):
    source, frames = read(shared_data / "awkward" / name)
    assert [(f[0] // 10**6, f[1], f[4]) for f in frames] == [
        (time, 0x100, bytes(range(1, 9))) for time in milliseconds
    ]
    assert any("is cut" in warning for warning in source.warnings) == cut
    assert source.timed == (name != "view.log")


@pytest.mark.parametrize(
    ("name", "data"),
    [("CanFdMessage64", bytes(range(64))), ("CanMessage", bytes.fromhex("5566778899aabbcc"))],
)
def test_blf_files_with_patterns_in_every_field_give_both_frames(shared_data, name, data):
    assert [frame[4] for frame in read(shared_data / f"formats/test_{name}.blf")[1]] == [data] * 2


def test_the_other_awkward_captures(shared_data):
    folder = shared_data / "awkward"
    assert [frame[0] for frame in read(folder / "neg.blf")[1]] == [-60 * 10**9, 0]
    assert [frame[1:3] for frame in read(folder / "busoff.log")[1]] == [
        (0x40, ERROR),
        (0x80, ERROR),
    ]
    assert [frame[2::2] for frame in read(folder / "rtr.trc")[1]] == [(REMOTE, 8), (0, b"\1\2")]
    assert "is cut" in read(folder / "cut.blf")[0].warnings[0]
    with pytest.raises(InputError, match="is cut"):
        read(folder / "cut.mf4")


def test_the_idling_truck_gives_its_known_means(shared_data, crankloop):
    idle = shared_data / "can/truck-idle.MF4"
    assert "57,849 frames" in crankloop("decode", idle, "--dbc", "j1939.dbc", "--out", "a.mf4").out
    means = {
        "EEC1.EngineSpeed": 650.05,
        "EGF1.IntakeAirMassFlow": 100.64,
        "EGF1.EgrMassFlow": 146.63,
    }
    with MDF("a.mf4") as mdf:
        assert {name: round(mdf.get(name).samples.mean(), 2) for name in means} == means


def test_the_drive_decodes_as_cantools_does_with_a_dbc_for_another_address(shared_data, crankloop):
    log, dbc = (
        shared_data / "can/truck-drive.log",
        shared_data / "dbc/CSS-Electronics-SAE-J1939-DEMO.dbc",
    )
    assert crankloop("decode", log, "--dbc", dbc, "--out", "a.mf4").status == 0
    eec1 = cantools.database.load_file(dbc).get_message_by_name("EEC1")
    with can.LogReader(log) as reader, MDF("a.mf4") as mdf:
        speeds = [
            eec1.decode(m.data)["EngineSpeed"] for m in reader if m.arbitration_id == 0x0CF00400
        ]
        assert mdf.get("EEC1.EngineSpeed").samples.tolist() == speeds and speeds[0] == 649
