"""Error frames. Whatever the adapter, they are kept in the layout of linux/can/error.h."""

from enum import Flag, auto

from rt.io.can.frames import ERROR
from rt.io.can.slcan import RawFrame

# Classes, which are bits of the identifier.
CONTROLLER_CLASS, NO_ACK_CLASS, BUS_OFF_CLASS, BUS_ERROR_CLASS = 0x04, 0x20, 0x40, 0x80
_PROTOCOL_CLASS = 0x08
_ACK_SLOT = 0x19  # the place of a protocol error, in byte 3


class ControllerState(Flag):
    """What a CAN controller reports of itself."""

    NONE = 0
    WARNING = auto()
    PASSIVE = auto()
    OVERFLOW = auto()
    NO_ACK = auto()
    BUS_OFF = auto()


# Byte 1 of the controller's class has one bit for reception and one for transmission.
_CONTROLLER_BITS = {
    ControllerState.OVERFLOW: 0x03,
    ControllerState.WARNING: 0x0C,
    ControllerState.PASSIVE: 0x30,
}
_RECEIVE_OVERFLOW = 0x01


def conditions_of(classes: int, data: bytes) -> ControllerState:
    """What the error frame with this identifier and data reports."""
    data = data.ljust(8, b"\0")
    found = ControllerState.NONE
    if classes & CONTROLLER_CLASS:
        for condition, bits in _CONTROLLER_BITS.items():
            if data[1] & bits:
                found |= condition
    if classes & NO_ACK_CLASS or (classes & _PROTOCOL_CLASS and data[3] == _ACK_SLOT):
        found |= ControllerState.NO_ACK
    if classes & BUS_OFF_CLASS:
        found |= ControllerState.BUS_OFF
    return found


def error_frame(conditions: ControllerState) -> RawFrame:
    """The frame that SocketCAN would give for a status that another driver reports its own way."""
    detail = sum(
        _RECEIVE_OVERFLOW if condition is ControllerState.OVERFLOW else bits
        for condition, bits in _CONTROLLER_BITS.items()
        if condition in conditions
    )
    classes = (
        CONTROLLER_CLASS * bool(detail)
        | NO_ACK_CLASS * (ControllerState.NO_ACK in conditions)
        | BUS_OFF_CLASS * (ControllerState.BUS_OFF in conditions)
    )
    return RawFrame(None, classes, ERROR, bytes([0, detail]).ljust(8, b"\0"))
