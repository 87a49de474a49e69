"""Pages and tables that take several packets."""

import struct

import pytest

from rt.calibrate.xcp import download
from rt.calibrate.xcp.protocol import CAN, CAN_FD, ETHERNET
from rt.core.errors import InputError
from tests.calibrate.rig import Rig, until, write_app
from tests.calibrate.test_xcp_packets import Wire

RUN_REFERENCE, RUN_WORKING = "eb010001", "eb010000"
POINTS = 40
# Each new point lies above all the old ones, so that any part of the axis alone is out of order.
CELLS, AXIS = [350.0] * POINTS, [100.0 + n for n in range(POINTS)]
PACKETS = [(ETHERNET, 248), (ETHERNET, 240), (CAN_FD, 62), (CAN, 6)]


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.setattr(download, "PATIENCE", 60)
    curve = f"[blocks.boost.warm]\nspeed = {list(range(POINTS))}\nvalues = {[300] * POINTS}\n"
    return Rig(write_app(tmp_path, curve))


def page(wire, axis=AXIS):
    """Its floor passes the ceiling's old value, which only the two together may do."""
    memory, start = wire.memory, min(wire.memory.addresses.values())
    image = bytearray(memory.read("working", start, memory.parameter_bytes))
    for name, numbers in {"floor": [3e5], "ceiling": [4e5], "warm": CELLS + axis}.items():
        at = memory.addresses[f"boost.{name}"] - start
        struct.pack_into(f"<{len(numbers)}d", image, at, *numbers)
    return bytes(image)


def send(wire, data, size, name="boost.gain", offset=0):
    wire.ask(f"f6000000{wire.at(name, offset)}")
    parts = (data[at : at + size] for at in range(0, len(data), size))
    return [wire.ask(f"f0{len(part):02x}{part.hex()}") for part in parts]


def curve(rig):
    return [*rig.value("boost.warm").values, *rig.value("boost.warm").x.points]


@pytest.mark.parametrize(("sizes", "size"), PACKETS)
def test_a_running_page_takes_a_download_in_one_change(rig, sizes, size):
    rig.calibration.change({"boost.ceiling": 2e5}, "a test")
    wire = Wire(rig, sizes)
    assert set(send(wire, page(wire), size)) == {"ff"}
    assert (curve(rig), rig.value("boost.floor"), len(rig.commands)) == (CELLS + AXIS, 3e5, 2)


@pytest.mark.parametrize(("sizes", "size"), PACKETS)
def test_a_wrong_download_changes_nothing_on_a_running_page(rig, sizes, size):
    wire = Wire(rig, sizes)
    assert send(wire, page(wire, AXIS[::-1]), size)[-1] == "fe22"
    assert not rig.commands


@pytest.mark.parametrize("size", [8, 24, 200])
def test_an_axis_may_lie_across_packets_of_any_size(rig, size):
    wire = Wire(rig)
    assert set(send(wire, page(wire), size)) == {"ff"}
    assert curve(rig) == CELLS + AXIS


@pytest.mark.parametrize(("sizes", "size"), [*PACKETS, (ETHERNET, 8)])
def test_a_page_that_is_not_running_is_checked_when_it_is_switched_to(rig, sizes, size):
    wire = Wire(rig, sizes)
    wire.ask(RUN_REFERENCE)
    wrong = page(wire, AXIS[::-1])
    assert set(send(wire, wrong, size)) == {"ff"}
    assert wire.memory.read("working", wire.memory.addresses["boost.gain"], len(wrong)) == wrong
    assert wire.ask(RUN_WORKING) == "fe26"
    with pytest.raises(InputError, match=r"boost\.warm: the axis 'speed' must rise"):
        rig.calibration.switch("working", "the dashboard")
    assert not rig.commands
    assert set(send(wire, page(wire), size)) == {"ff"}
    assert wire.ask(RUN_WORKING) == "ff"
    assert (curve(rig), len(rig.commands)) == (CELLS + AXIS, 1)


def test_copying_the_reference_clears_a_half_written_table(rig):
    wire = Wire(rig)
    wire.ask(RUN_REFERENCE)
    assert wire.write("boost.warm", 99, offset=8 * POINTS) == "ff"
    assert wire.ask("e400010000", RUN_WORKING) == "ff"


def test_a_write_that_happens_to_end_with_a_full_packet_is_not_lost(rig, monkeypatch):
    wire = Wire(rig)
    send(wire, struct.pack("<31d", *[310] * 31), 248, "boost.warm")
    wire.ask("fd")
    assert curve(rig)[30:32] == [310, 300]
    monkeypatch.setattr(download, "PATIENCE", 0.001)
    send(wire, struct.pack("<31d", *[320] * 31), 248, "boost.warm")
    until(lambda: curve(rig)[0] == 320)


def test_an_axis_that_is_left_unfinished_is_dropped_with_its_reason(rig):
    wire = Wire(rig)
    assert send(wire, struct.pack("<31d", *AXIS[:31]), 248, "boost.warm", 8 * POINTS) == ["ff"]
    wire.ask("fe")
    assert not rig.commands
    assert "must rise" in rig.calibration.notes[-1].text
    assert wire.slave.dropped == {download.UNFINISHED: 1}
