"""CAN adapters, through python-can. One thread may receive while another sends."""

import errno
import os
import select
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Any

import can

from rt.io.frames import BRS, ERROR, ESI, EXTENDED, FD, REMOTE
from rt.io.serial_ports import claimed, hasten
from rt.io.slcan import RawFrame, SlcanParser, format_line

_WAIT_S = 0.02
_LARGEST_BATCH = 256
_GONE = {errno.ENODEV, errno.ENXIO, errno.ENETDOWN, errno.EIO, errno.EPIPE, errno.EBADF}
_BUS_OFF_CLASS = 0x40  # CAN_ERR_BUSOFF in linux/can/error.h
_MOST_UNREADABLE_IN_A_ROW = 100
# About ten frames. Whatever waited behind more would reach the wire late.
_SERIAL_BACKLOG_BYTES = 256


class BusOff(ConnectionError):
    def __init__(self) -> None:
        super().__init__("the adapter went bus-off")


class Adapter:
    """Both directions raise OSError once the adapter is lost; it must then be opened again."""

    def __init__(self, bus: can.BusABC) -> None:
        self._bus = bus
        self._damaged = self._unreadable_in_a_row = 0
        self._failure: OSError | None = None

    @property
    def damaged(self) -> int:
        return self._damaged

    @property
    def refused(self) -> int:
        """Commands that the adapter took from the host and then turned down."""
        return 0

    def receive(self) -> list[RawFrame]:
        """All that waits, or what comes within a few milliseconds."""
        if self._failure:
            raise self._failure
        frames: list[RawFrame] = []
        try:
            while len(frames) < _LARGEST_BATCH and (message := self._next(not frames)):
                frames.append(_raw_frame(message))
                if message.is_error_frame and message.arbitration_id & _BUS_OFF_CLASS:
                    raise BusOff
            if not frames and self._is_bus_off():
                raise BusOff
        except OSError as error:
            self._failure = error  # raised by the next call, so that these frames are kept
        return frames

    def _next(self, wait: bool) -> can.Message | None:
        try:
            message = self._bus.recv(_WAIT_S if wait else 0)
        except (can.CanError, OSError) as error:
            raise ConnectionError(cause(error)) from error
        except Exception as error:  # drivers let the errors of their parsers through
            self._damaged += 1
            self._unreadable_in_a_row += 1
            if self._unreadable_in_a_row > _MOST_UNREADABLE_IN_A_ROW:
                raise ConnectionError(cause(error)) from error
            return None
        self._unreadable_in_a_row = 0
        return message

    def _is_bus_off(self) -> bool:
        with suppress(NotImplementedError, can.CanError):
            return self._bus.state is can.BusState.ERROR
        return False

    def send(self, frame_id: int, flags: int, data: bytes) -> bool:
        """False if the adapter has no room now."""
        message = can.Message(
            arbitration_id=frame_id,
            is_extended_id=bool(flags & EXTENDED),
            is_fd=bool(flags & FD),
            bitrate_switch=bool(flags & BRS),
            data=data,
        )
        try:
            self._bus.send(message, timeout=0.002)
        except (can.CanError, OSError) as error:
            if (getattr(error, "error_code", None) or getattr(error, "errno", None)) in _GONE:
                raise ConnectionError(cause(error)) from error
            return False
        return True

    def discard_unsent(self) -> None:
        """Empties the adapter's own queue. Vector's driver would send a frame to do so."""
        if type(self._bus).__name__ == "KvaserBus":
            with suppress(can.CanError):
                self._bus.flush_tx_buffer()

    def close(self) -> None:
        with suppress(Exception):  # an adapter that is gone fails in its driver's own way
            self._bus.shutdown()


class SlcanAdapter(Adapter):
    """Reads and writes the port that python-can opened; rt/io/slcan.py says why."""

    def __init__(self, bus: Any, claim: ExitStack) -> None:
        super().__init__(bus)
        self._claim = claim
        self._parser = SlcanParser()
        self._serial = bus.serialPortOrig
        self._serial.timeout = self._serial.write_timeout = _WAIT_S
        hasten(self._serial)
        self._descriptor: int | None = None
        if os.name == "posix":
            with suppress(OSError):
                self._descriptor = self._serial.fileno()
        self._rest_of_line = b""

    @property
    def damaged(self) -> int:
        return self._parser.damaged

    @property
    def refused(self) -> int:
        return self._parser.refused

    def receive(self) -> list[RawFrame]:
        if self._descriptor is None:
            return self._parser.feed(self._serial.read(max(1, self._serial.in_waiting)))
        if not select.select([self._descriptor], [], [], _WAIT_S)[0]:
            return []
        try:
            data = os.read(self._descriptor, 65536)
        except BlockingIOError:
            return []
        if not data:
            raise ConnectionError("the port was closed or unplugged")
        return self._parser.feed(data)

    def send(self, frame_id: int, flags: int, data: bytes) -> bool:
        if getattr(self._serial, "out_waiting", 0) > _SERIAL_BACKLOG_BYTES:
            return False
        # Firmware may fill a line that was cut with stale bytes, so a line once begun is ended.
        if self._rest_of_line:
            self._rest_of_line = self._rest_of_line[self._write(self._rest_of_line) :]
            if self._rest_of_line:
                return False
        line = format_line(frame_id, flags, data)
        if written := self._write(line):
            self._rest_of_line = line[written:]
        return written > 0

    def _write(self, data: bytes) -> int:
        if self._descriptor is None:
            return int(self._serial.write(data))
        try:
            return os.write(self._descriptor, data)
        except BlockingIOError:
            return 0

    def close(self) -> None:
        # The driver's own ending waits for the port to drain, which a stuck adapter never does.
        with suppress(Exception):
            self._write(self._rest_of_line + b"C\r")
            give_up = time.monotonic() + 0.1
            while getattr(self._serial, "out_waiting", 0):
                if time.monotonic() > give_up:
                    self._serial.reset_output_buffer()
                    break
                time.sleep(0.002)
        with suppress(Exception):
            self._serial.close()
        can.BusABC.shutdown(self._bus)
        self._claim.close()


def open_adapter(options: Mapping[str, Any]) -> Adapter:
    """Raises OSError with the cause, whichever way the driver fails."""
    options = dict(options)
    try:
        if options.get("interface") != "slcan":
            return Adapter(can.Bus(**options))
        port = str(options.get("channel")).partition("@")[0]
        if _has_no_board(port):
            options.setdefault("sleep_after_open", 0)
        with ExitStack() as claim:
            claim.enter_context(claimed(port))
            return SlcanAdapter(can.Bus(**options), claim.pop_all())
    except Exception as error:
        raise ConnectionError(cause(error)) from error


def _has_no_board(port: str) -> bool:
    """The driver waits 2 s for boards that restart when their port opens."""
    return "://" in port or os.path.realpath(port).startswith(("/dev/pts/", "/dev/ttys"))


def cause(error: BaseException) -> str:
    """The innermost reason, since drivers wrap it in errors that say little."""
    while inner := error.__cause__ or (None if error.__suppress_context__ else error.__context__):
        if not str(inner):
            break
        error = inner
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return " ".join(str(text).split()).rstrip(".")


def _raw_frame(message: can.Message) -> RawFrame:
    flags = (
        EXTENDED * message.is_extended_id
        | FD * message.is_fd
        | BRS * message.bitrate_switch
        | ESI * message.error_state_indicator
        | REMOTE * message.is_remote_frame
        | ERROR * message.is_error_frame
    )
    data = bytes(min(message.dlc, 8)) if message.is_remote_frame else bytes(message.data[:64])
    usable = 0 < message.timestamp < 9e9
    stamp = round(message.timestamp * 1e9) if usable else None
    return RawFrame(stamp, message.arbitration_id & 0x1FFFFFFF, flags, data)


def wire_seconds(flags: int, length: int, bitrate: float, data_bitrate: float) -> float:
    """How long a frame holds the bus, with a typical tenth for stuff bits."""
    arbitration = 67 if flags & EXTENDED else 47
    payload = 0 if flags & REMOTE else 8 * length
    if flags & FD:
        fast = data_bitrate if flags & BRS else bitrate
        return 1.1 * ((arbitration - 17) / bitrate + (payload + 30) / fast)
    return 1.1 * (arbitration + payload) / bitrate
