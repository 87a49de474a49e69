"""An adiabatic manifold of any size with a known EGR flow, integrated apart from the observers."""

from dataclasses import dataclass

import numpy as np

from rt.core.lookup import Axis, Map

R, GAMMA = 287.05, 1.4
STEP = 0.005


def constant(efficiency):
    return Map(Axis("speed", "rpm", [1000]), Axis("pressure", "Pa", [1e5]), [[efficiency]])


@dataclass
class Engine:
    litres: float = 2.0
    efficiency: float = 0.9

    def facts(self, map_error=0.0):
        return {
            "displacement": self.litres * 1e-3,
            "manifold_volume": self.litres * 2e-3,
            "volumetric_efficiency": constant(self.efficiency * (1 + map_error)),
        }

    def run(self, duration, speed=1500.0, valve=0.3, boost=1.3, exhaust=0.6):
        """Each condition is a number or a function of time. Returns every signal at each step."""
        volume, rows = self.litres * 2e-3, []
        pressure, temperature, rate = 1.3e5, 320.0, 0.0
        for time in np.arange(0, duration, STEP).tolist():
            n, v, b, f = (x(time) if callable(x) else x for x in (speed, valve, boost, exhaust))
            pumped = self.efficiency * self.litres * 1e-3 * n / 120
            nominal = pumped * b * 1e5 / (R * 320)
            egr = nominal * 0.9 * v * (1 - 0.4 * v)
            air = nominal - 0.8 * egr
            mass = pressure * volume / (R * temperature)
            out = pumped * mass / volume
            rows.append((n, pressure, temperature, air, v, f, 305.0, 420.0, egr, rate, out))
            pressure += STEP * GAMMA * R / volume * (air * 305 + egr * 420 - out * temperature)
            rate += STEP * (egr * (f - rate) - air * rate) / mass
            temperature = pressure * volume / (R * (mass + STEP * (air + egr - out)))
        return dict(zip((*INPUTS, *OUTPUTS), np.array(rows).T, strict=True))


INPUTS = (
    *("engine_speed", "intake_pressure", "intake_temperature", "air_flow", "egr_position"),
    *("exhaust_burned_fraction", "air_temperature", "egr_temperature"),
)
OUTPUTS = ("egr_flow", "burned_gas_rate", "aspirated_flow")


def observe(block, signals, every=2):
    """The block's outputs and the truth, at each of its steps."""
    block.start()
    names = [name for name in block.ports if name not in INPUTS]
    rows = []
    for values in np.column_stack([signals[name] for name in INPUTS])[::every].tolist():
        vars(block).update(zip(INPUTS, values, strict=True))
        block.step(every * STEP)
        rows.append([getattr(block, name) for name in names])
    truth = {name: values[::every] for name, values in signals.items()}
    return dict(zip(names, np.array(rows).T, strict=True)), truth
