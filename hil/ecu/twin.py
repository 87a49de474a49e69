"""A device's stand-in on the simulated bench, in lockstep and on the wall clock alike."""

import math
from bisect import insort
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from hil.ecu.host_ports import HostPort
from hil.ecu.j1939_transport import Broadcasts
from hil.ecu.plant_ports import PlantPorts
from hil.ecu.transducers import Actuator, Readings, SensorMessage, device_readings
from hil.scenario.scenario import Scenario
from rt.core.store import NEVER
from rt.io.device import Device


class TwinHost(Protocol):
    """The simulated ECU, as its twins see it. What they send passes the scenario's faults."""

    terminals: PlantPorts
    sensors: list[SensorMessage]
    broadcasts: Broadcasts
    actuators: list[Actuator]
    polled: bool  # whether an instrument that the app polls waits to be asked
    commanded: list[bytes]

    def say(self, now: int, name: str, data: bytes) -> None: ...

    def send_frames(self, now: int, frames: bytes) -> None: ...

    def receive(self, now: int, frames: bytes) -> None: ...

    def actuate(self, now: int, actuator: Actuator, value: float) -> None: ...


class Served(NamedTuple):
    """Where a controller in another process finds a twin."""

    port: HostPort
    keys: Mapping[str, object]  # those of the app that point at it, by their dotted names
    announcement: str


class Twin:
    """Speaks its device's protocol. A scenario names its quantities as "DEVICE:NAME".

    `readings` are those of `[sensors]`, and `apply` drives those of `[actuators]`.
    """

    has_wire = True
    """Whether lockstep opens the device's own connection. If not, frames pass as they are."""
    has_dialogue = True
    """Whether that connection has work at every tick, and not only when something arrives."""
    is_active = True
    """Whether `act` is called."""
    takes_options = False
    """Whether it reads a scenario's `[twins.NAME]`."""
    can_reset = False
    """Whether it has `switch`, for the fault "reset"."""
    due = NEVER
    period = 0  # ns between the things that it sends unasked, if it has such a time

    def __init__(self, device: Device, ecu: TwinHost, scenario: Scenario) -> None:
        self.device, self.ecu = device, ecu
        self.readings: Readings = device_readings(device, scenario, ecu.terminals)
        self._actuators = [each for each in ecu.actuators if each.device is device]
        self._outputs = [x for x in scenario.app.outputs if x.device.channel == device.channel]
        self._values: dict[str, float] = {}

    def act(self, now: int) -> None:
        """Called at `due`, and after each step of the plant."""

    def hear(self, now: int, data: bytes) -> None:
        """Takes what the controller wrote to the wire: bytes, or packed frames on a carrier."""

    def switch(self, *, on: bool) -> None:
        """Cuts its power, or gives it back. Either way it forgets all that it was told."""

    def serve(self, adapter: Mapping[str, Any] | None) -> Served | None:
        """Opens a port for a run on the wall clock. None for a device on a carrier."""
        return None

    def say(self, now: int, data: bytes) -> None:
        """Writes to the controller, in the form that `hear` takes."""
        if self.device.carrier:
            self.ecu.send_frames(now, data)
        else:
            self.ecu.say(now, self.device.name, data)

    def apply(
        self, now: int, values: Mapping[str, float], originals: Mapping[str, float] | None = None
    ) -> None:
        """Takes commands by their names, "DEVICE:NAME", and shows them to the checks of safety.

        `originals` are the values for which the app's safe value is "original".
        """
        self._values.update(values)
        for name, original in (originals or {}).items():
            if values.get(name) == original:
                self._values[name] = math.nan
        for actuator in self._actuators:
            if actuator.signal.name in values:
                self.ecu.actuate(now, actuator, values[actuator.signal.name])
        for output in self._outputs:
            names: Sequence[str] = [drive.name for drive in output.drives]
            if not values.keys().isdisjoint(names) and self._values.keys() >= set(names):
                row = [self._values[name] for name in names]
                self.ecu.commanded.append(output.encoder().encode(now, row))


class Outbox:
    """What a twin will say later. It keeps the twin's `due`."""

    def __init__(self, twin: Twin) -> None:
        self._twin = twin
        self._waiting: list[tuple[int, bytes]] = []

    def add(self, time: int, data: bytes) -> None:
        insort(self._waiting, (time, data), key=lambda each: each[0])
        self._twin.due = self._waiting[0][0]

    def send_due(self, now: int) -> None:
        while self._waiting and self._waiting[0][0] <= now:
            self._twin.say(now, self._waiting.pop(0)[1])
        self._twin.due = self._waiting[0][0] if self._waiting else NEVER

    def clear(self) -> None:
        self._waiting.clear()
        self._twin.due = NEVER
