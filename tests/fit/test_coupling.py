import pytest

from benchmarks.crank_rig import app_text, fit_trial
from hil.plants.crank_train import Build, WheelGeometry
from hil.plants.driveline import Coupled

DYNO = Build(driven=(Coupled(0.5, 17.0),))


def finding(build, **settings):
    fitted = fit_trial(
        build, WheelGeometry(), 1500, 5, app_text(build), **{"cycles": 26, **settings}
    )
    return fitted.findings["torque"]


def test_an_offset_trial_shows_the_coupling():
    changes = finding(DYNO).changes
    assert changes["engine", "coupling_frequency"] == pytest.approx(17.0, rel=0.05)
    assert changes["engine", "load_inertia"] == pytest.approx(0.5, rel=0.25)


def test_an_engine_without_a_coupling_is_given_none():
    assert finding(Build()).changes == {("engine", "load_inertia"): 0}


def test_offsets_on_the_wrong_cylinders_are_a_misfit():
    found = finding(Build(), wired=(3, 1, 4, 2))
    assert "unexplained" in found.misfit and not found.changes


def test_a_log_without_a_step_fits_nothing():
    assert "Nothing was fitted" in finding(DYNO, cycles=4).notes[0]
