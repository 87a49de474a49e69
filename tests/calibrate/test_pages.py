import math

import pytest

from rt.core.errors import InputError
from tests.calibrate.rig import DEMAND


def test_several_changes_are_one_command_in_the_parameters_own_units(rig):
    given = {"boost.gain": "3", "boost.floor": "80 kPa", "boost.target[1,0]": "1.8 bar"}
    rig.calibration.change(given | {"boost.warm[2]": "50 degC", "boost.enabled": "off"}, "a test")
    rig.tick()
    assert len(rig.commands) == 1
    assert rig.controller.value("demand") == pytest.approx(3 * 1.4e5)
    assert rig.value("boost.floor") == 80_000
    assert rig.value("boost.warm").values == pytest.approx((300, 310, 323.15))
    assert rig.value("boost.enabled") is False


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("boost.gian", 1, "did you mean 'boost.gain'"),
        ("boost.gain", 11, "11 is above the highest allowed, 10"),
        ("boost.gain", math.nan, "finite"),
        ("boost.gain", 10**400, "too large"),
        ("boost.gain", "1,5", "decimal point"),
        ("boost.gain", True, "not a number"),
        ("boost.gain", None, "not a number"),
        ("boost.gain[0]", 1, "no cells"),
        ("boost.floor", "3 kg", "cannot be converted"),
        ("boost.ceiling", 1, "the floor is above the ceiling"),
        ("boost.mode", "hart", "did you mean 'hard'"),
        ("boost.order", 3, "cannot change during a run"),
        ("boost.warm", [300, 300], "has 2 values"),
        ("boost.warm", {"x": [1, 2], "values": 300}, "3 points, which cannot become 2"),
        ("boost.warm", {"speed": [3, 2, 1]}, "must rise"),
        ("boost.target", [1, 2, 3], "list of numbers"),
        ("boost.target[3,0]", 1, r"from \[0, 0\] to \[2, 1\]"),
    ],
)
def test_a_refusal_says_why_and_changes_nothing(rig, name, value, reason):
    with pytest.raises(InputError, match=reason):
        rig.calibration.change({"boost.trim": 1, name: value}, "a test")
    assert rig.calibration.working == rig.calibration.reference == rig.controller.tuner.values
    assert not rig.calibration.notes[-1].accepted


def test_edits_wait_while_the_reference_page_is_active(rig):
    pages = rig.calibration
    pages.change({"boost.gain": 4}, "a test")
    pages.switch("reference", "a test")
    pages.change({"boost.gain": 6}, "a test")
    rig.tick()
    assert rig.controller.value("demand") == pytest.approx(DEMAND)
    pages.switch("working", "a test")
    rig.tick()
    assert rig.controller.value("demand") == pytest.approx(3 * DEMAND)


def test_a_page_that_a_block_refuses_is_not_switched_to(rig):
    pages = rig.calibration
    pages.switch("reference", "a test")
    pages.change({"boost.ceiling": 1}, "a test")
    with pytest.raises(InputError, match="floor is above"):
        pages.switch("working", "a test")
    assert pages.active == "reference"


def test_a_change_from_elsewhere_shows_on_the_working_page(rig):
    pages = rig.calibration
    pages.change({"boost.gain": 4}, "a test")
    pages.observe(rig.commands[0])
    pages.observe({"set": {"boost.warm": {"values": [250, 250, 250]}}})
    assert pages.working["boost.warm"].values == (250, 250, 250)
    assert [note.client for note in pages.notes] == ["a test", "the scenario"]
