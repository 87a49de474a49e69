"""Refuses two output messages that would share an identifier on one wire."""

import os
from collections.abc import Sequence
from itertools import combinations

from rt.app.load_context import Bus
from rt.app.outputs import OutputMessage
from rt.core.errors import InputError
from rt.io.can.frames import EXTENDED, FRAME_STRUCT

# The keys by which python-can's drivers tell two devices with the same channel number apart.
_DEVICE_KEYS = (
    *("serial", "serial_number", "unique_hardware_id", "device_id", "device", "index"),
    *("bus", "address", "app_name", "host", "port"),
)


def check_identifiers(outputs: Sequence[OutputMessage]) -> None:
    """Raises InputError for the first two that an ECU could not tell apart."""
    named = [(output, _identifier(output)) for output in outputs]
    for (one, identifier), (other, others) in combinations(named, 2):
        if identifier != others or not _same_channel(one.bus, other.bus):
            continue
        where = f"bus {one.bus.name}"
        if one.bus is not other.bus:
            where += f" and bus {other.bus.name}, which are the same channel"
        raise InputError(
            f"outputs: {one.message.name} and {other.message.name} would both be sent as "
            f"0x{identifier[0]:X} on {where}; an identifier can carry only one output message"
        )


def _identifier(output: OutputMessage) -> tuple[int, int]:
    _, frame_id, flags, *_ = FRAME_STRUCT.unpack(output.encoder().encode(0, output.safe))
    return frame_id, flags & EXTENDED


def _same_channel(one: Bus, other: Bus) -> bool:
    return one is other or ("interface" in one.options and _channel(one) == _channel(other))


def _channel(bus: Bus) -> list[str]:
    interface, channel = (str(bus.options.get(key, "")) for key in ("interface", "channel"))
    if interface in ("slcan", "serial", "seeedstudio", "robotell"):
        channel = os.path.realpath(channel.partition("@")[0])  # without its baud rate and links
    return [interface, channel, *(str(bus.options.get(key)) for key in _DEVICE_KEYS)]
