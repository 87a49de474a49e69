"""A value that has timed out drives no output, whatever reads it."""

import math

import pytest

SPEED = {"engine_speed": 300}  # a firing every 100 ms, a cycle every 400 ms


@pytest.mark.parametrize("rate", ["5 ms", "1 s", "sample", "tdc", "cycle", "crank"])
@pytest.mark.parametrize("kind", ["Copy", "Fallback"])
@pytest.mark.parametrize("delayed", ["[]", '["x"]', "{ x = 60 }"])
def test_the_last_value_of_a_dead_sensor_goes_out_no_longer_than_its_timeout(
    wire, rate, kind, delayed
):
    run = wire(
        f'b = {{ type = "@{kind}", rate = "{rate}", delayed = {delayed} }}', "x engine_speed"
    )
    assert run.run(1220, x=40, **SPEED)[-1] == 40
    after = run.run(200, **SPEED)
    has_fallback = kind == "Fallback" and rate != "sample"
    assert after == [40, 20 if has_fallback else 3] and run.last_sent(40) == 1300
    assert 60 not in {valve for _, valve, _ in run.bench.sent}
    if not has_fallback:
        is_a_tick_late = delayed != "[]" and rate != "sample"
        assert [ms for ms, _ in run.trips] == [1315 + 5 * is_a_tick_late]


def test_a_loss_passes_down_a_chain_of_slow_blocks_within_its_tick(wire):
    run = wire(
        'a = { type = "@Add", rate = "1 s", wire = { a = "p", b = "q", sum = "x" } }\n'
        'b = { type = "@Fallback", rate = "2 s" }',
        "p q",
    )
    run.run(10, p=1, q=40)
    assert run.run(500, p=1) == [40, 20]
    assert run.bench.signal("steps")[0].tolist() == [0, 105]
    assert run.controller.value("dt") == 0.105


def test_a_nan_that_no_loss_has_caused_waits_for_the_next_step(wire):
    blocks = 'a = { type = "@Copy", wire = { x = "p", y = "q" } }\n'
    blocks += 'c = { type = "@Add", wire = { a = "big", b = "q", sum = "x" } }\n'
    blocks += 'd = { type = "mine.py:Sum", wire = { x = "p", before = "p", total = "big" } }\n'
    run = wire(blocks + 'b = { type = "@Fallback", rate = "1 s" }', "p")
    assert run.run(20, p=40) + run.run(500, p=1e308) == [40, 40]  # 0 times infinity
    assert math.isnan(run.controller.value("x"))


def test_a_block_on_which_no_output_depends_keeps_its_pace(wire):
    run = wire('b = { type = "@Fallback", rate = "1 s" }', valve="value = 1")
    run.run(10, x=40)
    run.run(500)
    assert run.controller.value("steps") == 1


def test_an_early_step_takes_the_place_of_the_next_firings(wire):
    def steps(**later):
        run = wire('b = { type = "@Fallback", rate = "tdc" }', "x engine_speed")
        run.run(220, x=40, **SPEED)
        run.run(530, **SPEED, **later)
        return run.bench.signal("steps")[0].tolist()

    usual, early = steps(x=40), steps()
    assert early == [315 if 315 < ms < 415 else ms for ms in usual]


def test_an_early_step_does_not_put_off_the_stall_of_the_engine(wire):
    def trips(**later):
        run = wire('b = { type = "@Fallback", rate = "tdc" }', "x engine_speed")
        run.run(220, x=40, **SPEED)
        run.run(900, engine_speed=0, **later)
        return run.trips

    assert trips() == trips(x=40) != []


def test_a_sampled_block_answers_for_a_second_input_without_losing_its_own_time(wire):
    run = wire('b = { type = "@Paced", rate = "sample" }', "pace x", timeout="")
    run.controller.command({"spacing": {"pace": 10**9, "x": 10**7}})
    run.run(5, pace=1, x=40)
    assert run.run(995) == [40, 20]
    run.run(5, pace=1)
    times, steps = run.bench.signal("dt")
    assert (times.tolist(), steps.tolist()) == ([0, 105, 1000], [0, 0, 1])


def test_a_sampled_block_whose_last_sample_was_rejected_still_times_out(wire):
    run = wire('b = { type = "@Fallback", rate = "sample" }')
    assert run.run(40, x=40) + run.run(300, x=math.nan) + run.run(200) == [40, 20, 20, 3]
    assert run.trips == [(435, "y, sent as Command.Valve, is NaN: x timed out")]


def test_a_sampled_block_stops_with_the_block_that_paces_it(wire):
    blocks = 'a = { type = "@Copy", wire = { x = "p", y = "x" } }\n'
    run = wire(blocks + 'b = { type = "@Fallback", rate = "sample" }', "p")
    assert run.run(40, p=40) + run.run(200) == [40, 40, 3]


@pytest.mark.parametrize(("later", "cause"), [({}, "x timed out"), ({"x": 0}, "wave gave NaN")])
def test_a_loss_passes_through_crank_samples(wire, later, cause):
    run = wire('a = { type = "@Teeth" }\nb = { type = "@Mean" }', "x engine_speed")
    assert run.run(110, x=40, **SPEED)[-1] == 40
    assert run.run(200, **SPEED, **later)[-1] == 3 and run.trips[0][1].endswith(cause)
    assert math.isnan(run.controller.value("wave"))
    assert 0 not in {valve for _, valve, _ in run.bench.sent}


@pytest.mark.parametrize("rate", ["tdc", "cycle", "crank"])
def test_a_crank_synchronous_block_stops_with_the_engines_speed_signal(wire, rate):
    run = wire(f'b = {{ type = "@Copy", rate = "{rate}" }}', "x engine_speed")
    run.run(510, x=40, **SPEED)
    run.run(200, x=40)
    assert run.trips == [(605, "y, sent as Command.Valve, is NaN: engine_speed timed out")]


def test_inputs_time_out_each_by_its_own_deadline_and_recorded_time_never_runs_back(wire):
    run = wire(inputs="a b", valve="")
    run.bench.tick(
        50, samples=run.bench.row(50, b=1) + run.bench.row(20, a=1) + run.bench.row(0, a=2)
    )
    run.controller.idle_until(10**9)
    assert run.bench.signal("a")[0].tolist() == [20, 20, 125]
    assert run.bench.signal("b")[0].tolist() == [50, 155]


def test_no_row_is_lost_when_the_log_has_to_grow_within_a_tick(wire):
    run = wire('b = { type = "@Copy", rate = "sample" }', valve="")
    run.bench.tick(5, samples=b"".join(run.bench.row(n / 4000, x=n) for n in range(12_000)))
    assert run.bench.signal("y")[1].tolist() == list(range(12_000))


# `b` sends what came round the loop; the sensor enters it at `a`, as a required or optional input.
LOOP = 'b = { type = "@Copy", rate = "%s", delayed.x = 60 }\na = { %s }'
REQUIRED = 'type = "mine.py:Sum", wire = { before = "y", x = "p", total = "x" }'
OPTIONAL = 'type = "@Add", wire = { a = "y", b = "p", sum = "x" }'


@pytest.mark.parametrize("rate", ["5 ms", "200 ms"])
def test_a_stand_in_starts_and_restarts_a_loop_but_never_hides_its_dead_sensor(wire, rate):
    run = wire(LOOP % (rate, REQUIRED), "p")
    assert run.run(100) == [3]
    assert run.run(310, p=0)[-1] == 60
    assert run.run(200) == [60, 3]
    assert run.trips == [(510, "y, sent as Command.Valve, is NaN: p timed out")]
    run.arm()
    assert run.run(300) == [3]
    assert run.run(300, p=0)[-1] == 60


def test_nor_does_it_hide_a_nan_that_a_block_of_the_loop_passes_on(wire):
    run = wire(LOOP % ("5 ms", OPTIONAL), "p")
    assert run.run(100, p=40) == [60, 40]
    assert run.run(200) == [40, 3] and "p timed out" in run.trips[0][1]
    run.run(50, p=40)
    run.arm()
    assert run.run(100, p=40) == [40]


def test_nor_a_block_of_the_loop_that_has_stopped_with_the_engine(wire):
    run = wire(LOOP % ("5 ms", REQUIRED + ', rate = "tdc"'), "p engine_speed")
    assert run.run(300, p=0, **SPEED) == [60]
    assert run.run(700, p=0, engine_speed=0) == [60, 3] and "engine stopped" in run.trips[0][1]
    run.arm()
    assert run.run(300, p=0, **SPEED)[-1] == 60


def test_a_loop_starts_in_the_first_tick_though_its_sensor_comes_through_other_blocks(wire):
    first = 'c = { type = "@Copy", wire = { x = "q", y = "r" } }\n'
    second = 'd = { type = "@Copy", wire = { x = "r", y = "p" } }\n'
    assert wire(first + second + LOOP % ("5 ms", REQUIRED), "q").run(5, q=0) == [60]


def test_an_optional_input_in_a_loop_gets_nan_for_a_dead_sensor(wire):
    run = wire((LOOP % ("5 ms", REQUIRED)).replace("Copy", "Fallback"), "p")
    assert run.run(50, p=0) + run.run(200) == [60, 60, 20]


def test_a_stand_in_outside_any_loop_is_pointed_out(wire):
    (warning,) = wire('b = { type = "@Copy", delayed.x = 60 }').app.warnings
    assert warning.startswith("blocks.b.delayed.x: it closes no loop")
    assert not wire(LOOP % ("5 ms", REQUIRED), "p").app.warnings


def test_a_clock_that_leaves_out_idle_ticks_passes_on_a_delayed_loss_as_soon(wire):
    run = wire('b = { type = "@Copy", rate = "1 s", delayed.x = 0 }', valve="")
    run.run(1005, x=40)
    run.controller.idle_until(1900 * 10**6)
    assert run.bench.signal("y")[0][-1] == 1110


def lifetime(run, spacings):
    """How long the last of so spaced samples stays valid, in ms."""
    ms = 0
    for spacing in [0, *spacings]:
        ms += spacing
        run.bench.tick(ms, samples=run.bench.row(ms, x=40))
    return (run.controller.store.track("x").state.deadline - ms * 10**6) // 10**6


@pytest.mark.parametrize(
    ("spacings", "critical", "other"),
    [
        ([], 2000, 2000),
        ([10] * 20, 100, 100),
        ([100] * 20, 500, 500),
        ([100] * 9 + [150] * 9, 750, 750),
        ([100] * 12 + [350] * 6 + [1400] * 6, 1000, 7000),
        ([100] * 9 + [50] * 9 + [1400] * 9, 1000, 7000),
        ([100] * 9 + [50] * 5, 250, 250),
        ([100] * 9 + [5000] * 4, 500, 500),
        ([100, 60_000], 2000, 300_000),
        ([3000] * 3, 15_000, 15_000),
        ([300, 100, 200], 1000, 1000),
        ([100] * 3 + [0] * 9, 500, 500),
    ],
)
def test_a_learned_timeout_is_five_median_spacings_and_capped_where_an_output_depends_on_it(
    wire, spacings, critical, other
):
    block = 'b = { type = "@Copy" }'
    assert lifetime(wire(block, timeout=""), spacings) == critical
    assert lifetime(wire(block, valve="value = 1", timeout=""), spacings) == other


@pytest.mark.parametrize(
    ("blocks", "valve"),
    [("", 'from = "x"'), ('b = { type = "@Overspeed", wire.watched = "x" }', "")],
)
def test_the_cap_holds_for_an_input_that_is_sent_as_it_is_or_guarded(wire, blocks, valve):
    assert lifetime(wire(blocks, valve=valve, timeout=""), [100] * 9 + [1400] * 9) == 1000


def test_a_spacing_that_is_told_sets_the_cap_anew_but_never_a_stated_timeout(wire):
    learned, stated = wire(valve='from = "x"', timeout=""), wire(valve='from = "x"')
    for run in (learned, stated):
        run.controller.command({"spacing": {"x": 10**7}})
        run.controller.command({"spacing": {"x": 10**9}})
    assert (lifetime(learned, []), lifetime(stated, [1000] * 9)) == (5000, 100)


def test_an_input_is_valid_up_to_its_timeout_and_its_bounds(wire):
    run = wire(valve='from = "x"', timeout=', timeout = "100 ms", low = 10, high = 50')
    assert run.run(20, x=10) + run.run(5, x=50) + run.run(100) == [10, 50, 50]
    assert run.run(5) == [3]
    for value in (9.99, 50.01, math.nan):
        run.run(10, x=value)
        assert math.isnan(run.controller.value("x"))
    assert run.controller.dropped() == {
        "samples in which x was not available": 1,
        "samples in which x was outside its plausible range": 2,
        "times that x timed out": 1,
    }


def test_a_sample_is_as_old_as_its_stamp_and_never_from_the_future(wire):
    late, early = wire(valve='from = "x"'), wire(valve='from = "x"')
    late.bench.tick(200, samples=late.bench.row(90, x=40))
    early.bench.tick(0, samples=early.bench.row(9000, x=40))
    early.bench.tick(105)
    assert (late.state, early.state) == ("waiting", "tripped")
