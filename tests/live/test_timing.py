import gc
import os
import random
import struct
import weakref

import numpy as np
import pytest

from rt.live.ipc.histogram import Histogram
from rt.live.ipc.rings import MessageRing
from rt.live.ipc.shared import MS, Heartbeat
from rt.live.pacing import Arrivals, Overruns, collect_young_garbage
from rt.live.system import Granted, how_to_grant


def messages(count):
    rng = random.Random(3)
    return [rng.randbytes(rng.randrange(300)) for _ in range(count)]


def test_a_small_ring_carries_messages_between_processes_whole_and_in_order():
    ring, expected = MessageRing(1 << 14), messages(5000)
    if not (child := os.fork()):
        for message in expected:
            while not ring.put(message):
                os.sched_yield()
        os._exit(0)
    received = []
    while len(received) < len(expected):
        received += ring.take()
        os.sched_yield()
    os.waitpid(child, 0)
    assert received == expected


def test_percentiles_match_numpys_to_a_bin():
    durations = np.random.default_rng(4).lognormal(11, 1.5, 20_011).astype(int)
    histogram = Histogram()
    for duration in durations.tolist():
        histogram.add(duration)
    figures = histogram.microseconds()
    for name, share in (("p50", 50), ("p99", 99), ("p99.9", 99.9)):
        exact = np.percentile(durations, share, method="inverted_cdf") / 1000
        assert exact <= figures[name] <= exact * 1.02 + 1
    assert figures["max"] == pytest.approx(durations.max() / 1000, abs=0.1)
    expected = np.histogram(durations, [0, 100_000, 5_024_000, np.inf])[0]
    assert histogram.counts_up_to([100, 5024]) == expected.tolist()


def test_budgets_allow_exactly_their_number():
    overruns = Overruns(most_in_a_row=3, most_in_all=5)
    assert overruns.add(3) is None
    overruns.in_a_row = 0
    assert overruns.add(2) is None
    assert "total_overruns" in overruns.add(1)
    overruns.forgive()
    assert "consecutive_overruns" in overruns.add(4)


def test_a_tick_sees_only_what_arrived_up_to_its_time():
    reads = iter([struct.pack("<3q", 5, 10, 11), struct.pack("<q", 21), b""])
    arrivals = Arrivals(lambda: next(reads), 8)
    taken = [np.frombuffer(arrivals.until(now), "<i8").tolist() for now in (10, 20, 30)]
    assert taken == [[5, 10], [11], [21]]


def test_a_stall_of_the_whole_machine_is_not_the_other_process_falling_silent():
    pulse = Heartbeat()
    assert pulse.look(beat=1000 * MS, now=1001 * MS) == 1 * MS
    assert pulse.look(beat=1000 * MS, now=1900 * MS) < 20 * MS
    for now in range(1904, 2004, 4):
        pulse.look(beat=1900 * MS, now=now * MS)
    assert pulse.silence == 100 * MS


def test_cycles_that_a_block_leaves_are_collected_while_the_collector_is_off():
    class Node:
        pass

    gc.collect(1)
    gc.disable()
    try:
        alive = weakref.WeakSet()
        for _ in range(5000):
            node = Node()
            node.itself = node
            alive.add(node)
            collect_young_garbage()
    finally:
        gc.enable()
    assert len(alive) < 500


def test_what_the_system_refused_is_named_with_its_remedy():
    assert how_to_grant(Granted(49, 1, True), 49, True) is None
    assert how_to_grant(Granted(0, None, False), 0, False) is None
    advice = how_to_grant(Granted(0, None, True), 49, True)
    assert "rtprio 50" in advice and "memlock" not in advice
