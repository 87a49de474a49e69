"""Observers of the EGR flow and the burned gas rate, after Chauvin's thesis, section 4.5."""

from collections.abc import Sequence
from typing import ClassVar

from rt.blocks.airpath.efficiency import EfficiencyFilter
from rt.blocks.airpath.egr_flow import EgrFlowFilter
from rt.blocks.airpath.manifold import (
    HEAT_CAPACITY_RATIO,
    ManifoldBlock,
    clip,
    gas_density,
    mix_burned_gas,
    swept_rate,
)
from rt.blocks.airpath.pressure_trend import PressureTrend
from rt.core.block import Plot
from rt.core.lookup import Axis, Curve
from rt.core.params import Fact, Param
from rt.core.ports import Input, Output

_LINEAR_VALVE = Curve(Axis("position", "1", (0.0, 1.0), "egr_position"), (0.0, 1.0))
_UNSEATING = 0.005  # of the valve's travel, over which the flow fades in above `shut_below`
_LONGEST_GAP = 1.0  # s without input, after which the filters start afresh


class IsothermalObserver(ManifoldBlock):
    """Estimates the EGR flow and the burned gas rate from the manifold's mass balance."""

    air_flow = Input("kg/s", "fresh air into the manifold")
    egr_position = Input("1", "EGR valve: 0 shut, 1 open")
    exhaust_burned_fraction = Input("1", "share of burned gas in the exhaust")

    egr_flow = Output("kg/s", "through the EGR valve")
    burned_gas_rate = Output("1", "share of burned gas in the manifold")
    aspirated_flow = Output("kg/s", "into the cylinders")
    egr_capacity = Output("kg/s", "EGR flow per unit of the valve's area")

    manifold_volume = Fact[float]()
    bandwidth = Param(6.0, "Hz", "of the EGR flow's estimate", low=0.01, high=100.0)
    egr_area = Param(_LINEAR_VALVE, "1", "valve's relative area over its position", low=0.0)
    shut_below = Param(0.002, "1", "position up to which the valve is shut", low=0.0, high=0.5)

    plots: ClassVar[Sequence[Plot]] = (
        Plot("Burned gas rate", "%", ("burned_gas_rate", "plant.burned_gas_rate")),
        Plot("EGR flow", "kg/h", ("egr_flow", "plant.egr_flow", "egr_flow_reference")),
        Plot("Air flow", "kg/h", ("air_flow", "plant.air_flow", "aspirated_flow")),
        Plot("Intake pressure", "bar", ("intake_pressure", "plant.intake_pressure")),
        Plot("Actuators", "%", ("egr_position",)),
        Plot("Engine speed", "rpm", ("engine_speed",)),
    )

    def start(self) -> None:
        self._trend: PressureTrend | None = None
        self._filter: EgrFlowFilter | None = None
        self._rate = 0.0

    def resume(self, gap: float) -> None:
        self._trend = None
        if gap > _LONGEST_GAP:
            self._filter = None

    def step(self, dt: float) -> None:
        if self._trend is None:
            self._trend = PressureTrend(self.intake_pressure)
        swept = swept_rate(self.displacement, max(self.engine_speed, 1.0))
        self._trend.advance(self.intake_pressure, self.manifold_volume / swept, dt)
        pressure = max(self._trend.level, 1e3)
        density = gas_density(pressure, self.intake_temperature)
        unseated = clip((self.egr_position - self.shut_below) / _UNSEATING, 0.0, 1.0)
        area = unseated * self.egr_area(self.egr_position)
        air = max(self.air_flow, 0.0)
        balance = self.balance(pressure, self._trend.slope, density, air, unseated, dt)

        is_first = self._filter is None
        if self._filter is None:
            self._filter = EgrFlowFilter(balance, area, self.aspirated_flow, pressure)
        flow = self._filter.advance(
            balance, area, self.aspirated_flow, pressure, self.bandwidth, dt
        )
        self.egr_flow = unseated * flow
        self.egr_capacity = self._filter.capacity
        exhaust = clip(self.exhaust_burned_fraction, 0.0, 1.0)
        # With no history, the best guess is the steady state: that of a manifold with no mass.
        mass = 0.0 if is_first else density * self.manifold_volume
        self._rate = mix_burned_gas(self._rate, air, self.egr_flow, exhaust, mass, dt)
        self.burned_gas_rate = self._rate

    def balance(
        self, pressure: float, slope: float, density: float, air: float, unseated: float, dt: float
    ) -> float:
        """Sets the aspirated flow, and returns the EGR flow that would close the balance."""
        self.aspirated_flow = self.pumped_volume(pressure) * density
        return self.aspirated_flow + self.manifold_volume * density * slope / pressure - air


class AdiabaticObserver(IsothermalObserver):
    """Adds the energy balance, and so also learns the error of the volumetric efficiency map."""

    air_temperature = Input("K", "of the fresh air as it enters the manifold")
    egr_temperature = Input("K", "of the recirculated gas as it enters the manifold")
    volumetric_efficiency_error = Output("1", "true volumetric efficiency minus the map's")

    adaptation_time = Param(2.0, "s", "shortest time constant of that estimate", low=0.1, high=1e4)

    plots = (
        *IsothermalObserver.plots,
        Plot("Error of the efficiency map", "%", ("volumetric_efficiency_error",)),
    )

    def start(self) -> None:
        super().start()
        self._efficiency = EfficiencyFilter()

    def balance(
        self, pressure: float, slope: float, density: float, air: float, unseated: float, dt: float
    ) -> float:
        swept = swept_rate(self.displacement, self.engine_speed) * density
        aspirated = self.pumped_volume(pressure) * density + self._efficiency.error * swept
        stored = self.manifold_volume * density * slope / pressure
        by_mass = aspirated + stored - air
        # The manifold's temperature cancels here, so its sensor's lag does not reach the flow.
        temperature = max(self.intake_temperature, 150.0)
        air_temperature = max(self.air_temperature, 150.0)
        egr_temperature = max(self.egr_temperature, 150.0)
        heat_out = (aspirated + stored / HEAT_CAPACITY_RATIO) * temperature
        by_energy = (heat_out - air * air_temperature) / egr_temperature

        if swept > 0.0:
            fresh = clip(air / max(aspirated, 1e-9), 0.0, 1.0)
            # With the valve shut the mass balance alone must close; else both must agree.
            self._efficiency.advance(
                mismatch=(unseated * by_energy - by_mass) / swept,
                sensitivity=1.0 - unseated * temperature / egr_temperature,
                temperature=temperature,
                inflow_temperature=egr_temperature + fresh * (air_temperature - egr_temperature),
                flow=swept,
                time_constant=self.adaptation_time,
                dt=dt,
            )
        self.volumetric_efficiency_error = self._efficiency.error
        self.aspirated_flow = max(aspirated, 0.0)
        return by_energy
