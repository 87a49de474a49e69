from collections import Counter

import numpy as np
import pytest

from rt.core.samples import SAMPLE
from rt.io.captures import merge
from rt.io.captures.order import TimeOrder
from tests.io.captures.reading import read


def stream(times, values, random):
    samples = np.zeros(len(times), SAMPLE)
    samples["time"], samples["value"] = times, values
    return np.split(samples, np.sort(random.integers(0, len(times) + 1, 12)))


def pairs(chunks):
    return [pair for chunk in chunks for pair in chunk[["time", "value"]].tolist()]


@pytest.mark.parametrize("seed", range(20))
def test_merging_is_a_stable_sort_however_the_streams_are_cut(seed):
    random = np.random.default_rng(seed)
    streams = [stream(np.sort(random.integers(0, 30, n)), n, random) for n in (40, 0, 7, 60)]
    everything = [pair for each in streams for pair in pairs(each)]
    assert pairs(merge(streams)) == sorted(everything, key=lambda pair: pair[0])


def test_what_two_streams_both_hold_passes_once():
    random, dropped = np.random.default_rng(1), Counter()
    times = np.arange(100) // 2
    merged = merge([stream(times[:60], 0, random), stream(times[40:], 0, random)], dropped)
    assert [time for time, _ in pairs(merged)] == times.tolist()
    assert list(dropped.values()) == [20]


@pytest.mark.parametrize("seed", range(10))
def test_steps_back_within_the_window_lose_nothing(seed):
    random, order = np.random.default_rng(seed), TimeOrder()
    chunks = stream(np.arange(500) + random.integers(0, 9, 500), np.arange(500), random)
    assert pairs(order.sort(chunks, window=20)) == sorted(pairs(chunks))
    assert order.late == 0 and order.steps_back > 0


def test_what_comes_too_late_is_counted():
    order, samples = TimeOrder(), np.zeros(100, SAMPLE)
    samples["time"] = [*range(10, 100), 0, *range(100, 109)]
    assert len(pairs(order.sort(np.split(samples, 10), window=20))) == 99
    assert order.late == 1 and order.longest_step == 99


def test_a_log_tells_of_its_steps_back_and_duplicates_on_every_pass(tmp_path):
    text = "".join(f"(1.00{n}) can0 100#0{n}\n" for n in (1, 3, 2, 4, 4))
    source, frames = read(tmp_path / "a", text)
    assert [frame[4][0] for frame in frames] == [1, 2, 3, 4, 4]
    warnings = list(source.warnings)
    assert "steps back once, by up to 0.001 s" in warnings[0] and "duplicate" in warnings[1]
    assert sum(map(len, source.chunks())) == 5 and source.warnings == warnings
