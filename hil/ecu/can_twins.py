"""The twins of the devices that carry frames: a CAN bus, and the serial stream of teeth."""

from collections.abc import Mapping
from typing import Any

from hil.ecu.host_ports import AdapterBus, SlcanBus, ToothPort
from hil.ecu.twin import Served, Twin
from rt.config.tables import dotted


class BusTwin(Twin):
    """The ECU makes and reads the frames of all its buses together."""

    has_wire = has_dialogue = is_active = False

    def hear(self, now: int, data: bytes) -> None:
        self.ecu.receive(now, data)

    def serve(self, adapter: Mapping[str, Any] | None) -> Served:
        name, channel = self.device.name, self.device.channel
        bus = AdapterBus(channel, adapter) if adapter else SlcanBus(channel)
        keys = {dotted("bus", name, key): value for key, value in bus.options.items()}
        where = f"{bus.options['interface']} on {bus.options['channel']}"
        return Served(bus, keys, f"bus {name}: {where}")


class ToothTwin(Twin):
    """The plant makes the frames."""

    has_wire = has_dialogue = is_active = False

    def serve(self, adapter: Mapping[str, Any] | None) -> Served:
        port = ToothPort()
        return Served(port, {"crank.port": port.address}, f"teeth: on {port.address}")
