"""The loops on the EGR valve and the turbine, after Chauvin's thesis, section 4.7."""

import math

from rt.blocks.airpath.actuator import ActuatorLoop
from rt.blocks.airpath.limits import PressureLimits
from rt.blocks.airpath.manifold import RUNNING_SPEED, clip, lag_share
from rt.blocks.airpath.orifices import position_of
from rt.blocks.airpath.valve_law import Capacity, ValveResponse
from rt.blocks.control.pi import PiLaw
from rt.core.block import Block, Plot
from rt.core.declarations import Fact, Param
from rt.core.lookup import Axis, Curve
from rt.core.ports import Input, Output, SideInput

_SEATING_TIME = 0.05  # s
_HANDOVER_TIME = 0.3  # s
INTEGRAL_LIFE = 2.0  # s, in which the valve's integral gives way to the learned capacity
_DILUTION_LAG = 0.5  # s; the vanes move the EGR flow at once, and would hunt on it unfiltered
_INTEGRAL_BAND = 0.06  # of the pressure; a larger error is the turbocharger's lag, and no offset
_HIGHEST_RATIO = 2.0  # of exhaust over intake pressure; beyond it, closing only costs work
_POSITIONS = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)
_USUAL_VALVE = Curve(Axis("position", "1", _POSITIONS), [x * (1.4 - 0.4 * x) for x in _POSITIONS])
_PLAIN = "the thesis's PI alone; true by default where `ki` is given"


def _egr_share(air: float, egr: float) -> float:
    return clip(egr / (air + egr), 0.0, 0.95) if air > 0.0 and egr > 0.0 else 0.0


class EgrLoop(Block):
    """Moves the EGR valve so that EGR takes its planned share of the manifold's inflow.

    It opens the valve to the area that passes that flow, and a PI law trims what is left. The
    error is a flow over the valve's capacity, so one pair of gains fits every operating point.
    """

    air_flow_plan = Input("kg/s", "planned fresh air flow")
    egr_flow_plan = Input("kg/s", "planned EGR flow")
    air_flow = Input("kg/s", "fresh air into the manifold")
    egr_flow = Input("kg/s", "the observer's estimate")
    egr_capacity = Input("kg/s", "the observer's EGR flow per unit of the valve's area")
    egr_position = Input("1", "EGR valve: 0 shut, 1 open")
    intake_pressure = SideInput("Pa", "absolute, in the manifold")
    exhaust_pressure = SideInput("Pa", "absolute, before the turbine")
    valve_capacity = SideInput("kg/s", "the exhaust model's flow of the open valve")
    burned_gas_plan = SideInput("1", "planned burned gas rate")
    burned_gas_rate = SideInput("1", "the observer's estimate")
    exhaust_burned_fraction = SideInput("1", "share of burned gas in the exhaust")
    egr_command = Output("1", "EGR valve: 0 shut, 1 open")
    egr_flow_demand = Output("kg/s", "wanted of a valve like the model's; NaN without a model")

    egr_valve_area = Fact[Curve | None](optional=True)
    kp = Param(0.45, "1", "opening per unit of normalised flow error", low=0.0, high=10.0)
    ki = Param(0.3, "1/s", "the same, per second", low=0.0, high=100.0)
    widest = Param(1.0, "1", "highest command", low=0.0, high=1.0)
    burned_gas_gain = Param(
        0.5, "1", "burned gas added to the inflow, per error", low=0.0, high=5.0
    )
    dead_time = Param(0.01, "s", "from the command to the valve's position", low=0.0, high=2.0)
    lag = Param(0.02, "s", "the valve's time constant", low=0.0, high=5.0)
    plain = Param(False, doc=_PLAIN, live=False)

    plots = (Plot("Actuators", "%", ("egr_command",)),)

    def start(self) -> None:
        self._law, self._capacity = PiLaw(), Capacity()
        self._valve = self.egr_valve_area or _USUAL_VALVE
        self._is_starting, self._last_capacity = True, math.inf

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
        effect = 1.0 - max(wanted, present)
        if self.plain:
            self._feed_back(wanted, total, self.egr_capacity * effect, dt)
        else:
            self._feed_forward(wanted, max(total, 1e-9), effect, dt)

    def _feed_back(self, wanted: float, total: float, effect: float, dt: float) -> None:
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

    def _feed_forward(self, share: float, total: float, effect: float, dt: float) -> None:
        lacking = self.burned_gas_plan - self.burned_gas_rate
        more = self.burned_gas_gain * lacking / max(self.exhaust_burned_fraction, 0.1)
        wanted = total * (clip(share + more, 0.0, 0.9) if share and math.isfinite(more) else share)
        valve, full = self._valve, self._valve.values[-1]
        pressures, flows = (self.intake_pressure, self.exhaust_pressure), (self.egr_flow, total)
        area = valve(self.egr_position) / full
        capacity = self._capacity.advance(self.valve_capacity, pressures, area, flows, dt)
        self.egr_flow_demand = wanted * self.valve_capacity / capacity
        if self._is_starting:
            self._response, self._law.integral = ValveResponse(self.egr_flow), 0.0
        elif capacity > self._last_capacity:
            # What was a small flow across a small drop must not become a large one in a tip-in.
            self._law.integral *= self._last_capacity / capacity
        self._last_capacity = capacity
        # The flow is held against what the valve can have done by now, not against the wish.
        due = self._response.advance(wanted, self.dead_time, self.lag, dt)
        error = clip((due - self.egr_flow) / max(capacity * effect, 0.1 * total), -1.0, 1.0)
        self._law.integral *= 1.0 - lag_share(dt, INTEGRAL_LIFE) if share else 0.0
        command, top = 0.0, valve(self.widest) / full
        if share:
            area = (wanted + self._capacity.padding) / capacity
            area = self._law.advance(error, dt, self.kp, self.ki, 0.0, top, area)
            command = position_of(valve, area * full) if math.isfinite(area) else math.nan
        if self._is_starting:
            self._handover, self._is_starting = self.egr_position - command, math.isnan(command)
        else:
            self._handover *= 1.0 - lag_share(dt, _HANDOVER_TIME if share else _SEATING_TIME)
        self.egr_command = clip(command + self._handover, 0.0, self.widest)


class TurbineLoop(Block):
    """Moves the vanes so that the intake pressure follows its plan, within limits.

    The wider the EGR valve is open, the less the pressure counts, and the more the EGR share: only
    the vanes can then still raise it. The limits on boost and back-pressure override both.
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
    turbine_ceiling = SideInput("1", "widest vanes that leave the valve its drop")
    exhaust_pressure = SideInput("Pa", "absolute, before the turbine")
    exhaust_pressure_estimate = SideInput("Pa", "stands in for that sensor")
    turbine_command = Output("1", "vanes: 0 closed, 1 open")

    kp = Param(0.35, "1", "closing per relative error of the pressure", low=0.0, high=50.0)
    ki = Param(0.2, "1/s", "the same, per second", low=0.0, high=50.0)
    egr_help = Param(4.0, "1", "weight on the EGR share, with the valve open", low=0.0, high=10.0)
    narrowest = Param(0.0, "1", "lowest command, which bounds the back-pressure", low=0.0, high=1.0)
    highest_pressure = Param(math.inf, "Pa", "limit on the intake pressure", low=5e4)
    highest_exhaust_pressure = Param(math.inf, "Pa", "limit on the back-pressure", low=5e4)
    plain = Param(False, doc=_PLAIN, live=False)

    plots = (Plot("Actuators", "%", ("turbine_command", "turbine_position")),)

    def start(self) -> None:
        self._loop, self._limits, self._dilution = ActuatorLoop(), PressureLimits(), 0.0

    def resume(self, gap: float) -> None:
        self.start()

    def take_over(self) -> None:
        self.start()

    def step(self, dt: float) -> None:
        if self.engine_speed < RUNNING_SPEED:
            self.start()
            self.turbine_command = 1.0
            return
        plan = min(self.pressure_plan, self.highest_pressure)
        boost = math.log(max(self.intake_pressure, 1.0) / max(plan, 1.0))
        planned_air = 1.0 - _egr_share(self.air_flow_plan, self.egr_flow_plan)
        dilution = math.log(planned_air / (1.0 - _egr_share(self.air_flow, self.egr_flow)))
        opening = clip(self.egr_position, 0.0, 1.0)
        position = 1.0 if math.isnan(self.turbine_position) else self.turbine_position
        low, high, ki = max(self.narrowest, self._floor()), 1.0, self.ki
        if self.plain:
            # The equivalent flow, (air + EGR)² / air, taken as pressure / (1 − EGR share).
            error = (1.0 - 0.8 * opening) * (boost + dilution)
            error += self.egr_help * opening**4 * dilution
        else:
            self._dilution += lag_share(dt, _DILUTION_LAG) * (dilution - self._dilution)
            error = (1.0 - 0.8 * opening) * boost + self.egr_help * opening**4 * self._dilution
            ki /= 1.0 + (error / _INTEGRAL_BAND) ** 2
            if self.turbine_ceiling < 1.0:
                high = max(self.turbine_ceiling, low)
        self.turbine_command = self._loop.advance(
            error, dt, self.kp, ki, low, high, self.turbine_feedforward, position
        )
        self._limits.follow(self.turbine_command, self.intake_pressure, dt)

    def _floor(self) -> float:
        exhaust, most = self.exhaust_pressure, self.highest_exhaust_pressure
        if math.isnan(exhaust):
            exhaust = self.exhaust_pressure_estimate
        if math.isnan(exhaust) and most < math.inf:
            self.counts["steps with no exhaust pressure to hold within its limit"] += 1
        if not self.plain:
            most = min(most, _HIGHEST_RATIO * self.intake_pressure)
        return self._limits.narrowest(self.intake_pressure, self.highest_pressure, exhaust, most)
