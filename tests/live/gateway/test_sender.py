"""What counts as sent, and what as a jam, for each way in which an adapter can answer."""

from itertools import pairwise

import pytest

from rt.core.supervisor import State
from rt.io.sending import Echo, Reply
from rt.live.ipc import shared as sh
from rt.live.ipc.shared import MS
from tests.live.fakes import FakeAdapter

KINDS = ["plain", "silent", "acknowledging", "echo"]
JAMS = [
    *((kind, "full") for kind in KINDS),
    ("silent", "refuse"),
    ("acknowledging", "refuse"),
    ("acknowledging", "swallow"),
    ("echo", "swallow"),
    ("echo", "hold"),
]


def frames(wire):
    return [frame[1:] for frame in wire]


def test_after_a_full_queue_only_the_newest_command_goes_out_and_the_counter_runs_on(rig):
    rig.control(1, 10 * MS)
    rig.adapter.mode = "full"
    for value in (2, 3, 4):
        rig.control(value, 3 * MS, period=3 * MS)
    assert (rig.port.counts[sh.STALE], rig.port.counts[sh.QUEUE_FULL]) == (2, 1)
    rig.adapter.mode = "ok"
    rig.idle(2 * MS)
    first, second = (tuple(data) for *_, data in rig.adapter.wire)
    assert second == (4, 0, first[2] + 1, 4 ^ (first[2] + 1))


@pytest.mark.parametrize(("period", "life"), [(5, 20), (50, 50), (500, 80)])
@pytest.mark.parametrize("late", [False, True])
def test_a_waiting_command_lives_for_its_period_within_20_and_80_ms(make_rig, period, life, late):
    rig = make_rig("plain", f"messages.Command.period={period} ms", "live.watchdog=1 s")
    rig.adapter.mode = "full"
    rig.command(1)
    rig.idle((life - 1) * MS)
    rig.host.time += MS + late
    rig.adapter.mode = "ok"
    rig.idle(5 * MS)
    assert (rig.values, rig.port.counts[sh.STALE]) == (([], 1) if late else ([1], 0))


def test_the_adapters_own_queue_is_emptied_after_10_ms_of_each_spell(rig):
    for spell in (1, 2):
        rig.adapter.mode, rig.adapter.discards = "full", 0
        rig.control(1, 10 * MS)
        assert not rig.adapter.discards
        rig.control(1, 3 * MS, period=3 * MS)
        assert rig.adapter.discards and rig.port.counts[sh.QUEUE_FULL] == spell
        rig.adapter.mode = "ok"
        rig.idle(2 * MS)


@pytest.mark.parametrize(("kind", "mode"), JAMS)
def test_the_record_and_the_count_are_the_wire_through_a_short_jam(make_rig, kind, mode):
    rig = make_rig(kind, two_messages=True)
    rig.control(1, 200 * MS)
    rig.adapter.mode = mode
    rig.control(2, 300 * MS)
    rig.idle(600 * MS if mode == "swallow" else 30 * MS)
    rig.adapter.release()
    rig.control(3, 200 * MS)
    rig.end()
    assert frames(rig.recorded) == frames(rig.adapter.wire)
    assert rig.port.counts[sh.SENT] == len(rig.adapter.wire)
    assert rig.port.counts[sh.SENDING_NS] == sum(1000 * len(x[2]) for x in rig.adapter.wire)
    assert rig.port.counts[sh.UNCONFIRMED] == (60 if mode == "swallow" else 0)
    assert (2 in rig.values) == (mode == "hold") and not rig.trips
    assert all(0 <= a[0] - b[0] <= MS for a, b in zip(rig.recorded, rig.adapter.wire, strict=True))


@pytest.mark.parametrize("kind", ["silent", "acknowledging"])
def test_a_refused_frame_leaves_no_gap_in_the_counter(make_rig, kind):
    rig = make_rig(kind)
    for mode in ("ok", "refuse", "ok"):
        rig.adapter.mode = mode
        rig.control(1, 30 * MS)
    assert [b[2][2] - a[2][2] for a, b in pairwise(rig.adapter.wire)] == [1] * 5


@pytest.mark.parametrize(("kind", "mode"), JAMS)
@pytest.mark.parametrize("only", [None, {0x201}])
def test_a_second_without_a_frame_of_any_one_message_trips_it(make_rig, kind, mode, only):
    rig = make_rig(kind, two_messages=True)
    rig.control(1, 200 * MS)
    if only and (kind, mode) == ("acknowledging", "swallow"):
        mode = "refuse"  # an acknowledgement does not name its frame
    rig.adapter.mode, rig.adapter.only = mode, only
    rig.control(1, 990 * MS)
    assert not rig.trips
    rig.control(1, 130 * MS)
    (trip,) = rig.trips
    name = "Second" if only and (kind, mode) != ("silent", "refuse") else "Command"
    assert trip == f"bus bench took no frame of {name} for 1 s"


@pytest.mark.parametrize("refused", [0x200, 0x201])
def test_a_refusal_that_could_mean_either_of_two_frames_leaves_neither_as_sent(make_rig, refused):
    rig = make_rig("silent", two_messages=True)
    rig.adapter.mode, rig.adapter.only = "refuse", {refused}
    rig.control(1, 1020 * MS)
    assert rig.trips and not rig.recorded and rig.port.counts[sh.UNCONFIRMED] > 90
    rig.end()
    assert rig.port.counts[sh.SAFE_OWED] and set(rig.recorded) <= set(rig.adapter.wire)
    counters = [data[2] for _, frame_id, data in rig.adapter.wire if frame_id == 0x200]
    assert all((b - a) % 256 == 1 for a, b in pairwise(counters))


@pytest.mark.parametrize(("gap", "sent"), [(3, 0), (4, 1)])
def test_a_refusal_casts_no_doubt_on_a_frame_from_over_3_ms_before(make_rig, gap, sent):
    rig = make_rig("silent")
    rig.control(1, gap * MS, period=gap * MS)
    rig.idle(0)
    rig.adapter.mode = "refuse"
    rig.control(2, 200 * MS, period=200 * MS)
    assert len(rig.recorded) == sent


@pytest.mark.parametrize(("kind", "mode"), JAMS)
def test_a_jam_is_no_fault_while_it_waits_nor_once_it_has_cleared(make_rig, kind, mode):
    rig = make_rig(kind)
    rig.words[sh.STATE] = State.WAITING
    rig.control(7, 20 * MS)
    rig.adapter.mode = mode
    rig.control(7, 1300 * MS)
    rig.adapter.release()
    rig.control(7, 10 * MS)
    rig.words[sh.STATE] = State.CONTROLLING
    rig.control(1, 200 * MS)
    assert not rig.trips


@pytest.mark.parametrize(("jam", "values"), [(10, [1, 2, 3]), (50, [1, 3])])
def test_a_frame_in_the_drivers_queue_is_sent_only_if_it_is_not_thrown_away(rig, jam, values):
    rig.control(1, 10 * MS)
    rig.adapter.mode = "hold"
    rig.control(2, jam * MS)
    rig.idle((jam - 10) * MS)
    assert len(rig.recorded) == 1
    rig.adapter.release()
    rig.control(3, 10 * MS)
    assert rig.values == values and frames(rig.recorded) == frames(rig.adapter.wire)
    assert {b[2][2] - a[2][2] for a, b in pairwise(rig.adapter.wire)} == {1}


@pytest.mark.parametrize("clears", [False, True])
def test_lines_that_stay_in_the_serial_driver_are_not_sent_and_are_a_jam(make_rig, clears):
    rig = make_rig("silent")
    rig.adapter.mode = "hold"
    rig.control(1, 1100 * MS, period=100 * MS)
    assert not (rig.recorded or rig.trips)
    rig.idle(10 * MS)
    assert rig.trips == ["bus bench took no frame of Command for 1 s"]
    if clears:
        rig.adapter.release()
    else:
        rig.adapter.mode = "full"
    rig.end()
    assert frames(rig.recorded) == frames(rig.adapter.wire)
    assert rig.port.counts[sh.UNCONFIRMED] == len(rig.adapter.held)


def test_a_serial_line_that_is_never_idle_still_has_its_frames_counted(make_rig):
    rig = make_rig("silent")
    rig.adapter.has_backlog = lambda: True
    rig.control(1, 1500 * MS)
    assert len(rig.recorded) == 150 - 48 and not rig.trips


def test_a_senders_thread_that_has_died_is_a_jam(rig):
    rig.host.steps.clear()
    rig.control(1, 1030 * MS)
    assert rig.trips == ["bus bench took no frame of Command for 1 s"]


def test_jams_with_a_frame_between_them_do_not_add_up(rig):
    for _ in range(2):
        rig.adapter.mode = "full"
        rig.control(1, 800 * MS)
        rig.adapter.mode = "ok"
        rig.control(1, 10 * MS)
    assert not rig.trips


def test_a_driver_that_blocks_for_a_second_trips_it(rig):
    def block():
        rig.host.steps.clear()
        rig.idle(1000 * MS)
        assert not rig.trips
        rig.idle(2 * MS)

    rig.adapter.during_write = block
    rig.control(1, 10 * MS)
    assert rig.trips == ["bus bench took no frame of Command for 1 s"]


@pytest.mark.parametrize("state", [State.WAITING, State.CONTROLLING])
def test_a_frame_that_is_refused_for_good_trips_it_at_once(make_rig, state):
    rig = make_rig(two_messages=True)
    rig.words[sh.STATE] = state
    rig.adapter.mode, rig.adapter.only = "never", {0x201}
    rig.control(1, 3 * MS, period=3 * MS)
    assert rig.trips == ["bus bench cannot send Second (Invalid argument)"]
    assert {frame[1] for frame in rig.recorded} == {0x200}
    assert rig.port.counts[sh.REFUSED_FOR_GOOD] == 2 and not rig.port.send_failure


def test_a_write_that_fails_gives_the_port_up_and_is_not_counted(rig):
    rig.adapter.mode = "lost"
    rig.control(1, 10 * MS)
    assert (str(rig.port.send_failure), rig.port.counts[sh.SENT]) == ("No such device", 0)


def test_an_answer_that_overtakes_the_return_of_its_write_still_finds_its_frame(make_rig):
    rig = make_rig("silent")

    def gateway_turns():
        steps, rig.host.steps = rig.host.steps, []
        rig.idle(MS)
        rig.host.steps = steps

    rig.adapter.mode, rig.adapter.during_write = "refuse", gateway_turns
    rig.command(1)
    rig.idle(200 * MS)
    assert not rig.recorded and not rig.adapter.replies


def test_a_refusal_of_the_adapters_set_up_is_not_held_against_a_later_frame(make_rig):
    rig = make_rig("silent")
    rig.adapter.replies.append(Reply.REFUSED)
    rig.command(1)
    rig.idle(200 * MS)
    assert frames(rig.recorded) == frames(rig.adapter.wire) != []


@pytest.mark.parametrize(("delay", "stall", "sent"), [(95, 0, 0), (5, 900, 0), (110, 0, 1)])
def test_a_refusal_may_take_100_ms_not_counting_a_stall(make_rig, delay, stall, sent):
    rig = make_rig("silent", "live.watchdog=5")
    rig.adapter.mode = "swallow"
    rig.command(1)
    rig.idle(3 * MS)
    rig.host.time += stall * MS
    rig.idle((delay - 3) * MS)
    rig.adapter.replies.append(Reply.REFUSED)
    rig.idle(200 * MS)
    assert len(rig.recorded) == sent


def test_late_answers_of_an_adapter_that_acknowledges_keep_their_order(make_rig):
    rig = make_rig("acknowledging")
    rig.control(1, 10 * MS)
    rig.adapter.mode = "swallow"
    for value in (2, 3, 4):
        rig.control(value, 10 * MS)
    rig.adapter.replies += [Reply.REFUSED, Reply.ACCEPTED, Reply.ACCEPTED]
    rig.idle(MS)
    assert [data[0] for *_, data in rig.recorded] == [1, 3, 4]


def test_an_echo_that_nothing_awaits_is_recorded_all_the_same(make_rig):
    rig = make_rig("echo")
    rig.control(1, 10 * MS)
    rig.adapter.replies.append(Echo(0x200, 0, b"\5\0\0\5"))
    rig.idle(MS)
    assert frames(rig.recorded)[1:] == [(0x200, b"\5\0\0\5")]


def test_frames_that_went_with_a_lost_port_are_not_sent(make_rig):
    rig = make_rig("echo")
    rig.words[sh.STATE] = State.TRIPPED
    rig.adapter.mode = "hold"
    rig.control(7, 30 * MS)
    rig.port.unplug()
    rig.control(7, 20 * MS)
    rig.port.plug_in(again := FakeAdapter(rig.host, "echo"))
    rig.control(7, 10 * MS)
    assert frames(rig.recorded) == frames(again.wire) != []
    assert (rig.port.counts[sh.UNCONFIRMED], rig.port.counts[sh.STALE]) == (3, 2)


def test_latency_runs_from_the_sensors_frame_to_the_write(rig):
    rig.command(1, sensed=rig.host.time - 4 * MS)
    rig.idle(5 * MS)
    rig.control(1, 10 * MS)
    latency = rig.shared.latency.microseconds()
    assert latency["mean"] == pytest.approx(5000, rel=0.05) == latency["max"]
