"""Set points of the air path over engine speed and load."""

from rt.blocks.airpath.manifold import RUNNING_SPEED
from rt.core.block import Block, Plot
from rt.core.declarations import Param
from rt.core.lookup import Axis, Curve, Map
from rt.core.ports import Input, Output

_SPEED = Axis("speed", "rpm", (1500.0,), "engine_speed")


def flat_map(value: float) -> Map:
    return Map(_SPEED, Axis("imep", "Pa", (0.0,), "imep_demand"), ((value,),))


def _over_load(*values: float) -> Map:
    return Map(_SPEED, Axis("imep", "Pa", (0.0, 2e5, 14e5), "imep_demand"), (values,))


def _schedule(*values: float) -> Curve:
    return Curve(Axis("imep", "Pa", (0.0, 6e5, 12e5, 20e5), "imep_demand"), values)


class Setpoints(Block):
    """Looks up the intake pressure and the burned gas rate for the speed and the IMEP demand."""

    engine_speed = Input("rpm", "of the crankshaft")
    imep_demand = Input("Pa", "indicated mean effective pressure to deliver")
    pressure_setpoint = Output("Pa", "where the intake pressure should settle")
    burned_gas_setpoint = Output("1", "where the burned gas rate should settle")
    turbine_feedforward = Output("1", "where the vanes are expected to settle")

    pressure = Param(_over_load(1.013e5, 1.013e5, 2e5), "Pa", "set point", low=2e4, high=6e5)
    burned_gas = Param(_over_load(0.0, 0.45, 0.05), "1", "set point", low=0.0, high=0.9)
    turbine = Param(flat_map(0.5), "1", "steady opening of the vanes", low=0.0, high=1.0)
    egr_schedule = Param(
        _schedule(0.3, 0.25, 0.18, 0.1),
        "1",
        "EGR share, for the fit's first maps",
        low=0.0,
        high=0.8,
        live=False,
    )
    lambda_schedule = Param(
        _schedule(2.6, 2.2, 1.8, 1.6),
        "1",
        "least lambda, for the fit's first maps",
        low=1.0,
        high=10.0,
        live=False,
    )

    plots = (
        Plot("Burned gas rate", "%", ("burned_gas_setpoint",)),
        Plot("Intake pressure", "bar", ("pressure_setpoint",)),
    )

    def step(self, dt: float) -> None:
        speed, imep = self.engine_speed, self.imep_demand
        self.pressure_setpoint = self.pressure(speed, imep)
        self.burned_gas_setpoint = self.burned_gas(speed, imep) if speed >= RUNNING_SPEED else 0.0
        self.turbine_feedforward = self.turbine(speed, imep)
