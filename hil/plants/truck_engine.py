"""The 12.7 L truck diesel on a dynamometer: hil_truck.h, with its dead times and sensors."""

import math
import random
from collections import deque
from typing import Any

from hil._plants import ffi, lib
from hil.plant import Plant, PlantInput
from rt.core.declarations import Param
from rt.core.ports import Output

_SETTINGS = (
    *("inertia_scale", "egr_area_scale", "turbine_area_scale", "volume_scale", "filling_scale"),
    "substep",
)
_RESULTS = (
    *("intake_pressure", "exhaust_pressure", "exhaust_temperature", "burned_gas_rate"),
    *("exhaust_burned_fraction", "air_flow", "egr_flow", "volumetric_efficiency"),
    *("equivalence_ratio", "imep", "torque", "egr_position", "turbine_position"),
)
_DEAD_TIMES = {"egr_command": 0.065, "turbine_command": 0.04}  # s, as published
# The sensors are ours: what each reads, its lag in s, and its absolute and relative noise.
_SENSORS = (
    ("intake_pressure", 0.01, 200.0, 0.0),
    ("exhaust_pressure", 0.02, 500.0, 0.0),
    ("air_flow", 0.02, 0.0, 0.01),
    ("exhaust_burned_fraction", 0.1, 0.003, 0.0),
    ("intake_temperature", 0.4, 0.15, 0.0),
)


class TruckEngine(Plant):
    """The 12.7 L diesel that Wahlström and Eriksson (2011) identified on a real engine."""

    default_step = "10 ms"

    engine_speed = PlantInput("rpm", "that the dynamometer holds, 500 to 2000", default=1200.0)
    fuel = PlantInput("kg", "fuel per stroke, up to 250 mg", default=0.0)
    egr_command = PlantInput("1", "EGR valve: 0 shut, 1 open", default=0.0)
    turbine_command = PlantInput("1", "turbine vanes: 0 closed, 1 open", default=1.0)

    intake_pressure = Output("Pa", "in the intake manifold")
    burned_gas_rate = Output("1", "share of burned gas in the intake manifold")
    exhaust_pressure = Output("Pa", "before the turbine")
    exhaust_temperature = Output("K", "before the turbine")
    exhaust_burned_fraction = Output("1", "share of burned gas before the turbine")
    air_flow = Output("kg/s", "through the compressor")
    egr_flow = Output("kg/s", "through the EGR valve")
    egr_share = Output("1", "EGR over all that enters the manifold")
    volumetric_efficiency = Output("1", "of the cylinders")
    equivalence_ratio = Output("1", "fuel over what the trapped air can burn")
    imep = Output("Pa", "gross indicated mean effective pressure")
    pumping_loss = Output("Pa", "exhaust pressure minus intake pressure")
    torque = Output("N*m", "at the flywheel")
    turbo_speed = Output("rpm", "of the turbocharger")
    egr_position = Output("1", "EGR valve: 0 shut, 1 open")
    turbine_position = Output("1", "turbine vanes: 0 closed, 1 open")
    egr_travel = Output("1", "strokes that the valve has made")
    turbine_travel = Output("1", "strokes that the vanes have made")

    intake_pressure_sensor = Output("Pa", "reading of the intake pressure")
    exhaust_pressure_sensor = Output("Pa", "reading of the pressure before the turbine")
    air_flow_sensor = Output("kg/s", "reading of the air meter")
    exhaust_burned_fraction_sensor = Output("1", "reading of the oxygen sensor")
    intake_temperature_sensor = Output("K", "reading of the manifold's thermocouple")

    inertia_scale = Param(1.0, "1", "multiplies the turbocharger's inertia", low=0.1, high=10.0)
    egr_area_scale = Param(1.0, "1", "multiplies the EGR valve's area", low=0.0, high=5.0)
    turbine_area_scale = Param(1.0, "1", "multiplies the turbine's area", low=0.5, high=2.0)
    volume_scale = Param(1.0, "1", "multiplies both manifolds' volumes", low=0.25, high=10.0)
    delay_scale = Param(1.0, "1", "multiplies both actuators' dead times", low=0.0, high=10.0)
    filling_scale = Param(1.0, "1", "multiplies the volumetric efficiency", low=0.7, high=1.2)
    sensor_noise = Param(1.0, "1", "multiplies every sensor's noise", low=0.0, high=20.0)
    substep = Param(0.0025, "s", "longest step of the integration", low=1e-5, high=0.005)

    def start(self) -> None:
        model: Any = ffi.new("hil_truck *")
        lib.hil_truck_init(model, self.egr_command, self.turbine_command)
        for name in _SETTINGS:
            setattr(model, name, getattr(self, name))
        self._model, self._clock, self._gauss = model, 0.0, random.Random(self.seed).gauss
        self._on_the_way: dict[str, deque[tuple[float, float]]] = {x: deque() for x in _DEAD_TIMES}
        self._lagged = {name: getattr(model, name) for name, *_ in _SENSORS}
        self.egr_position, self.turbine_position = model.egr_command, model.turbine_command
        self.egr_travel = self.turbine_travel = 0.0
        self.step(0.2)  # the engine is already turning when the run begins

    def step(self, dt: float) -> None:
        model, values = self._model, vars(self)
        model.engine_speed, model.fuel = self.engine_speed, self.fuel
        self._advance(dt)
        self.egr_travel += abs(model.egr_position - self.egr_position)
        self.turbine_travel += abs(model.turbine_position - self.turbine_position)
        for name in _RESULTS:
            values[name] = getattr(model, name)
        self.egr_share = self.egr_flow / (self.air_flow + self.egr_flow)
        self.pumping_loss = self.exhaust_pressure - self.intake_pressure
        self.turbo_speed = model.shaft_speed * 30.0 / math.pi
        for name, lag, noise, relative_noise in _SENSORS:
            truth = getattr(model, name)
            lagged = self._lagged[name] = truth + (self._lagged[name] - truth) * math.exp(-dt / lag)
            spread = self.sensor_noise * (noise + relative_noise * lagged)
            values[name + "_sensor"] = max(self._gauss(lagged, spread), 0.0)

    def _advance(self, dt: float) -> None:
        """The step is cut wherever a command comes out of its dead time."""
        end, arrivals = self._clock + dt, []
        for name, queue in self._on_the_way.items():
            queue.append((self._clock + self.delay_scale * _DEAD_TIMES[name], getattr(self, name)))
            while queue and queue[0][0] < end - 1e-9:
                arrivals.append((*queue.popleft(), name))
        for time, command, name in sorted(arrivals):
            if time > self._clock + 1e-9:
                lib.hil_truck_advance(self._model, time - self._clock)
                self._clock = time
            setattr(self._model, name, command)
        lib.hil_truck_advance(self._model, end - self._clock)
        self._clock = end
