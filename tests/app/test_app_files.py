import pytest

from rt.app.load import load_app

GOOD = """
[inputs]
engine_speed = "Sensors.Speed"
pressure = { from = "Sensors.Pressure", timeout = "1 s" }
[blocks.opening]
type = "mine.py:Opening"
rate = "10 ms"
[blocks.probe]
type = "mine.py:Probe"
wire = { x = "opening" }
gain = 2
[outputs]
"Command.Valve" = { from = "y", safe = 0 }
"""

MISTAKES = [
    ("timeout =", "timeot =", ["inputs.pressure", "'timeot'", "did you mean 'timeout'"]),
    ('"1 s"', '"1 kg"', ["inputs.pressure.timeout", "'kg'"]),
    ('"1 s"', "1 s", ["line 9", "needs quotes"]),
    ('"1 s"', '"-1 s"', ["inputs.pressure.timeout", "greater than 0"]),
    ("Sensors.Pressure", "Sensors.Presure", ["inputs.pressure", "'Sensors.Pressure'?"]),
    ("Sensors.Pressure", "Sensor.Pressure", ["inputs.pressure", "'Sensors'?"]),
    ("Sensors.Pressure", "Sensors.Temperature", ["inputs.pressure", "degC", "Pa"]),
    ("pressure = {", "presure = {", ["blocks.opening", "not wired", "'presure'?"]),
    ("[inputs]", "[input]", ["'input'", "did you mean 'inputs'"]),
    ('"10 ms"', '"12 ms"', ["blocks.opening.rate", "multiple of the step", "10 ms"]),
    ('"10 ms"', '"TDC"', ["blocks.opening.rate", "'tdc'?"]),
    ("gain = 2", "gian = 2", ["blocks.probe", "'gain'?"]),
    ("gain = 2", "gain = 20", ["blocks.probe.gain", "highest allowed, 10"]),
    ("gain = 2", "gain = nan", ["blocks.probe.gain", "nan"]),
    ("gain = 2", "gain = true", ["blocks.probe.gain", "not a number"]),
    ("gain = 2", "gain = 2,5", ["decimals with a point"]),
    ("gain = 2", 'x = "pressure"', ["blocks.probe", "is a port"]),
    ("{ x =", "{ xx =", ["blocks.probe.wire", "'x'?"]),
    ('x = "opening"', 'x = "y"', ["loop", "probe -> probe", "delayed"]),
    ('x = "opening"', 'x = "opening", y = "pressure"', ["'pressure'", "inputs.pressure"]),
    ("mine.py:Probe", "mine.py:Prob", ["blocks.probe.type", "'Probe'?"]),
    ("mine.py:Probe", "mind.py:Probe", ["blocks.probe.type", "'mine.py'?"]),
    ("mine.py:Probe", "control.py", ["name the class"]),
    ("mine.py:Probe", "control.pii", ["'control.pi'?"]),
    ("mine.py:Probe", "no_such_package:Probe", ["No module named 'no_such_package'"]),
    (", safe = 0", "", ['outputs."Command.Valve"', "'safe' is missing"]),
    ("safe = 0", "safe = 101", ["safe", "0 to 100 %"]),
    ('from = "y"', 'from = "pressure"', ["'Pa'", "'%'"]),
    ('from = "y"', 'from = "openin"', ["'opening'?"]),
    ("Command.Valve", "Sporadic.Lamp", ["no cycle time", "[messages.Sporadic]"]),
    ("rig.dbc", "rigg.dbc", ["bus.main.dbc", "'rig.dbc'?"]),
    ("cylinders = 4", "cylinder = 4", ["engine", "'cylinders'?"]),
    ("cylinders = 4", "displacement = 2.2", ["engine.displacement", "m^3"]),
    ("cylinders = 4", "firing_order = [1, 3, 3, 2]", ["engine.firing_order", "once"]),
    (
        "cylinders = 4",
        "volumetric_efficiency = { speed = [2, 1], pressure = [1], values = [[1], [1]] }",
        ["engine.volumetric_efficiency", "must rise"],
    ),
    (
        "cylinders = 4",
        "volumetric_efficiency = { speed = [1, 2], pressure = [1], values = [[1], [1, 1]] }",
        ["row 2 has 2 values"],
    ),
    ('step = "5 ms"', "", ["'step' is missing"]),
    ('step = "5 ms"', 'step = "5 ms"\nformat = 2', ["format", "upgrade"]),
]


@pytest.mark.parametrize(("old", "new", "told"), MISTAKES, ids=[new for _, new, _ in MISTAKES])
def test_a_mistake_is_one_sentence_with_its_place_and_cause(crankloop, write_app, old, new, told):
    path = write_app(GOOD)
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    outcome = crankloop("check", "app.toml")
    assert outcome.status == 2
    assert outcome.err.startswith("error: app.toml: ")
    assert outcome.err.count("\n") == 1
    for part in told:
        assert part in outcome.err


def test_check_prints_the_schedule_and_the_wiring(crankloop, write_app):
    outcome = crankloop("check", write_app(GOOD))
    words = " ".join(outcome.out.split())
    assert outcome.status == 0
    assert "opening mine.py:Opening 10 ms probe mine.py:Probe 5 ms" in words
    assert "pressure Sensors.Pressure kPa -> Pa 1 s" in words
    assert "x=opening" in words


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: f"# 20 °C\n{text}".encode("cp1252"),
        lambda text: text.replace(" = ", "\u00a0= ").encode(),
    ],
)
def test_an_app_file_reads_the_same_however_it_was_saved(write_app, saved):
    path = write_app(GOOD)
    path.write_bytes(saved(path.read_text()))
    assert load_app(path).parameters["probe.gain"].value == 2


def test_overrides_take_numbers_text_and_quoted_keys(write_app):
    changes = ["blocks.probe.gain=3", "blocks.probe.rate=20 ms", 'outputs."Command.Valve".safe=7']
    app = load_app(write_app(GOOD), changes)
    assert app.parameters["probe.gain"].value == 3
    assert app.tasks[1].rate.period == 20_000_000
    assert app.outputs[0].safe == [7]


@pytest.mark.parametrize(
    ("override", "told"), [("blocks.prob.gain=3", "'probe'?"), ("gain", "blocks.NAME.KEY=VALUE")]
)
def test_a_wrong_override_is_refused(crankloop, write_app, override, told):
    outcome = crankloop("check", write_app(GOOD), "--set", override)
    assert outcome.status == 2
    assert told in outcome.err


def test_a_map_takes_units_and_displacement_follows_from_bore_and_stroke(write_app):
    head = """step = "1 ms"
    [engine]
    firing_order = [1, 3, 4, 2]
    bore = "87 mm"
    stroke = "92 mm"
    [engine.volumetric_efficiency]
    units = { pressure = "bar", values = "%" }
    speed = [1000, 2000]
    pressure = [1, 2]
    values = [[80, 90], [70, 100]]
    """
    facts = load_app(write_app("", head)).facts
    assert facts["displacement"] == pytest.approx(2.1877e-3, rel=1e-4)
    assert facts["volumetric_efficiency"](1250, 2e5) == pytest.approx(0.925)
    assert facts["volumetric_efficiency"](9000, 0) == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("source", "told"),
    [("def broken(:\n", "SyntaxError"), ("\nraise ValueError('no')\n", "no (mine.py, line 2)")],
)
def test_a_fault_in_a_users_file_names_its_line(crankloop, write_app, tmp_path, source, told):
    path = write_app(GOOD)
    (tmp_path / "mine.py").write_text(source)
    outcome = crankloop("check", path)
    assert outcome.status == 2
    assert told in outcome.err
    assert "(mine.py, line" in outcome.err


def test_blocks_lists_ports_units_and_parameters(crankloop, write_app):
    write_app("")
    assert "setpoint" in crankloop("blocks").out
    words = " ".join(crankloop("blocks", "mine.py:Probe").out.split())
    assert "dt out s" in words
    assert "gain 1 1 0 to 10" in words


def test_an_app_may_extend_another(write_app, tmp_path):
    write_app(GOOD)
    (tmp_path / "variant.toml").write_text("""
    extends = "app.toml"
    step = "1 ms"
    [inputs]
    engine_speed = false
    pressure = { value = "2 bar" }
    [blocks]
    probe.gain = 4
    [blocks.second]
    type = "mine.py:Sum"
    wire = { x = "y", before = "opening" }
    [outputs]
    "Command.Enable" = { value = 1, safe = 0 }
    """)
    app = load_app(tmp_path / "variant.toml", ["blocks.opening.rate=3 ms"])
    assert (app.step, dict(app.constants), app.routes) == (1_000_000, {"pressure": 2e5}, [])
    assert [str(task.rate) for task in app.tasks] == ["3 ms", "1 ms", "1 ms"]
    assert (app.parameters["probe.gain"].value, app.outputs[0].safe) == (4, [0, 0])
    assert "extends" not in app.text
