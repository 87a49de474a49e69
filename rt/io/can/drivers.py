"""Where python-can's drivers differ: a full queue, a lost device, and the controller's state.

python-can has no common form for these, so each class leans on its driver's own names.
"""

import ctypes
import errno
import re
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import can

from rt.io.can.error_frames import ControllerState
from rt.io.sending import FrameRefused

_SEND_TIMEOUT_S = 0.002
_NO_ROOM = re.compile(r"\bfull\b|timed? ?out|no buffer space|\bbusy\b", re.IGNORECASE)


class BusOff(ConnectionError):
    def __init__(self, text: str = "the adapter went bus-off") -> None:
        super().__init__(text)


def cause(error: BaseException) -> str:
    """The innermost reason, since drivers wrap it in errors that say little."""
    while inner := error.__cause__ or (None if error.__suppress_context__ else error.__context__):
        if not str(inner):
            break
        error = inner
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return " ".join(str(text).split()).rstrip(".")


def _code(error: BaseException) -> int | None:
    return getattr(error, "error_code", None) or getattr(error, "errno", None)


def _conditions(status: int, bits: Mapping[ControllerState, int]) -> ControllerState:
    found = ControllerState.NONE
    for condition, mask in bits.items():
        if status & mask:
            found |= condition
    return found


class Driver:
    """What python-can promises of any driver. An error that is not a full queue is a loss."""

    has_error_classes = True  # its error frames have SocketCAN's identifiers
    marks_own_frames = True  # a frame without `is_rx` is one that we sent
    no_room_codes: tuple[int, ...] = (errno.ENOBUFS, errno.EAGAIN)
    refusal_codes: tuple[int, ...] = (errno.EINVAL, errno.EMSGSIZE)

    def __init__(self, bus: Any) -> None:
        self.bus = bus
        self.echoes = False  # every frame that reaches the wire comes to `on_wire`
        self.on_wire: Callable[[can.Message], None] = lambda message: None
        self._status = self._news = ControllerState.NONE

    def read(self, timeout: float) -> can.Message | None:
        message: can.Message | None = self.bus.recv(timeout)
        return message

    def read_status(self) -> None:
        """Asks the device for its state. Raises OSError if it does not answer."""
        try:
            self._ask_status()
        except (AttributeError, NotImplementedError):
            pass  # this version of the driver cannot tell
        except (can.CanError, OSError) as error:
            raise ConnectionError(cause(error)) from error

    def _ask_status(self) -> None:
        self.note(
            ControllerState.BUS_OFF
            if self.bus.state is can.BusState.ERROR
            else ControllerState.NONE
        )

    def note(self, status: ControllerState) -> None:
        self._news |= status & ~self._status
        self._status = status

    def take_news(self) -> ControllerState:
        """The conditions that have begun since the last call."""
        news, self._news = self._news, ControllerState.NONE
        return news

    def write(self, message: can.Message) -> bool:
        """False if there is no room now. Raises FrameRefused, or OSError if the device is lost."""
        try:
            return self._write(message)
        except (can.CanError, OSError) as error:
            code = _code(error)
            if code in self.refusal_codes:
                raise FrameRefused(cause(error)) from error
            if code in self.no_room_codes or isinstance(error, can.CanTimeoutError | TimeoutError):
                return False
            if (code is None or not self.no_room_codes) and _NO_ROOM.search(cause(error)):
                return False
            if isinstance(error, BusOff):
                raise
            raise ConnectionError(cause(error)) from error
        except (ValueError, NotImplementedError) as error:
            raise FrameRefused(cause(error)) from error

    def _write(self, message: can.Message) -> bool:
        self.bus.send(message, timeout=_SEND_TIMEOUT_S)
        return True

    def discard_unsent(self) -> int | None:
        return None


class VendorDriver(Driver):
    """Its error codes and the identifiers of its error frames are the vendor's own."""

    has_error_classes = False
    no_room_codes: tuple[int, ...] = ()
    refusal_codes: tuple[int, ...] = ()


class GsUsbDriver(Driver):
    def __init__(self, bus: Any) -> None:
        super().__init__(bus)
        self.echoes = not bus.filters

    def _ask_status(self) -> None:
        # The gs_usb package reads an unplugged device as a quiet bus. A control request fails.
        _ = self.bus.gs_usb.device_info


_KVASER_TIMEOUT = -7
_KVASER_STATUS = {
    ControllerState.PASSIVE: 0x001,
    ControllerState.BUS_OFF: 0x002,
    ControllerState.WARNING: 0x004,
    ControllerState.OVERFLOW: 0x600,
}


class KvaserDriver(VendorDriver):
    """Its send queues the frame and then waits for the wire, so a timeout is not a refusal.

    At most one frame is left in the queue, since more would leave late.
    """

    marks_own_frames = False  # it marks those of other programs on this computer
    no_room_codes = (-13,)  # canERR_TXBUFOFL
    refusal_codes = (-1, -19)  # canERR_PARAM, canERR_NOT_SUPPORTED

    def __init__(self, bus: Any) -> None:
        from can.interfaces.kvaser import canlib

        super().__init__(bus)
        self._canlib: Any = canlib
        self.echoes = True
        self._queued: can.Message | None = None
        self._turn = threading.Lock()  # at the write handle

    def read(self, timeout: float) -> can.Message | None:
        if self._queued is not None and self._turn.acquire(blocking=False):
            try:
                self._await_wire(0)
            finally:
                self._turn.release()
        return super().read(timeout)

    def _write(self, message: can.Message) -> bool:
        with self._turn:
            if not self._await_wire(_SEND_TIMEOUT_S):
                return False
            self.bus.send(message)
            self._queued = message
            self._await_wire(_SEND_TIMEOUT_S)
        return True

    def _await_wire(self, timeout: float) -> bool:
        """Returns whether the queue is empty."""
        if self._queued is not None:
            try:
                self._canlib.canWriteSync(self.bus._write_handle, round(timeout * 1000))
            except can.CanError as error:
                if error.error_code == _KVASER_TIMEOUT:
                    return False
                raise
            self.on_wire(self._queued)
            self._queued = None
        return True

    def discard_unsent(self) -> int | None:
        with self._turn, suppress(can.CanError):
            if not self._await_wire(0):
                self.bus.flush_tx_buffer()
                self._queued = None
                return 1
        return 0

    def _ask_status(self) -> None:
        library, handle = getattr(self._canlib, "__canlib"), self.bus._read_handle
        status = ctypes.c_ulong()
        library.canRequestChipStatus(handle)
        if (result := library.canReadStatus(handle, ctypes.byref(status))) < 0:
            raise ConnectionError(f"the adapter does not answer (CANlib's error {result})")
        self.note(_conditions(status.value, _KVASER_STATUS))


_PCAN_STATUS = {
    ControllerState.OVERFLOW: 0x00042,
    ControllerState.WARNING: 0x0000C,
    ControllerState.PASSIVE: 0x40000,
    ControllerState.BUS_OFF: 0x00010,
}
_PCAN_BUS_STATES = sum(_PCAN_STATUS.values())
_PCAN_EMPTY, _PCAN_FULL, _PCAN_STATUS_MESSAGE = 0x20, 0x81, 0x80
_PCAN_REFUSALS = (0x8000, 0x20000, 0x8000000)  # ILLPARAMVAL, ILLDATA, ILLOPERATION


class PcanDriver(VendorDriver):
    """python-can drops PCAN-Basic's result codes and a message's type, so this stands between."""

    def __init__(self, bus: Any) -> None:
        super().__init__(bus)
        self._library, self._written = bus.m_objPCANBasic, 0
        reads = {name: self._reader(name) for name in ("Read", "ReadFD")}
        writes = {name: self._writer(name) for name in ("Write", "WriteFD")}
        bus.m_objPCANBasic = _Overlay(self._library, reads | writes)

    def _reader(self, name: str) -> Callable[[Any], Any]:
        def read(handle: Any) -> Any:
            while True:
                result, message, stamp = getattr(self._library, name)(handle)
                if result & _PCAN_BUS_STATES and not result & ~(_PCAN_BUS_STATES | _PCAN_EMPTY):
                    self.note(_conditions(result, _PCAN_STATUS))
                    return _PCAN_EMPTY, message, stamp
                if result or not message.MSGTYPE & _PCAN_STATUS_MESSAGE:
                    return result, message, stamp
                self.note(_conditions(int.from_bytes(bytes(message.DATA[:4])), _PCAN_STATUS))

        return read

    def _writer(self, name: str) -> Callable[[Any, Any], int]:
        def write(handle: Any, message: Any) -> int:
            self._written = getattr(self._library, name)(handle, message)
            return 0

        return write

    def _write(self, message: can.Message) -> bool:
        self.bus.send(message)
        if self._written & _PCAN_STATUS[ControllerState.BUS_OFF]:
            raise BusOff
        if self._written in _PCAN_REFUSALS:
            raise FrameRefused(self.bus._get_formatted_error(self._written))
        self._check(self._written)
        return not self._written

    def _ask_status(self) -> None:
        self._check(status := self.bus.status())
        self.note(_conditions(status, _PCAN_STATUS))

    def _check(self, result: int) -> None:
        if result & ~(_PCAN_BUS_STATES | _PCAN_FULL | _PCAN_EMPTY):
            raise ConnectionError(self.bus._get_formatted_error(result))


class _Overlay:
    """An object with some of its attributes replaced."""

    def __init__(self, inner: object, replaced: Mapping[str, object]) -> None:
        vars(self).update(replaced, _inner=inner)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)


_IXXAT_STATUS = {
    "Data overrun occurred": ControllerState.OVERFLOW,
    "Error warning limit exceeded": ControllerState.WARNING,
    "Bus off status": ControllerState.BUS_OFF,
    "Controller is in BUSOFF state": ControllerState.BUS_OFF,
}


class IxxatDriver(VendorDriver):
    """Its read raises for as long as a status bit is set, and names only the mildest."""

    def read(self, timeout: float) -> can.Message | None:
        try:
            message = super().read(timeout)
        except can.CanError as error:
            if str(error) not in _IXXAT_STATUS:
                raise
            self.note(_IXXAT_STATUS[str(error)])
            self._ask_status()
            return None
        if message is None:
            self.note(ControllerState.NONE)
        return message

    def _ask_status(self) -> None:
        if self.bus.state is can.BusState.ERROR:
            self.note(ControllerState.BUS_OFF)


_VECTOR_STATUS = {
    ControllerState.BUS_OFF: 0x01,
    ControllerState.PASSIVE: 0x02,
    ControllerState.WARNING: 0x04,
}
_VECTOR_CHIP_STATE, _VECTOR_FD_CHIP_STATE = 4, 0x409


class VectorDriver(VendorDriver):
    """The chip's state comes as an event, which python-can hands to a hook."""

    no_room_codes = (11,)  # XL_ERR_QUEUE_IS_FULL

    def __init__(self, bus: Any) -> None:
        super().__init__(bus)
        bus.handle_can_event = bus.handle_canfd_event = self._take_event

    def _take_event(self, event: Any) -> None:
        if event.tag == _VECTOR_CHIP_STATE:
            self.note(_conditions(event.tagData.chipState.busStatus, _VECTOR_STATUS))
        elif event.tag == _VECTOR_FD_CHIP_STATE:
            self.note(_conditions(event.tagData.canChipState.busStatus, _VECTOR_STATUS))

    def _ask_status(self) -> None:
        self.bus.xldriver.xlCanRequestChipState(self.bus.port_handle, self.bus.mask)


_DRIVERS: dict[str, type[Driver]] = {
    "gs_usb": GsUsbDriver,
    "ixxat": IxxatDriver,
    "kvaser": KvaserDriver,
    "pcan": PcanDriver,
    "vector": VectorDriver,
    **dict.fromkeys(["socketcan", "socketcand", "udp_multicast", "virtual"], Driver),
}


def driver_for(bus: can.BusABC) -> Driver:
    """The handling that suits an open python-can bus."""
    for kind in type(bus).__mro__:
        if match := re.match(r"can\.interfaces\.(\w+)", kind.__module__):
            return _DRIVERS.get(match[1], VendorDriver)(bus)
    return Driver(bus)
