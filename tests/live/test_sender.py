"""The gateway's side of a bus whose adapter has no room."""

import time

import pytest

from rt.app.live import shared as sh
from rt.app.live.outlets import Outlet
from rt.app.live.ports import BusPort, Inbox
from rt.app.live.sender import Sender
from rt.app.loading import load_app
from tests.live.bench import until, write_app

LATER = 60_000 * sh.MS


class CrowdedAdapter:
    def __init__(self):
        self.has_room, self.wire = True, []

    def send(self, frame_id, flags, data):
        if has_room := self.has_room:
            self.wire.append(tuple(data))
        return has_room

    def discard_unsent(self):
        pass


@pytest.fixture
def bus(tmp_path):
    (output,) = load_app(write_app(tmp_path, "none")).outputs
    shared = sh.Shared(["bench"], [])
    port = BusPort("bench", 0, {"interface": "virtual"}, set(), set(), Inbox(shared))
    port.adapter = CrowdedAdapter()
    outlet, encoder = Outlet(output, [Sender(port, shared.latency)]), output.encoder()

    def command(value, life=LATER):
        now = time.monotonic_ns()
        outlet.pass_on(encoder.encode(0, [value]), now + life, 0, now)

    yield port, command
    shared.close()


def test_after_a_full_queue_only_the_newest_command_goes_out_and_the_counter_runs_on(bus):
    port, command = bus
    command(1)
    until(lambda: port.adapter.wire)
    port.adapter.has_room = False
    for value in (2, 3, 4):
        command(value)
    until(lambda: port.counts[sh.STALE] == 2 and port.counts[sh.QUEUE_FULL] == 1)
    port.adapter.has_room = True
    until(lambda: len(port.adapter.wire) == 2)
    first, second = port.adapter.wire
    assert second == (4, 0, first[2] + 1, 4 ^ (first[2] + 1))


def test_a_command_that_waited_too_long_never_goes_out(bus):
    port, command = bus
    port.adapter.has_room = False
    command(1, life=5 * sh.MS)
    until(lambda: port.counts[sh.STALE] == 1)
    port.adapter.has_room = True
    command(2)
    until(lambda: port.adapter.wire)
    assert [data[0] for data in port.adapter.wire] == [2]
