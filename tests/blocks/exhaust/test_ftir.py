import math

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

from benchmarks.accuracy.ftir import CONDITIONS, Scans, errors, estimate, record
from rt._kernels import ffi, lib
from rt.blocks.exhaust.ftir import Ftir


def without(scans, rows):
    return Scans(*(np.delete(each, rows) for each in scans))


@pytest.fixture(scope="module")
def scans():
    return record(150, seed=3)


def test_one_tuning_meets_the_targets_and_is_honest_over_the_papers_conditions():
    found = np.array([errors(record(120, seed, **each)) for seed, each in enumerate(CONDITIONS)])
    live, smoothed = 1 - np.mean(found[:, 1:3] / found[:, :1], axis=0)
    assert live > 0.32 and smoothed > 0.55
    assert np.all((found[:, 3:].mean(axis=0) > 0.6) & (found[:, 3:].mean(axis=0) < 1.2))


@pytest.mark.parametrize("first", ["forward", "backward"])
@pytest.mark.parametrize("model", ["adaptive", "paper"])
def test_the_scan_direction_is_found(first, model):
    block = Ftir(model=model)
    estimate(record(61, seed=1, first_scan=first), block)
    assert block.ports["scan_direction"].values[int(block.scan_direction)] == first


def test_the_papers_filter_beats_the_raw_reading_and_ours_beats_it(scans):
    ours, paper = errors(scans), errors(scans, model="paper")
    assert ours.live < paper.live < 0.7 * paper.raw


def test_the_estimate_scales_with_the_data(scans):
    scaled = scans._replace(readings=scans.readings * 1e3 + 5e4, times=scans.times * 5)
    large = estimate(scaled, Ftir(cell_volume=1e-3))[10:, 0]
    assert (large - 5e4) / 1e3 == pytest.approx(estimate(scans, Ftir())[10:, 0], abs=0.01)


def test_a_ramp_is_led_by_the_cells_time_constant():
    """200 mL at 191 °C and 12 slpm is 0.5885 s."""
    times = np.arange(100) * 0.2
    seen_at = times - 0.2 * np.where(np.arange(100) % 2, 0.1122, 0.8878)
    ramp = Scans(times, 10 * seen_at, np.full(100, 12.0), times, times)
    live, _, smoothed, _ = estimate(ramp, Ftir(first_scan="forward"))[-1]
    assert live == pytest.approx(10 * (times[-1] + 0.5885), abs=0.5)
    assert smoothed == pytest.approx(10 * (times[-6] + 0.5885), abs=0.5)


@pytest.mark.parametrize("lost", [[1], [40], [40, 41, 42], range(40, 71)])
def test_lost_scans_are_counted_and_survived(scans, lost):
    block = Ftir(first_scan="forward")
    thinned = without(scans, list(lost))
    error = estimate(thinned, block)[-60:, 0] - thinned.inlet[-60:]
    assert (
        np.abs(error).mean()
        < 1.2 * np.abs(estimate(scans, Ftir())[:, 0] - scans.inlet)[-60:].mean()
    )
    assert lost[0] == 1 or block.counts["lost scans"] == len(lost)


def test_a_scan_lost_without_a_gap_in_time_turns_the_direction(scans):
    block = Ftir(first_scan="forward")
    estimate(without(scans, [40])._replace(times=scans.times[:-1]), block)
    assert block.counts["corrections of the scan direction"] == 1
    assert block.scan_direction == 1


def test_jitter_in_the_time_stamps_costs_nothing(scans):
    jittered = scans._replace(times=scans.times + np.random.default_rng(0).uniform(0, 0.06, 150))
    assert errors(jittered).live < 1.05 * errors(scans).live


def test_a_steady_inlet_is_quieter_than_the_reading():
    found = errors(record(120, seed=2, spread=0.0))
    assert found.live < 0.6 * found.raw


def test_a_constant_reading_stays_as_it_is(scans):
    flat = scans._replace(readings=np.full(150, 80.0))
    assert estimate(without(flat, range(30, 150)), Ftir())[:, ::2] == pytest.approx(80.0)


@pytest.mark.parametrize("flow", [0.0, 0.1, -0.2])
def test_without_flow_there_is_no_estimate(scans, flow):
    flows = np.where((scans.times > 8) & (scans.times < 12), flow, scans.flows)
    found = estimate(without(scans._replace(flows=flows), range(80, 150)), Ftir())
    assert np.isnan(found[41:60]).all() and np.isfinite(found[61:, :2]).all()
    assert np.isnan(found[60:65, 2]).all() and np.isfinite(found[65:]).all()


@pytest.mark.parametrize("model", ["adaptive", "paper"])
def test_a_further_species_may_come_late_and_go_missing(scans, model):
    block = Ftir(species="co", model=model)
    block.start()
    for scan in range(60):
        block.reading, block.sample_flow = scans.readings[scan], scans.flows[scan]
        block.co_reading = math.nan if scan in (0, 1, 20) else block.reading + 100
        block.step(0.2 * (scan > 0))
        assert math.isnan(block.co_inlet_concentration) == math.isnan(block.co_reading)
    assert block.co_inlet_concentration == pytest.approx(block.inlet_concentration + 100, abs=2)


def test_the_models_match_scipys_discretisation():
    models = ffi.new("cl_inlet_models *")
    lib.cl_inlet_discretise(models, 0.34)
    w, damping = 0.9, 0.4  # the seventh shape
    A, G = np.zeros((2, 5, 5))
    A[1:4, 1:4] = w * np.array([[0, 1, 0], [-1, -2 * damping, 1], [0, 0, -1]])
    A[4] = 0.34, 0.34, 0, 0, -0.34
    G[3, 3] = 1 / solve_continuous_lyapunov(A[1:4, 1:4], -np.diag([0, 0, 1.0]))[0, 0]
    G[0, 0] = 0.003 * w
    both = expm(np.block([[-A, G], [0 * A, A.T]]))
    F, Q = (np.reshape(list(each[6]), (6, 6))[:5, :5] for each in (models.F, models.Q))
    np.testing.assert_allclose(F, both[5:, 5:].T, atol=1e-10)
    np.testing.assert_allclose(Q, F @ both[:5, 5:], atol=1e-10)


@pytest.mark.parametrize(("declared", "status"), [(200e-6, "tracking"), (600e-6, "misfit")])
def test_a_cell_declared_far_too_large_shows_as_an_inlet_below_zero(declared, status):
    block = Ftir(cell_volume=declared)
    estimate(record(80, 0, profile="wave", frequency=0.5, mean=50.0, spread=50.0), block)
    assert block.ports["ftir_status"].values[int(block.ftir_status)] == status
    assert ("cell_volume" in block.watch.warning()) == (status == "misfit")


def test_the_papers_model_says_when_its_fixed_noises_are_too_small(scans):
    block = Ftir(model="paper")
    estimate(scans._replace(readings=scans.readings * 10), block)
    assert block.watch.misfit and "inlet_noise" in block.watch.warning()
