"""The diesel in a car: a driver follows a speed trace through a five-speed gearbox."""

import math

from hil._plants import lib
from hil.plant import PlantInput
from hil.plants.diesel import Diesel
from rt.core.block import Plot
from rt.core.declarations import Param
from rt.core.ports import Output

_GEAR_RATIOS = (3.73, 2.05, 1.32, 0.97, 0.76)
_TORQUE_PER_IMEP = math.pi / 4 * 0.087**2 * 0.092 * 4 / (4 * math.pi)
_DRIVELINE_EFFICIENCY = 0.92
_FULL_LOAD = 14e5  # Pa
_IDLE_SPEED = 850.0  # rpm
_SHIFT_TIME = 0.6  # s with the clutch open
_CLUTCH_LAG = 0.15  # s for the engine to take up the gearbox's speed
_DRIVER_LAG = 0.25  # s for the foot to move
_DRIVER_GAIN = 0.8  # m/s² for each m/s of error


class Vehicle(Diesel):
    """The diesel in a car. The driver sets the IMEP demand, and the gearbox the engine's speed."""

    target_speed = PlantInput("m/s", "speed trace that the driver follows", default=0.0)
    engine_speed = Output("rpm", "of the crankshaft")
    vehicle_speed = Output("m/s", "of the car")
    gear = Output("1", "gear in use; 0 while the clutch is open")
    imep_demand = Output("Pa", "what the driver, or the idle governor, asks for")

    mass = Param(1450.0, "kg", "of the car, with its rotating parts", low=300.0, high=5000.0)
    drag_area = Param(0.68, "m^2", "drag coefficient times frontal area", low=0.0, high=5.0)
    rolling_resistance = Param(0.011, "1", "share of the weight", low=0.0, high=0.1)
    wheel_radius = Param(0.31, "m", "of the driven wheels", low=0.2, high=0.6)
    final_drive = Param(3.6, "1", "ratio of the axle", low=2.0, high=6.0)
    upshift_speed = Param(2100.0, "rpm", "where the driver changes up", low=1900.0, high=4000.0)

    plots = (Plot("Vehicle speed", "km/h", ("target_speed", "vehicle_speed")),)

    def start(self) -> None:
        self.vehicle_speed = self._last_target = self.target_speed
        self._selected = 0
        while self._wants_upshift():
            self._selected += 1
        self._shifting = self._wanted_acceleration = 0.0
        self.engine_speed = max(self._input_speed(), _IDLE_SPEED)
        self.imep_demand = lib.hil_diesel_friction(self.engine_speed)
        self.gear = 0.0
        super().start()

    def step(self, dt: float) -> None:
        force = self._wanted_force(dt)
        pulling = force > 0.0 and self.target_speed > 0.0
        self._shift(pulling, dt)
        turning = self._input_speed()
        engaged = self._shifting <= 0.0 and (pulling or turning > _IDLE_SPEED + 150.0)
        self.gear = self._selected + 1.0 if engaged else 0.0

        leverage = self._ratio() / self.wheel_radius * _DRIVELINE_EFFICIENCY if engaged else 0.0
        losses = lib.hil_diesel_friction(self.engine_speed)
        load = force / leverage / _TORQUE_PER_IMEP if engaged else 0.0
        self.imep_demand = min(max(load + losses, 0.0), _FULL_LOAD)
        # A slipping clutch holds the engine above idle while the car pulls away.
        slowest = _IDLE_SPEED + max(load, 0.0) * 1e-3
        settled = max(turning, min(slowest, 1300.0))
        self.engine_speed += (settled - self.engine_speed) * -math.expm1(-dt / _CLUTCH_LAG)
        super().step(dt)

        traction = self.torque * leverage
        if force < 0.0:
            traction = min(traction, force)  # the brakes make up the rest
        gained = dt * (traction - self._resistance()) / self.mass
        self.vehicle_speed = max(self.vehicle_speed + gained, 0.0)

    def _wanted_force(self, dt: float) -> float:
        slope = (self.target_speed - self._last_target) / dt
        self._last_target = self.target_speed
        wanted = slope + _DRIVER_GAIN * (self.target_speed - self.vehicle_speed)
        share = -math.expm1(-dt / _DRIVER_LAG)
        self._wanted_acceleration += share * (wanted - self._wanted_acceleration)
        return self.mass * self._wanted_acceleration + self._resistance()

    def _resistance(self) -> float:
        drag = 0.6 * self.drag_area * self.vehicle_speed**2
        return self.rolling_resistance * self.mass * 9.81 + drag

    def _ratio(self) -> float:
        return _GEAR_RATIOS[self._selected] * self.final_drive

    def _input_speed(self) -> float:
        return self.vehicle_speed / self.wheel_radius * self._ratio() * 30.0 / math.pi

    def _wants_upshift(self) -> bool:
        # A driver who needs the power holds the gear for longer.
        held = 1.0 + 0.7 * (self.imep_demand > 0.9 * _FULL_LOAD)
        is_top = self._selected == len(_GEAR_RATIOS) - 1
        return not is_top and self._input_speed() > held * self.upshift_speed

    def _shift(self, pulling: bool, dt: float) -> None:
        self._shifting -= dt
        if self._shifting > 0.0:
            return
        if self._wants_upshift():
            self._selected += 1
            self._shifting = _SHIFT_TIME
        elif self._selected and self._input_speed() < _IDLE_SPEED + 150.0:
            if self.gear and pulling:
                self._selected -= 1
                self._shifting = _SHIFT_TIME
            elif pulling or self.vehicle_speed < 1.0:
                self._selected -= 1  # the clutch is open already
