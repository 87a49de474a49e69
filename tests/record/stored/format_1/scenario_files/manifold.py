import math
import random

from hil import Plant, PlantInput
from rt import Output, Param


class Manifold(Plant):
    """A pressure that lags behind the turbine's vanes."""

    vanes = PlantInput("1", "0 closed, 1 open", default=1.0)
    pressure = Output("bar", "true pressure")
    reading = Output("bar", "what the sensor says")
    lag = Param(0.4, "s", "time constant", low=0.01)

    def start(self) -> None:
        self.noise = random.Random(self.seed)
        self.pressure = self.reading = 1.0

    def step(self, dt: float) -> None:
        self.pressure += (2.0 - self.vanes - self.pressure) * -math.expm1(-dt / self.lag)
        self.reading = self.noise.gauss(self.pressure, 0.002)
