"""An FTIR's gas cell, fed with known transients.

The cell is not perfectly mixed. Gas crosses a short inlet passage, then the core, which trades
slowly with the corners behind the mirrors. The beam sees all three, by their volumes. A scan
weighs the whole of its duration, most of all the moments near its centreburst.
"""

import math
import random
from collections import deque
from collections.abc import Mapping

from hil.plant import Plant, PlantInput
from rt.core.declarations import Param
from rt.core.ports import Output, Port

CENTREBURST_WIDTH = 0.1122  # of a scan
SLICES = 40  # of a scan


class _Gas:
    """One species: its random set points, and how much of it each zone holds."""

    def __init__(self, level: float, points: list[float], history: int) -> None:
        self.points = deque(points, maxlen=4)
        self.passage = self.core = self.corners = level
        self.inlets = deque([level] * (history + 1), maxlen=history + 1)

    def spline(self, x: float) -> float:
        """Catmull-Rom, at the share `x` of the way between the middle two points."""
        a, b, c, d = self.points
        cubic = 3 * (b - c) + d - a
        return b + 0.5 * x * (c - a + x * (2 * a - 5 * b + 4 * c - d + x * cubic))


class GasCell(Plant):
    """A spectrometer that scans forward and backward in turn, and the rig that doses it."""

    default_step = "10 ms"

    flow = PlantInput("slpm", "sample flow", default=12.0)
    lose_scans = PlantInput("1", "while 1, scans are taken but not reported", default=0.0)
    flow_reading = Output("slpm", "the flow meter")
    scans = Output("1", "scans reported so far")

    gases = Param(1, "1", "species; the nth is dosed at 1/n of the first", whole=True, low=1)
    profile = Param("spline", doc="shape of the dose", choices=("spline", "wave"))
    mean = Param(150.0, "ppm", "mean dose", low=0)
    spread = Param(45.0, "ppm", "a spline's standard deviation, or a wave's amplitude", low=0)
    spacing = Param(1.0, "s", "between a spline's set points", low=0.01)
    frequency = Param(1.0, "Hz", "of a wave", low=0)
    volume = Param(200e-6, "m^3", "of the cell", low=1e-6)
    temperature = Param(464.15, "K", "of the cell", low=200)
    scan_period = Param(0.2, "s", "duration of a scan", low=0.01)
    first_scan = Param("forward", doc="its direction", choices=("forward", "backward"))
    noise = Param(math.sqrt(1.5), "ppm", "standard deviation of a reading", low=0)
    earlier_scans = Param(5, "1", "how far `earlier_inlet` lies back", whole=True, low=0)
    passage = Param(0.05, "1", "share of the volume before the core", low=1e-3, high=0.4)
    corners = Param(0.12, "1", "share behind the mirrors", low=1e-3, high=0.4)
    corner_exchange = Param(0.3, "1", "their trade with the core, over the sample flow", low=0)

    def extra_ports(self) -> Mapping[str, Port]:
        docs = {
            "reading": "what the last scan reported",
            "inlet": "true inlet concentration at the end of the last scan",
            "earlier_inlet": "the same, `earlier_scans` before",
        }
        return {
            f"{name}_{number}": Output("ppm", doc)
            for number in range(1, self.gases + 1)
            for name, doc in docs.items()
        }

    def start(self) -> None:
        self._random = random.Random(self.seed)
        self._gases = [
            _Gas(self.mean, [self.mean] * 3 + [self._set_point(self.mean)], self.earlier_scans)
            for _ in range(self.gases)
        ]
        self._forward = self.first_scan == "forward"
        self._taken = 0
        self._elapsed = 0.0
        self._points_passed = 0
        weights = [math.exp(-(k + 0.5) / SLICES / CENTREBURST_WIDTH) for k in range(SLICES)]
        self._weights = [weight / sum(weights) for weight in weights]
        self.scans = 0.0
        self.flow_reading = self.flow
        self._publish([self.mean] * self.gases)

    def step(self, dt: float) -> None:
        self._elapsed += dt
        while self._elapsed >= (self._taken + 1) * self.scan_period - 1e-9:
            seen = self._scan()
            self._taken += 1
            self._forward = not self._forward
            if self.lose_scans < 0.5:
                self.scans += 1
                self.flow_reading = self.flow + self._random.gauss(0, 0.05)
                self._publish(seen)

    def _set_point(self, last: float) -> float:
        """The flow controller cannot resolve a small change, so the rig does not ask for one."""
        drawn = max(0.0, self._random.gauss(self.mean, self.spread))
        return last if abs(drawn - last) < self.spread / 3 else drawn

    def _dose(self, gas: _Gas, time: float) -> float:
        if self.profile == "wave":
            return self.mean + self.spread * math.sin(2 * math.pi * self.frequency * time)
        return max(0.0, gas.spline(time / self.spacing - self._points_passed))

    def _scan(self) -> list[float]:
        span = self.scan_period / SLICES
        swept = max(self.flow, 0.0) / 60e3 * self.temperature / 273.15 * span / self.volume
        core = round(1 - self.passage - self.corners, 12)
        into_passage = -math.expm1(-swept / self.passage)
        into_core = -math.expm1(-swept / core)
        into_corners = -math.expm1(-swept * self.corner_exchange / self.corners)
        seen = [0.0] * self.gases
        time = self._taken * self.scan_period
        for weight in self._weights if self._forward else reversed(self._weights):
            time += span
            while time > (self._points_passed + 1) * self.spacing + 1e-9:
                self._points_passed += 1
                for gas in self._gases:
                    gas.points.append(self._set_point(gas.points[-1]))
            for index, gas in enumerate(self._gases):
                before = self._in_beam(gas, core)
                passage = gas.passage
                gas.passage += (self._dose(gas, time - span / 2) - passage) * into_passage
                traded = (gas.core - gas.corners) * into_corners
                gas.core += ((passage + gas.passage) / 2 - gas.core) * into_core
                gas.core -= traded * self.corners / core
                gas.corners += traded
                after = self._in_beam(gas, core)
                seen[index] += weight * (before + after) / 2
        for gas in self._gases:
            gas.inlets.append(self._dose(gas, time))
        return seen

    def _in_beam(self, gas: _Gas, core: float) -> float:
        return self.passage * gas.passage + core * gas.core + self.corners * gas.corners

    def _publish(self, seen: list[float]) -> None:
        for number, (gas, level) in enumerate(zip(self._gases, seen, strict=True), start=1):
            setattr(self, f"reading_{number}", level / number + self._random.gauss(0, self.noise))
            setattr(self, f"inlet_{number}", gas.inlets[-1] / number)
            setattr(self, f"earlier_inlet_{number}", gas.inlets[0] / number)
