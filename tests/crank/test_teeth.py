import numpy as np
import pytest

from rt.core.errors import InputError
from rt.crank.identify import describe_edges
from rt.crank.wheel import parse_wheel
from tests.crank.wheels import angle_errors, decode, faults, firing, time_of, tooth_angles

WHEELS = ["60-2", "36-1", "36-2", "36-2-1", "36-2-2-2", "24-1", [0, 70, 180, 200, 290]]
TURNS = 10


def starting(angle):
    return np.sqrt(200**2 + 900 * np.clip(angle - 1500, 0, 1500)) + 50 * np.sin(
        np.radians(2 * angle)
    )


@pytest.mark.parametrize("name", WHEELS, ids=str)
@pytest.mark.parametrize("rpm", [6000, firing(750, 0.07), firing(200, 0.3), starting])
def test_sync_comes_within_two_turns_and_every_tooth_has_its_angle(name, rpm):
    wheel = parse_wheel(name)
    edges = time_of(tooth_angles(wheel, TURNS), rpm)
    decoder, teeth, _ = decode(wheel, edges)
    assert faults(decoder) == (0, 0, 0, 0)
    assert teeth["time"][0] <= edges[2 * len(wheel.angles) + 5]
    assert angle_errors(teeth, rpm, TURNS).max() < 0.01


@pytest.mark.parametrize("smear", [(0, -0.13), (0, -0.8), (0.2, 0)], ids=["2.9", "2.2", "1.2"])
def test_a_smeared_gap_keeps_sync_and_leaves_no_spike_in_the_speed(smear):
    wheel, rpm = parse_wheel("60-2"), firing(1500, 0.02)
    decoder, teeth, samples = decode(wheel, time_of(tooth_angles(wheel, TURNS, smear), rpm))
    assert faults(decoder) == (0, 0, 0, 0)
    assert samples.speed == pytest.approx(rpm(samples.angle), abs=0.3)
    assert teeth["speed"] == pytest.approx(1500 * (1 - 0.02**2) ** 0.5, abs=0.01)


@pytest.mark.parametrize("name", ["36-2-1", "360", "24"])
def test_samples_are_six_degrees_apart_and_have_the_true_time(name):
    wheel, rpm = parse_wheel(name), firing(900, 0.05)
    _, _, samples = decode(wheel, time_of(tooth_angles(wheel, TURNS), rpm))
    fine = np.arange(0.0, 360.0 * TURNS, 0.5)
    angles = np.interp(samples.time, time_of(fine, rpm), fine)
    assert np.diff(angles) == pytest.approx(6.0, abs=0.03)
    assert samples.speed == pytest.approx(rpm(angles), rel=3e-3)


@pytest.mark.parametrize("name", ["60-2", "36-1", "36-2-1"])
def test_a_glitch_or_a_lost_tooth_anywhere_is_counted_and_changes_no_angle(name):
    wheel, rpm = parse_wheel(name), firing(1200, 0.03)
    edges, count = time_of(tooth_angles(wheel, TURNS), rpm), len(wheel.angles)
    for place in range(6 * count, 7 * count):
        share = (0.001, 0.3, 0.5, 0.85)[place % 4]
        glitch = edges[place] + int(share * (edges[place + 1] - edges[place]))
        for damaged, counted in (
            (np.append(edges, glitch), (1, 0, 0, 0)),
            (np.delete(edges, place), (0, 1, 0, 0)),
        ):
            decoder, teeth, _ = decode(wheel, damaged)
            assert faults(decoder) == counted, place
            assert angle_errors(teeth, rpm, TURNS).max() < 0.01, place


@pytest.mark.parametrize("missing", [7, 12, 31, 100])
def test_after_a_dropout_it_recovers_within_two_turns_and_knows_the_stroke(missing):
    wheel = parse_wheel("60-2")
    angles = tooth_angles(wheel, 14)
    edges = time_of(angles, 2000)
    decoder, teeth, _ = decode(wheel, np.delete(edges, range(300, 300 + missing)))
    (loss,) = np.flatnonzero(np.isnan(teeth["speed"]))
    assert teeth["time"][loss + 1] <= edges[300 + missing + 2 * 58]
    assert decoder.state.epoch == 1
    lead = np.delete(teeth["angle"] - np.interp(teeth["time"], edges, angles), loss)
    assert np.ptp(lead) < 0.01


def test_a_stall_is_counted_and_the_stroke_is_forgotten():
    wheel = parse_wheel("36-1")
    edges = time_of(tooth_angles(wheel, 12), 800)
    edges[200:] += 2_000_000_000
    decoder, teeth, _ = decode(wheel, edges)
    assert faults(decoder) == (0, 0, 0, 1)
    assert decoder.state.epoch == 2
    assert np.nanmin(teeth["speed"]) == pytest.approx(800)


@pytest.mark.parametrize("given", ["60-2", "36-1", "36-2", "36-2-1", "36-2-2-2", "24-1", "36"])
@pytest.mark.parametrize("real", ["60-2", "36-1", "36-2-1"])
def test_another_wheel_never_gets_sync_and_is_named(given, real):
    wheel = parse_wheel(given)
    edges = time_of(tooth_angles(parse_wheel(real), TURNS, (0, -0.13)), firing(900, 0.05))
    decoder, _, _ = decode(wheel, edges)
    assert decoder.state.syncs == (given == real)
    assert given == real or f'wheel = "{real}"' in describe_edges(edges.tolist(), wheel)


def test_a_wheel_that_turns_backwards_is_told():
    wheel = parse_wheel("36-2-1")
    edges = time_of(np.sort(360.0 * TURNS - tooth_angles(wheel, TURNS)), 900)
    assert decode(wheel, edges)[0].state.syncs == 0
    assert "backwards" in describe_edges(edges.tolist(), wheel)


def test_noise_gets_no_sync():
    edges = np.cumsum(np.random.default_rng(1).exponential(1e6, 20_000)).astype(np.int64)
    for name in WHEELS[:-1]:
        assert decode(parse_wheel(name), edges)[0].state.syncs == 0


def test_tooth_angles_start_after_the_widest_gap():
    assert parse_wheel([10, 20, 30, 200, 300]).angles == (0, 100, 170, 180, 190)
    assert (len(parse_wheel(3600).angles), parse_wheel(3600).divider) == (720, 5)


@pytest.mark.parametrize("given", ["sixty", "60-60", "1", "2-1", "9999-2", [0], [0, 400], [5, 5]])
def test_an_impossible_wheel_is_refused(given):
    with pytest.raises(InputError):
        parse_wheel(given)
