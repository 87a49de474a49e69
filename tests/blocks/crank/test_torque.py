import tomllib

import numpy as np
import pytest

from benchmarks.crank_rig import (
    ENGINES,
    ToothLog,
    app_text,
    curve_error,
    gap_wheel,
    learn_wheel,
    observe,
    score_misfires,
    simulate,
    simulate_imeps,
)
from hil.plants.crank_train import Build, WheelGeometry
from rt.crank.mechanics import Mechanics

DIESEL = Build()
TABLE_3_1 = np.array([5.67, 6.41, 6.25, 5.83])
LEARNED = 'wheel = "60-2"\ncam_column = "cam"\ngap_to_tdc = 114\ntooth_errors = "errors.toml"'
METHODS = pytest.mark.parametrize("method", ['method = "fourier"', 'method = "kalman"'])


@pytest.fixture(scope="module")
def table_log():
    return simulate_imeps(DIESEL, WheelGeometry(), 1500, TABLE_3_1, 36)


@pytest.fixture(scope="module")
def learned():
    return {"errors.toml": learn_wheel(DIESEL, WheelGeometry())}


def true_deviation(log):
    return log.imep(20) - log.imep(20).mean()


def test_the_slider_crank_has_the_textbook_harmonics():
    mechanics = Mechanics(
        4, 0.087, 0.092, 100.0, 14.0, 0.85, 0.2
    )  # a rod so long that it is a yoke
    second = mechanics.piston_phasors(np.array([2.0]))[0]
    assert second == pytest.approx(2j * 0.85 * 0.046**2, rel=1e-3)
    assert mechanics.mean_inertia == pytest.approx(0.2 + 2 * 0.85 * 0.046**2)


@METHODS
def test_the_imbalance_of_table_3_1_is_recovered(table_log, method):
    found = observe(table_log, app_text(DIESEL, block=method)).last("imep_deviation")
    assert found / 1e5 == pytest.approx(TABLE_3_1 - TABLE_3_1.mean(), abs=0.06)


def test_the_wheel_is_learned_in_a_coast_down(learned):
    errors = np.array(tomllib.loads(learned["errors.toml"])["errors"])
    assert np.std(errors - WheelGeometry().errors(seed=1)) < 0.25 * WheelGeometry.tooth_error


@METHODS
def test_the_torque_curve_needs_the_wheel_and_the_shaft(table_log, learned, method):
    def error(crank, shaft):
        outcome = observe(table_log, app_text(DIESEL, crank, method, shaft=shaft), learned)
        return curve_error(outcome.torque_curve(20), table_log.torque_curve)

    assert error(LEARNED, True) < 0.032
    assert min(error(LEARNED, False), error("", True)) > 0.04


@pytest.mark.parametrize("name", ENGINES)
def test_misfires_are_put_on_their_cylinder_in_any_engine(name):
    build = ENGINES[name]
    count = len(build.firing_order)
    misfires = {18: [count], 23: [1], 28: [(count + 1) // 2]}
    log = simulate(build, WheelGeometry(), 1400, 4, 33, misfires=misfires)
    assert score_misfires(log, observe(log, app_text(build)))[:3] == (3, 3, 0)


def test_neighbours_that_misfire_together_and_a_dead_cylinder_are_flagged():
    misfires = {14: [1, 3]} | {cycle: [4] for cycle in range(20, 40)}
    log = simulate(DIESEL, WheelGeometry(), 2000, 5, 38, misfires=misfires)
    outcome = observe(log, app_text(DIESEL))
    flagged = [np.nanmax(outcome.signals[f"misfire_{number}"][1]) for number in (1, 2, 3, 4)]
    assert flagged == [1, 0, 1, 1]
    assert outcome.last("misfire").tolist() == [0, 0, 0, 1]
    assert outcome.last("imep_deviation") == pytest.approx(
        log.imep(5) - log.imep(5).mean(), abs=3e4
    )


def test_steps_of_load_and_speed_are_neither_misfires_nor_imbalance():
    def imep(cycle):
        return (3, 9, 0, 6, 2)[int(cycle / 12.3)]

    log = simulate(DIESEL, WheelGeometry(), lambda cycle: 1200 + 15 * cycle, imep, 60)
    outcome = observe(log, app_text(DIESEL))
    assert score_misfires(log, outcome)[2] == 0
    assert (
        max(np.nanmax(np.abs(outcome.signals[f"imep_deviation_{n}"][1])) for n in (1, 2, 3, 4))
        < 2e4
    )


@pytest.mark.parametrize("name", ["1.2 L three", "2.2 L four", "2.5 L five"])
@pytest.mark.parametrize("known", ['cam_column = "cam"', "gap_to_tdc = 80", ""])
def test_without_a_cam_or_the_offset_only_the_numbering_is_lost(name, known):
    build = ENGINES[name]
    order = np.array(build.firing_order) - 1
    shares = np.where(np.arange(len(order)) == 1, 0.9, 1.0)
    wheel = gap_wheel(36, 1, gap_to_tdc=80.0, smear=(0.0, -1.3))
    log = simulate(build, wheel, 1300, 6, 28, shares=shares)
    outcome = observe(
        ToothLog(log.teeth[40:], log.cam), app_text(build, f'wheel = "36-1"\n{known}')
    )
    found, true = outcome.last("imep_deviation")[order], true_deviation(log)[order]
    shifts = [0] if "cam" in known else range(len(order))
    assert min(np.abs(np.roll(found, shift) - true).max() for shift in shifts) < 0.08e5
    warnings = " ".join(outcome.source.results()["warnings"])
    assert ("arbitrary" in warnings) == ("cam" not in known)
    assert outcome.signals["crank_sync"][1][-1] == 2


@pytest.mark.parametrize("rpm", [1500, 2400])
def test_a_six_finds_its_tdcs_where_the_pistons_hide_the_firing_order(rpm):
    build, imeps = ENGINES["12.9 L six"], np.array([8.0, 7.0, 8.0, 8.0, 8.0, 8.0])
    log = simulate_imeps(build, WheelGeometry(gap_to_tdc=60.0, tooth_error=0.004), rpm, imeps, 16)
    outcome = observe(log, app_text(build, 'wheel = "60-2"\ncam_column = "cam"'))
    assert outcome.last("imep_deviation") / 1e5 == pytest.approx(imeps - imeps.mean(), abs=0.1)


@pytest.mark.parametrize(("given", "told"), [(114, ""), (60, "later"), (-190, "earlier")])
def test_a_wrong_offset_gets_a_warning(table_log, given, told):
    crank = f'wheel = "60-2"\ncam_column = "cam"\ngap_to_tdc = {given}'
    warnings = observe(table_log, app_text(DIESEL, crank)).source.results()["warnings"]
    assert [f"deg {told}," in warning for warning in warnings] == [True] * bool(told)


def test_a_stall_makes_every_estimate_nan_until_it_is_known_again(table_log):
    stop, pause = table_log.teeth[1700], 500_000_000
    teeth, cam = (np.where(t > stop, t + pause, t) for t in (table_log.teeth, table_log.cam))
    outcome = observe(ToothLog(teeth, cam), app_text(DIESEL))
    for name in ("engine_speed", "imep_deviation_2", "misfire_2"):
        times, values = outcome.signals[name]
        before, during = np.searchsorted(times, [stop, stop + 50_000_000]) - 1
        assert np.isfinite(values[before]) and np.isnan(values[during])
        assert np.isnan(values[during : np.searchsorted(times, stop + pause)]).all()
    assert outcome.last("imep_deviation") == pytest.approx(true_deviation(table_log), abs=0.08e5)


def test_a_cam_with_teeth_in_both_turns_numbers_nothing(table_log):
    cam = np.sort(np.concatenate([table_log.cam, table_log.cam + 40_000_000]))
    outcome = observe(ToothLog(table_log.teeth, cam), app_text(DIESEL))
    assert outcome.signals["crank_sync"][1].max() == 2
    assert "arbitrary" in outcome.source.results()["warnings"][0]
