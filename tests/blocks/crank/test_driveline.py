"""The torque observer behind a coupling or a dual-mass flywheel, and with its wheel on the nose."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.crank_rig import app_text, load_keys, observe, score_misfires, simulate
from hil.plants.crank_train import Build, WheelGeometry
from hil.plants.driveline import Coupled
from rt.app.engine import read_engine
from rt.core.errors import InputError
from rt.core.misfit import MISFIT, TRACKING
from rt.crank.driveline import ElasticLoad
from rt.run.summary import summarise

DYNO = Build(separate_throws=True, driven=(Coupled(0.5, 12.0),))
DUAL_MASS = Build(driven=(Coupled(0.15, 13.0, dry_friction=2.0),), dyno_bandwidth=1.0)
GOOD_WHEEL = WheelGeometry(tooth_error=0.003)


@pytest.fixture(scope="module")
def coupled_log():
    return simulate(DYNO, GOOD_WHEEL, 1500, 6, 26, shares=(1.1, 1.0, 0.9, 1.0))


@pytest.fixture(scope="module")
def misfire_log():
    return simulate(
        DUAL_MASS, WheelGeometry(), 1500, 5, 36, misfires={14: [1], 20: [2], 26: [3], 32: [4]}
    )


def judged(log, outcome):
    """The worst error and the stated deviation in bar, and the status."""
    error = outcome.last("imep_deviation") - log.imep(15) + log.imep(15).mean()
    stated, status = (outcome.signals[n][1][-1] for n in ("imep_uncertainty", "torque_status"))
    return np.abs(error).max() / 1e5, stated / 1e5, status


def warnings(outcome):
    return " ".join(summarise(outcome.controller)["warnings"])


def test_two_masses_on_a_spring_have_the_textbook_resonance_and_antiresonance():
    load, hertz = ElasticLoad.of_mode(0.2, 0.6, 12.0, 1e-4, 0.0), np.arange(1.0, 40.0, 0.01) + 0.003
    gain = np.abs(load.response(2 * np.pi * hertz, 0.2))
    assert hertz[[gain.argmax(), gain.argmin()]] == pytest.approx([12.0, 6.0], abs=0.01)
    assert gain[0] == pytest.approx(0.2 / 0.8, rel=0.03)


def test_a_declared_coupling_gives_the_true_deviations(coupled_log):
    outcome = observe(coupled_log, app_text(DYNO, shaft=True, engine=load_keys(DYNO)))
    error, stated, status = judged(coupled_log, outcome)
    assert error < 0.1 and stated < 0.1 and status == TRACKING
    assert warnings(outcome) == ""


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ("", "seems to drive an elastic load"),
        ("load_inertia = 0.5\ncoupling_frequency = 26\n", "does not swing as"),
    ],
)
def test_a_coupling_that_is_not_the_declared_one_is_a_misfit(coupled_log, keys, told):
    outcome = observe(coupled_log, app_text(DYNO, shaft=True, engine=keys))
    error, stated, status = judged(coupled_log, outcome)
    assert status == MISFIT and error < stated
    assert np.isnan(outcome.last("misfire")).all()
    assert warnings(outcome).count(told) == 1
    assert "imep_deviation_bar" not in summarise(outcome.controller)["blocks"]["torque"]["results"]


@pytest.mark.parametrize("keys", [load_keys(DUAL_MASS), ""], ids=["declared", "undeclared"])
def test_misfires_behind_a_dual_mass_flywheel_are_put_on_their_cylinders(misfire_log, keys):
    outcome = observe(misfire_log, app_text(DUAL_MASS, engine=keys))
    assert score_misfires(misfire_log, outcome)[:3] == (4, 4, 0)


def test_a_run_says_what_it_assumed_of_the_load():
    log = simulate(Build(), WheelGeometry(), 1500, 6, 3)
    assert "takes the engine to turn rigidly" in warnings(observe(log, app_text(Build())))


@pytest.mark.parametrize("declared", [True, False])
def test_a_nose_that_twists_is_no_imbalance_and_no_wrong_offset(declared):
    build = replace(DYNO, wheel_on_nose=True, driven=(), shaft_frequency=370.0)
    log = simulate(build, GOOD_WHEEL, 3000, 6, 22)
    keys = load_keys(build) if declared else ""
    outcome = observe(log, app_text(build, block="tooth_error = 0.003", shaft=True, engine=keys))
    error, stated, _ = judged(log, outcome)
    assert error < min(0.12, 3 * stated)
    assert "gap_to_tdc looks wrong" not in warnings(outcome)
    assert ('wheel_position = "nose"' in warnings(outcome)) != declared


def test_a_tdc_that_a_nose_puts_in_doubt_is_not_taken():
    build = replace(DYNO, wheel_on_nose=True, driven=(), shaft_frequency=370.0)
    log = simulate(build, GOOD_WHEEL, 3000, 6, 9)
    crank = 'wheel = "60-2"\ncam_column = "cam"'
    doubted = observe(log, app_text(build, crank, shaft=True))
    assert np.isnan(doubted.signals["crank_angle"][1]).all()
    assert "leaves it in doubt" in warnings(doubted)
    told = warnings(observe(log, app_text(build, crank, shaft=True, engine=load_keys(build))))
    assert float(told.split("firing TDC about ")[1].split()[0]) == pytest.approx(114, abs=8)


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ({"load_inertia": 0.6}, "needs coupling_frequency"),
        ({"coupling_frequency": "12 Hz"}, "needs load_inertia"),
        ({"inertia": 0.2, "flywheel_inertia": 0.2}, "must be less"),
        ({"wheel_position": "front"}, "not a choice"),
    ],
)
def test_half_a_driveline_is_refused(keys, told):
    with pytest.raises(InputError, match=told):
        read_engine(keys)
