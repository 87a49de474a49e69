"""The sender's thread, one step at a time."""

from unittest.mock import MagicMock

import pytest

from rt.io.can.frames import pack_frame
from rt.live.gateway.delivery import MessageState, Outgoing
from rt.live.gateway.sender import Sender
from rt.live.ipc import shared as sh
from rt.live.ipc.shared import MS
from tests.live.fakes import START, FakeAdapter

FRAME = Outgoing(pack_frame(0, 0x200, b"\1\0\5\4"), START + 50 * MS)
SAFE_FRAME = FRAME._replace(safe=True)


@pytest.fixture
def sender(rig):
    rig.host.steps.clear()  # the test takes them
    return Sender(rig.port, rig.shared.latency, lambda *_: None, rig.host)


@pytest.fixture
def message(rig):
    return MessageState(rig.app.outputs[0].encoder())


def hand_over(sender, message):
    sender.command(message, FRAME)
    sender.carried_frame(FRAME)
    sender.service_frame(FRAME)


def counts(rig, sender, *places):
    sender.settle(rig.host.time)
    return [rig.port.counts[place] for place in places]


def test_every_new_frame_wakes_it(sender, message):
    sender._changed = MagicMock()
    hand_over(sender, message)
    assert sender._changed.notify.call_count == 3


@pytest.mark.parametrize(
    ("work", "progressed", "blocks", "pause"),
    [("none", False, 1, 0), ("waits", True, 0, 0), ("waits", False, 0, 1), ("held", False, 0, 1)],
)
def test_it_blocks_only_without_work_and_tries_again_after_a_millisecond(
    rig, sender, work, progressed, blocks, pause
):
    sender._changed, rig.adapter.mode = MagicMock(), "hold"
    if work != "none":
        sender.service_frame(FRAME)
    if work == "held":
        sender._step()
    sender._wait(progressed)
    assert (sender._changed.wait.call_count, rig.host.time - START) == (blocks, pause * MS)


def test_a_frame_may_go_up_to_its_expiry_and_a_messages_first_keeps_its_counter(
    rig, sender, message
):
    rig.host.time = FRAME.expires
    sender.command(message, FRAME)
    assert sender._step() and rig.adapter.wire == [(FRAME.expires, 0x200, b"\1\0\5\4")]
    assert counts(rig, sender, sh.SENT, sh.SENT_BY_GATEWAY) == [1, 0]
    assert not message.safe_in_a_row and rig.shared.latency.microseconds()["max"] is None
    rig.host.time += 1
    sender.command(message, FRAME)
    assert sender._step() and len(rig.values) == 1 and message.last_failure == rig.host.time


def test_closing_accounts_for_every_frame_and_lets_none_out_afterwards(rig, sender, message):
    rig.adapter.mode = "hold"
    sender.service_frame(FRAME)
    sender._step()
    hand_over(sender, message)
    sender.close(START)
    assert counts(rig, sender, sh.STALE, sh.UNCONFIRMED) == [3, 1] and not sender.has_work()


def test_a_command_that_is_replaced_while_it_is_refused_is_counted(rig, sender, message):
    rig.adapter.mode, rig.adapter.during_write = "full", lambda: sender.command(message, FRAME)
    sender.command(message, SAFE_FRAME)
    assert not sender._step() and counts(rig, sender, sh.STALE) == [1]


def test_safe_frames_are_under_way_while_they_wait_here_or_for_their_answer(rig, sender, message):
    rig.port.plug_in(adapter := FakeAdapter(rig.host, "silent"))
    adapter.mode, other = "hold", MessageState(rig.app.outputs[0].encoder())
    for owner, outgoing in [(other, SAFE_FRAME), (message, FRAME), *[(message, SAFE_FRAME)] * 2]:
        sender.command(owner, outgoing)
        sender._step()
    sender.command(message, SAFE_FRAME)
    assert sender.safe_under_way(message) == 3
    sender.close(START)
    assert counts(rig, sender, sh.UNCONFIRMED) == [4]


@pytest.mark.parametrize("error", [ConnectionError("gone"), ValueError("gone")])
def test_whatever_a_driver_raises_loses_the_port_and_keeps_the_frame(rig, sender, error):
    rig.adapter.send = MagicMock(side_effect=error)
    sender.service_frame(FRAME)
    assert not sender._step() and sender.has_work()
    failure = rig.port.send_failure
    assert (type(failure), str(failure)) == (
        {ValueError: OSError}.get(type(error), type(error)),
        "gone",
    )


@pytest.mark.parametrize(
    ("then", "sent", "unconfirmed"),
    [
        ("stays", 0, 0),
        ("leaves", 1, 0),
        ("is followed", 1, 0),
        ("unplugged", 0, 1),
        ("raises", 0, 0),
    ],
)
def test_a_frame_in_the_queue_of_a_reopened_driver_is_followed(
    rig, sender, message, then, sent, unconfirmed
):
    for mode in ("full", "full", "hold"):
        rig.port.plug_in(adapter := FakeAdapter(rig.host))
        adapter.mode = mode
        sender.command(message, FRAME)
        sender._step()
    rig.host.time += MS
    match then:
        case "leaves":
            adapter.release()
        case "is followed":
            adapter.send = lambda *_: True
            sender.service_frame(FRAME)
        case "unplugged":
            rig.port.unplug()
        case "raises":
            adapter.has_backlog = lambda: 1 / 0
    sender._step()
    assert counts(rig, sender, sh.SENT, sh.UNCONFIRMED) == [sent, unconfirmed]
    assert (message.last_failure == rig.host.time) == (then == "stays")
    assert bool(rig.port.send_failure) == (then == "raises")


@pytest.mark.parametrize("late", [0, 1])
def test_the_drivers_queue_is_emptied_once_it_has_been_full_for_over_10_ms(rig, sender, late):
    rig.adapter.mode = "full"
    sender.service_frame(FRAME)
    sender._step()
    rig.host.time += 10 * MS + late
    sender._step()
    assert rig.adapter.discards == late


def test_a_write_is_timed_from_its_start(rig, sender):
    seen = []
    rig.adapter.during_write = lambda: seen.append(sender.blocked_for(START + 7))
    sender.service_frame(FRAME)
    sender._step()
    assert (seen, sender.blocked_for(START + 9)) == ([7], 0)
