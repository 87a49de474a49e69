"""The air path's charts and tables for the fit's report."""

from typing import Any

import numpy as np

from rt.core.ports import Array
from rt.fit.airpath.actuators import STEP, ActuatorModel
from rt.fit.airpath.app_edits import rounded
from rt.fit.airpath.breathing import Breathing
from rt.fit.airpath.exhaust_side import OPEN, VALVE_POINTS, VANE_POINTS, ExhaustSide, Flows, predict
from rt.fit.airpath.samples import AirPathSamples
from rt.fit.airpath.setpoint_maps import Maps

Chart = dict[str, Any]
_MOST_POINTS = 1500


def _thinned(values: Array) -> Any:
    return rounded(values[:: 1 + len(values) // _MOST_POINTS])


def _chart(title: str, labels: tuple[str, str], x: Any, series: Any, kind: str = "line") -> Chart:
    names = {"title": title, "x_label": labels[0], "y_label": labels[1]}
    return {**names, "kind": kind, "x": x, "series": series}


def _residuals(title: str, labels: tuple[str, str], x: Array, missed: Array) -> Chart:
    return _chart(title, labels, _thinned(x), {"model minus data": _thinned(missed)}, "points")


def _map(
    title: str,
    labels: tuple[str, str, str],
    axes: tuple[Array, Array],
    values: Array,
    data: tuple[Array, Array],
) -> Chart:
    """`labels` are those of the two axes, and the values' unit."""
    cells = rounded(np.reshape(values, (len(axes[0]), -1)).T)
    points = {"x": _thinned(data[0]), "y": _thinned(data[1])}
    more = {"y": rounded(axes[1]), "y_title": labels[1], "cells": cells, "data": points}
    return _chart(title, (labels[0], labels[2]), rounded(axes[0]), {}, "map") | more


def breathing(engine: Breathing, samples: AirPathSamples, inflow: Array) -> list[Chart]:
    table, labels = engine.efficiency, ("speed, rpm", "intake pressure, bar", "")
    axes = np.array(table.x.points), np.array(table.y.points) / 1e5
    data = samples.speed, samples.pressure / 1e5
    missed = 100.0 * (engine.inflow(samples) - inflow) / np.maximum(inflow, 1e-9)
    return [
        _map("Volumetric efficiency", labels, axes, np.array(table.values), data),
        _residuals("Residual of the mass balance", ("speed, rpm", "%"), samples.speed, missed),
    ]


def step_response(title: str, actuator: ActuatorModel) -> list[Chart]:
    if actuator.response is None:
        return []
    count = len(actuator.response)
    fitted = actuator.follow(np.sign(np.arange(count + 1.0)))[1:]
    series = {"measured, median": rounded(actuator.response), "fitted": rounded(fitted)}
    times = rounded(np.arange(count) * STEP * 1e3)
    return [_chart(f"{title}: step response", ("time, ms", ""), times, series)]


def orifices(side: ExhaustSide, flows: Flows) -> list[Chart]:
    flows = flows.still()
    samples, (pressure, egr) = flows.samples, predict(side, flows)
    is_open, vanes = samples.position > OPEN, 100.0 * samples.turbine_position
    missed = (100.0 * (egr - flows.egr) / flows.aspirated)[is_open]
    charts = [
        _chart(title, ("opening, %", "mm²"), rounded(100 * points), {"fitted": rounded(1e6 * area)})
        for title, points, area in (
            ("EGR valve's effective area", VALVE_POINTS, side.valve_area),
            ("Turbine's effective area", VANE_POINTS, side.turbine_area),
        )
    ]
    labels = "valve's opening, %", "% of the aspirated flow"
    charts.append(
        _residuals("Residual of the EGR flow", labels, 100 * samples.position[is_open], missed)
    )
    if np.isfinite(samples.exhaust_pressure).any():
        missed, labels = (
            100.0 * (pressure / samples.exhaust_pressure - 1.0),
            ("vanes' opening, %", "%"),
        )
        charts.append(_residuals("Residual of the exhaust pressure", labels, vanes, missed))
    return charts


def setpoint_charts(maps: Maps, samples: AirPathSamples) -> list[Chart]:
    axes, data = (maps.speeds, maps.loads / 1e5), (samples.speed, samples.imep / 1e5)
    return [
        _map(title, ("speed, rpm", "IMEP, bar", unit), axes, values, data)
        for title, unit, values in (
            ("Vanes' feedforward", "%", 100.0 * maps.turbine),
            ("Pressure set point", "bar", maps.pressure / 1e5),
            ("Burned gas set point", "%", 100.0 * maps.burned_gas),
            ("Steady exhaust pressure", "bar", maps.nearest.exhaust_pressure / 1e5),
        )
    ]


def _pair(pressure: float, burned_gas: float) -> str:
    return f"{pressure / 1e5:.2f} bar with {burned_gas:.1%} of burned gas"


def _asked_and_nearest(maps: Maps, cell: int) -> tuple[str, str]:
    nearest = _pair(maps.nearest.pressure[cell], maps.nearest.burned_gas[cell])
    return _pair(maps.pressure[cell], maps.burned_gas[cell]), nearest


def out_of_reach(maps: Maps, cell: int) -> str:
    speed, load = maps.place(cell)
    asked, nearest = _asked_and_nearest(maps, cell)
    return f"At {speed:g} rpm and {load:g} bar of IMEP it cannot reach {asked}; nearest: {nearest}."


def setpoint_tables(maps: Maps) -> list[Chart]:
    """The cells that are out of reach, and both maps with the nearest states in their place."""
    cells = maps.out_of_reach()
    if not cells:
        return []
    rows = [[*maps.place(cell), *_asked_and_nearest(maps, cell)] for cell in sorted(cells)]
    head = ["rpm", "IMEP, bar", "Set point", "Nearest that the engine can hold"]
    tables = [{"title": "Set points out of reach", "rows": [head, *rows], "wide": True}]
    for key, unit, scale in (("pressure", "bar", 1e-5), ("burned_gas", "%", 100.0)):
        values = getattr(maps, key).copy()
        values[cells] = getattr(maps.nearest, key)[cells]
        table = maps.table(values, unit, scale)
        lines = [
            f'units = {{ speed = "rpm", imep = "bar", values = "{unit}" }}',
            *(f"{axis} = {table[axis]}" for axis in ("speed", "imep")),
            "values = [",
            *(f"{row}," for row in table["values"]),
            "]",
        ]
        title = f"Proposed map: the set points' {key}"
        tables.append({"title": title, "rows": [["To paste into the app"], *([x] for x in lines)]})
    return tables
