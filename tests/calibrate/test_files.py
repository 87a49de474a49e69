"""Saving into an app file, and DCM files. dcmReader is the independent reader."""

import json
import re
import tomllib

import pytest
from dcmReader.dcm_reader import DcmReader

from rt.app.load import load_app
from rt.app.save_parameters import save_parameters
from rt.calibrate.dcm import read_dcm
from rt.core.errors import InputError
from rt.core.shipped import EXAMPLES_FOLDER
from tests.calibrate.rig import APP

DCM = """* Exported on a bench
KONSERVIERUNG_FORMAT 2.0

FUNKTIONEN
   FKT boost "1.0" "Ladedruck"
END

FESTWERT boost.floor
   LANGNAME "Untergrenze für 20 °C"
   FUNKTION boost
   EINHEIT_W "hPa"
   WERT 6.0000000000000000E+02
END

FESTWERT boost.mode
   TEXT "hard"
END

GRUPPENKENNLINIE boost.warm 3
*SSTX some_axis
   EINHEIT_X "1/min"
   EINHEIT_W "°C"
   ST/X 800 1600
   ST/X 2400
   WERT	20	30
   WERT	40
END

KENNFELD boost.target 3 2
   EINHEIT_Y "bar"
   EINHEIT_W "kPa"
   ST/X 1000 2000 3000
   ST/Y 1
   WERT 110 120 130
   ST/Y 2.5
   WERT 210 220 230
END
"""


@pytest.fixture
def cal(crankloop, app_path):
    return lambda *arguments: crankloop("cal", *arguments, "--app", app_path)


def test_saving_changes_the_numbers_and_nothing_else(cal, app_path):
    assert (
        cal("set", "boost.gain=2.5", "boost.floor=70000", "boost.target[2,1]=210 kPa").status == 0
    )
    expected = APP.replace("gain = 2.0", "gain = 2.5").replace("0.5 bar", "0.7 bar")
    assert app_path.read_text() == expected.replace("[1.8, 2.0]", "[1.8, 2.1]")


def test_saving_keeps_windows_line_ends(cal, app_path):
    app_path.write_bytes(APP.replace("\n", "\r\n").encode())
    cal("set", "boost.gain=3")
    assert app_path.read_bytes() == APP.replace("\n", "\r\n").replace("n = 2.0", "n = 3.0").encode()


def test_new_keys_stay_clear_of_the_next_tables_comment(cal, app_path):
    app_path.write_text(re.sub(r"\[blocks.boost.target\].*?\n\]\n", "", APP, flags=re.S))
    changes = "boost.mode=hard", "boost.trim=0.1", "boost.warm[1]=333", "boost.target[0,1]=2 bar"
    assert cal("set", *changes).status == 0
    assert "# Only for the bars\n[blocks.count]" in app_path.read_text()
    saved = {name: item.value for name, item in load_app(app_path).parameters.items()}
    assert (saved["boost.mode"], saved["boost.trim"]) == ("hard", 0.1)
    assert saved["boost.warm"].values == (300, 333, 320)
    assert saved["boost.target"].values[0] == (1e5, 2e5)
    assert cal("set", "boost.trim=auto").status == 0
    assert "trim" not in app_path.read_text()


def test_a_file_that_extends_another_gets_only_the_changes(crankloop, app_path, tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "app.toml"  # the base\n')
    changes = "boost.floor=60000", "boost.target[0,0]=90000"
    assert crankloop("cal", "set", *changes, "--app", "mine.toml").status == 0
    assert app_path.read_text() == APP
    target = {"units": {"load": "bar", "values": "bar"}, "load": [1, 2]}
    target["values"] = [[0.9, 1.2], [1.4, 1.6], [1.8, 2.0]]
    assert tomllib.loads((tmp_path / "mine.toml").read_text()) == {
        "extends": "app.toml",
        "blocks": {"boost": {"floor": "0.6 bar", "target": target}},
    }


def test_in_a_file_a_table_may_change_its_size(cal, app_path):
    assert cal("set", "boost.target={ load = [1e5, 2e5, 3e5], values = 1e5 }").status == 0
    assert "load = [1, 2, 3]" in app_path.read_text()


def test_a_file_that_would_not_load_is_not_written(cal, app_path):
    outcome = cal("set", "boost.ceiling=1")
    assert (outcome.status, outcome.err) == (2, "error: boost: the floor is above the ceiling\n")
    with pytest.raises(InputError, match=r"was not written: .*above the highest"):
        save_parameters(app_path, {"boost.gain": 11.0})
    assert app_path.read_text() == APP
    assert not list(app_path.parent.glob(".*"))


def test_saving_elsewhere_keeps_the_links_and_spares_existing_files(app_path, tmp_path):
    (tmp_path / "b").mkdir()
    save_parameters(app_path, {"boost.gain": 0.1 + 0.2}, tmp_path / "b" / "new.toml")
    assert load_app(tmp_path / "b" / "new.toml").parameters["boost.gain"].value == 0.1 + 0.2
    with pytest.raises(InputError, match="never overwritten"):
        save_parameters(app_path, {}, tmp_path / "blocks.py")
    with pytest.raises(InputError, match="ships with crankloop"):
        save_parameters(EXAMPLES_FOLDER / "airpath.toml", {})


def test_an_independent_reader_gets_our_values_from_an_export(cal, tmp_path):
    assert cal("export", "out.dcm").status == 0
    peer = DcmReader()
    peer.read(str(tmp_path / "out.dcm"))
    plain = {each.name: each for each in peer.get_parameters()}
    assert (plain["boost.floor"].value, plain["boost.floor"].unit) == (50_000, "Pa")
    assert plain["boost.mode"].text == "soft"
    assert peer.get_characteristic_lines()[0].values == {1000: 300, 2000: 310, 3000: 320}
    by_load = peer.get_characteristic_maps()[0].values
    assert by_load[2e5] == pytest.approx({1000: 1.2e5, 2000: 1.6e5, 3000: 2e5})
    assert cal("diff", "out.dcm").out == "No difference in 11 parameters.\n"
    assert cal("export", "out.dcm").status == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_an_import_converts_units_and_turns_the_map(cal, tmp_path, encoding):
    (tmp_path / "in.dcm").write_text(DCM, encoding, newline="\r\n")
    assert cal("import", "in.dcm").status == 0
    got = json.loads(
        cal("get", "--json", *(f"boost.{key}" for key in ("floor", "warm", "target"))).out
    )
    assert got["boost.floor"] == pytest.approx(60_000)
    assert got["boost.warm"]["x"] == [800, 1600, 2400]
    assert got["boost.warm"]["values"] == pytest.approx([293.15, 303.15, 313.15])
    assert got["boost.target"]["y"] == [1e5, 2.5e5]
    assert got["boost.target"]["values"][2] == pytest.approx([130e3, 230e3])


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("FORMAT 2.0", "FORMAT 3.0", "line 2: DCM format '3.0' cannot be read"),
        ("230\nEND", "23", "line 29: the file ends inside"),
        ('"hard"\nEND', '"hard"', "the FESTWERT from line 15 has no END"),
        ("ST/Y 2.5", "ST/Y 2,5", "line 35: '2,5' is not a number; DCM files have a decimal point"),
        ("target 3 2", "target 2 3", "has 3 by 2 break points"),
        ("130\n   ST/Y 2.5\n   WERT", "\nST/Y 2.5\nWERT 130", "followed by 3 values"),
        ("WERT\t40", "", "has 2 values, and needs 3"),
        ('"hPa"', '"kg"', "line 8: boost.floor: 'kg' cannot be converted"),
        ("FESTWERT boost.mode", "FESTWERT boost.floor", "twice"),
        ("FESTWERT boost.mode", "FESTWERT boost.warm", "a FESTWERT cannot set a curve"),
        ('EINHEIT_W "hPa"', 'EINHEIT "hPa"', "'EINHEIT' is not a key"),
        (DCM, "", "not a DCM file"),
    ],
)
def test_a_damaged_dcm_is_refused_with_its_line(rig, tmp_path, old, new, reason):
    (tmp_path / "in.dcm").write_text(DCM.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=f"in.dcm: .*{reason}"):
        read_dcm(tmp_path / "in.dcm", rig.app.parameters)


@pytest.mark.parametrize(("word", "value"), [("true", True), ("FALSE", False), ('"true"', True)])
def test_a_flag_may_be_a_word_and_a_foreign_entry_may_be_anything(rig, tmp_path, word, value):
    entries = f"FESTWERT boost.enabled\n WERT {word}\nEND\nFESTWERT theirs\n WERT 0x1F\nEND\n"
    (tmp_path / "in.dcm").write_text(f"KONSERVIERUNG_FORMAT 2.0\n{entries}", "utf-8")
    imported = read_dcm(tmp_path / "in.dcm", rig.app.parameters)
    rig.calibration.change(imported.values, "a test")
    assert (rig.value("boost.enabled"), imported.unknown) == (value, ["theirs"])


def test_unknown_entries_are_passed_over_only_on_request(cal, app_path, tmp_path):
    (tmp_path / "in.dcm").write_text(DCM.replace("boost.floor", "boost.flor"), "utf-8")
    assert "did you mean 'boost.floor'" in cal("import", "in.dcm").err
    assert app_path.read_text() == APP
    outcome = cal("import", "in.dcm", "--skip-unknown")
    assert "boost.mode: soft -> hard" in outcome.out
    assert "boost.flor" in outcome.err
