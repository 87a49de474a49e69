"""The injection-offset trial, from which `crankloop fit` learns the exhaust's delay."""

import numpy as np

from rt.core.block import Block, Plot
from rt.core.declarations import Fact, Param
from rt.core.errors import InputError
from rt.core.ports import Input, Output


class InjectionOffsets(Block):
    """Gives each cylinder in turn more fuel, and the others as much less. It takes the place of
    the balancer for a trial."""

    default_rate = "10 ms"
    plots = (Plot("Fuel trims", "%", ["fuel_trim"]),)

    engine_speed = Input("rpm", "without it the trims are zero", optional=True)
    fuel_trim = Output("1", "share of `fuel` to add", per="cylinder")

    offset = Param(0.15, "1", "trim of the cylinder whose turn it is", low=-0.3, high=0.3)
    cycles = Param(16.0, "1", "for which it lasts", low=10.0, high=1e4)

    cylinders: Fact[int] = Fact()

    def start(self) -> None:
        if self.cylinders < 2:
            raise InputError("the trial takes at least two cylinders")
        self._turns = 0.0

    def step(self, dt: float) -> None:
        self.fuel_trim = np.zeros(self.cylinders)
        if 0.0 < self.engine_speed < 1e5:
            self._turns += dt * self.engine_speed / 120.0 / self.cycles
            self.fuel_trim -= self.offset / (self.cylinders - 1)
            self.fuel_trim[int(self._turns) % self.cylinders] = self.offset
