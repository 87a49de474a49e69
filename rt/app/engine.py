"""The `[engine]` table: facts that any block may use, in SI units."""

import math
from collections.abc import Mapping
from typing import Any

from rt.config.quantities import read_param
from rt.core.declarations import Param
from rt.core.errors import InputError, located, suggest
from rt.core.lookup import Axis, Curve, Map

_EFFICIENCY = Map(
    Axis("speed", "rpm", (600, 1200, 2000, 3000, 4500), "engine_speed"),
    Axis("pressure", "Pa", (0.5e5, 1e5, 1.5e5, 2e5, 3e5), "intake_pressure"),
    [[0.9] * 5] * 5,
)
_VALVE = Curve(Axis("position", "1", (0.0, 1.0), "egr_position"), (0.0, 0.0))

# The limits are wide: they are there to catch a number written without its unit.
FACTS: dict[str, Param[Any]] = {
    "cylinders": Param(4, "1", "number of cylinders", whole=True, low=1, high=24),
    "displacement": Param(None, "m^3", "swept volume of all cylinders", low=1e-6, high=0.45),
    "manifold_volume": Param(None, "m^3", "volume of the intake manifold", low=1e-6, high=0.45),
    "volumetric_efficiency": Param(_EFFICIENCY, "1", "at manifold density", low=0.01, high=2.0),
    "egr_valve_area": Param(_VALVE, "m^2", "effective, over its position", low=0.0, high=0.1),
    "bore": Param(None, "m", "", low=0.005, high=1.0),
    "stroke": Param(None, "m", "", low=0.005, high=3.0),
    "rod_length": Param(None, "m", "between the centres of its eyes", low=0.005, high=5.0),
    "compression_ratio": Param(None, "1", "", low=2.0, high=40.0),
    "reciprocating_mass": Param(None, "kg", "of one cylinder", low=0.0, high=200.0),
    "inertia": Param(None, "kg*m^2", "of the rotating parts", low=1e-6, high=1e4),
    "shaft_frequency": Param(None, "Hz", "first torsional mode; none is rigid", low=50, high=1e5),
    "shaft_damping": Param(None, "1", "of that mode, as a share of critical", low=1e-3, high=0.5),
    "wheel_position": Param("flywheel", "1", "of the toothed wheel", choices=["flywheel", "nose"]),
    "flywheel_inertia": Param(None, "kg*m^2", "its part of `inertia`", low=1e-6, high=1e4),
    "load_inertia": Param(None, "kg*m^2", "behind a coupling; 0 is none", low=0.0, high=1e5),
    "coupling_frequency": Param(None, "Hz", "of the engine against that load", low=0.5, high=300),
    "coupling_damping": Param(None, "1", "of that mode, as a share of critical", low=1e-3, high=2),
    "load_damping": Param(None, "N*m*s", "torque of the load for each rad/s", low=0.0, high=1e6),
}
_COUPLING = ("coupling_frequency", "coupling_damping", "load_damping")


def read_engine(table: Mapping[str, Any]) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    for key, given in table.items():
        if key != "firing_order" and key not in FACTS:
            ending = suggest(key, [*FACTS, "firing_order"])
            raise InputError(f"engine: '{key}' is not a known key{ending}")
        with located(f"engine.{key}"):
            if key == "firing_order":
                facts[key] = _firing_order(given)
            else:
                facts[key] = read_param(FACTS[key], FACTS[key].unit, given)
    if order := facts.get("firing_order"):
        cylinders = facts.setdefault("cylinders", len(order))
        if cylinders != len(order):
            raise InputError(
                f"engine.firing_order: it has {len(order)} cylinders, but the engine {cylinders}"
            )
    if facts.keys() >= {"cylinders", "bore", "stroke"}:
        swept = facts["cylinders"] * math.pi / 4 * facts["bore"] ** 2 * facts["stroke"]
        if abs(facts.setdefault("displacement", swept) / swept - 1) > 0.06:
            raise InputError(
                f"engine.displacement: it is {facts['displacement'] * 1e3:.3g} L, "
                f"but cylinders, bore and stroke give {swept * 1e3:.3g} L"
            )
    if valve := facts.get("egr_valve_area"):
        areas = list(valve.values)
        if areas != sorted(areas) or areas[0] == areas[-1]:
            raise InputError(
                "engine.egr_valve_area: it must rise with the position, and never fall"
            )
    if facts.get("rod_length", math.inf) <= facts.get("stroke", 0.0) / 2:
        raise InputError("engine.rod_length: it must be longer than half of the stroke")
    _check_driveline(facts)
    return facts


def _check_driveline(facts: Mapping[str, Any]) -> None:
    if facts.get("load_inertia") and "coupling_frequency" not in facts:
        raise InputError(
            "engine.load_inertia: it needs coupling_frequency; a load that turns rigidly with the "
            "crank belongs in inertia"
        )
    for key in _COUPLING:
        if key in facts and "load_inertia" not in facts:
            raise InputError(f"engine.{key}: it needs load_inertia")
    if facts.get("flywheel_inertia", 0.0) >= facts.get("inertia", math.inf):
        raise InputError("engine.flywheel_inertia: it is a part of inertia, and must be less")


def _firing_order(given: object) -> tuple[int, ...]:
    whole = isinstance(given, list) and all(type(number) is int for number in given)
    if not (isinstance(given, list) and whole and given):
        raise InputError(f"must be a list such as [1, 3, 4, 2], not {given!r}")
    if sorted(given) != list(range(1, len(given) + 1)):
        raise InputError(f"must have each cylinder from 1 to {len(given)} once, not {given}")
    return tuple(given)
