"""The simulated ECU on the wall clock, for a controller in another process."""

import json
import select
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

from hil.ecu.ecu import Ecu, PlantFailure
from hil.ecu.host_ports import AdapterBus, SerialWire, SlcanBus, ToothPort, by_channel
from hil.scenario.scenario import Scenario
from rt.config.tables import dotted
from rt.core.errors import located
from rt.live import system

_LONGEST_SLEEP = 5_000_000
_PRIORITY = 40  # below the controller's loop
_FAR_BEHIND = 250_000_000


def _as_written(value: object) -> str:
    return value if isinstance(value, str) and not value.isdigit() else json.dumps(value)


class EcuServer:
    """`adapters` gives python-can's options by bus; any other bus gets a serial port with slcan."""

    def __init__(self, scenario: Scenario, adapters: Mapping[str, Mapping[str, Any]]) -> None:
        app = scenario.app
        self.ecu = Ecu(scenario, polled=True)
        self.buses: dict[str, SlcanBus | AdapterBus] = {}
        self.wires: dict[str, SerialWire] = {}
        self.on_frames: Callable[[int, bytes], None] | None = None
        """Sees what the controller sent, before any fault."""
        self.furthest_behind = 0
        self._heard = dict.fromkeys(app.live.instruments, b"")
        with ExitStack() as stack:
            with located(scenario.path):
                self.ecu.start()
            stack.callback(self.ecu.plant.close)
            for bus in app.buses:
                options = adapters.get(bus.name)
                opened = AdapterBus(bus.channel, options) if options else SlcanBus(bus.channel)
                stack.callback(opened.close)
                self.buses[bus.name] = opened
            for name in app.live.instruments:
                self.wires[name] = SerialWire()
                stack.callback(self.wires[name].port.close)
            self.teeth = ToothPort() if app.crank and app.crank.stream else None
            if self.teeth:
                stack.callback(self.teeth.port.close)
            self._senders = {x.channel: x.send for x in (*self.buses.values(), self.teeth) if x}
            self.close = stack.pop_all().close

    @property
    def overrides(self) -> list[str]:
        """What points an app at this ECU, as for --set."""
        keys = {
            dotted("bus", name, key): value
            for name, bus in self.buses.items()
            for key, value in bus.options.items()
        }
        keys |= {
            dotted("instrument", name, "port"): x.port.address for name, x in self.wires.items()
        }
        if self.teeth:
            keys["crank.port"] = self.teeth.port.address
        return [f"{key}={_as_written(value)}" for key, value in keys.items()]

    def serve(self, epoch: int, go_on: Callable[[int], bool]) -> None:
        """Time 0 is `epoch` on the monotonic clock. `go_on` is asked every few milliseconds."""
        ecu, buses = self.ecu, list(self.buses.values())
        ports = [each.port for each in (*buses, *self.wires.values()) if each.port]
        is_urgent = system.set_priority(_PRIORITY)
        try:
            while go_on(now := max(time.monotonic_ns() - epoch, 0)):
                self.furthest_behind = max(self.furthest_behind, now - ecu.due)
                if is_urgent and now - ecu.due > _FAR_BEHIND:
                    # A plant that cannot keep up would never let go of its core.
                    is_urgent = not system.set_priority(0)
                self._exchange(min(now, ecu.due + _LONGEST_SLEEP), now)
                wait = min(ecu.due - (time.monotonic_ns() - epoch), _LONGEST_SLEEP) / 1e9
                if wait > 0 and ports:
                    select.select(ports, [], [], wait)
                elif wait > 0:
                    time.sleep(wait)
        finally:
            system.set_priority(0)

    def _exchange(self, until: int, now: int) -> None:
        ecu, buses = self.ecu, list(self.buses.values())
        for channel, frames in by_channel(ecu.advance(until)).items():
            if channel not in self._senders:
                raise PlantFailure(f"the plant sends on bus {channel}, which the app does not have")
            self._senders[channel](frames)
        for bus in buses:
            if arrived := bus.receive(now):
                if self.on_frames:
                    self.on_frames(now, arrived)
                ecu.receive(until, arrived)
        heard = {name: wire.read() for name, wire in self.wires.items()}
        for instrument in ecu.instruments:
            if instrument.poll and (data := heard[instrument.name]):
                *polls, rest = (self._heard[instrument.name] + data).split(instrument.poll)
                self._heard[instrument.name] = rest[-len(instrument.poll) :]
                for _ in polls:
                    ecu.answer(instrument, until)
        for name, _, line in ecu.lines:
            self.wires[name].write(line)
        ecu.lines.clear()

    def dropped(self) -> dict[str, int]:
        lost = sum((bus.lost for bus in self.buses.values()), Counter[str]())
        return self.ecu.dropped() | {f"simulated ECU: {why}": count for why, count in lost.items()}

    def warnings(self) -> list[str]:
        if self.furthest_behind <= _FAR_BEHIND:
            return []
        return [f"the simulated ECU fell up to {self.furthest_behind / 1e9:.2f} s behind the clock"]
