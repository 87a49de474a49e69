"""The feedback loops on the EGR valve and the turbine, after Chauvin's thesis, section 4.7."""

import math

from rt.blocks.airpath.actuator import ActuatorLoop
from rt.blocks.airpath.manifold import RUNNING_SPEED, clip, lag_share
from rt.blocks.control.pi import PiLaw
from rt.core.block import Block, Plot
from rt.core.declarations import Param
from rt.core.ports import Input, Output

_SEATING_TIME = 0.05  # s


def _egr_share(air: float, egr: float) -> float:
    return clip(egr / (air + egr), 0.0, 0.95) if air > 0.0 and egr > 0.0 else 0.0


class EgrLoop(Block):
    """Moves the EGR valve so that EGR takes its planned share of the manifold's inflow.

    The error is a flow over the valve's capacity, so one pair of gains fits every operating point.
    """

    air_flow_plan = Input("kg/s", "planned fresh air flow")
    egr_flow_plan = Input("kg/s", "planned EGR flow")
    air_flow = Input("kg/s", "fresh air into the manifold")
    egr_flow = Input("kg/s", "the observer's estimate")
    egr_capacity = Input("kg/s", "the observer's EGR flow per unit of the valve's area")
    egr_position = Input("1", "EGR valve: 0 shut, 1 open")
    egr_command = Output("1", "EGR valve: 0 shut, 1 open")

    kp = Param(0.5, "1", "opening per unit of normalised flow error", low=0.0, high=10.0)
    ki = Param(21.0, "1/s", "the same, per second", low=0.0, high=100.0)
    widest = Param(1.0, "1", "highest command", low=0.0, high=1.0)

    plots = (Plot("Actuators", "%", ("egr_command",)),)

    def start(self) -> None:
        self._law = PiLaw()
        self._is_starting = True

    def resume(self, gap: float) -> None:
        self._is_starting = True

    def take_over(self) -> None:
        self.start()

    def step(self, dt: float) -> None:
        # The share, not the planned flow itself: the total waits for the turbocharger.
        total = max(self.air_flow, 0.0) + self.egr_flow
        wanted = _egr_share(self.air_flow_plan, self.egr_flow_plan)
        present = _egr_share(self.air_flow, self.egr_flow)
        # Opening the valve lowers the drop across it, which leaves this much of its effect.
        effect = self.egr_capacity * (1.0 - max(wanted, present))
        error = clip((wanted * total - self.egr_flow) / max(effect, 0.1 * total, 1e-9), -1.0, 1.0)
        if self._is_starting:
            self._law.take_over(self.egr_position, error, self.kp)
            self._is_starting = False
            dt = 0.0
        elif not wanted:
            # The estimate vanishes before the valve is seated, and the error with it.
            self._law.integral *= 1.0 - lag_share(dt, _SEATING_TIME)
            error = min(error, 0.0)
        self.egr_command = self._law.advance(error, dt, self.kp, self.ki, 0.0, self.widest)


class TurbineLoop(Block):
    """Moves the vanes so that the equivalent flow, (air + EGR)² / air, follows its plan.

    Unlike the air flow, it always rises as the vanes close. It is taken as pressure / (1 − EGR
    share). The wider the EGR valve is open, the less the pressure counts, and the more the share:
    only the vanes can then still raise it.
    """

    engine_speed = Input("rpm", "of the crankshaft")
    pressure_plan = Input("Pa", "planned intake pressure")
    air_flow_plan = Input("kg/s", "planned fresh air flow")
    egr_flow_plan = Input("kg/s", "planned EGR flow")
    intake_pressure = Input("Pa", "absolute, in the manifold")
    air_flow = Input("kg/s", "fresh air into the manifold")
    egr_flow = Input("kg/s", "the observer's estimate")
    egr_position = Input("1", "EGR valve: 0 shut, 1 open")
    turbine_position = Input("1", "where the vanes stand; else taken as open", optional=True)
    turbine_feedforward = Input("1", "where the vanes are expected to settle")
    turbine_command = Output("1", "vanes: 0 closed, 1 open")

    kp = Param(0.75, "1", "closing per relative error of the equivalent flow", low=0.0, high=50.0)
    ki = Param(1.4, "1/s", "the same, per second", low=0.0, high=50.0)
    egr_help = Param(
        1.4, "1", "more weight on the EGR share, with the valve open", low=0.0, high=10.0
    )
    narrowest = Param(0.0, "1", "lowest command, which bounds the back-pressure", low=0.0, high=1.0)

    plots = (Plot("Actuators", "%", ("turbine_command", "turbine_position")),)

    def start(self) -> None:
        self._loop = ActuatorLoop()

    def resume(self, gap: float) -> None:
        self._loop.release()

    def take_over(self) -> None:
        self.start()

    def step(self, dt: float) -> None:
        if self.engine_speed < RUNNING_SPEED:
            self._loop.release()
            self.turbine_command = 1.0
            return
        boost = math.log(max(self.intake_pressure, 1.0) / max(self.pressure_plan, 1.0))
        planned_air = 1.0 - _egr_share(self.air_flow_plan, self.egr_flow_plan)
        dilution = math.log(planned_air / (1.0 - _egr_share(self.air_flow, self.egr_flow)))
        opening = clip(self.egr_position, 0.0, 1.0)
        error = (1.0 - 0.8 * opening) * (boost + dilution) + self.egr_help * opening**4 * dilution
        position = 1.0 if math.isnan(self.turbine_position) else self.turbine_position
        self.turbine_command = self._loop.advance(
            error, dt, self.kp, self.ki, self.narrowest, 1.0, self.turbine_feedforward, position
        )
