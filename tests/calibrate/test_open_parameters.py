"""Scheduled parameters, matrices and wired units of a block, through each way to set them."""

import pytest
from dcmReader.dcm_reader import DcmReader
from pytest import approx

from rt import InputError
from rt.app.load import load_app
from rt.app.save_parameters import save_parameters
from rt.calibrate.dcm import format_dcm, read_dcm
from rt.calibrate.web.display import describe_display
from rt.calibrate.web.wire import pack_parameter, unpack_parameter
from rt.live.choose_units import choose_units
from rt.offline.rerun import rerun
from rt.run.recorded_run import Run
from tests.calibrate.rig import Rig
from tests.calibrate.test_a2l import a2ltool, block
from tests.calibrate.test_pyxcp import TRANSPORTS, served
from tests.calibrate.test_xcp_packets import Wire

MINE = """
from rt import Block, Input, Output, Param
class Mine(Block):
    u = Input("any")
    y = Output("like u per second")
    slope = Param(0.0, "like u per second", scheduled=True, low=0)
    K = Param([[1.0]])
    weights = Param([1.0], "like u")
    def step(self, dt):
        self.y = self.slope + (self.K @ self.weights).sum()
"""
APP = """step = "10 ms"
[inputs]
u = "2 kPa"
engine_speed = "1500 rpm"
[blocks.m]
type = "mine.py:Mine"
wire = { speed = "engine_speed" }
K = [[1, 2], [3, 4]]  # from the design
weights = ["0.01 bar", 0]
[blocks.m.slope]
speed = [1000, 2000]
u = [0, 0.04]
values = [[0, 1], [1, 2]]
units = { u = "bar", values = "bar/s" }
"""


@pytest.fixture
def app_path(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "app.toml").write_text(APP)
    return tmp_path / "app.toml"


def y(rig):
    rig.tick(3)
    return rig.controller.value("y")


def test_a_block_sees_plain_numbers_and_arrays_in_its_signals_units(rig):
    assert y(rig) == approx(100 + 4)
    slope = rig.app.parameters["m.slope"]
    assert [slope.unit, *(axis.unit for axis in slope.value.axes)] == ["kPa/s", "rpm", "bar"]


def test_cells_change_from_cal_and_xcp_but_the_indices_do_not(rig):
    rig.calibration.change({"m.K[1,0]": 5, "m.slope[0,0]": "4 bar/s"}, "a test")
    assert y(rig) == approx(200 + 6)
    wire = Wire(rig)
    assert wire.write("m.weights", 10.0, 8) == "ff"
    assert y(rig) == approx(200 + 6 + 60)
    with pytest.raises(InputError, match="only counts the cells"):
        rig.calibration.change({"m.weights": {"x": [0, 5]}}, "a test")
    with pytest.raises(InputError, match="its size, 2, cannot change"):
        rig.calibration.change({"m.weights": {"x": [0], "values": [1]}}, "a test")
    with pytest.raises(InputError, match="below the lowest"):
        rig.calibration.change({"m.slope": -1}, "a test")


def test_they_are_in_the_a2l_and_on_the_dashboard(rig, tmp_path):
    with served(rig, TRANSPORTS[0], tmp_path) as (_, a2l, _):
        assert " MAP " in block(a2l.text, "CHARACTERISTIC m.K")
    assert "No problems found" in a2ltool(tmp_path / "app.a2l", "--strict", "--check", "-v")
    units = choose_units(rig.app, rig.app.parameters, [])
    shown = describe_display(rig.app.layout, rig.app.parameters, [], 0, units)
    assert shown["written_units"]["m.slope"]["values"]["unit"] == "bar/s"
    for parameter in rig.app.parameters.values():
        assert unpack_parameter(pack_parameter(parameter)).value == parameter.value


def test_they_go_through_dcm_and_back_into_the_app_file(rig, app_path, tmp_path):
    fresh, dcm = Rig(app_path), tmp_path / "page.dcm"
    changes = {"m.K": [[1, 2], [3, 9]], "m.weights[0]": 2, "m.slope": {"speed": [0, 2000]}}
    rig.calibration.change(changes, "a test")
    dcm.write_text(format_dcm(rig.app.parameters, rig.calibration.working))
    peer = DcmReader()
    peer.read(str(dcm))
    assert len(peer.get_characteristic_maps()) == 2
    fresh.calibration.change(read_dcm(dcm, fresh.app.parameters).values, "a test")
    assert fresh.calibration.working == rig.calibration.working
    save_parameters(app_path, rig.calibration.working)
    assert "K = [[1, 2], [3, 9]]  # from the design" in app_path.read_text()
    assert 'weights = ["0.02 bar", 0]' in app_path.read_text()
    assert y(Rig(app_path)) == y(rig) == approx(125 + 8)


def test_a_run_with_changes_replays_exactly(app_path, tmp_path):
    with Run(load_app(app_path), tmp_path / "run", "live", armed=True) as run:
        for k in range(20):
            run.controller.tick(k * 10_000_000)
            run.controller.command({"set": {"m.weights": [k / 3, 1], "m.slope": {"x": [k, 3e3]}}})
        run.finish(report=False)
    assert rerun(tmp_path / "run").exact


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"bar/s"', '"bar"', "slope: units.values: 'bar' cannot be converted to 'kPa/s'"),
        ('{ u = "bar"', '{ speed = "bar"', "the axis 'speed' reads 'engine_speed': 'rpm' cannot"),
        ("u = [0, 0.04]", "u = [0, 0.04]\nw = [1]", "over one or two signals"),
        ("speed = [", "y = [", "the axis 'y' has the name of one of the block's outputs"),
        ('wire = { speed = "engine_speed" }', "", "no input or block gives 'speed'"),
        ("[[0, 1], [1, 2]]", "[[0, 1]]", "the map has 1 rows, but the axis 'speed' has 2"),
        ("[[1, 2], [3, 4]]", '[[1, "two"]]', "blocks.m.K: 'two' is not a number"),
        ("[[1, 2], [3, 4]]", "{ a = 1 }", "blocks.m.K: "),
    ],
)
def test_a_mistake_is_named(app_path, old, new, words):
    app_path.write_text(APP.replace(old, new))
    with pytest.raises(InputError, match=words):
        load_app(app_path)
