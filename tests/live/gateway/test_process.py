"""How the gateway's process starts, waits and ends."""

import gc
import logging
import os
import sys
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from rt.core.supervisor import State
from rt.io.can.frames import FRAME_STRUCT, SENT, pack_frame
from rt.live.gateway import process
from rt.live.gateway.delivery import Outgoing
from rt.live.gateway.port import Inbox
from rt.live.ipc import shared as sh
from rt.live.ipc.shared import MS
from tests.live.bench import SAFE
from tests.live.fakes import START
from tests.live.gateway.test_gateway import XCP


@pytest.mark.parametrize(("cpus", "its_own"), [({0, 1, 2}, {0, 1}), (set(), set())])
def test_it_keeps_off_the_loops_core_and_ends_without_waiting_for_a_driver(
    rig, monkeypatch, caplog, cpus, its_own
):
    calls = Mock()
    caplog.set_level(logging.NOTSET, "can")
    with monkeypatch.context() as patch:
        for name in ("system", "Gateway"):
            patch.setattr(process, name, getattr(calls, name))
        for module, name in ((os, "_exit"), (sys, "setswitchinterval"), (gc, "freeze")):
            patch.setattr(module, name, getattr(calls, name))
        patch.setattr(gc, "enable", calls.enable)
        process.run_gateway(replace(rig.setup, cpus=cpus), rig.shared)
    made = {name: arguments for name, arguments, _ in calls.mock_calls}
    assert made["system.become_helper"] == ("crankloop-gate", rig.shared.ask_to_stop)
    assert made["system.pin"] == (its_own,) and made["setswitchinterval"][0] < 0.001
    assert {"freeze", "enable"} <= made.keys() and list(made)[-2:] == ["Gateway().run", "_exit"]
    assert made["_exit"] == (0,) and not logging.getLogger("can").isEnabledFor(logging.ERROR)


@pytest.mark.parametrize("armed", [False, True])
@pytest.mark.parametrize("channel", [0, 1])
def test_a_port_knows_the_commands_and_services_of_its_own_bus(rig, monkeypatch, armed, channel):
    service = SimpleNamespace(listens={(channel, 0x7E0, False)})
    setup = replace(rig.setup, armed=armed, services=[service])
    monkeypatch.setattr(process, "Port", lambda *arguments: arguments)
    _, use, _, _, commands, listened = process.make_port(
        rig.app.devices[0], setup, Inbox(rig.shared), rig.host
    )
    assert commands == ({(0x200, False)} if armed else set())
    assert (listened, use.carries_requests) == (
        (set(), False) if channel else ({(0x7E0, False)}, True)
    )


@pytest.mark.parametrize("replacing", [False, True])
@pytest.mark.parametrize("ended", [False, True])
def test_only_a_replacement_still_waits_for_a_slow_port_when_the_run_has_ended(
    rig, replacing, ended
):
    rig.words[sh.EPOCH], rig.words[sh.ENDED] = START * replacing, ended
    rig.port.start = lambda: rig.after(20 * MS, rig.port.tried.set)
    rig.after(20 * MS, lambda: rig.words.__setitem__(sh.EPOCH, START))
    goes_on = replacing or not ended
    assert rig.gateway.open_ports() == goes_on
    assert rig.host.time == START + (20 if goes_on else 1) * MS


def test_a_loop_that_is_being_killed_counts_as_dead_after_two_missed_beats(rig):
    rig.host.parent_ending = True
    rig.gateway.run()
    assert rig.adapter.wire[0][0] == START + 9 * MS


def test_it_sleeps_for_a_beat_or_until_the_next_safe_frame(rig):
    waits, listen = [], rig.host.listen
    rig.run(75 * MS)
    rig.host.listen = lambda bell, longest: waits.append(longest) or listen(bell, longest)
    rig.run(11 * MS)
    rig.host.time += 30 * MS
    rig.gateway.turn()
    assert waits == [ms * MS for ms in (4, 4, 4, 4, 4, 4, 4, 4, 3, 2, 1, 0)]


def test_a_frame_from_before_time_zero_is_recorded_at_zero(rig):
    rig.words[sh.EPOCH] += 50 * MS
    rig.control(1, 10 * MS)
    assert [time for time, *_ in rig.recorded] == [START]


def test_each_frame_that_finds_no_room_in_the_record_is_counted(rig, monkeypatch):
    monkeypatch.setattr(rig.shared.sent_frames, "write", lambda _: False)
    rig.control(1, 30 * MS)
    assert rig.words[sh.UNRECORDED_FRAMES] == 3


def test_the_last_commands_get_20_ms_and_the_last_frame_5_ms(rig):
    rig.adapter.mode = "full"
    rig.command(1)
    rig.after(20 * MS, rig.adapter.release)
    assert rig.end() == (20 + 2 * 10 + 1 + 5) * MS
    assert rig.values == [SAFE] * 3 and rig.port.counts[sh.STALE] == 1


def test_a_second_takeover_does_not_wait_for_the_period_of_the_first(make_rig):
    rig = make_rig("plain", "messages.Command.period=1 s")
    for holds in (1, 2):
        rig.idle(MS)
        rig.run(80 * MS)
        assert rig.values == [SAFE] * holds
        rig.words[sh.HOLDS_SEEN] = rig.words[sh.HOLDS]


def test_a_command_from_before_the_takeover_holds_up_none_from_after_it(rig):
    rig.command(1)
    rig.words[sh.HOLDS] = rig.words[sh.HOLDS_SEEN] = 1
    rig.command(2, took=79 * MS)
    rig.idle(2 * MS)
    assert rig.values == [2]
    assert FRAME_STRUCT.unpack(rig.shared.sent_frames.read())[2] == SENT


def test_another_fault_at_the_watchdogs_limit_is_not_called_a_hang(rig):
    rig.run(74 * MS)
    rig.port.unplug()
    rig.run(MS)
    assert "was lost" in rig.trips[0] and not rig.notices


def test_each_sleep_of_over_half_a_second_trips_once(rig):
    for _ in range(2):
        rig.host.asleep += 500 * MS + 1
        for _ in range(2):
            rig.idle(MS)
            rig.words[sh.HOLDS_SEEN] = rig.words[sh.HOLDS]
    assert len(rig.trips) == 2


def test_a_hung_loop_is_interrupted_just_after_its_time(make_rig):
    rig = make_rig(duration=MS, armed=False)
    rig.run(rig.app.live.hung_after + 2 * MS)
    assert not rig.host.signals
    rig.host.time += 1 - MS
    rig.gateway.turn()
    assert rig.host.signals == ["interrupt"]


@pytest.mark.parametrize(("late", "values"), [(0, [2]), (1, [])])
def test_a_services_frame_expires_after_a_second(make_rig, late, values):
    rig = make_rig(services=[XCP])
    rig.shared.service_output.write(pack_frame(0, 0x7E1, b"\2"))
    rig.gateway.turn()
    rig.host.time += 1000 * MS + late
    rig.host.run_threads()
    assert rig.values == values


def test_without_arm_it_ends_at_once(make_rig):
    assert make_rig(armed=False).end() == 5 * MS


def test_it_gives_up_2_s_and_200_ms_into_a_jam_and_counts_what_is_left(make_rig):
    rig = make_rig("plain", "messages.Command.period=50 ms")
    rig.adapter.mode = "full"
    rig.after(1999 * MS, lambda: setattr(rig.port, "failure", "bus-off"))
    assert rig.end() == 2205 * MS and "(bus-off)" in rig.notices[0]
    assert rig.port.counts[sh.STALE] == 40  # one was handed over every 50 ms


def test_the_loops_safe_frames_do_not_stand_for_the_gateways_three(make_rig):
    rig = make_rig("silent")
    rig.words[sh.STATE] = State.STOPPED
    rig.control(SAFE, 50 * MS)
    rig.end()
    assert rig.port.counts[sh.SENT_BY_GATEWAY] == 3


@pytest.mark.parametrize(("mode", "lasts", "sent"), [("ok", 1, 1), ("full", 200, 0)])
def test_a_carried_device_is_closed_while_its_bus_can_still_send(make_rig, mode, lasts, sent):
    rig = make_rig(armed=False)
    rig.adapter.mode, rig.port.device.carrier = mode, True
    request = Outgoing(pack_frame(0, 0x7E0, b"\1"), START + 1000 * MS)
    rig.port.end = lambda: rig.gateway._senders[0].carried_frame(request)
    assert (rig.end(), len(rig.recorded)) == ((lasts + 5) * MS, sent)


def test_a_replacement_waits_for_no_device_but_the_buses(rig):
    rig.port.start, rig.port.device.listed_under = lambda: None, "instruments"
    assert rig.gateway.open_ports() and rig.host.time == START
