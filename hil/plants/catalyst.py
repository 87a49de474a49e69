"""A petrol car on a chassis dynamometer, with its three-way catalyst and lambda sensors.

The engine's own lambda control dithers, wanders, errs on changes of load, cuts the fuel on
overrun and runs rich afterwards. It knows nothing of the estimator and runs no test for it.
"""

import math
import random
from collections.abc import Iterator

from hil._plants import ffi, lib
from hil.plant import Plant, PlantInput
from hil.plants.dead_time import DeadTime
from hil.plants.storage_laws import LAWS, StorageLaw
from rt.core.declarations import Param
from rt.core.ports import Output

AGES = {"green": (50.0, 1.0), "mid_life": (35.0, 0.93), "worn": (17.5, 0.85)}
"""Ceria sites in mol/m^3, and what is left of the precious metal's activity."""

CAR_MASS = 1500.0  # kg
IDLE_FLOW, OVERRUN_FLOW = 0.003, 0.005  # kg/s
FLOW_PER_POWER = 1.1e-6  # kg/s per W at the wheels
AIR_LAMBDA = 8.0  # stands for plain air
SENSOR_TOP = 4.0
PURGE_LAMBDA, PURGE_GAS = 0.93, 0.035  # after a cut-off, for this many kg of exhaust
GAS_DENSITY = 0.44  # kg/m^3
THERMOCOUPLE_SLICE = 8


def _town_drive(chance: random.Random) -> Iterator[tuple[float, float]]:
    """Endless pairs of a speed to reach, in m/s, and the seconds to get there."""
    speed = 0.0
    while True:
        yield speed, chance.uniform(4, 16)
        target = 0.0 if speed and chance.random() < 0.5 else chance.uniform(8, 24)
        yield target, 1 + abs(target - speed) / chance.uniform(0.6, 1.2)
        speed = target


class Catalyst(Plant):
    """A petrol car with a three-way catalyst, on `vehicle_speed` or else a random town drive."""

    default_step = "10 ms"

    vehicle_speed = PlantInput("m/s", "the trace to follow")
    engine_on = PlantInput("1", "0 stops the engine, and with it the flow", default=1.0)
    flow_sensor = Output("kg/s", "exhaust flow as the ECU works it out")
    gas_thermocouple = Output("K", "before the brick")
    brick_thermocouple = Output("K", "in the middle of the brick")
    upstream_sensor = Output("1", "wideband lambda before the brick")
    downstream_sensor = Output("1", "wideband lambda after the brick")
    switching_voltage = Output("V", "switching sensor after the brick")
    speed = Output("m/s", "of the car")
    downstream_lambda = Output("1", "true, as far as a wideband sensor reaches")
    storage = Output("1", "true share of the capacity that holds oxygen")
    capacity = Output("mol/m^3", "true oxygen storage capacity")

    age = Param("green", doc="of the catalyst", choices=tuple(AGES))
    storage_law = Param(
        "reversible", doc="how the brick stores oxygen", choices=("reversible", *LAWS)
    )
    activity = Param(1.0, "1", "factor on the rates of storing and release", low=0.01, high=100)
    dither = Param(0.01, "1", "amplitude of the engine's lambda at 1.1 Hz", low=0, high=0.1)
    upstream_lag = Param(0.06, "s", "of the front sensor", low=1e-3)
    downstream_lag = Param(0.08, "s", "of the rear sensors", low=1e-3)
    upstream_delay = Param(0.0, "s", "dead time of the front sensor", low=0, high=5)
    downstream_delay = Param(0.0, "s", "dead time of the rear sensors", low=0, high=5)
    pipe_volume = Param(0.0, "m^3", "that the gas crosses to the rear sensors", low=0, high=0.1)
    start_temperature = Param(750.0, "K", "of the brick; 298 K is a cold start", low=230)
    noise = Param(0.002, "1", "standard deviation of a wideband reading", low=0)
    offset = Param(0.001, "1", "standard deviation of each wideband sensor's fixed offset", low=0)
    flow_error = Param(0.01, "1", "standard deviation of the flow's fixed relative error", low=0)

    def start(self) -> None:
        chance = self._random = random.Random(self.seed)
        self._drive = _town_drive(random.Random(chance.random()))
        self._target, self._time_left = next(self._drive)
        self._offsets = chance.gauss(0, self.offset), chance.gauss(0, self.offset)
        self._flow_gain = chance.gauss(1, self.flow_error)
        brick = self._brick = ffi.new("hil_brick *")
        brick.ceria, brick.activity = AGES[self.age]
        brick.oxidised = [chance.uniform(0.2, 0.9)] * lib.HIL_BRICK_SLICES
        brick.temperature = [self.start_temperature] * lib.HIL_BRICK_SLICES
        brick.activity *= self.activity
        self.capacity = brick.ceria
        self._law: StorageLaw | None = None
        if self.storage_law in LAWS:
            self._law = LAWS[self.storage_law](brick.ceria, brick.activity, brick.oxidised[0])
        self._to_front, self._to_rear = DeadTime(1.0), DeadTime(1.0)
        self.speed = 0.0 if math.isnan(self.vehicle_speed) else self.vehicle_speed
        self._gas_temperature = min(self.start_temperature, 650.0)
        self._flow = self._film_flow = IDLE_FLOW
        self._acceleration = self._wander = self._purge = self._elapsed = 0.0
        self._front = self._rear = 1.0
        self.step(1e-3)

    def step(self, dt: float) -> None:
        self._elapsed += dt
        mixture = self._run_engine(self._wheel_power(dt), dt)
        brick, gauss = self._brick, self._random.gauss
        lib.hil_brick_step(brick, dt, self._flow, self._gas_temperature, mixture)
        oxygen, monoxide, dioxide = brick.oxygen, brick.monoxide, brick.dioxide
        outlet = (2 * (oxygen + dioxide) + monoxide) / (2 * (monoxide + dioxide))
        self.storage, flow = brick.mean_oxidised, max(self._flow, 1e-6)
        if self._law:  # the brick then only gives the temperature
            heat = brick.temperature[THERMOCOUPLE_SLICE]
            outlet = 1 + self._law.step(dt, flow, heat, min(mixture, SENSOR_TOP) - 1)
            self.storage = self._law.share
        self.downstream_lambda = min(outlet, SENSOR_TOP)

        transit = min(self.pipe_volume * GAS_DENSITY / flow, 5.0)
        front = self._to_front.step(dt, min(mixture, SENSOR_TOP), self.upstream_delay)
        rear = self._to_rear.step(dt, self.downstream_lambda, self.downstream_delay + transit)
        self._front -= (front - self._front) * math.expm1(-dt / self.upstream_lag)
        self._rear -= (rear - self._rear) * math.expm1(-dt / self.downstream_lag)
        self.upstream_sensor = self._front + gauss(self._offsets[0], self.noise)
        self.downstream_sensor = self._rear + gauss(self._offsets[1], self.noise)
        self.switching_voltage = gauss(0.45 - 0.4 * math.tanh((self._rear - 1) / 0.0015), 0.005)
        self.flow_sensor = self._flow * gauss(self._flow_gain, 0.01)
        self.gas_thermocouple = gauss(self._gas_temperature, 1.0)
        self.brick_thermocouple = gauss(brick.temperature[THERMOCOUPLE_SLICE], 1.0)

    def _wheel_power(self, dt: float) -> float:
        speed = self.vehicle_speed
        if math.isnan(speed):
            speed = self.speed + (self._target - self.speed) * min(dt / self._time_left, 1.0)
            self._time_left -= dt
            if self._time_left <= 1e-9:
                self._target, self._time_left = next(self._drive)
        # The driver's foot smooths the corners of a trace.
        self._acceleration += ((speed - self.speed) / dt - self._acceleration) * dt / (dt + 0.5)
        self.speed = speed
        return speed * (CAR_MASS * self._acceleration + 150 + 0.42 * speed * speed)

    def _run_engine(self, power: float, dt: float) -> float:
        """Advances the flow and the gas temperature, and returns the true lambda."""
        cut = power < -2000 and self.speed > 6
        flow = OVERRUN_FLOW if cut else IDLE_FLOW + FLOW_PER_POWER * max(power, 0.0)
        self._flow += (flow * (self.engine_on >= 0.5) - self._flow) * dt / (dt + 0.2)
        self._film_flow += (self._flow - self._film_flow) * dt / (dt + 0.8)
        heat = 480.0 if cut else 620 + 330 * -math.expm1(-self._flow / 0.015)
        self._gas_temperature += (heat - self._gas_temperature) * dt / (dt + 4.0)
        self._wander += self._random.gauss(-self._wander * dt / 5, 0.012 * math.sqrt(2 * dt / 5))
        if cut:
            self._purge = PURGE_GAS
            return AIR_LAMBDA
        self._purge -= self._flow * dt
        film = 0.06 * (self._flow - self._film_flow) / max(self._flow, self._film_flow, IDLE_FLOW)
        dither = self.dither * math.sin(2 * math.pi * 1.1 * self._elapsed)
        aim = PURGE_LAMBDA if self._purge > 0 else 0.92 if power > 45e3 else 1.0
        return aim + self._wander + film + dither
