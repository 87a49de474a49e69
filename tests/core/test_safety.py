import itertools
import math

import pytest

from rt import InputError
from rt.core.supervisor import State, Supervisor
from rt.run.summary import summarise

APP = """
[inputs]
pressure = "Sensors.Pressure"
[blocks.opening]
type = "mine.py:Opening"
[outputs]
"Command.Enable" = { value = "On", safe = "Off" }
"Command.Valve" = { from = "opening", safe = 3 %s }
"""

# Written out from the safety model, not derived from the table under test.
AFTER = {
    "disarmed": {"ready": "disarmed", "fault": "disarmed", "arm": "disarmed", "stop": "disarmed"},
    "waiting": {"ready": "controlling", "fault": "tripped", "arm": "waiting", "stop": "stopped"},
    "controlling": {
        "ready": "controlling",
        "fault": "tripped",
        "arm": "controlling",
        "stop": "stopped",
    },
    "tripped": {"ready": "tripped", "fault": "tripped", "arm": "waiting", "stop": "stopped"},
    "stopped": {"ready": "stopped", "fault": "stopped", "arm": "stopped", "stop": "stopped"},
}


@pytest.mark.parametrize(("state", "event"), [*itertools.product(State, AFTER["waiting"])])
def test_every_transition(state, event):
    supervisor = Supervisor(armed=True)
    supervisor.state = state
    changed = supervisor.handle(event, 0, "why")
    assert str(supervisor.state) == AFTER[str(state)][event]
    assert changed == (supervisor.state is not state)


def test_a_disarmed_run_sends_nothing_and_cannot_be_armed(rig):
    bench = rig(APP % "")
    bench.run(0, 100)
    bench.run(100, 400, silent=True)
    with pytest.raises(InputError, match="without --arm"):
        bench.controller.command({"arm": True})
    assert bench.sent == []
    assert summarise(bench.controller)["trips"] == []


def test_the_safe_value_goes_out_until_the_signal_is_first_valid(rig):
    bench = rig(APP % "", armed=True)
    bench.run(0, 30, silent=True)
    assert bench.controller.supervisor.state is State.WAITING
    bench.run(30, 65)
    assert bench.sent == [(0, 3, 1), (20, 3, 1), (40, 10, 1), (60, 10, 1)]


def test_a_lost_input_trips_in_that_tick_and_latches_until_armed_again(rig):
    bench = rig(APP % "", armed=True)
    bench.run(0, 10)
    bench.run(10, 200, silent=True)
    bench.run(200, 300, kpa=600)
    assert [sent for sent in bench.sent if sent[0] > 90][:3] == [
        (100, 10, 1),
        (105, 3, 0),
        (120, 3, 0),
    ]
    assert bench.sent[-1] == (280, 3, 0)
    assert bench.controller.supervisor.reason == (
        "opening, sent as Command.Valve, is NaN: pressure timed out"
    )
    bench.controller.command({"arm": True})
    bench.run(300, 305, kpa=50)
    assert bench.sent[-1] == (300, 20, 1)
    assert len(summarise(bench.controller)["trips"]) == 1


def test_an_exception_trips_and_names_the_users_line(rig, tmp_path):
    bench = rig(APP % "", armed=True)
    bench.run(0, 10)
    bench.run(10, 30, kpa=0)
    lines = (tmp_path / "mine.py").read_text().split("\n")
    line = next(number for number, text in enumerate(lines, 1) if "# divides" in text)
    assert "ZeroDivisionError" in bench.controller.supervisor.reason
    assert f"(mine.py, line {line})" in bench.controller.supervisor.reason
    assert bench.sent[1:] == [(10, 3, 0), (20, 3, 0)]
    assert math.isnan(bench.controller.value("opening"))


def test_a_block_may_ask_for_the_safe_state(rig):
    bench = rig(APP % "", armed=True)
    bench.run(0, 10, kpa=600)
    assert bench.controller.supervisor.reason == "opening: over-pressure"
    assert summarise(bench.controller)["failures"] == []


def test_limits_hold_value_and_rate_but_never_delay_the_safe_value(rig):
    bench = rig(APP % ', high = 8, rate = "100 %/s"', armed=True)
    bench.run(0, 70)
    bench.controller.command({"stop": True})
    bench.tick(70)
    assert [valve for _, valve, _ in bench.sent] == [5, 7, 8, 8, 3]


@pytest.mark.parametrize(
    ("limits", "sent"),
    [("high = 8.006", 8.0), ("high = 8.07", 8.07), ("low = 20.004", 20.01)],
)
def test_rounding_to_the_signals_steps_never_passes_a_limit(rig, limits, sent):
    bench = rig(APP % f", {limits}", armed=True)
    bench.run(0, 5)
    assert bench.sent == [(0, sent, 1)]


def test_a_command_beyond_the_signals_range_saturates(rig):
    bench = rig(APP % "", armed=True)
    bench.run(0, 5, kpa=0.1)
    assert bench.sent == [(0, 100, 1)]


def test_an_integral_that_wound_up_during_a_trip_never_goes_out(rig):
    bench = rig(
        """
        [inputs]
        measurement = "Sensors.Pressure"
        setpoint = { value = "110 kPa" }
        [blocks]
        loop = { type = "control.pi", rate = "100 ms", kp = 0, ki = 10, low = 0, high = 100 }
        after = { type = "mine.py:Probe", rate = "200 ms", wire.x = "command" }
        [outputs]
        "Command.Enable" = { value = "On", safe = "Off" }
        "Command.Valve" = { from = "y", safe = 3 }
        """,
        armed=True,
    )
    bench.controller.command({"trip": "by hand"})
    bench.run(0, 2010)
    assert bench.controller.value("y") == 100
    bench.controller.command({"arm": True})
    bench.run(2010, 2210)
    # Safe until both blocks have stepped; then two steps of 10 kPa * 10 /s * 0.1 s.
    assert {valve for ms, valve, _ in bench.sent if ms < 2200} == {3}
    assert bench.sent[-1] == (2200, 20, 1)
    assert bench.controller.supervisor.state is State.CONTROLLING


def test_the_reason_is_empty_until_a_trip_and_then_stays_the_first():
    supervisor = Supervisor(armed=True)
    assert supervisor.reason == ""
    for time, reason in enumerate(["first", "second"]):
        supervisor.handle("fault", time, reason)
    assert (supervisor.reason, supervisor.trips) == ("first", [(0, "first")])


def test_an_input_outlives_three_missed_frames_and_half_a_cycle(rig, tmp_path):
    dbc = tmp_path / "rig.dbc"
    dbc.write_text(dbc.read_text().replace("BO_ 256 10;", "BO_ 256 100;"))
    bench = rig(APP % "", armed=True)
    bench.run(0, 5)
    bench.run(5, 400, silent=True)
    assert [trip.time for trip in bench.controller.supervisor.trips] == [355 * 10**6]
