import numpy as np
import pytest

from rt.io.can.adapter_clock import AdapterClock, WallClock

MS = 1_000_000
TRUE = np.arange(1, 20_001) * MS + 5_000 * MS  # a frame every millisecond


def placed(stamps, burst=16):
    """The times given to frames that the adapter hands over `burst` at a time."""
    clock, rng, times = AdapterClock(), np.random.default_rng(2), []
    for start in range(0, len(TRUE), burst):
        arrival = int(TRUE[start + burst - 1] + rng.uniform(0.1, 0.9) * MS)
        batch = clock.place(stamps[start : start + burst].tolist(), arrival)
        assert batch[-1] <= arrival
        times += batch
    assert np.all(np.diff(times) >= 0)
    return np.array(times), clock


@pytest.mark.parametrize("drift_ppm", [0, 200, -200])
def test_bursts_keep_their_spacing_while_the_clock_drifts(drift_ppm):
    times, clock = placed((TRUE * (1 + drift_ppm * 1e-6)).astype(np.int64) + 10**18)
    assert np.abs(times - TRUE)[200:].max() < 0.7 * MS
    assert clock.jumps == 0


@pytest.mark.parametrize("jump", [3600_000 * MS, -3600_000 * MS, -50 * MS, 500 * MS])
def test_a_jump_is_counted_and_spoils_one_burst_at_most(jump):
    times, clock = placed(TRUE + 10**15 + jump * (np.arange(len(TRUE)) > 10_005))
    assert np.count_nonzero(np.abs(times - TRUE) > 2 * MS) <= 16
    assert np.abs(times - TRUE).max() < 20 * MS
    assert clock.jumps == 1


def test_a_clock_that_stands_still_never_makes_frames_look_stale():
    times, _ = placed(np.full(len(TRUE), 77), burst=1)
    assert np.abs(times - TRUE).max() < 25 * MS


def test_frames_that_waited_through_a_stall_keep_their_age():
    clock, times = AdapterClock(), []
    reads = [(1, int(true)) for true in TRUE[:100]]
    reads += [(250, int(TRUE[849]) + turn * MS) for turn in range(3)]  # 750 ms, in three batches
    for count, arrival in reads:
        times += clock.place((TRUE[len(times) :][:count] + 10**15).tolist(), arrival)
    assert (times, clock.jumps) == (TRUE[:850].tolist(), 0)


def test_a_clock_that_lost_time_while_the_bus_was_quiet_makes_no_frame_look_stale():
    clock = AdapterClock()
    clock.place([10 * MS], 1000 * MS)
    clock.place([], 61_000 * MS)
    assert clock.place([30 * MS], 61_020 * MS) == [61_020 * MS]


@pytest.mark.parametrize("step", [0, 100_000 * MS, -100_000 * MS, 500 * MS, -500 * MS])
def test_the_kernels_stamps_stay_exact_when_the_wall_clock_is_set(step):
    lead = 10**18
    clock = WallClock(iter([lead, lead, lead + step, lead + step]).__next__)
    times = clock.place([lead + 9_000 * MS], 9_001 * MS)
    times += clock.place([lead + 9_010 * MS, lead + step + 9_020 * MS], 9_030 * MS)
    times += clock.place([lead + step + 9_040 * MS], 9_500 * MS)
    assert (times, clock.jumps) == ([ms * MS for ms in (9_000, 9_010, 9_020, 9_040)], bool(step))
