import math

import numpy as np
import pytest


def probe(rate, source='"Sensors.Pressure"'):
    return f"""
    [inputs]
    engine_speed = "Sensors.Speed"
    x = {source}
    [blocks.probe]
    type = "mine.py:Probe"
    rate = "{rate}"
    """


def test_a_periodic_block_steps_at_its_period(rig):
    bench = rig(probe("20 ms"))
    bench.run(0, 100)
    times, dts = bench.signal("dt")
    assert times.tolist() == [0, 20, 40, 60, 80]
    assert dts.tolist() == [0.02] * 5


def test_missed_ticks_are_skipped_and_never_caught_up(rig, frame):
    bench = rig(probe("10 ms"))
    for ms in (0, 10, 65, 70):
        bench.tick(ms, frame(ms))
    assert bench.signal("dt")[1].tolist() == [0.01, 0.01, 0.055, 0.005]


@pytest.mark.parametrize(
    ("rate", "speed", "expected"), [("tdc", 1530, 51), ("cycle", 1560, 13), ("tdc", 9030, 301)]
)
def test_angle_rates_follow_the_engine(rig, rate, speed, expected):
    bench = rig(probe(rate))
    bench.run(0, 1010 if speed < 9000 else 1005, speed=speed)
    times, dts = bench.signal("dt")
    assert len(dts) == pytest.approx(expected, abs=0.5)
    assert dts.sum() == pytest.approx(1.0, abs=0.01)
    assert (np.diff(times) > 0).all()


def test_angle_driven_outputs_go_stale_when_the_engine_stops(rig):
    bench = rig(probe("tdc"))
    bench.run(0, 200)
    bench.run(200, 1000, speed=0)
    assert math.isnan(bench.controller.value("y"))
    bench.run(1000, 1030)
    assert bench.controller.value("dt") == pytest.approx(0.02, rel=1e-6)
    assert bench.controller.value("gap") == pytest.approx(0.8, abs=0.021)
    assert bench.controller.dropped() == {"times that the engine stopped": 1}


def test_a_block_keeps_its_state_over_a_gap_and_is_told_of_it(rig):
    bench = rig(probe("10 ms"))
    bench.run(0, 50)
    bench.run(50, 500, silent=True)
    bench.run(500, 505)
    times, calls = bench.signal("calls")
    # The last frame came at 40 ms, and is good for 100 ms.
    assert np.isnan(calls[(times > 140) & (times < 500)]).all()
    assert calls[times == 140] == 15
    assert calls[-1] == 16
    assert (bench.controller.value("dt"), bench.controller.value("gap")) == (0.01, 0.35)


def test_a_signal_that_never_came_is_nan_not_zero(rig):
    bench = rig(probe("10 ms"))
    bench.run(0, 30, silent=True)
    assert np.isnan(bench.signal("y")[1]).tolist() == [True] * 3


def test_a_loss_reaches_a_slow_block_at_once(rig):
    bench = rig(probe("1 s"))
    bench.run(0, 10)
    bench.run(10, 200, silent=True)
    times, values = bench.signal("y")
    assert times.tolist() == [0, 105]
    assert np.isnan(values[1])


def test_the_sample_rate_sees_every_row_even_within_one_tick(rig):
    bench = rig("""
    [inputs]
    x = { column = "a" }
    before = { column = "b" }
    [blocks.sum]
    type = "mine.py:Sum"
    rate = "sample"
    [blocks.probe]
    type = "mine.py:Probe"
    rate = "sample"
    wire = { x = "total" }
    """)
    bench.tick(5, samples=b"".join(bench.row(ms, a=ms, b=10 * ms) for ms in (1, 2, 4)))
    bench.tick(10)
    times, totals = bench.signal("y")
    assert (times.tolist(), totals.tolist()) == ([1, 2, 4], [11, 22, 44])
    assert bench.signal("dt")[1].tolist() == [0, 0.001, 0.002]


def test_a_column_times_out_by_its_own_spacing(rig):
    bench = rig(probe("sample", '{ column = "a" }'))
    for ms in range(0, 5000, 500):
        bench.controller.idle_until(ms * 1_000_000)
        bench.tick(ms, samples=bench.row(ms, a=1.0))
    bench.controller.idle_until(20_000_000_000)
    times, values = bench.signal("x")
    assert times[np.isnan(values)].tolist() == [4500 + 5 * 500 + 5]


def test_a_delayed_input_closes_a_loop(rig):
    bench = rig("""
    [inputs]
    x = 2
    [blocks.sum]
    type = "mine.py:Sum"
    wire = { before = "total" }
    delayed = { before = 10 }
    """)
    bench.run(0, 15)
    assert bench.signal("total")[1].tolist() == [12, 14, 16]


def test_blocks_step_in_dependency_order_with_arrays_in_their_own_units(rig):
    bench = rig("""
    [inputs]
    x = 0.1
    [blocks.gather]
    type = "mine.py:Gather"
    [blocks.spread]
    type = "mine.py:Spread"
    """)
    bench.tick(0)
    assert bench.controller.value("share_4") == pytest.approx(0.4)
    assert bench.controller.value("mean") == pytest.approx(25)


def test_the_crank_rate_gives_every_six_degrees_once(rig):
    bench = rig("""
    [inputs]
    engine_speed = "Sensors.Speed"
    [blocks.wave]
    type = "mine.py:Cosine"
    """)
    bench.run(0, 205, speed=1234)
    times, values = bench.signal("cosine")
    angles = 6.0 * np.arange(1, 247)
    assert values == pytest.approx(np.cos(np.radians(angles)))
    assert times == pytest.approx(angles / (6 * 1234) * 1e3, abs=1e-5)


@pytest.mark.parametrize("rate", ["tdc", "cycle", "35 ms", "sample"])
def test_leaving_out_idle_ticks_changes_nothing(rig, frame, rate):
    random = np.random.default_rng(3)
    arrivals = {
        int(ms): frame(int(ms), speed=int(random.choice([0, 700, 3333])), kpa=ms / 10)
        for ms in np.cumsum(random.choice([5, 10, 60, 300], 60))
    }
    every, lazy = rig(probe(rate)), rig(probe(rate))
    for ms in range(0, max(arrivals) + 1, 5):
        every.tick(ms, arrivals.get(ms, b""))
    for ms, arrived in arrivals.items():
        lazy.controller.idle_until(ms * 1_000_000)
        lazy.tick(ms, arrived)
    assert lazy.controller.ticks < every.controller.ticks / 2
    for name in ("x", "y", "dt", "gap"):
        np.testing.assert_array_equal(every.signal(name), lazy.signal(name))


def test_inputs_are_converted_offset_and_checked(rig):
    bench = rig("""
    [inputs]
    pressure = { from = "Sensors.Pressure", offset = "1 bar", high = 300 }
    warm = { from = "Sensors.Temperature", offset = "5 K" }
    [blocks.opening]
    type = "mine.py:Opening"
    [blocks.probe]
    type = "mine.py:Probe"
    wire = { x = "pressure" }
    """)
    bench.run(0, 5, kpa=50)
    value = bench.controller.value
    assert (value("pressure"), value("y"), value("warm")) == pytest.approx((150e3, 150, 25))
    bench.run(10, 15, kpa=201)
    assert math.isnan(value("opening"))
    assert bench.controller.dropped() == {
        "samples in which pressure was outside its plausible range": 1
    }
