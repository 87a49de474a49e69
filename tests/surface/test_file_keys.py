"""Every key that a released app or scenario file could hold is still known where it stood."""

import re
import shutil
import tomllib
from pathlib import Path

import pytest
import tomlkit

from hil.run.load import load_scenario
from rt import InputError

SAMPLE = next(Path(__file__).parents[1].rglob("stored/format_1"))
PROTECTION = "period source_address protection counter checksum data_id data_id_mode max_jump"
MEASURE = "signal minus unit during when measure band allow_nan"
APP = {
    (): "format extends step engine bus messages instrument inputs crank blocks outputs live",
    ("engine",): "cylinders displacement manifold_volume volumetric_efficiency bore stroke "
    "rod_length compression_ratio reciprocating_mass inertia shaft_frequency shaft_damping "
    "firing_order",
    ("messages", "AirCommand"): PROTECTION,
    ("instrument", "meter"): "port baudrate framing rtscts poll period silence columns separator "
    "prefix pattern decimal",
    ("inputs", "extra"): "from column value bus source_address unit scale offset low high timeout",
    ("crank",): "wheel column edge cam_column cam_edge threshold message bus port baudrate "
    "gap_to_tdc tooth_errors learn_when_zero sensors",
    ("crank", "sensors", "fast"): "column message unit scale offset",
    ("blocks", "loop"): "type rate wire delayed",
    ("outputs", "AirCommand.TurbineVanes"): "from value safe bus unit low high rate",
    ("live",): "consecutive_overruns total_overruns watchdog priority cpu lock_memory spin show",
}
SCENARIO = {
    (): "format extends title app set duration seed plant stimulus sensors actuators messages "
    "serial faults commands checks metrics",
    ("plant",): "type step record",
    ("stimulus", "extra"): "value steps ramps trace column unit repeat",
    ("sensors", "AirSensors.EngineSpeed"): "from value bus unit offset",
    ("actuators", "extra"): "from bus unit timeout fallback",
    ("messages", "AirCommand"): PROTECTION,
    ("serial", "meter"): "columns period when line",
    ("faults", 0): "type name at until message bus instrument signal actuator by value std share "
    "every length jump",
    ("commands", 0): "at set trip arm",
    ("checks", 0): f"{MEASURE} name at_most at_least equals safe_within of",
    ("checks", 0, "when"): "signal above below equals",
    ("metrics", "extra"): MEASURE,
}
TABLES = [("app", *each) for each in APP.items()] + [
    ("scenario", *each) for each in SCENARIO.items()
]


def is_unknown(folder, file, place, key):
    """Whether loading refuses the key itself, as opposed to the value that it is given here."""
    table = document = tomllib.loads((SAMPLE / f"{file}.toml").read_text())
    for step, following in zip(place, [*place[1:], ""], strict=False):
        if step == 0:
            table[:] = table or [{}]
            table = table[0]
        else:
            table = table.setdefault(step, [] if following == 0 else {})
    table.setdefault(key, 1)
    if place[:1] == ("crank",):
        document["crank"].setdefault("wheel", "60-2")
    (folder / f"{file}.toml").write_text(tomlkit.dumps(document))
    try:
        load_scenario(folder / "scenario.toml")
    except InputError as error:
        return bool(re.search(f"'{key}' is not a (known key|key|parameter)", str(error)))
    return False


@pytest.mark.parametrize(("file", "place", "keys"), TABLES, ids=[str(each[:2]) for each in TABLES])
def test_the_released_keys_are_known(tmp_path, file, place, keys):
    folder = shutil.copytree(SAMPLE, tmp_path / "sample")
    assert is_unknown(folder, file, place, "no_such_key"), "this table is no longer looked at"
    assert [key for key in keys.split() if is_unknown(folder, file, place, key)] == []
