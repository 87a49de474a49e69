"""The truck diesel off the dynamometer, under the speed governor of its own ECU."""

import math

from hil.plant import PlantInput
from hil.plants.truck_engine import TruckEngine
from rt.core.declarations import Param
from rt.core.ports import Output

_RAD_PER_S = math.pi / 30.0  # in one rpm
_SPEED_CONTROL = 1  # TSC1's override control mode
_SLOWEST, _FASTEST = 500.0, 2000.0  # rpm: the range of the engine's model
_MOST_FUEL = 150e-6  # kg per stroke
_KP, _KI = 0.2e-6, 0.4e-6  # kg per rpm, and per rpm and second


class GovernedTruck(TruckEngine):
    """The truck diesel turning freely. It idles unless J1939's TSC1 asks for a speed.

    Its governor is a plain PI of our own, which sets `fuel` and `engine_speed`.
    """

    override_mode = PlantInput("1", "of TSC1: 1 is speed control; any other idles", default=0.0)
    requested_speed = PlantInput("rpm", "of TSC1", default=0.0)
    load_torque = PlantInput("N*m", "of the power take-off", default=0.0)

    speed = Output("rpm", "of the crankshaft")

    idle_speed = Param(600.0, "rpm", "that the governor holds", low=_SLOWEST, high=_FASTEST)
    inertia = Param(3.5, "kg*m^2", "of all that turns", low=1.0, high=50.0)

    def start(self) -> None:
        self.speed = self.engine_speed = self.idle_speed
        self._integral = self.fuel = 15e-6
        super().start()

    def step(self, dt: float) -> None:
        obeys = round(self.override_mode) == _SPEED_CONTROL
        target = min(max(self.requested_speed if obeys else 0.0, self.idle_speed), _FASTEST)
        error = target - self.speed
        wanted = self._integral + _KP * error
        self.fuel = min(max(wanted, 0.0), _MOST_FUEL)
        if self.fuel == wanted:
            self._integral += _KI * error * dt
        self.engine_speed = self.speed
        super().step(dt)
        gained = (self.torque - self.load_torque) / self.inertia * dt / _RAD_PER_S
        self.speed = min(max(self.speed + gained, _SLOWEST), _FASTEST)
