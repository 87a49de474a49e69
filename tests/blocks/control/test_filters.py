import numpy as np

from rt.blocks.control.filters import Kalman
from rt.core.misfit import MISFIT, TRACKING


def filtered(readings):
    block = Kalman()
    block.start()
    for block.measurement in readings.tolist():
        block.step(0.1)
    return block


def test_a_random_walk_of_the_expected_size_is_never_a_misfit():
    chance = np.random.default_rng(0)
    block = filtered(chance.normal(np.cumsum(chance.normal(0, 0.2, 20_000))))
    assert block.filter_status == TRACKING and not block.watch.warning()


def test_a_filter_that_trails_a_ramp_says_so_and_covers_its_lag():
    truth = 0.6 * np.arange(200)
    block = filtered(np.random.default_rng(1).normal(truth))
    assert block.filter_status == MISFIT and "process_noise" in block.watch.warning()
    assert 2 < truth[-1] - block.filtered < 3 * block.filtered_std
