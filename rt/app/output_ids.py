"""Refuses two senders that would share an identifier on one wire."""

import os
from collections.abc import Sequence
from itertools import combinations, product

from rt.app.outputs import OutputMessage
from rt.core.errors import InputError
from rt.io.bus.device import Bus
from rt.io.can.frames import EXTENDED, FRAME_STRUCT
from rt.io.device import Device

# The keys by which python-can's drivers tell two devices with the same channel number apart.
_DEVICE_KEYS = (
    *("serial", "serial_number", "unique_hardware_id", "device_id", "device", "index"),
    *("bus", "address", "app_name", "host", "port"),
)


def check_identifiers(outputs: Sequence[OutputMessage], devices: Sequence[Device]) -> None:
    """Raises InputError for the first two that an ECU could not tell apart."""
    named = [(output, _identifier(output)) for output in outputs]
    for (one, identifier), (other, others) in combinations(named, 2):
        if identifier != others or not _same_channel(one.device, other.device):
            continue
        where = f"bus {one.device.name}"
        if one.device is not other.device:
            where += f" and bus {other.device.name}, which are the same channel"
        raise InputError(
            f"outputs: {one.name} and {other.name} would both be sent as "
            f"0x{identifier[0]:X} on {where}; an identifier can carry only one output message"
        )
    for (output, identifier), device in product(named, devices):
        carrier = device.carrier
        on_its_bus = carrier and _same_channel(output.device, devices[carrier.channel])
        if carrier and on_its_bus and any(each.matches(*identifier) for each in carrier.sends):
            raise InputError(
                f"outputs: {output.name} would be sent as 0x{identifier[0]:X}, "
                f"which {device.title} sends too"
            )


def _identifier(output: OutputMessage) -> tuple[int, int]:
    _, frame_id, flags, *_ = FRAME_STRUCT.unpack(output.encoder().encode(0, output.safe))
    return frame_id, flags & EXTENDED


def _same_channel(one: Device, other: Device) -> bool:
    if not (isinstance(one, Bus) and isinstance(other, Bus)):
        return one is other
    return one is other or ("interface" in one.options and _channel(one) == _channel(other))


def _channel(bus: Bus) -> list[str]:
    interface, channel = (str(bus.options.get(key, "")) for key in ("interface", "channel"))
    if interface in ("slcan", "serial", "seeedstudio", "robotell"):
        channel = os.path.realpath(channel.partition("@")[0])  # without its baud rate and links
    return [interface, channel, *(str(bus.options.get(key)) for key in _DEVICE_KEYS)]
