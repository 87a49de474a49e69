"""One message's expiry, safe values and jam, to the nanosecond."""

from unittest.mock import Mock

import pytest

from rt.live.gateway.command_gate import CommandGate
from rt.live.gateway.delivery import Outgoing
from rt.live.ipc.shared import MS
from tests.live.fakes import START


@pytest.fixture
def gate(rig):
    return CommandGate(rig.app.outputs[0], Mock(port=rig.port, blocked_for=lambda now: 0))


@pytest.mark.parametrize("late", [0, 1])
def test_a_command_that_comes_too_late_is_a_failure_of_its_message(gate, late):
    gate.pass_on(Outgoing(b"", START), START + late)
    assert gate.sender.command.called != late and bool(gate.state.last_failure) == late


@pytest.mark.parametrize(
    ("late", "next_due"), [(0, 20 * MS), (5 * MS - 1, 20 * MS), (5 * MS, 25 * MS)]
)
def test_safe_values_keep_their_grid_unless_they_are_half_a_period_late(gate, late, next_due):
    gate.send_safe(START, 10 * MS)
    gate.send_safe(START + 10 * MS + late, 10 * MS)
    assert gate.safe_due == START + next_due


@pytest.mark.parametrize(
    ("jam", "controlling_for", "trips"),
    [(1000 * MS, 1, False), (1000 * MS + 1, 1, True), (1000 * MS + 1, 0, False)],
)
def test_a_jam_trips_once_it_is_over_a_second_long_and_goes_on_under_control(
    gate, jam, controlling_for, trips
):
    gate.state.note_failure(START)
    gate.state.note_failure(now := START + jam)
    assert bool(gate.fault(now, now - controlling_for)) == trips
