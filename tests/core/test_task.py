"""What a block is handed, when it is stepped, and what is recorded of it."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from rt.app.load import load_app
from rt.core.port_copy import PortLink, make_reader
from rt.core.units import Conversion
from rt.run.controller import Controller

SPEED = {"engine_speed": 300}  # a firing every 100 ms
PI = 'pi = { type = "control.pi", kp = 0, ki = 5, low = 10, high = 100 }\n'


def task(run, name="b"):
    return next(each for each in run.controller.scheduler.tasks if each.name == name)


def change_last_plan(run, **changes):
    *others, last = run.app.tasks
    app = replace(run.app, tasks=[*others, replace(last, **changes)])
    run.controller = run.bench.controller = Controller(app, armed=True)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (2, 0), (1, 1), (3, -4)])
@pytest.mark.parametrize(
    ("blocks", "port"),
    [('b = { type = "@Copy" }', "x"), ('a = { type = "@Teeth" }\nb = { type = "@Mean" }', "wave")],
)
def test_an_input_is_converted_by_scale_and_offset(wire, blocks, port, scale, offset):
    run = wire(blocks, "x engine_speed")
    (link,) = run.app.tasks[-1].reads
    change_last_plan(run, reads=[replace(link, conversions=(Conversion(scale, offset),))])
    run.run(20, x=5, **SPEED)
    assert np.unique(getattr(task(run).block, port)) == 5 * scale + offset


@pytest.mark.parametrize("source", ["", 'a = { type = "@Teeth" }\n'])
def test_optional_crank_samples_are_nan_while_unwired_not_yet_there_or_lost(wire, source):
    run = wire(source + 'b = { type = "@Scope" }', "x engine_speed")
    for duration, given in [(20, {}), (20, {"x": 5}), (120, {})]:
        run.run(duration, **given, **SPEED)
        block = task(run).block
        assert block.wave.shape == block.crank_angle.shape
        assert np.isnan(block.wave).all() == (not (source and given))


def test_an_output_with_too_few_values_is_the_blocks_failure(wire):
    run = wire('b = { type = "@Short" }', valve="value = 40")
    assert run.run(5) == [3] and "'shares' must have 4 values" in run.trips[0][1]
    assert task(run).first_failure.startswith("at 0.000 s")


def test_each_delayed_input_is_a_tick_old(wire):
    run = wire(
        'b = { type = "mine.py:Sum", delayed = ["x", "before"], wire.total = "y" }', "x before"
    )
    run.run(5, x=1, before=10)
    run.run(5, every=5, x=2, before=20)
    assert run.controller.value("y") == 11


def test_a_block_is_told_of_no_gap_in_its_first_step(wire):
    run = wire('b = { type = "@Either" }', "a b")
    run.run(20, a=1, b=1)
    assert task(run).block.gaps == []


def test_steps_are_counted_and_timed(wire, monkeypatch):
    clock = iter([1000, 1200, 2000, 2900, 3000, 3100])
    monkeypatch.setattr("rt.core.task.perf_counter_ns", lambda: next(clock))
    run = wire('b = { type = "@Copy" }')
    run.run(15, x=1)
    assert (task(run).steps, task(run).total_cost, task(run).worst_cost) == (3, 1200, 900)


def test_no_step_is_lost_when_it_fills_the_log(wire):
    run = wire('b = { type = "@Copy" }', valve="")
    run.run(5, x=1)
    state = run.controller.store.state
    state.capacity = state.used + 2
    task(run).run(10**6, 10**6)
    assert run.bench.signal("y")[0].tolist() == [0, 1]


def test_a_block_that_has_stopped_is_not_stopped_again_by_another_loss(wire):
    run = wire('b = { type = "@Copy", rate = "1 s" }', "x other")
    run.run(10, x=1, other=1)
    run.run(50, other=1)
    run.run(200)
    assert run.bench.signal("y")[0].tolist() == [0, 105]


def test_two_early_steps_take_the_place_of_two_firings(wire):
    def steps(*phases):
        run = wire('b = { type = "@Either", rate = "tdc" }', "a b engine_speed")
        for duration, given in phases:
            run.run(duration, **given, **SPEED)
        return task(run).steps

    both = {"a": 1, "b": 1}
    assert steps((220, both), (20, {"a": 1}), (510, {})) == steps((750, both))


def test_a_sampled_block_with_an_optional_first_input_notes_when_it_stopped(wire):
    run = wire('b = { type = "@Fallback", rate = "sample" }')
    run.run(10, x=40)
    run.run(200)
    assert task(run).first_loss == (105 * 10**6, "x timed out")


@pytest.mark.parametrize("rate", ["sample", "1 s"])
def test_a_run_of_the_first_release_replays_with_its_held_outputs(wire, rate):
    run = wire(f'b = {{ type = "@Fallback", rate = "{rate}" }}')
    run.controller = run.bench.controller = Controller(load_app(run.app.path, rules=1), armed=True)
    assert run.run(10, x=40) + run.run(200) == [40, 40]
    run.trip()
    run.arm()
    assert run.run(20) == [40]


def test_a_slow_block_in_a_loop_answers_for_its_optional_input_at_once(wire):
    blocks = 'b = { type = "@Fallback", rate = "200 ms", delayed.x = 60 }\n'
    blocks += 'a = { type = "mine.py:Sum", wire = { before = "y", x = "p", total = "x" } }'
    run = wire(blocks, "p")
    assert run.run(210, p=0) + run.run(150) == [60, 60, 20]


def test_a_loop_starts_without_an_optional_input(wire):
    blocks = 'b = { type = "@Copy", delayed.x = 60 }\n'
    blocks += 'a = { type = "@Paced", wire = { pace = "y", x = "p", y = "x" } }'
    assert wire(blocks, "p").run(40) == [60, 20]


def test_rearming_withdraws_what_was_computed_from_a_command_and_nothing_else(wire):
    blocks = [
        'before = { type = "@Copy", rate = "1 s", wire.y = "measurement" }',
        'beside = { type = "@Copy", rate = "1 s", wire = { x = "command", y = "u" } }',
        'b = { type = "@Lag", wire.x = "command" }',
    ]
    run = wire(PI + "\n".join(blocks), "x setpoint")
    run.run(20, x=30, setpoint=30)
    run.trip()
    run.arm()
    assert run.controller.value("measurement") == 30 and math.isnan(run.controller.value("u"))
    assert isinstance(task(run).block.y, float)


def test_a_spacing_that_is_told_gives_way_to_the_one_that_is_seen(wire):
    run = wire(valve="", timeout="")
    run.controller.command({"spacing": {"x": 10**7}})
    run.run(500, every=50, x=1)
    assert run.controller.store.track("x").state.timeout == 250 * 10**6


def test_one_missing_crank_sample_keeps_a_block_that_needs_them_from_stepping(wire):
    run = wire('a = { type = "@Holed" }\nb = { type = "@Mean" }', "x engine_speed")
    assert run.run(100, x=40, engine_speed=1200) == [3] and task(run).steps == 0


def test_only_the_first_loss_is_noted_and_a_late_start_is_none(wire):
    run = wire('b = { type = "@Copy" }')
    for _ in range(2):
        run.run(150)
        run.run(10, x=1)
    run.run(150)
    assert task(run).first_loss == (255 * 10**6, "x timed out")


def test_a_scheduled_parameter_is_looked_up_by_its_axes_in_their_order_and_units():
    same = Conversion(1, 0)
    port = PortLink("a", "1", ("a",), None, (same,), axes=(("gain", 1, Conversion(10, 1)),))
    axis = PortLink("b", "1", ("b",), None, (same,), axes=(("gain", 0, same),), is_axis_only=True)
    block = SimpleNamespace(_schedules={"gain": lambda *point: point})
    make_reader(block, SimpleNamespace(values=[2.0, 3.0]), [(port, [0]), (axis, [1])])()
    assert (block.gain, block.a, hasattr(block, "b")) == ((3, 21), 2, False)


def test_a_list_in_a_single_output_is_named_in_the_trip(wire):
    run = wire('b = { type = "@Listed" }')
    assert run.run(5, x=1) == [3] and "'y'" in run.trips[0][1]


def test_two_fused_blocks_are_counted_and_timed_though_an_unwatched_input_is_missing(
    wire, monkeypatch
):
    clock = iter([0, 3, 4, 10, 11, 13, 20, 22, 26])
    monkeypatch.setattr("rt.core.task.perf_counter_ns", lambda: 0)
    monkeypatch.setattr("rt.core.fused.perf_counter", lambda: next(clock) / 1e6)
    blocks = 'a = { type = "@Fallback" }\nb = { type = "@Copy", wire = { x = "y", y = "z" } }'
    run = wire(blocks, valve="")
    for duration, counts in [(15, (3, 3000, 2000)), (5, (4, 7000, 4000))]:
        run.run(duration)
        assert (task(run).steps, task(run).total_cost, task(run).worst_cost) == counts
    state = run.controller.store.state
    state.capacity = state.used
    clock = iter([0, 0, 0])
    run.controller.scheduler._order[0].tick(20 * 10**6)
    assert run.bench.signal("z")[0].tolist() == [0, 5, 10, 15, 20]


def test_a_fused_loop_keeps_its_stand_in(wire):
    blocks = 'first = { type = "@Fallback", delayed.x = 60 }\n'
    run = wire(blocks + 'second = { type = "@Add", wire = { a = "y", sum = "x" } }', "p", valve="")
    run.run(20)
    assert run.bench.signal("y")[1].tolist() == [60] * 4
