"""The set-point maps on the fitted engine: the vanes' feedforward, and what is out of reach."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rt.blocks.airpath.manifold import STOICHIOMETRIC_RATIO
from rt.core.lookup import Curve, Map
from rt.core.ports import Array
from rt.fit.airpath.app_edits import AppEdits, rounded
from rt.fit.airpath.breathing import Breathing
from rt.fit.airpath.exhaust_side import ExhaustSide, Flows
from rt.fit.airpath.samples import SPACING, AirPathSamples, Mask
from rt.fit.airpath.steady import PRESSURE_TOLERANCE, Engine, States
from rt.fit.airpath.turbocharger import Turbocharger

_LOAD_SHARES = (0.0, 0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 1.0)  # of a first map's axis
_NEAR = 0.12  # of the highest speed and load: the reach of a sample
_SUPPORT = 2.0  # s of data nearby, from which a cell counts as surveyed
_NO_EGR = 0.78  # of the scheduled lambda
_SURPLUS_AIR = 0.2  # what a tolerance of too much air weighs, beside one of too little
_LAMBDA_TOLERANCE = 0.04


@dataclass(frozen=True)
class Maps:
    """One value for each cell of `speeds` by `loads`, row by row."""

    speeds: Array
    loads: Array
    pressure: Array
    burned_gas: Array
    turbine: Array
    nearest: States
    is_reachable: Mask
    is_surveyed: Mask
    engine: Engine

    def table(self, values: Array, unit: str, scale: float) -> dict[str, Any]:
        """As the app file has a map."""
        return {
            "units": {"speed": "rpm", "imep": "bar", "values": unit},
            "speed": rounded(self.speeds, 6),
            "imep": rounded(self.loads / 1e5, 6),
            "values": np.round(
                scale * values.reshape(self.engine.shape), 3 if scale < 1 else 2
            ).tolist(),
        }

    def out_of_reach(self) -> list[int]:
        """The surveyed cells that the engine cannot hold, the furthest off first."""
        off = np.hypot(
            np.log(self.nearest.pressure / self.pressure) / 4.0,
            self.nearest.burned_gas - self.burned_gas,
        )
        cells = np.flatnonzero(self.is_surveyed & ~self.is_reachable).tolist()
        return sorted(cells, key=lambda cell: -off[cell])

    def place(self, cell: int) -> tuple[float, float]:
        """In rpm and bar."""
        row, column = divmod(cell, len(self.loads))
        return float(self.speeds[row]), float(self.loads[column]) / 1e5


def find_maps(
    edits: AppEdits,
    flows: Flows,
    models: tuple[Breathing, ExhaustSide, Turbocharger],
    limits: tuple[float, float],
) -> Maps:
    """A map that the app does not give follows from the schedules of EGR and lambda.

    `limits` are those of the intake and the exhaust pressure.
    """
    samples = flows.samples
    given = {
        key: edits.value("setpoints", key)
        for key in ("pressure", "burned_gas", "turbine")
        if edits.is_given("setpoints", key)
    }
    speeds, loads = _axes([given[k] for k in ("pressure", "burned_gas") if k in given], samples)
    speed, load = (axis.ravel() for axis in np.meshgrid(speeds, loads, indexing="ij"))
    cells = {key: np.vectorize(table)(speed, load) for key, table in given.items()}
    temperature, shape = float(np.median(flows.temperature)), (len(speeds), len(loads))
    richest = edits.value("fuel", "richest")
    fuel = _fuel_flow(edits, flows, speed, load, models[0].displacement)
    engine = Engine(*models, temperature, richest, limits, shape, speed, fuel)
    least_air, share = (
        _over_load(edits.value("setpoints", key), load)
        for key in ("lambda_schedule", "egr_schedule")
    )

    def miss(states: States) -> Array:
        if "pressure" in cells:
            wanted: Array = cells["pressure"][:, None, None]
            return np.log(states.pressure / wanted) / PRESSURE_TOLERANCE
        # More air than the schedule asks is no fault. At light load there is no less to be had.
        lack: Array = np.log(states.air_excess / least_air[:, None, None]) / _LAMBDA_TOLERANCE
        return np.minimum(lack, np.sqrt(_SURPLUS_AIR * np.abs(lack)))

    air_excess = least_air
    for _ in range(1 if "burned_gas" in cells else 2):
        exhaust = (1.0 + STOICHIOMETRIC_RATIO) / (1.0 + STOICHIOMETRIC_RATIO * air_excess)
        burned_gas = cells.get("burned_gas", share * exhaust * (load > 0.0))
        nearest, is_reachable = engine.nearest(burned_gas, miss)
        # Where the turbocharger cannot give the scheduled air, the EGR gives way.
        air_excess = np.maximum(nearest.air_excess, 1.0)
        share = share * np.clip((air_excess / least_air - _NO_EGR) / 0.15, 0.0, 1.0)

    support = _support(samples, speed, load)
    turbine = nearest.vanes
    if "turbine" in cells:  # far from the data, the user's own map is the better guess
        turbine = turbine + (cells["turbine"] - turbine) / (1.0 + support / (0.05 * _SUPPORT))
    return Maps(
        speeds=speeds,
        loads=loads,
        pressure=cells.get("pressure", nearest.pressure),
        burned_gas=cells.get("burned_gas", nearest.burned_gas),
        turbine=turbine,
        nearest=nearest,
        is_reachable=is_reachable | (not cells.keys() & {"pressure", "burned_gas"}),
        is_surveyed=support > _SUPPORT,
        engine=engine,
    )


def _over_load(curve: Curve, load: Array) -> Array:
    return np.interp(load, curve.x.points, curve.values)


def _axes(tables: list[Map], samples: AirPathSamples) -> tuple[Array, Array]:
    """The points of the user's maps, or where those have too few, points over the survey."""
    speeds = {point for table in tables for point in table.x.points if len(table.x.points) > 1}
    loads = {point for table in tables for point in table.y.points if len(table.y.points) > 1}
    if len(speeds) < 3:
        ends = np.percentile(samples.speed, (0.5, 99.5))
        speeds |= {*(np.round(np.linspace(ends[0] - 25.0, ends[1] + 25.0, 7) / 50.0) * 50.0)}
    if len(loads) < 3:
        loads |= {*np.round(np.array(_LOAD_SHARES) * max(np.nanmax(samples.imep), 2e5), -4)}
    return np.array(sorted(speeds)), np.array(sorted(loads))


def _fuel_flow(
    edits: AppEdits, flows: Flows, speed: Array, load: Array, displacement: float
) -> Array:
    power: Array = np.maximum(load, 0.0) * displacement * speed / 120.0
    if edits.has("fuel"):
        efficiency = np.vectorize(edits.value("fuel", "indicated_efficiency"))(speed, load)
        work: Array = efficiency * edits.value("fuel", "heating_value")
        return power / work
    seen = flows.samples.imep * displacement * flows.samples.speed / 120.0
    return power * float(np.median(flows.fuel[seen > 0.0] / seen[seen > 0.0]))


def _support(samples: AirPathSamples, speed: Array, load: Array) -> Array:
    """The seconds of data near each cell."""
    across = (samples.speed - speed[:, None]) / (_NEAR * samples.speed.max())
    up = (samples.imep - load[:, None]) / (_NEAR * max(np.nanmax(samples.imep), 2e5))
    seconds: Array = SPACING * np.nansum(np.exp(-(across**2) - up**2), axis=1)
    return seconds
