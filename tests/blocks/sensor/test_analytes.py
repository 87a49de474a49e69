import math

import numpy as np
import pytest

from benchmarks.accuracy.analytes import EXACT, LISTED, misses, readings, run
from rt.blocks.sensor.analytes import STATES, Analytes
from rt.blocks.sensor.robust import DIFFUSE, robust_fit
from rt.core.errors import InputError

QUIET = {"noise": 0.0, "spike_share": 0.0}
ONSET = 20  # the row of the first exposed reading


def status(block):
    return STATES[int(block.status)]


def test_the_mixture_is_within_3_percent_after_3_minutes_and_the_deviation_is_honest():
    blocks = [run(readings(seed), analytes=EXACT) for seed in range(30)]
    relative, scores = np.transpose([misses(block) for block in blocks], (1, 0, 2))
    assert np.abs(relative).mean(axis=0).max() < 0.03
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.3
    assert np.mean([block.ready for block in blocks]) >= 0.9


@pytest.mark.parametrize("period", [2.0, 12.0, 30.0])
def test_clean_readings_give_the_exact_answer_at_any_spacing(period):
    block = run(readings(0, period=period, drift=-2.0, **QUIET), analytes=EXACT)
    assert np.abs(misses(block)[0]).max() < 1e-3
    assert not block.counts


@pytest.mark.parametrize("rows", [[0], [0, 1], [ONSET, ONSET + 1], [ONSET + 1, ONSET + 2], [-1]])
def test_spikes_are_found_where_no_prediction_could_show_them(rows):
    table = np.array(list(readings(1, spike_share=0.0)))
    table[rows, 1] += 40
    block = run(table, analytes=EXACT)
    assert block.counts["outliers"] == len(rows)
    assert np.abs(misses(block)[0]).max() < 0.04


def test_a_gap_that_hides_the_onset_does_not_bias_the_answer():
    table = np.delete(np.array(list(readings(2, spike_share=0.0))), [ONSET, ONSET + 1], axis=0)
    relative, scores = misses(run(table, analytes=EXACT))
    assert np.abs(scores).max() < 3 and np.abs(relative).max() < 0.15


def test_one_analytes_time_constant_is_found_from_a_wrong_guess():
    guess = {"toluene": {"time_constant": 25.0, "sensitivity": -435.0}}
    rows = readings(3, mixture={"benzene": 0.0, "toluene": 500.0})
    block = run(rows, analytes=guess, method="ekf")
    assert block.toluene_time_constant == pytest.approx(77.6, rel=0.04)
    assert block.toluene_concentration == pytest.approx(500, rel=0.03)


@pytest.mark.parametrize("method", ["linear", "ekf"])
def test_the_stated_doubt_of_the_time_constants_is_in_the_deviation(method):
    block = run(readings(4, off=(1, -1)), method=method, **LISTED)
    assert np.abs(misses(block)[1]).max() < 2.5
    assert not block.ready


@pytest.mark.parametrize("off", [-1.5, -1])
def test_wrong_time_constants_that_were_given_as_exact_are_not_trusted(off):
    block = run(readings(5, off=(off, 0)), analytes=EXACT)
    assert not block.ready
    assert np.abs(misses(block)[1]).max() < 3


def test_equal_time_constants_give_no_number():
    twins = {name: {"time_constant": 50.0, "sensitivity": -100.0} for name in ("a", "b")}
    block = run(readings(6), analytes=twins)
    assert math.isnan(block.a_concentration) and math.isnan(block.b_concentration)
    assert status(block) == "inseparable" and not block.ready
    assert "too close" in block.results()["warnings"][0]


@pytest.mark.parametrize(("sign", "warnings"), [(1, 0), (-1, 1)])
def test_a_sensitivity_of_the_wrong_sign_gets_a_warning(sign, warnings):
    toluene = {"toluene": {"time_constant": 77.6, "sensitivity": -435.0 * sign}}
    block = run(readings(3, mixture={"benzene": 0.0, "toluene": 500.0}), analytes=toluene)
    assert ["its sensitivity" in each for each in block.results()["warnings"]] == [True] * warnings


@pytest.mark.parametrize(
    ("benzene", "toluene", "name"),
    [(1000.0, 500.0, "benzene + toluene"), (0.0, 500.0, "toluene"), (0.0, 0.0, "none")],
)
def test_the_mixture_is_named_among_all_that_the_coating_lists(benzene, toluene, name):
    rows = readings(7, ((240, 0), (600, 1)), {"benzene": benzene, "toluene": toluene})
    block = run(rows, coating="PECH")
    assert block.ports["mixture"].values[int(block.mixture)] == name


def test_a_second_sample_is_read_through_what_the_first_left():
    block = run(readings(8, ((240, 0), (300, 1), (240, 0), (240, 1))), analytes=EXACT)
    assert np.abs(misses(block)[0]).max() < 0.05


def test_interpolating_the_drift_afterwards_narrows_the_estimate():
    block = run(readings(9, ((60, 0), (192, 1), (600, 0))), analytes=EXACT)
    *_, live, afterwards = block.results()["tables"][0]["rows"][2]
    (_, wide), (value, narrow) = (map(float, text.split("±")) for text in (live, afterwards))
    assert narrow < 0.7 * wide and value == pytest.approx(500, abs=3 * narrow)


def test_the_fit_equals_least_squares_without_the_spike():
    rng = np.random.default_rng(0)
    design, values, counts = rng.normal(size=(30, 3)), rng.normal(size=30), np.ones(30)
    values[25] += 50
    fit = robust_fit(design, values, counts, np.full(3, DIFFUSE), 30, None)
    expected, squares, *_ = np.linalg.lstsq(np.delete(design, 25, 0), np.delete(values, 25))
    assert np.flatnonzero(fit.rejected).tolist() == [25]
    assert fit.states == pytest.approx(expected, abs=1e-6)
    assert fit.noise == pytest.approx(math.sqrt(squares[0] / 26), rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "name 1 to"),
        ({"coating": "PIB", "analytes": {"benzine": {}}}, "did you mean 'benzene'"),
        ({"analytes": {"a": {"time_constant": 5.0, "sensitivity": 0.0}}}, "may be zero"),
        ({"analytes": {"a": {"time_constant": 5.0, "sensitivity": -109e-6}}}, "Hz/ppm"),
    ],
)
def test_unusable_analytes_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        Analytes(**settings)
