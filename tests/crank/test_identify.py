"""Naming wheels and cams, refusing wrong ones, and the speed before sync."""

import numpy as np
import pytest

from benchmarks.crank_rig import ToothLog, observe
from rt.core.errors import InputError
from rt.crank.cam import CamPhase, reference_edge
from rt.crank.identify import survey_edges
from rt.crank.wheel import parse_wheel
from tests.crank.wheels import firing, time_of, tooth_angles

MAZDA = [0, 70, 180, 250]
IDLE, CRANKING = firing(800, 0.06), firing(200, 0.25)
CAM = (100.0, 400.0, 440.0)  # the longest pause ends at 100°


def log_of(wheel, rpm=IDLE, turns=16, cam=CAM, start=100.0):
    teeth = time_of(tooth_angles(parse_wheel(wheel), turns, start=start), rpm)
    cycles = np.add.outer(720.0 * np.arange(turns // 2), cam).ravel()
    return ToothLog(teeth, time_of(cycles, rpm) if cam else teeth[:0])


def run(log, keys):
    text = 'step = "10 ms"\n[engine]\ncylinders = 4\n[crank]\ncolumn = "crank"\nedge = "row"\n'
    return observe(log, text + 'cam_column = "cam"\n' * bool(len(log.cam)) + keys)


@pytest.mark.parametrize("rpm", [IDLE, CRANKING])
@pytest.mark.parametrize("name", ["60-2", "36-1", "36-2", "36-2-1", "36-2-2-2", "24-1"])
def test_a_wheel_that_cannot_repeat_is_named_without_a_cam(name, rpm):
    assert survey_edges(log_of(name, rpm).teeth.tolist()).found.value == name


@pytest.mark.parametrize("name", ["12-1", "60-2-2", "36-2-2", "3x12-2", MAZDA], ids=str)
def test_a_pattern_that_could_repeat_is_offered_until_a_cam_settles_it(name):
    log, teeth = log_of(name, firing(2000, 0.01)), parse_wheel(name).angles
    alone = survey_edges(log.teeth.tolist())
    assert alone.found is None and teeth in [choice.wheel.angles for choice in alone.choices]
    assert survey_edges(log.teeth.tolist(), log.cam.tolist()).found.wheel.angles == teeth


def test_an_irregular_wheel_is_not_measured_in_cranking():
    log = log_of(MAZDA, CRANKING)
    survey = survey_edges(log.teeth.tolist(), log.cam.tolist())
    assert survey.found is None and "timed in cranking" in survey.describe()


def test_noise_is_no_wheel_and_has_no_speed():
    edges = np.cumsum(np.random.default_rng(2).exponential(1e6, 1500)).astype(np.int64)
    assert not survey_edges(edges.tolist()).teeth
    assert "engine_speed" not in run(ToothLog(edges, edges[:0]), 'wheel = "36-1"').signals


def test_a_run_that_listens_detects_the_wheel_and_numbers_the_cylinders():
    outcome = run(log_of("3x12-2"), 'wheel = "detect"\ngap_to_tdc = 60')
    assert outcome.signals["engine_speed"][1] == pytest.approx(800, rel=0.03)
    assert outcome.signals["crank_sync"][1][-1] == 3
    found = outcome.source.results()
    assert (found["wheel"], found["cam_teeth"]) == ("3x12-2", 3)


def test_a_run_that_cannot_tell_the_wheel_gives_no_speed_and_offers_the_choices():
    outcome = run(log_of("3x12-2", cam=()), 'wheel = "detect"')
    assert "engine_speed" not in outcome.signals
    with pytest.raises(InputError, match=r'"12-2" at about 2,39.*"3x12-2" at about 79'):
        outcome.source.verify()


@pytest.mark.parametrize(
    ("real", "given", "cam"), [(MAZDA, "9-1", ()), (MAZDA, 12, ()), ("3x12-2", "12-2", CAM)]
)
def test_a_wrong_wheel_that_the_decoder_can_follow_is_refused(real, given, cam):
    outcome = run(log_of(real, turns=48, cam=cam), f'wheel = "{given}"')
    assert np.isnan(outcome.controller.value("engine_speed"))
    with pytest.raises(InputError, match="does not fit"):
        outcome.source.verify()


@pytest.mark.parametrize(
    ("pauses", "place"),
    [([720], 0), ([380, 300, 40], 0), ([340, 40, 340], 0), ([40, 340, 340], 2), ([360, 360], None)],
)
def test_the_reference_edge_ends_the_longest_pause(pauses, place):
    assert reference_edge(pauses) == place


@pytest.mark.parametrize("start", [0.0, 250.0, 500.0])
def test_a_cam_of_several_teeth_gives_one_angle_wherever_the_log_begins(start):
    outcome = run(log_of("36-1", start=start), 'wheel = "36-1"\ngap_to_tdc = 60')
    times, angles = outcome.signals["crank_angle"]
    true = np.interp(times[-1], time_of(np.arange(5760.0), IDLE), np.arange(5760.0))
    # The gap after the reference edge ends at 360°.
    assert angles[-1] == pytest.approx((true - 420.0) % 720.0, abs=0.5)
    assert "cam glitches" not in outcome.controller.dropped()


@pytest.mark.parametrize("edges", [(340.0,), (340.0, 600.0, 640.0)])
def test_a_phaser_a_glitch_and_a_lost_edge_do_not_renumber_the_cylinders(edges):
    cam, references = CamPhase(parse_wheel("60-2"), patterns=True), set()
    angles = [720.0 * cycle + edge + 3.0 * cycle for cycle in range(16) for edge in edges]
    del angles[5 * len(edges)]
    for angle in sorted([*angles, 720.0 * 11 + 500.0]):
        cam.add_edge(angle)
        references.add(cam.reference)
    assert references == {None, 360.0} and cam.crossed and cam.glitches == 1


@pytest.mark.parametrize("name", ["60-2", "36-1", "36-2-1", "36-2-2-2", "3x12-2"])
@pytest.mark.parametrize(("rpm", "within"), [(IDLE, 0.05), (CRANKING, 0.25)])
def test_there_is_a_speed_soon_after_the_first_gap(name, rpm, within):
    log = log_of(name, rpm, turns=4, cam=(), start=260.0)
    times, speeds = run(log, f'wheel = "{name}"').signals["engine_speed"]
    assert times[0] < time_of([430.0], rpm)[0] and (np.diff(times) > 0).all()
    assert speeds == pytest.approx(rpm(np.arange(360.0)).mean(), rel=within)
    later = run(log, f'wheel = "{name}"\nearly_speed = false').signals["engine_speed"]
    assert later[0][0] > time_of([620.0], rpm)[0]


def test_the_first_speed_is_withdrawn_for_another_wheel_and_when_the_engine_stops():
    wrong = run(log_of("36-2", cam=(), start=260.0), 'wheel = "60-2"')
    times, speeds = wrong.signals["engine_speed"]
    assert np.isnan(speeds[-1]) and times[np.isfinite(speeds)][-1] < time_of([720.0], IDLE)[0]
    teeth = log_of("60-2", cam=(), start=260.0).teeth[:30]
    stopped = run(ToothLog(np.append(teeth, teeth[-1] + 10**9), teeth[:0]), 'wheel = "60-2"')
    times, speeds = stopped.signals["engine_speed"]
    assert np.isfinite(speeds[0]) and np.isnan(speeds[-1]) and times[-1] < teeth[-1] + 10**8
