"""A polymer-coated acoustic wave sensor in a flow cell, read by a frequency counter."""

import math
import random
from collections.abc import Mapping

from hil.plant import Plant, PlantInput
from rt.core.declarations import Param, ParamGroup
from rt.core.ports import Output, Port


class CoatedSensor(Plant):
    """Each analyte soaks into the coating at its own pace, and lowers the frequency."""

    default_step = "1 s"

    sample_valve = PlantInput("1", "1 pumps the sample, 0 clean water", default=0.0)
    frequency = Output("Hz", "the counter's last reading")
    exposed = Output("1", "the valve at that reading; it moves only between readings")
    response = Output("Hz", "true shift that the analytes cause")
    readings = Output("1", "readings so far")

    analytes = ParamGroup(
        "what the sample holds",
        concentration=Param(0.0, "ppb", "in the sample", low=0),
        time_constant=Param(60.0, "s", "of sorption", low=0.01),
        sensitivity=Param(-100.0, "Hz/ppm", "shift at equilibrium"),
    )
    period = Param(12.0, "s", "between readings", low=0.001)
    resonance = Param(103e6, "Hz", "frequency in clean water at the start")
    drift = Param(0.05, "Hz/s", "of the baseline")
    noise = Param(1.0, "Hz", "standard deviation of a reading", low=0)
    spike_share = Param(0.05, "1", "share of readings that a bubble spoils", low=0, high=1)
    spike_size = Param(60.0, "Hz", "largest spike; the smallest is a sixth of it", low=0)
    slow_share = Param(0.0, "1", "of each analyte's shift that comes more slowly", low=0, high=1)
    slow_factor = Param(5.0, "1", "on the time constant, for that share", low=1)
    cell_lag = Param(0.0, "s", "with which the flow cell's content is exchanged", low=0)
    drift_change = Param(0.0, "Hz/s^2", "by which the baseline curves")

    def extra_ports(self) -> Mapping[str, Port]:
        return {f"{name}_concentration": Output("ppb", "in the sample") for name in self.analytes}

    def start(self) -> None:
        self._random = random.Random(self.seed)
        self._absorbed = {name: [0.0, 0.0] for name in self.analytes}
        self._in_cell = 0.0
        self._elapsed = 0.0
        for name, analyte in self.analytes.items():
            setattr(self, f"{name}_concentration", analyte.concentration)
        self.readings = self.response = 0.0
        self._read()

    def step(self, dt: float) -> None:
        self._elapsed += dt
        while self._elapsed >= self.readings * self.period - 1e-9:
            self.response = 0.0
            slices = 12 if self.cell_lag else 1
            for _ in range(slices):
                self._soak(self.period / slices)
            for name, analyte in self.analytes.items():
                quick, slow = self._absorbed[name]
                self.response += analyte.sensitivity * (quick + self.slow_share * (slow - quick))
            self._read()

    def _soak(self, dt: float) -> None:
        left = math.exp(-dt / self.cell_lag) if self.cell_lag else 0.0
        self._in_cell = self.exposed + (self._in_cell - self.exposed) * left
        for name, analyte in self.analytes.items():
            sites = self._absorbed[name]
            for index, factor in enumerate((1.0, self.slow_factor)):
                lacking = self._in_cell * analyte.concentration / 1000 - sites[index]
                sites[index] -= lacking * math.expm1(-dt / (factor * analyte.time_constant))

    def _read(self) -> None:
        error = self._random.gauss(0, self.noise)
        if self._random.random() < self.spike_share:
            error += self._random.choice((-1, 1)) * self._random.uniform(1 / 6, 1) * self.spike_size
        baseline = self.resonance + self.drift * self.readings * self.period
        baseline += self.drift_change * (self.readings * self.period) ** 2 / 2
        self.frequency = baseline + self.response + error
        self.exposed = float(self.sample_valve >= 0.5)
        self.readings += 1
