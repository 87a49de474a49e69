"""The two exhaust stacks of a 60 L V engine in a test cell, each throttled by a butterfly valve.

The actuator lags and is limited in speed, and its linkage has play: the dead-band. The pressure
pick-up sees turbulence and the firing pulses, about ±200 mmH2O in all.
"""

import math
import random
from collections.abc import Callable

from hil.plant import Plant, PlantInput
from hil.plants.dead_time import DeadTime
from rt.core.declarations import Param
from rt.core.ports import Output

GAS_DENSITY = 0.48  # kg/m^3, at about 460 °C
DUCT_AREA = 0.05  # m^2
DISCHARGE = 0.9
LEAK = 0.04  # open share of the duct with the valve shut
STACK_LOSS = 0.8  # dynamic pressures lost in the silencer
PULSE_FREQUENCY = 121.3  # Hz: one bank's firings, a little above 1800 rpm
PULSE_SHARE = 0.5  # amplitude, in standard deviations of the noise
WANDER, WANDER_TIME = 0.002, 8.0  # of the mass flow: its share, and seconds


OPEN_SHARES: dict[str, Callable[[float], float]] = {
    "butterfly": lambda position: 1 - math.cos(position * math.pi / 2),
    "gate": lambda position: position,
    "equal_percentage": lambda position: (12**position - 1) / 11,
}


class _Bank:
    def __init__(self, share: float, phase: float, valve: str) -> None:
        self._open_share = OPEN_SHARES[valve]
        self.share = share
        self.phase = phase
        self.actuator = self.disc = 1.0
        self.travel = self.wander = 0.0
        self.moving = False
        self.pressure = self.sensed = math.nan
        self.waiting = DeadTime(1.0)

    def settled_pressure(self, flow: float) -> float:
        opening = LEAK + (1 - LEAK) * self._open_share(self.disc)
        dynamic = (flow * self.share * (1 + self.wander) / DUCT_AREA) ** 2 / (2 * GAS_DENSITY)
        return dynamic * (STACK_LOSS + (1 / (DISCHARGE * opening) - 1) ** 2)


class ExhaustStack(Plant):
    """Back-pressure on two banks, from the exhaust flow and each bank's valve."""

    default_step = "50 ms"

    exhaust_flow = PlantInput("kg/s", "of both banks together", default=3.4)
    left_command = PlantInput("1", "left valve: 1 is open, 0 shut", default=1.0)
    right_command = PlantInput("1", "right valve: 1 is open, 0 shut", default=1.0)
    left_sensor = Output("Pa", "left pick-up, gauge")
    right_sensor = Output("Pa", "right pick-up, gauge")
    left_pressure = Output("Pa", "true mean pressure, gauge")
    right_pressure = Output("Pa", "true mean pressure, gauge")
    left_position = Output("1", "true opening of the disc")
    right_position = Output("1", "true opening of the disc")
    left_travel = Output("1", "strokes that the actuator has run so far")
    right_travel = Output("1", "strokes that the actuator has run so far")

    dead_band = Param(0.02, "1", "play in the linkage, as a share of the stroke", low=0, high=0.3)
    stroke_time = Param(10.0, "s", "from open to shut at full speed", low=0.01)
    noise = Param(654.0, "Pa", "standard deviation of a reading; a third of 200 mmH2O", low=0)
    dead_time = Param(0.0, "s", "before the actuator follows its command", low=0, high=10)
    actuator_lag = Param(0.3, "s", "with which it then does", low=1e-3)
    stiction = Param(0.0, "1", "error, in strokes, below which it does not start", low=0, high=0.2)
    filling_time = Param(0.6, "s", "by which the pressure follows the disc", low=1e-3)
    sensor_lag = Param(0.0, "s", "of the pick-up's line", low=0)
    valve = Param("butterfly", doc="how the open area grows", choices=tuple(OPEN_SHARES))

    def start(self) -> None:
        self._random = random.Random(self.seed)
        self._banks = {"left": _Bank(0.51, 0.0, self.valve), "right": _Bank(0.49, 1.6, self.valve)}
        self._elapsed = 0.0
        for side, bank in self._banks.items():
            bank.pressure = bank.sensed = bank.settled_pressure(self.exhaust_flow)
            self._publish(side, bank)

    def step(self, dt: float) -> None:
        self._elapsed += dt
        reach = dt / self.stroke_time
        kept = math.exp(-dt / WANDER_TIME)
        commands = self.left_command, self.right_command
        for (side, bank), command in zip(self._banks.items(), commands, strict=True):
            lacking = bank.waiting.step(dt, min(max(command, 0.0), 1.0), self.dead_time)
            lacking -= bank.actuator
            bank.moving = abs(lacking) > self.stiction * (0.1 if bank.moving else 1.0)
            wanted = lacking * bank.moving * -math.expm1(-dt / self.actuator_lag)
            moved = min(max(wanted, -reach), reach)
            bank.actuator += moved
            bank.travel += abs(moved)
            play = self.dead_band / 2
            bank.disc = min(max(bank.disc, bank.actuator - play), bank.actuator + play)
            bank.wander *= kept
            bank.wander += self._random.gauss(0, WANDER * math.sqrt(1 - kept * kept))
            target = bank.settled_pressure(self.exhaust_flow)
            bank.pressure -= (target - bank.pressure) * math.expm1(-dt / self.filling_time)
            unseen = math.exp(-dt / self.sensor_lag) if self.sensor_lag else 0.0
            bank.sensed = bank.pressure + (bank.sensed - bank.pressure) * unseen
            self._publish(side, bank)

    def _publish(self, side: str, bank: _Bank) -> None:
        pulse = PULSE_SHARE * math.sin(2 * math.pi * PULSE_FREQUENCY * self._elapsed + bank.phase)
        turbulence = self._random.gauss(0, math.sqrt(1 - PULSE_SHARE**2 / 2))
        setattr(self, f"{side}_sensor", bank.sensed + self.noise * (pulse + turbulence))
        setattr(self, f"{side}_pressure", bank.pressure)
        setattr(self, f"{side}_position", bank.disc)
        setattr(self, f"{side}_travel", bank.travel)
