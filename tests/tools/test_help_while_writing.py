import json
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import pytest
from jsonschema import Draft7Validator

from hil.run.load import load_scenario
from hil.scenario.json_schema import scenario_schema
from rt.app.block_types import builtin_types
from rt.app.load import load_app
from rt.core.errors import InputError
from rt.core.shipped import EXAMPLES_FOLDER
from rt.tools.json_schema import app_schema
from tests.rig import BLOCKS

LOOP = """
[inputs]
measurement = "Sensors.Pressure"
[derived]
setpoint = "120 kPa if command < 90 % else 100 kPa"
[blocks.pid]
type = "control.pid"
high = "100 %"
delayed = { setpoint = 100 }
[outputs]
"Command.Valve" = { from = "command", safe = 0 }
"""


@pytest.fixture(scope="module")
def validators():
    return Draft7Validator(app_schema(builtin_types())), Draft7Validator(scenario_schema())


def is_scenario(path):
    table = tomllib.loads(path.read_text("utf-8"))
    if "extends" in table:
        bases = (folder / table["extends"] for folder in (path.parent, EXAMPLES_FOLDER))
        return is_scenario(
            next(x for x in bases if x.with_suffix(".toml").exists()).with_suffix(".toml")
        )
    return "plant" in table


def test_every_example_meets_its_schema(validators):
    paths = sorted(EXAMPLES_FOLDER.rglob("*.toml"))
    assert len(paths) > 50
    for path in paths:
        errors = validators[is_scenario(path)].iter_errors(tomllib.loads(path.read_text("utf-8")))
        assert [error.json_path for error in errors] == [], path.name


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        (0, 'stepp = "5 ms"'),
        (0, "engine.cylinder = 4"),
        (0, 'inputs.x = { form = "A.B" }'),
        (0, 'derived.x = { formula = "1", units = "kPa" }'),
        (0, 'blocks.x = { type = "control.pdi" }'),
        (0, 'blocks.x = { type = "control.pid", kq = 1 }'),
        (0, 'blocks.x = { type = "control.pid", derivative_on = "both" }'),
        (0, 'blocks.x = { type = "control.limit", wire = { value = "y" } }'),
        (0, "outputs.Command.Valve = { safe = 0 }"),
        (0, 'live.watchdg = "1 s"'),
        (1, 'plant = { type = "diesel", sensor_nose = 2 }'),
        (1, "checks = [{ at_mots = 1 }]"),
    ],
)
def test_the_schemas_refuse_a_misspelt_key(validators, kind, text):
    assert not validators[kind].is_valid(tomllib.loads(text))


def test_the_command_writes_schemas_that_know_the_users_blocks(crankloop):
    Path("mine.py").write_text(BLOCKS)
    assert crankloop("schema", "--blocks", "mine.py").status == 0
    Draft7Validator.check_schema(json.loads(Path("scenario.schema.json").read_text()))
    validator = Draft7Validator(json.loads(Path("app.schema.json").read_text()))
    for key, is_valid in (("gain", True), ("gian", False)):
        assert validator.is_valid({"blocks": {"x": {"type": "mine.py:Probe", key: 1}}}) == is_valid


def test_check_draws_each_box_and_wire(crankloop, write_app):
    assert crankloop("check", write_app(LOOP), "--draw", "wiring.svg").status == 0
    picture = ElementTree.parse("wiring.svg").getroot()
    names = [each.text for each in picture.iter() if each.get("class") == "name"]
    assert sorted(names) == ["Command.Valve", "measurement", "pid", "setpoint"]
    wires = [each for each in picture.iter() if each.get("class") == "wire"]
    dashed = {wire[0].text for wire in wires if wire[1].get("stroke-dasharray")}
    assert (len(wires), dashed) == (4, {"setpoint"})


def test_the_report_shows_the_wiring(crankloop, write_app, capture):
    crankloop("replay", write_app(LOOP), capture(seconds=0.1), "--out", "run")
    assert "120 kPa if command &lt; 90 %" in Path("run/report.html").read_text("utf-8")


def test_short_help_and_completion(crankloop, monkeypatch):
    assert crankloop("hil", "run", "-h").out == crankloop("hil", "run", "--help").out != ""
    monkeypatch.setenv("_CRANKLOOP_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", "crankloop identify --inp")
    monkeypatch.setenv("COMP_CWORD", "2")
    assert crankloop().out.split() == ["--input"]


@pytest.mark.parametrize(
    ("text", "overrides", "cure"),
    [
        (LOOP.replace('"Command.Valve"', "Command.Valve"), [], 'as in "Command.Valve" = '),
        (LOOP.replace('"Sensors.Pressure"', "Sensors.Pressure"), [], 'as in "Sensors.Pressure"'),
        (LOOP, ["pid.kd=0"], "write --set blocks.pid.kd=0"),
    ],
)
def test_a_slip_in_an_app_gets_its_cure(write_app, text, overrides, cure):
    with pytest.raises(InputError, match=cure):
        load_app(write_app(text), overrides)


def test_slips_in_a_scenario_are_named(tmp_path):
    path = tmp_path / "mine.toml"
    head = 'app = "airpath.toml"\nduration = 1\n[plant]\ntype = "diesel"\n[sensors]\n'
    path.write_text(head + 'AirSensors.AirFlow = "air_flow"')
    with pytest.raises(InputError, match=r'sensors: .* as in "AirSensors\.AirFlow" = '):
        load_scenario(path)
    path.write_text(head + '"AirSensors.AirFlow" = "air_flow"')
    assert "wires no actuator" in load_scenario(path).warnings[-1]
    assert not load_scenario("diesel_bench").warnings


def test_slips_in_a_block_are_named(rig, tmp_path):
    app = '[inputs]\nx = 1\n[blocks.probe]\ntype = "mine.py:Probe"'
    assert not rig(app).app.warnings
    (tmp_path / "mine.py").write_text(BLOCKS.replace("self.gap = gap", "self.gapp = gap"))
    assert (
        "'gapp' (mine.py, line 20), which is not an output; did you mean 'gap'?"
        in rig(app).app.warnings[0]
    )
    (tmp_path / "mine.py").write_text(BLOCKS.replace("self.gain * self.x", "np.ones(2)"))
    run = rig(app, armed=True)
    run.tick(0)
    assert "gave an array to its output 'y'" in run.controller.supervisor.trips[0].reason
