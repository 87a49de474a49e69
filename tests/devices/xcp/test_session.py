"""One XCP session, judged by its packets and by the ECU's memory."""

import math
import random
import struct
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import pytest

from rt.io.sending import FrameRefused
from tests.devices.xcp.rig import CAN, MS, TCP, UDP, Rig, write_project
from tests.devices.xcp.test_bypass import LIST, STAMPS

LOAD, TRIM = 0, 1  # the sinks
WRITES = {0xF0, 0xEF, 0xEE, 0xED, 0xEC, 0xEB, 0xE4}  # the DOWNLOADs, MODIFY_BITS, and the pages


def on(address):
    return f"ecu.engine.xcp={address}"


def has_written(rig):
    return any(x[0] in WRITES or x[0] < 0xC0 or (x[0] == 0xE0 and x[1] & 2) for x in rig.sent)


def test_the_bytes_are_those_of_the_standard():
    write_project(order="MSB_FIRST", identification="RELATIVE_WORD")
    rig = Rig(on(CAN)).ready()
    assert rig.sent[0].hex() == "ff00"
    for packet in ("e1ff020000001010", "e002000000000100", "e1ff01030000100d", "eb030001"):
        assert bytes.fromhex(packet) in rig.sent
    rig.sent.clear()
    rig.send(LOAD, 25.6)
    rig.send(TRIM, 51.3)
    rig.run(3)
    assert [x.hex() for x in rig.sent] == ["0000000100", "fc", "f600000000002000", "f0020201"]


@pytest.mark.parametrize("address", [TCP, CAN])
def test_without_arming_it_reads_and_writes_nothing(address):
    rig = Rig(on(address), armed=False).ready().run(30)
    rig.session.close()
    assert rig.values["Speed"][-1][1] == 1234.5
    assert not has_written(rig) and rig.codes()[-2:] == [0xDD, 0xFE]
    for packet in ("f00101", "ed0100000020000001", "eb030001", "e002000000000100", "000102", "d2"):
        assert not rig.device.only_reads(rig.device.framing().wrap(bytes.fromhex(packet)))


@pytest.mark.parametrize("epk", ["SW_1.21", "SW_1.2", "SW_1.200"])
def test_another_epk_is_a_veto(epk):
    rig = Rig(f"twins.engine.epk={epk}").ready()
    assert f"its EPK is '{epk}'" in rig.session.veto and not has_written(rig)
    assert not Rig(f"twins.engine.epk={epk}", "ecu.engine.epk=false").ready().session.veto


def test_another_epk_also_stops_an_armed_run_that_only_reads_it():
    with pytest.raises(ConnectionError, match="cannot be trusted in an armed run"):
        Rig("twins.engine.epk=other", "outputs={}").ready()


def test_an_ecu_without_daq_is_polled_and_cannot_take_stim():
    rig = Rig(on(CAN), "twins.engine.daq=none").ready().run(100)
    assert "does not offer STIM" in rig.session.veto
    assert 10 <= len(rig.values["Torque"]) <= 12 and 2 <= len(rig.values["Gear"]) <= 4
    assert rig.values["Torque"][-1][1] == 1 / 3


def test_what_finds_no_room_in_static_lists_is_polled():
    write_project(daq="STATIC 1", lists=LIST.format(0, "DAQ", 1, ""))
    rig = Rig(on(CAN), "outputs={}").ready().run(60)
    assert rig.notices == ["has no free DAQ list for Torque, Gear; polling instead"]
    assert [rig.values[x][-1][1] for x in ("Torque", "Speed", "Gear")] == [1 / 3, 1234.5, -1]


def test_a_sparse_a2l_takes_byte_order_events_and_pages_from_the_ecu():
    write_project(order="MSB_FIRST")
    rig, text = Rig(), Path("ecu.a2l").read_text()
    start, end = text.index("/begin MOD_PAR"), text.index("/begin COMPU_METHOD")
    Path("ecu.a2l").write_text(text[:start] + text[end:])
    sparse = Rig()
    sparse.ecu, sparse.twin = rig.ecu, rig.twin
    sparse.ready().send(LOAD, 25.6)
    sparse.send(TRIM, 51.3)  # the reference page refuses it
    sparse.run(10).send(TRIM, 51.3)
    assert sparse.run(30).values["Speed"][-1][1] == 1234.5
    assert (sparse.memory(0x1010), sparse.memory(0x2000)) == (b"\1\0", b"\2\1")


def test_a_wrong_key_is_tried_only_once():
    rig = Rig("twins.engine.key=key.py:key", "ecu.engine.key=key.py:wrong")
    for _ in range(2):
        with pytest.raises(PermissionError, match=r"stays locked.*ERR_ACCESS_LOCKED"):
            rig.ready()
    assert rig.codes().count(0xF7) == 1
    with pytest.raises(PermissionError, match="needs a 'key'"):
        Rig("twins.engine.key=key.py:key").ready()


def test_the_original_outlasts_a_new_session_and_the_page_goes_back():
    rig = Rig().ready()
    rig.send(TRIM, 80)
    assert rig.run(3).memory(0x2000) == struct.pack("<H", 800)
    rig.ready().send(TRIM, math.nan)
    assert rig.run(3).memory(0x2000) == struct.pack("<H", 35) and len(rig.session.replies) == 1
    rig.session.close()
    assert set(rig.twin.slave.memory.pages.values()) == {0}


def test_a_safe_number_stays_in_force_on_the_working_page():
    rig = Rig().ready()
    rig.send(TRIM, 5)
    rig.run(3).ready().session.close()
    assert rig.memory(0x2000) == struct.pack("<H", 50)


def test_a_gateway_that_starts_late_does_not_take_a_command_for_the_original():
    rig = Rig()
    rig.now = 5 * MS
    with pytest.raises(FrameRefused, match="original value was lost"):
        rig.ready().send(TRIM, math.nan)


def test_a_bit_field_keeps_its_neighbours():
    rig = Rig('outputs."engine:Mode"={value=3, safe="original"}').ready()
    for value, word in ((3, 0xABFD), (math.nan, 0xABCD)):
        rig.send(2, value)
        assert rig.run(3).memory(0x2002) == struct.pack("<H", word)


def test_a_refused_write_is_not_confirmed_and_refuses_the_next():
    rig = Rig("ecu.engine.page=0").ready()
    rig.send(TRIM, 80)
    with pytest.raises(FrameRefused, match="ERR_WRITE_PROTECTED"):
        rig.run(3).send(TRIM, 80)
    assert not rig.session.replies


def test_a_write_that_has_waited_too_long_never_leaves():
    rig = Rig(on(CAN)).ready()
    rig.up = lambda data: []
    rig.send(TRIM, 80)
    rig.run(30).up = lambda data: [data]
    assert 0xF0 not in rig.run(200).codes() and not rig.session.replies


def test_the_last_stim_data_take_effect_before_it_disconnects():
    rig = Rig().ready()
    rig.send(LOAD, 7)
    rig.session.close()
    assert rig.memory(0x1010) == struct.pack("<H", 70) and not rig.twin.slave.connected


def test_a_list_of_over_eight_outputs_leaves_whole():
    rig = Rig(on(CAN), *(f'outputs."engine:Spare[{n}]"={{value=1, safe=0}}' for n in range(9)))
    rig.ready().send(0, *range(8))
    assert not rig.session.replies
    rig.send(1, 8, 9)
    assert rig.run(11).memory(0x1020, 18) == struct.pack("<9H", *range(10, 100, 10))
    assert len(rig.session.replies) == 2


def test_an_answer_to_stim_is_not_taken_for_that_of_a_write():
    rig = Rig("twins.engine.answers_stim=true", "ecu.engine.page=0").ready()
    for _ in range(5):
        rig.send(LOAD, 7)
        with suppress(FrameRefused):
            rig.send(TRIM, 80)
        rig.run(10)
    assert [reply.id for reply in rig.session.replies] == [LOAD] * 5


@pytest.mark.parametrize("address", [UDP, CAN])
def test_with_lost_packets_it_opens_and_never_gives_a_wrong_value(address):
    chance, rig = random.Random(3), Rig(on(address), "ecu.engine.timeout=2 s")
    rig.up = rig.down = lambda data: [data] * (chance.random() > 0.1)
    rig.ready().values.clear()
    for _ in range(40):
        rig.send(TRIM, 0)
        rig.run(10)
    assert rig.session.lost_packets and rig.session.replies and not rig.session.veto
    assert {x for _, x in rig.values["Speed"]} == {1234.5}
    assert {x for _, x in rig.values["Torque"]} == {1 / 3}


def test_datagrams_that_come_twice_or_late_are_passed_over():
    rig, old = Rig(on(UDP)), []
    rig.down = lambda data: [data, data]
    rig.ready()
    rig.down = lambda data: [data, *old[-2:-1]] if not old.append(data) else []
    rig.values.clear()
    assert len(rig.run(100).values["Speed"]) in (9, 10)


def test_a_stream_may_come_a_byte_at_a_time():
    rig = Rig()
    rig.down = lambda data: [bytes([byte]) for byte in data]
    assert rig.ready().run(20).values["Speed"][-1][1] == 1234.5


def test_the_ecus_stamps_restore_the_spacing_of_a_burst():
    write_project(stamps=STAMPS.format("WORD", "1US", ""))  # it wraps every 66 ms
    rig, held = Rig(on(UDP), "inputs.gear=0").ready().run(30), []

    def in_threes(data):
        held.append(data)
        return [held.pop(0) for _ in range(3)] if len(held) == 3 else []

    rig.down = in_threes
    times = [time for time, _ in rig.run(300).values["Speed"]]
    assert {after - before for before, after in pairwise(times)} == {10 * MS}


def test_a_slow_ecu_is_waited_for():
    rig, late, read = Rig(on(UDP), "outputs={}"), [], Rig.read
    rig.up = lambda data: late.append((rig.now + 130 * MS, data)) or []

    def slow_read():
        while late and late[0][0] <= rig.now:
            rig.ecu.hear(rig.now, rig.twin, late.pop(0)[1])
        return read(rig)

    rig.read = slow_read
    assert rig.ready().run(20).values["Speed"][-1][1] == 1234.5


def test_silence_and_stopped_lists_lose_the_ecu():
    rig = Rig().ready()
    rig.twin.slave.handle(b"\xdd\0")
    with pytest.raises(ConnectionError, match="lists have stopped"):
        rig.run(150)
    rig.ready().down = lambda data: []
    with pytest.raises(TimeoutError, match=r"not answered for 0\.5 s"):
        rig.run(650)


@pytest.mark.parametrize("address", [TCP, UDP, CAN])
def test_random_damage_gives_values_or_loses_the_ecu_and_writes_nowhere_else(address):
    write_project(stamps=STAMPS.format("WORD", "1US", ""))
    chance, rig, opened = random.Random(1), Rig(on(address), "twins.engine.answers_stim=true"), 0
    written = set()

    def damaged(data):
        if chance.random() > 0.04:
            return [data]
        data, first = bytearray(data), 15 if address == CAN else 0
        for _ in range(chance.randint(1, 3)):
            place = chance.randrange(first, min(len(data), 24))
            data[place] = chance.randrange(9 if place == first and address == CAN else 256)
        return [bytes(data if address == CAN else data[: chance.randint(1, len(data) + 4)])]

    rig.down = damaged
    for _ in range(60):
        rig.twin.switch(on=False)
        rig.twin.switch(on=True)
        rig.twin.slave._on_write = lambda *place: written.add(place)
        with suppress(OSError, FrameRefused):
            if not rig.ready().session.veto:
                opened += 1
                for _ in range(5):
                    rig.send(LOAD, 7), rig.send(TRIM, 5), rig.run(10)
    assert opened > 3 and written == {(0, 0x1010, 2), (0, 0x2000, 2)}
