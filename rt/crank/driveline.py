"""What lies between the cylinders and the wheel's motion: a shaft that twists, an elastic load.

A response is the wheel's motion over that of a rigid engine on its own, at frequencies in rad/s.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rt.core.ports import Array

FLYWHEEL_SWING = -1.0
USUAL_COUPLING_DAMPING = 0.08
USUAL_SPEED_LOOP = 4.0  # rad/s: a dynamometer's torque for each rad/s, over the whole inertia
SET_POINT_BAND = 2.0  # rad/s; as in cl_elastic_load, the load does not resist slower changes


def shaft_response(
    frequency: ArrayLike, mode: Any, damping: Any, swing: Any = FLYWHEEL_SWING
) -> NDArray[np.complex128]:
    """`mode` is in Hz. `swing` is -1 for the flywheel, which lags and then rings. For the nose it
    is about the flywheel's inertia over the crank's; the nose stands still at some frequency below
    the mode, and beyond it moves against the torque."""
    ratio = np.asarray(frequency) / (2.0 * math.pi * mode)
    coupling = 1.0 + 2j * damping * ratio
    return np.asarray((coupling - (1.0 + swing) * ratio**2) / (coupling - ratio**2))


@dataclass(frozen=True)
class ElasticLoad:
    """The design of `cl_elastic_load`, in SI units. Fields that are arrays hold several loads."""

    inertia: Any = 0.0
    stiffness: Any = 0.0
    damping: Any = 0.0
    slope: Any = 0.0
    slope_is_assumed: bool = False

    @classmethod
    def of_mode(cls, engine: float, inertia: Any, frequency: Any, ratio: Any, slope: Any) -> Self:
        """From the frequency in Hz, and the damping ratio, at which it swings against `engine`."""
        reduced, natural = engine * inertia / (engine + inertia), 2.0 * math.pi * frequency
        return cls(inertia, reduced * natural**2, 2.0 * ratio * reduced * natural, slope)

    @property
    def design(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("inertia", "stiffness", "damping", "slope")}

    @classmethod
    def joined(cls, *groups: tuple["ElasticLoad", int]) -> Self:
        """So many of each, one after the other."""
        fields = zip(
            *([np.broadcast_to(x, (n, 1)) for x in load.design.values()] for load, n in groups),
            strict=True,
        )
        inertia, stiffness, damping, slope = map(np.vstack, fields)
        return cls(inertia, stiffness, damping, slope)

    def response(self, frequency: ArrayLike, engine: float) -> NDArray[np.complex128]:
        s = 1j * np.asarray(frequency)
        spring = self.stiffness / s + self.damping
        load = s * (self.inertia + self.slope / (s + SET_POINT_BAND))
        either = np.where(self.inertia > 0.0, spring + load, 1.0)
        return np.asarray(1.0 / (1.0 + spring * load / either / (engine * s)))


def read_load(facts: Mapping[str, Any], engine: float) -> ElasticLoad | None:
    """From the keys of [engine], for an engine of this inertia."""
    if not (inertia := facts.get("load_inertia")):
        return None if inertia is None else ElasticLoad()
    slope = facts.get("load_damping")
    load = ElasticLoad.of_mode(
        engine,
        inertia,
        facts["coupling_frequency"],
        facts.get("coupling_damping") or USUAL_COUPLING_DAMPING,
        USUAL_SPEED_LOOP * (engine + inertia) if slope is None else slope,
    )
    return replace(load, slope_is_assumed=slope is None)


def spread(count: int, *ranges: tuple[float, float]) -> list[Array]:
    """A column of `count` values for each range, which together fill the ranges evenly on a log
    scale. They come from Roberts's additive sequence, and so are the same everywhere."""
    root = 2.0
    for _ in range(30):
        root = (1.0 + root) ** (1.0 / (len(ranges) + 1))
    places = np.arange(1.0, count + 1)[:, None]
    return [
        low * (high / low) ** ((0.5 + places / root**power) % 1.0)
        for power, (low, high) in enumerate(ranges, 1)
    ]


def usual_loads(engine: float, count: int) -> ElasticLoad:
    """Dual-mass flywheels and dynamometers that an engine of this inertia may be driving."""
    frequency, share, ratio, loop = spread(count, (4.0, 40.0), (0.3, 8.0), (0.04, 0.2), (1.0, 10.0))
    inertia = share * engine
    return ElasticLoad.of_mode(engine, inertia, frequency, ratio, loop * (engine + inertia))
