"""No command goes out while a guard cannot see, be it ours or a user's."""

import math

import pytest

from rt.run.summary import summarise
from rt.tools.app_overview import overview

LIMIT = 'type = "control.limit", wire.measurement = "watched", high = 100, reason = "overspeed"'
GUARDS = [f"{LIMIT}, persistence = 0", 'type = "@Overspeed"', 'type = "@Declared"']
RATES = ["5 ms", "200 ms", "sample", "tdc", "cycle", "crank"]
each_guard = pytest.mark.parametrize("guard", GUARDS, ids=["limit", "by shape", "declared"])
each_rate = pytest.mark.parametrize("rate", RATES)
RUNNING = {"x": 40, "engine_speed": 1200}


@pytest.fixture
def guarded(wire):
    def make(guard=GUARDS[0], rate="5 ms", valve='from = "x"', **more):
        block = f'watch = {{ {guard}, rate = "{rate}" }}'
        return wire(block, "x watched engine_speed", valve, **more)

    return make


@each_guard
@each_rate
def test_it_waits_for_a_guard_trips_when_that_goes_blind_and_waits_again(guarded, guard, rate):
    run = guarded(guard, rate)
    assert (run.run(300, **RUNNING), run.state) == ([3], "waiting")
    assert run.run(310, **RUNNING, watched=50)[-1] == 40
    assert run.run(200, **RUNNING) == [40, 3]
    assert run.trips == [(705, "the guard 'watch' cannot see: watched timed out")]
    run.arm()
    assert (run.run(300, **RUNNING), run.state) == ([3], "waiting")
    assert (run.run(300, **RUNNING, watched=50)[-1], run.state) == (40, "controlling")


@each_guard
@each_rate
def test_rearming_with_the_excess_still_there_trips_again_before_any_command(guarded, guard, rate):
    run = guarded(guard, rate)
    assert run.run(300, **RUNNING, watched=50)[-1] == 40
    assert run.run(410, **RUNNING, watched=900)[-1] == 3
    run.arm()
    assert run.run(400, **RUNNING, watched=900) == [3]
    assert ["overspeed" in reason for _, reason in run.trips] == [True, True]


def test_a_step_from_before_the_rearming_does_not_count(guarded):
    run = guarded(rate="200 ms")
    run.run(210, **RUNNING, watched=50)
    run.trip()
    run.arm()
    assert run.run(190, **RUNNING, watched=50) == [3]
    assert run.run(5, **RUNNING, watched=50) == [40]


def test_a_limit_does_not_grant_its_persistence_anew_to_an_excess_that_has_lasted(guarded):
    run = guarded(LIMIT)
    assert run.run(400, **RUNNING, watched=900) == [40, 3]
    assert run.trips[0][0] == 295  # the 60th step of 5 ms
    run.arm()
    assert run.run(400, **RUNNING, watched=900) == [3]


@pytest.mark.parametrize(
    ("value", "cause"), [(math.nan, "was not available"), (math.inf, "plausible range")]
)
def test_one_rejected_sample_trips_between_two_steps(guarded, value, cause):
    run = guarded(rate="200 ms")
    run.run(50, **RUNNING, watched=50)
    assert run.run(5, **RUNNING, watched=value) == [3]
    assert run.trips[0][0] == 50 and cause in run.trips[0][1]


def test_a_crank_synchronous_guard_trips_when_the_engine_stops(guarded):
    run = guarded(rate="crank")
    run.run(100, **RUNNING, watched=50)
    assert run.run(300, x=40, engine_speed=0, watched=50) == [40, 3]
    assert run.trips[0][1] == "the guard 'watch' cannot see: the engine stopped"
    assert "blind for a while: the engine stopped" in summarise(run.controller)["warnings"][0]


@pytest.mark.parametrize("delayed", ['["watched"]', "{ watched = 0 }"])
def test_a_delayed_input_does_not_stand_in_for_a_guards_sight(guarded, delayed):
    run = guarded(f'type = "@Overspeed", delayed = {delayed}', "200 ms")
    assert run.run(300, **RUNNING) == [3]
    assert run.run(310, **RUNNING, watched=50) == [3, 40]
    run.run(200, **RUNNING)
    assert run.trips == [(710, "the guard 'watch' cannot see: watched timed out")]


def test_every_guard_is_awaited_and_a_constant_waits_too(wire):
    blocks = 'a = { type = "@Overspeed" }\nb = { type = "@Overspeed", wire.watched = "x" }'
    run = wire(blocks, "x watched", "value = 40")
    assert run.run(50, watched=1) == [3]
    assert run.controller.output_stage.awaited() == [
        "the guard 'b' has not stepped (x has had no value yet)"
    ]
    assert run.run(50, watched=1, x=1) == [40]
    assert run.run(200, watched=1) == [40, 3]


def test_an_app_of_guards_alone_trips_too(guarded):
    run = guarded(valve="")
    run.run(10, watched=50)
    run.run(200)
    assert run.trips == [(105, "the guard 'watch' cannot see: watched timed out")]


@pytest.mark.parametrize("rate", ["5 ms", "sample"])
def test_an_armed_run_whose_guard_never_saw_has_failed(guarded, rate):
    run = guarded(rate=rate)
    run.run(50, **RUNNING)
    assert summarise(run.controller)["failures"] == [
        "the guard 'watch' never saw, so no command went out: watched has had no value yet"
    ]


def test_a_run_that_only_listens_warns_of_a_blind_guard(guarded):
    run = guarded(armed=False)
    run.run(10, **RUNNING)
    assert summarise(run.controller)["failures"] == []
    run.run(10, **RUNNING, watched=50)
    run.run(200, **RUNNING)
    assert summarise(run.controller)["warnings"] == [
        "the guard 'watch' was blind, first at 0.115 s: watched timed out"
    ]


def test_check_lists_the_guards_and_nothing_that_has_another_purpose(wire):
    kinds = ["Overspeed", "Declared", "Reporter", "Writer", "GuardBand"]
    blocks = [f'{kind} = {{ type = "@{kind}" }}' for kind in kinds]
    run = wire("\n".join([*blocks, f"limit = {{ {LIMIT} }}"]), "x watched")
    listed = next(rows for title, _, rows in overview(run.app) if title == "Guards")
    assert listed == [(name, "watched") for name in ("Overspeed", "Declared", "limit")]
    assert run.run(5, x=40, watched=0) == [41]  # a parameter may still be called "guard"
