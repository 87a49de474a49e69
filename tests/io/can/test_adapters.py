"""Faults that only real adapters have, played by a python-can bus that follows a script."""

import errno

import can
import pytest

from hil.ecu.host_ports import AdapterBus
from rt.core.errors import InputError
from rt.io.bus.device import wire_seconds
from rt.io.can.frames import ERROR, EXTENDED, pack_frame
from rt.io.can.open_adapter import Adapter, BusOff, open_adapter


class ScriptedBus(can.BusABC):
    def __init__(self, *script):
        super().__init__("script")
        self.script = list(script)

    def _play(self):
        step = self.script.pop(0) if self.script else None
        if isinstance(step, Exception):
            raise step
        return step

    def recv(self, timeout=None):
        return self._play()

    def send(self, msg, timeout=None):
        self._play()

    def __del__(self):
        pass


def frame(frame_id, **options):
    return can.Message(1.0, frame_id, is_extended_id=False, data=b"\1", **options)


def test_a_full_queue_is_a_refusal_and_a_missing_device_is_a_loss():
    full = can.CanOperationError("No buffer space available", errno.ENOBUFS)
    gone = can.CanOperationError("No such device", errno.ENODEV)
    adapter = Adapter(ScriptedBus(full, can.CanTimeoutError(), None, gone))
    assert [adapter.send(1, 0, b"") for _ in range(3)] == [False, False, True]
    with pytest.raises(OSError, match="No such device"):
        adapter.send(1, 0, b"")


def test_frames_before_bus_off_are_kept_with_the_error_frames():
    errors = frame(0x04, is_error_frame=True), frame(0x40, is_error_frame=True)
    adapter = Adapter(ScriptedBus(frame(0x40), *errors))
    assert [(f.id, f.flags) for f in adapter.receive()] == [(0x40, 0), (4, ERROR), (0x40, ERROR)]
    with pytest.raises(BusOff):
        adapter.receive()


def test_a_drivers_parsing_error_costs_one_frame():
    adapter = Adapter(ScriptedBus(frame(1), ValueError("bad byte"), frame(2)))
    assert [f.id for f in adapter.receive() + adapter.receive()] == [1, 2]
    assert adapter.damaged == 1


def test_a_driver_that_only_fails_counts_as_lost():
    adapter = Adapter(ScriptedBus(*[ValueError("stuck")] * 200))
    with pytest.raises(OSError, match="stuck"):
        for _ in range(200):
            adapter.receive()


def test_any_python_can_interface_carries_frames_both_ways():
    adapter = open_adapter({"interface": "virtual", "channel": "adapters"})
    with can.Bus("adapters", "virtual") as peer:
        peer.send(can.Message(arbitration_id=0x18FEF100, data=b"ab"))
        assert [f[1:] for f in adapter.receive()] == [(0x18FEF100, EXTENDED, b"ab")]
        assert adapter.send(0x200, 0, b"cd")
        heard = peer.recv(1)
        assert (heard.arbitration_id, heard.is_extended_id, heard.data) == (0x200, False, b"cd")
    adapter.close()


def test_a_simulated_ecu_ends_with_one_sentence_when_its_bus_refuses_a_frame(monkeypatch):
    refusal = can.CanOperationError("Invalid argument", errno.EINVAL)
    bus = AdapterBus(0, {"interface": "virtual", "channel": "refusing"})
    monkeypatch.setattr(bus._adapter._bus, "send", ScriptedBus(refusal).send)
    with pytest.raises(InputError, match="refused a frame: Invalid argument"):
        bus.write(pack_frame(0, 1, b""))
    bus.close()


def test_a_frames_time_lies_between_no_stuffing_and_the_worst():
    assert 111e-6 < wire_seconds(0, 8, 1e6, 1e6) < 135e-6
    assert 131e-6 < wire_seconds(EXTENDED, 8, 1e6, 1e6) < 160e-6
