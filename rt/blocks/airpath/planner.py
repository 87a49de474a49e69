"""Motion planning for the manifold, after Chauvin's thesis, section 4.6."""

import math

from rt.blocks.airpath.feasible import FeasibleFlows
from rt.blocks.airpath.manifold import (
    RUNNING_SPEED,
    STOICHIOMETRIC_RATIO,
    ManifoldBlock,
    clip,
    gas_density,
    lag_share,
    mix_burned_gas,
)
from rt.blocks.airpath.trajectory import Trajectory, shortest_step
from rt.core.block import Plot
from rt.core.errors import InputError
from rt.core.params import Fact, Param
from rt.core.ports import Input, Output

_CLEAN_EXHAUST = 0.02  # burned fraction below which recirculating changes nothing
_LEAST_MARGIN = 0.25  # of a step: any nearer to a limit, a feasible cubic is needlessly slow


class Planner(ManifoldBlock):
    """Plans smooth steps to the set points, and the feasible flows that would follow them."""

    pressure_setpoint = Input("Pa", "where the intake pressure should settle")
    burned_gas_setpoint = Input("1", "where the burned gas rate should settle")
    burned_gas_rate = Input("1", "the estimate, from which the plan starts")
    exhaust_burned_fraction = Input("1", "share of burned gas in the exhaust")
    fuel = Input("kg", "per stroke, to foresee the exhaust's composition", optional=True)

    pressure_plan = Output("Pa", "planned intake pressure")
    burned_gas_plan = Output("1", "planned burned gas rate")
    air_flow_plan = Output("kg/s", "planned fresh air flow")
    egr_flow_plan = Output("kg/s", "planned EGR flow")
    flow_margin = Output("kg/s", "how far inside the feasible set the planned flows are")

    cylinders = Fact[int]()
    manifold_volume = Fact[float]()
    misfire_limit = Param(0.55, "1", "most burned gas in the inflow", low=0.0, high=0.95)
    highest_egr_share = Param(0.8, "1", "most EGR in the inflow", low=0.0, high=0.95)
    lowest_pressure = Param(0.8e5, "Pa", "its steady flow is the least planned", low=1e4)
    highest_pressure = Param(3.5e5, "Pa", "its steady flow is the most planned", low=1e4)
    filling_share = Param(
        0.15, "1", "share of the flow that may go to change the pressure", low=0.005, high=1.0
    )
    exhaust_lag = Param(
        0.15, "s", "from the fuel to the oxygen sensor's reading", low=0.0, high=5.0
    )
    shortest_time = Param(0.2, "s", "no step is planned shorter", low=0.01, high=10.0)
    pressure_time = Param(None, "s", "T1, the length of a pressure step; else automatic", low=0.01)
    burned_gas_time = Param(None, "s", "T2, that of a burned gas step; else automatic", low=0.01)

    plots = (
        Plot("Burned gas rate", "%", ("burned_gas_setpoint", "burned_gas_plan")),
        Plot("Intake pressure", "bar", ("pressure_setpoint", "pressure_plan")),
        Plot("EGR flow", "kg/h", ("egr_flow_plan",)),
        Plot("Air flow", "kg/h", ("air_flow_plan",)),
    )

    def start(self) -> None:
        self.retune()
        self._pressure = self._rate = Trajectory(0.0)
        self._is_planning = False

    def retune(self) -> None:
        if self.lowest_pressure >= self.highest_pressure:
            raise InputError("lowest_pressure must be below highest_pressure")

    def resume(self, gap: float) -> None:
        self._is_planning = False

    def step(self, dt: float) -> None:
        is_running = self.engine_speed >= RUNNING_SPEED
        if not (self._is_planning and is_running):
            self._pressure = Trajectory(max(self.intake_pressure, self.lowest_pressure))
            self._rate = Trajectory(self.burned_gas_rate)
            self._products_seen = math.nan
        self._is_planning = is_running
        if is_running:
            self._plan(dt)
        else:
            self.air_flow_plan = self.egr_flow_plan = self.flow_margin = 0.0
        self.pressure_plan = self._pressure.value
        self.burned_gas_plan = self._rate.value

    def _plan(self, dt: float) -> None:
        pressure, rate = self._pressure, self._rate
        pumped = max(self.pumped_volume(pressure.value), 1e-9)
        flush_time = self.manifold_volume / pumped
        per_pascal = gas_density(1e5, self.intake_temperature) / 1e5
        steady = per_pascal * pumped
        exhaust = self.exhaust_burned_fraction + self._unseen_products(steady, dt)
        exhaust = clip(exhaust, _CLEAN_EXHAUST, 1.0)
        share = min(self.highest_egr_share, self.misfire_limit / exhaust)
        if exhaust == _CLEAN_EXHAUST:
            share = 0.0
        self._move_pressure(flush_time, dt)
        rate_before = rate.value
        self._aim_rate(flush_time, exhaust)
        rate.advance(dt)

        # The model, inverted: (4.24) of the thesis.
        mass = per_pascal * pressure.value * self.manifold_volume
        total = steady * (pressure.value + flush_time * pressure.slope)
        wanted = egr = (rate.value * total + mass * rate.slope) / exhaust
        if self.burned_gas_time is None:
            # Where the cubic is too steep, the step takes longer, and the pressure keeps its plan.
            egr = clip(wanted, 0.0, share * total)
        limits = FeasibleFlows(steady * self.lowest_pressure, steady * self.highest_pressure, share)
        air, egr = self.air_flow_plan, self.egr_flow_plan = limits.project(total - egr, egr)
        self.flow_margin = limits.margin(air, egr)
        if egr != wanted:
            # The plan goes where the feasible flows lead, and is replanned from there.
            rate.value = mix_burned_gas(rate_before, air, egr, exhaust, mass, dt)
            rate.slope = (exhaust * egr - (air + egr) * rate.value) / mass
            rate.aim(rate.target, self.shortest_time)

    def _unseen_products(self, flow_per_pascal: float, dt: float) -> float:
        """What a change of fuel has added to the exhaust, and the sensor has yet to show."""
        if math.isnan(self.fuel):
            return 0.0
        strokes = self.cylinders * self.engine_speed / 120.0
        charge = max(flow_per_pascal * self.intake_pressure / strokes, 1e-9)
        products = (1.0 + STOICHIOMETRIC_RATIO) * self.fuel / charge
        if math.isnan(self._products_seen):
            self._products_seen = products
        self._products_seen += lag_share(dt, self.exhaust_lag) * (products - self._products_seen)
        return products - self._products_seen

    def _move_pressure(self, flush_time: float, dt: float) -> None:
        plan, before = self._pressure, self._pressure.value
        target = clip(self.pressure_setpoint, self.lowest_pressure, self.highest_pressure)
        if target != plan.target or (target != before and not plan.remaining):
            # A smooth step's slope peaks at 1.5 times its mean.
            change = abs(target - plan.target) / min(target, before)
            automatic = max(1.5 * change * flush_time / self.filling_share, self.shortest_time)
            plan.aim(target, self.pressure_time or automatic)
        plan.advance(dt)
        # A set point that moves by many small steps must not outrun the turbocharger either.
        steepest = self.filling_share * before / flush_time
        if self.pressure_time is None and abs(plan.slope) > steepest:
            plan.slope = clip(plan.slope, -steepest, steepest)
            plan.value = clip(plan.value, before - steepest * dt, before + steepest * dt)
            plan.aim(target, self.shortest_time)

    def _aim_rate(self, flush_time: float, exhaust: float) -> None:
        plan = self._rate
        target = clip(self.burned_gas_setpoint, 0.0, self.misfire_limit)
        if target == plan.target and (plan.remaining or target == plan.value):
            return
        change = target - plan.target
        # What is recirculated comes round again, so the exhaust will have risen by as much.
        exhaust_then = min(exhaust + target - plan.value, 1.0)
        highest = min(self.misfire_limit, self.highest_egr_share * exhaust_then)
        margin = highest - target if change > 0.0 else target
        if margin < _LEAST_MARGIN * abs(change):
            change = 0.0  # the plan runs along the limit instead
        automatic = max(shortest_step(change, margin, flush_time), self.shortest_time)
        plan.aim(target, self.burned_gas_time or automatic)
