"""python-can's own drivers, over stand-ins for the vendors' libraries."""

import ctypes
import errno
import sys
from types import SimpleNamespace
from unittest import mock

import can
import pytest

from rt.io.can.error_frames import ControllerState, conditions_of
from rt.io.can.frames import ERROR
from rt.io.can.open_adapter import Adapter, BusOff
from rt.io.sending import Confirmation, Echo, FrameRefused


def unopened(kind, **attributes):
    """A bus as its constructor would leave it, which needs the vendor's library."""
    bus = object.__new__(kind)
    vars(bus).update(_is_shutdown=True, _filters=None, _is_filtered=True, channel_info="")
    vars(bus).update(channel=0, **attributes)
    return bus


def reported(adapter):
    frames = adapter.receive()
    assert all(frame.flags == ERROR for frame in frames)
    return [conditions_of(frame.id, frame.data) for frame in frames]


def assert_bus_off(adapter):
    assert ControllerState.BUS_OFF in reported(adapter)[-1]
    with pytest.raises(BusOff):
        adapter.receive()


def assert_lost(adapter):
    assert adapter.receive() == []
    with pytest.raises(ConnectionError) as lost:
        adapter.receive()
    assert not isinstance(lost.value, BusOff)


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr("rt.io.can.adapter.WAIT_S", 0)


class Canlib:
    """A queue that drains unless the bus is busy."""

    def __init__(self):
        self.queue, self.wire, self.busy, self.status, self.error = [], [], False, 0x8, 0

    def canWrite(self, handle, frame_id, *_):
        if self.error:
            raise can.CanOperationError("canWrite failed", self.error)
        self.queue.append(frame_id)

    def canWriteSync(self, *_):
        if self.busy:
            raise can.CanOperationError("Timeout occurred", -7)
        self.wire += self.queue
        self.queue.clear()

    def canIoCtl(self, *_):
        self.queue.clear()

    def canReadWait(self, *_):
        return -2

    def canRequestChipStatus(self, handle):
        return 0

    def canReadStatus(self, handle, flags):
        flags._obj.value = self.status
        return self.error


@pytest.fixture
def kvaser(monkeypatch):
    from can.interfaces.kvaser import canlib

    library = Canlib()
    monkeypatch.setattr(canlib, "__canlib", library)
    for name in ("canWrite", "canWriteSync", "canIoCtl", "canReadWait"):
        monkeypatch.setattr(canlib, name, getattr(library, name), raising=False)
    return Adapter(unopened(canlib.KvaserBus, _write_handle=0, _read_handle=1)), library


def test_kvaser_queues_a_frame_once_though_its_wait_times_out(kvaser):
    adapter, library = kvaser
    library.busy = True
    assert [adapter.send(frame_id, 0, b"") for frame_id in (1, 2, 2)] == [True, False, False]
    assert not adapter.replies
    library.busy = False
    adapter.receive()
    assert [echo.id for echo in adapter.replies] == [1]
    assert adapter.send(2, 0, b"")
    assert library.wire == [echo.id for echo in adapter.replies] == [1, 2]


def test_a_frame_that_kvaser_discards_in_a_jam_is_never_confirmed(kvaser):
    adapter, library = kvaser
    library.busy = True
    adapter.send(1, 0, b"")
    assert adapter.discard_unsent() == 1
    library.busy = False
    assert adapter.send(4, 0, b"")
    assert library.wire == [echo.id for echo in adapter.replies] == [4]


def test_kvasers_codes_tell_a_full_queue_from_a_refusal_and_a_loss(kvaser):
    adapter, library = kvaser
    library.error = -13
    assert not adapter.send(1, 0, b"")
    for library.error, kind in ((-1, FrameRefused), (-15, ConnectionError)):
        with pytest.raises(kind):
            adapter.send(1, 0, b"")
    assert_lost(adapter)


def test_kvasers_status_is_reported_once_for_each_change(kvaser):
    adapter, library = kvaser
    assert reported(adapter) == []
    library.status = 0x1
    assert reported(adapter) + reported(adapter) == [ControllerState.PASSIVE]
    library.status = 0x3
    assert_bus_off(adapter)


@pytest.fixture
def pcan():
    from can.interfaces.pcan import basic, pcan

    def read(handle):
        if not library.queue:
            return basic.PCAN_ERROR_QRCVEMPTY, None, None
        if isinstance(item := library.queue.pop(0), int):
            return item, None, None
        kind, frame_id, data = item
        message = basic.TPCANMsg(ID=frame_id, MSGTYPE=kind, LEN=len(data))
        message.DATA[: len(data)] = data
        return basic.PCAN_ERROR_OK, message, basic.TPCANTimestamp(millis=1)

    library = SimpleNamespace(queue=[], result=0, Read=read, GetErrorText=lambda *_: (0, b"why"))
    library.Write = library.GetStatus = lambda *_: library.result
    classic = can.CanProtocol.CAN_20
    bus = unopened(pcan.PcanBus, m_objPCANBasic=library, m_PcanHandle=0, _can_protocol=classic)
    return Adapter(bus), library, basic


def test_pcans_status_message_is_no_data_frame_but_a_true_frame_0_is(pcan):
    adapter, library, basic = pcan
    warning = basic.PCAN_ERROR_BUSHEAVY.to_bytes(4)
    library.queue = [(basic.PCAN_MESSAGE_STATUS, 0, warning), (0, 0, warning)]
    data, error = adapter.receive()
    assert data[1:] == (0, 0, warning)
    assert conditions_of(error.id, error.data) == ControllerState.WARNING
    library.queue = [(basic.PCAN_MESSAGE_STATUS, 0, basic.PCAN_ERROR_BUSOFF.to_bytes(4))]
    assert_bus_off(adapter)


def test_pcans_error_frames_are_not_read_as_socketcans_classes(pcan):
    adapter, library, basic = pcan
    library.queue = [(basic.PCAN_MESSAGE_ERRFRAME, 4, b"\x01\x3f\x00\x08")]  # a stuff error
    assert reported(adapter) == [ControllerState.NONE]


def test_pcan_stays_open_when_passive_or_overrun_and_is_lost_when_unplugged(pcan):
    adapter, library, basic = pcan
    library.queue = [basic.PCAN_ERROR_BUSPASSIVE, basic.PCAN_ERROR_QOVERRUN]
    assert reported(adapter) + reported(adapter) == [
        ControllerState.PASSIVE,
        ControllerState.OVERFLOW,
    ]
    library.result = basic.PCAN_ERROR_ILLHW
    assert_lost(adapter)


def test_pcans_codes_tell_a_full_queue_from_a_refusal_and_a_loss(pcan):
    adapter, library, basic = pcan
    assert adapter.send(1, 0, b"")
    library.result = basic.PCAN_ERROR_QXMTFULL
    assert not adapter.send(1, 0, b"")
    for library.result, kind in (
        (basic.PCAN_ERROR_ILLDATA, FrameRefused),
        (basic.PCAN_ERROR_BUSOFF, BusOff),
        (basic.PCAN_ERROR_ILLHW, ConnectionError),
    ):
        with pytest.raises(kind):
            adapter.send(1, 0, b"")


class UsbError(OSError):
    pass


class GsUsb:
    """Like the gs_usb package, it reads an unplugged device as a quiet bus."""

    def __init__(self):
        self.queue, self.error = [], None

    def read(self, frame, timeout_ms):
        if self.queue:
            vars(frame).update(timestamp=1.0, is_extended_id=False, is_remote_frame=False)
            vars(frame).update(is_error_frame=False, can_dlc=1, data=[7] * 8, echo_id=0xFFFFFFFF)
            vars(frame).update(self.queue.pop(0))
        return bool(vars(frame))

    def send(self, frame):
        if self.error:
            raise self.error
        self.queue.append({"arbitration_id": frame.can_id, "echo_id": 0})

    @property
    def device_info(self):
        if self.error:
            raise self.error


@pytest.fixture
def gs_usb():
    package = mock.MagicMock(GS_USB_NONE_ECHO_ID=0xFFFFFFFF, GsUsbFrame=SimpleNamespace)
    package.CAN_MAX_DLC, package.core.USBError = 8, UsbError
    names = "usb", "gs_usb", "gs_usb.constants", "gs_usb.gs_usb", "gs_usb.gs_usb_frame"
    with mock.patch.dict(sys.modules, dict.fromkeys(names, package)):
        from can.interfaces.gs_usb import GsUsbBus
    device = GsUsb()
    return Adapter(unopened(GsUsbBus, gs_usb=device)), device


def test_gs_usbs_echo_confirms_our_frame_and_is_no_second_master(gs_usb):
    adapter, device = gs_usb
    assert adapter.send(0x200, 0, b"\7")
    device.queue.append({"arbitration_id": 0x200})
    assert len(adapter.receive()) == 1
    assert adapter.confirmation is Confirmation.ECHO
    assert list(adapter.replies) == [Echo(0x200, 0, b"\7")]
    device.queue.append({"arbitration_id": 0x40, "is_error_frame": True})
    assert_bus_off(adapter)


def test_an_unplugged_gs_usb_is_neither_a_quiet_bus_nor_a_full_queue(gs_usb):
    adapter, device = gs_usb
    device.error = UsbError(errno.ETIMEDOUT, "Operation timed out")
    assert not adapter.send(1, 0, b"")
    device.error = UsbError(errno.ENODEV, "No such device")
    with pytest.raises(ConnectionError, match="No such device"):
        adapter.send(1, 0, b"")
    assert_lost(adapter)


@pytest.fixture
def ixxat(monkeypatch):
    monkeypatch.setattr("can.ctypesutil.HRESULT", ctypes.c_long, raising=False)  # Windows has it
    from can.interfaces.ixxat import canlib_vcinpl, exceptions, structures

    def read_status(handle, status):
        status._obj.dwStatus = library.status

    library = mock.Mock(status=0, canControlGetStatus=read_status)
    library.canChannelPeekMessage.side_effect = exceptions.VCIRxQueueEmptyError
    monkeypatch.setattr(canlib_vcinpl, "_canlib", library)
    handles = {"_channel_handle": 0, "_control_handle": 1, "_receive_own_messages": False}
    bus = unopened(canlib_vcinpl.IXXATBus, _message=structures.CANMSG(), **handles)
    bus._inWaiting = lambda: 0
    return Adapter(bus), library, exceptions


def test_ixxats_warning_is_no_loss_and_does_not_hide_bus_off(ixxat):
    adapter, library, _ = ixxat
    library.status = 0x04
    assert reported(adapter) + reported(adapter) == [ControllerState.WARNING]
    library.status = 0x0C
    assert_bus_off(adapter)


def test_ixxats_timeout_is_a_full_queue_and_any_other_error_a_loss(ixxat):
    adapter, library, errors = ixxat
    gone = errors.VCIError("function canChannelSendMessage failed (Device is disconnected)")
    library.canChannelSendMessage.side_effect = errors.VCITimeout("no room"), gone
    assert not adapter.send(1, 0, b"")
    with pytest.raises(ConnectionError, match="disconnected"):
        adapter.send(1, 0, b"")
    library.canChannelPeekMessage.side_effect = gone
    assert_lost(adapter)


def test_vectors_chip_state_and_codes_are_understood():
    from can.interfaces.vector import VectorBus, VectorOperationError, xldefine

    def failure(status):
        return VectorOperationError(status.value, status.name, "xl")

    def receive(port, count, event):
        if not states:
            raise failure(xldefine.XL_Status.XL_ERR_QUEUE_IS_EMPTY)
        event.tag = xldefine.XL_EventTags.XL_CHIP_STATE
        event.tagData.chipState.busStatus = states.pop()

    states, library = [], mock.Mock(xlReceive=receive)
    library.xlCanTransmit.side_effect = map(
        failure, (xldefine.XL_Status.XL_ERR_QUEUE_IS_FULL, xldefine.XL_Status.XL_ERR_HW_NOT_PRESENT)
    )
    settings = {"port_handle": 0, "mask": 1, "channel_masks": {}, "xldriver": library}
    adapter = Adapter(unopened(VectorBus, _can_protocol=can.CanProtocol.CAN_20, **settings))
    assert not adapter.send(1, 0, b"")
    with pytest.raises(ConnectionError, match="NOT_PRESENT"):
        adapter.send(1, 0, b"")
    assert reported(adapter) == []
    library.xlCanRequestChipState.assert_called_once_with(0, 1)
    states.append(xldefine.XL_BusStatus.XL_CHIPSTAT_BUSOFF)
    assert_bus_off(adapter)
