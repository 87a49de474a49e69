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

    def extra_ports(self) -> Mapping[str, Port]:
        return {f"{name}_concentration": Output("ppb", "in the sample") for name in self.analytes}

    def start(self) -> None:
        self._random = random.Random(self.seed)
        self._absorbed = dict.fromkeys(self.analytes, 0.0)
        self._elapsed = 0.0
        for name, analyte in self.analytes.items():
            setattr(self, f"{name}_concentration", analyte.concentration)
        self.readings = self.response = 0.0
        self._read()

    def step(self, dt: float) -> None:
        self._elapsed += dt
        while self._elapsed >= self.readings * self.period - 1e-9:
            self.response = 0.0
            for name, analyte in self.analytes.items():
                lacking = self.exposed * analyte.concentration / 1000 - self._absorbed[name]
                self._absorbed[name] -= lacking * math.expm1(-self.period / analyte.time_constant)
                self.response += analyte.sensitivity * self._absorbed[name]
            self._read()

    def _read(self) -> None:
        error = self._random.gauss(0, self.noise)
        if self._random.random() < self.spike_share:
            error += self._random.choice((-1, 1)) * self._random.uniform(1 / 6, 1) * self.spike_size
        baseline = self.resonance + self.drift * self.readings * self.period
        self.frequency = baseline + self.response + error
        self.exposed = float(self.sample_valve >= 0.5)
        self.readings += 1
