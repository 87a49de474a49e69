"""The 2.2 L diesel off the dynamometer: its speed follows from its torque and its load."""

import math
from collections import deque

from hil.plant import PlantInput
from hil.plants.diesel import Diesel
from rt.core.declarations import Param
from rt.core.ports import Output

_RAD_PER_S = math.pi / 30.0  # in one rpm
_DEAD_TURNS = 0.75  # from a new amount of fuel to the middle of its power stroke
_SLOWEST, _FASTEST = 300.0, 5000.0  # rpm


class FreeDiesel(Diesel):
    """The diesel turning freely, as at idle, against a load.

    It starts at `engine_speed`, at which a starter holds it until it first gets fuel. Below 300 rpm
    it has stalled, and stays there.
    """

    engine_speed = PlantInput("rpm", "speed at the start", default=800.0)
    load_torque = PlantInput("N*m", "of the accessories and the clutch", default=0.0)

    speed = Output("rpm", "of the crankshaft")

    inertia = Param(0.25, "kg*m^2", "of all that turns", low=0.02, high=20.0)

    def start(self) -> None:
        self.speed = self.engine_speed
        self._turns = self._burning = 0.0
        self._has_fired = False
        self._injected: deque[tuple[float, float]] = deque()
        super().start()

    def mean_fuel(self) -> float:
        return self._burning

    def true_speed(self) -> float:
        return self.speed

    def step(self, dt: float) -> None:
        self._injected.append((self._turns + _DEAD_TURNS, self.fuel))
        self._turns += self.speed / 60.0 * dt
        while self._injected and self._injected[0][0] <= self._turns:
            self._burning = self._injected.popleft()[1]
        super().step(dt)
        self._has_fired |= self._burning > 0.0
        if self._has_fired and self.speed > _SLOWEST:
            gained = (self.torque - self.load_torque) / self.inertia * dt / _RAD_PER_S
            self.speed = min(max(self.speed + gained, _SLOWEST), _FASTEST)
