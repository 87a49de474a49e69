"""Limits, ramps and units of what is sent. The valve's message goes out every 20 ms."""

import math

import pytest

from rt.core.output_stage import OutputPlan
from rt.core.units import Conversion

RAMP = 'from = "x", rate = 100'  # 2 in each frame


def test_the_rate_holds_a_fall_as_it_does_a_rise(wire):
    run = wire(valve=RAMP)
    assert run.run(100, x=10) + run.run(100, x=3.5) == [5, 7, 9, 10, 8, 6, 4, 3.5]
    assert run.controller.dropped() == {"frames in which Command.Valve was held to its rate": 6}


@pytest.mark.parametrize("ticks_between", [0, 40])
def test_the_ramp_starts_from_the_safe_value_again_after_a_trip(wire, ticks_between):
    run = wire(valve=RAMP)
    assert run.run(400, x=30)[-1] == 30
    run.trip()
    run.run(ticks_between, x=30)
    run.arm()
    assert run.run(60, x=30) == [5, 7, 9]


@pytest.mark.parametrize(
    ("limit", "wanted", "sent"), [("low = 20", 25, [20, 22, 24, 25]), ("high = 0.5", 0, [0.5, 0])]
)
def test_from_a_safe_value_outside_the_limits_the_ramp_starts_at_the_limit(
    wire, limit, wanted, sent
):
    assert wire(valve=f"{RAMP}, {limit}").run(200, x=wanted) == sent


def test_a_constant_is_ramped_too(wire):
    assert wire(valve="value = 10, rate = 100").run(200) == [5, 7, 9, 10]


def test_each_limit_holds_and_is_counted(wire):
    run = wire(valve='from = "x", low = 10, high = 50')
    assert [run.run(20, x=x)[0] for x in (9, 10, 50, 51)] == [10, 10, 50, 50]
    assert run.controller.dropped() == {"frames in which Command.Valve was held to its range": 2}


def test_an_output_is_converted_with_its_units_scale_and_offset(wire):
    run = wire(valve='from = "x", unit = "degC"', timeout=', unit = "degF"')
    assert run.run(5, x=122) == [50]


@pytest.mark.parametrize("sign", [1, -1])
def test_an_infinite_output_trips_and_is_never_sent_as_a_limit(wire, sign):
    block = 'b = { type = "mine.py:Sum", wire = { before = "x", total = "y" } }'
    run, never_valid = (wire(block, valve='from = "y", unit = "1"') for _ in range(2))
    assert run.run(20, x=20) + run.run(20, x=sign * 1e308) == [40, 3]
    assert run.trips == [(20, "y, sent as Command.Valve, is infinite")]
    assert (never_valid.run(40, x=sign * 1e308), never_valid.state) == ([3], "waiting")


def test_an_output_that_is_lost_while_another_is_awaited_trips(rig):
    bench = rig(
        """
        [inputs]
        x = { column = "x", timeout = "100 ms" }
        never = { column = "never" }
        [outputs]
        "Command.Enable" = { from = "never", safe = 0 }
        "Command.Valve" = { from = "x", safe = 3 }
        """,
        armed=True,
    )
    bench.tick(0, samples=bench.row(0, x=40))
    assert str(bench.controller.supervisor.state) == "waiting"
    assert bench.controller.output_stage.never_valid() == [("Command.Enable", "never")]
    assert bench.controller.output_stage.awaited() == [
        "Command.Enable has no value (never has had no value yet)"
    ]
    bench.tick(105)
    assert bench.sent == [(0, 40, 0), (105, 3, 0)] and bench.controller.supervisor.trips


def test_the_recording_has_every_change_of_state_and_what_was_sent(wire):
    run = wire(valve='from = "x", high = 30')
    run.run(20)
    run.run(30, x=40)
    run.trip()
    run.run(10, x=40)
    run.arm()
    assert run.controller.supervisor.reason == ""
    run.run(5, x=40)
    run.controller.command({"stop": True})
    run.run(5, x=40)
    times, states = run.bench.signal("supervisor.state")
    assert (times.tolist(), states.tolist()) == ([0, 20, 45, 55, 60, 60], [1, 2, 3, 1, 2, 4])
    sent = [(0, 3), (20, 30), (40, 30), (50, 3), (60, 30), (65, 3)]
    assert [each[:2] for each in run.bench.sent] == sent
    assert list(zip(*run.bench.signal("Command.Valve"), strict=True)) == sent


def test_a_run_that_only_listens_records_the_command_and_its_loss(wire):
    run = wire(valve='from = "x", high = 30', armed=False)
    assert run.run(5, x=40) + run.run(120) == []
    *valid, lost = run.bench.signal("Command.Valve")[1]
    assert valid == [30] * 6 and math.isnan(lost)


def test_frames_keep_to_their_grid_after_a_stall_and_never_burst(wire):
    run = wire(valve="value = 40")
    for ms in (0, 75, 80, 85, 100):
        run.bench.tick(ms)
    assert [ms for ms, *_ in run.bench.sent] == [0, 75, 80, 100]


def test_a_step_of_just_the_rate_is_not_counted_as_held(wire):
    run = wire(valve=RAMP)
    assert run.run(20, x=5) == [5] and not run.controller.dropped()


def test_a_trip_in_the_very_first_tick_sends_the_safe_value_in_it(wire):
    run = wire('b = { type = "@Raiser" }')
    assert (run.run(5, x=40), run.state) == ([3], "tripped")


def test_messages_that_are_due_together_all_go_out_and_idle_ticks_are_left_out(rig):
    bench = rig(
        """
        [messages.Sporadic]
        period = "30 ms"
        [outputs]
        "Command.Valve" = { value = 40, safe = 3 }
        "Sporadic.Lamp" = { value = 100, safe = 0 }
        """,
        armed=True,
    )
    bench.tick(0)
    assert [value for _, value, _ in bench.sent] == [40, 1]  # the lamp is read as a valve
    bench.controller.idle_until(65 * 10**6)
    assert bench.controller.ticks == len([0, 20, 30, 40, 60])


def test_an_app_without_outputs_has_nothing_to_wake_for(rig):
    bench = rig('[inputs]\nx = { column = "x" }')
    bench.controller.idle_until(10**9)
    assert bench.controller.ticks == 0


def state(low, high, step):
    return OutputPlan("mode", "x", Conversion(1, 0), low, low, high, state_step=step)


def test_a_state_lies_on_its_steps_from_the_lowest_to_the_highest():
    assert [x for x in range(-5, 14) if state(1, 7, 3).is_valid_state(x)] == [1, 4, 7]
    assert state(1, 7, 3).describe_states() == "its states, 1 to 7 in steps of 3"
    near = [-2e-9, -1e-9, 1e-9, 2e-9]
    assert [state(0, 0, 1).is_valid_state(x) for x in near] == [False, True, True, False]


FLAG = """
[inputs]
x = { column = "x" }
[outputs]
"Command.Enable" = { from = "x", safe = 0 }
"""


def test_a_flag_goes_out_as_it_is_or_trips(rig):
    bench = rig(FLAG, armed=True)
    for ms, value in ((0, 1 + 1e-12), (20, 0.9)):
        bench.tick(ms, samples=bench.row(ms, x=value))
    assert [flag for *_, flag in bench.sent] == [1, 0] and not bench.controller.dropped()
    assert bench.controller.supervisor.reason == (
        "x, sent as Command.Enable, is 0.9, which is none of its states, 0 to 1"
    )


def test_a_run_that_only_listens_counts_what_is_no_state_and_records_it_as_missing(rig):
    bench = rig(FLAG)
    for ms, value in ((0, 1), (20, 0.5), (40, 2)):
        bench.tick(ms, samples=bench.row(ms, x=value))
    assert [math.isnan(x) for x in bench.signal("Command.Enable")[1]] == [False, True, True]
    assert list(bench.controller.dropped().values()) == [2]


def test_a_safe_value_of_nan_is_shown_as_the_original():
    def described(safe, *unit):
        return OutputPlan("trim", 1.0, Conversion(), safe, 0, 9).describe_safe(*unit)

    assert (described(2.5), described(2.5, "%")) == ("2.5", "2.5 %")
    assert described(math.nan, "%") == "original"
