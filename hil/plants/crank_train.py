"""The cylinders, shaft and toothed wheel of hil_crank.h, for an engine of any size."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil._plants import ffi, lib
from hil.plants.driveline import Coupled, Crankshaft, build_chain
from rt.core.ports import Array

TOOTH: int = lib.HIL_EDGE_TOOTH
CAM: int = lib.HIL_EDGE_CAM
_EDGE = struct.Struct("di4x")
_SETTINGS = (
    "bore",
    "stroke",
    "rod_length",
    "compression_ratio",
    "reciprocating_mass",
    "dyno_bandwidth",
)


@dataclass(frozen=True)
class Build:
    """In SI units. The defaults are the 2.2 L diesel; its bore, stroke and compression are those
    of Chauvin's thesis, and the rest is ours."""

    firing_order: Sequence[int] = (1, 3, 4, 2)
    bore: float = 0.087
    stroke: float = 0.092
    rod_length: float = 0.148
    compression_ratio: float = 14.0
    reciprocating_mass: float = 0.85
    crank_inertia: float = 0.035
    flywheel_inertia: float = 0.185
    shaft_frequency: float = 450.0
    shaft_damping: float = 0.1
    separate_throws: bool = False
    """The nose and each throw are inertias of their own, and cylinder 1 is next to the nose."""
    wheel_on_nose: bool = False
    driven: Sequence[Coupled] = ()
    """What follows the flywheel, in order. The dynamometer acts on the last."""
    dyno_bandwidth: float = 6.0

    @property
    def displacement(self) -> float:
        return len(self.firing_order) * math.pi / 4 * self.bore**2 * self.stroke

    @property
    def crankshaft(self) -> Crankshaft:
        return Crankshaft(
            cylinders=len(self.firing_order),
            inertia=self.crank_inertia,
            piston=self.reciprocating_mass * self.stroke**2 / 8.0,
            flywheel=self.flywheel_inertia,
            frequency=self.shaft_frequency,
            damping=self.shaft_damping,
            separate_throws=self.separate_throws,
        )


@dataclass(frozen=True)
class WheelGeometry:
    """In degrees. Tooth 0 follows the widest gap, and the cam's edge comes 45° before it."""

    angles: Sequence[float] = tuple(range(0, 348, 6))
    gap_to_tdc: float = 114.0
    tooth_error: float = 0.02
    """Standard deviation of the cutting."""
    edge_jitter: float = 0.001
    """Standard deviation of each reading; a real 36-2-1 wheel showed 0.0009 and 0.0016."""
    smear: tuple[float, float] = (0.0, 0.0)
    """How far an inductive sensor moves the teeth before and after the widest gap."""

    def errors(self, seed: int) -> Array:
        errors = np.random.default_rng(seed).normal(0.0, self.tooth_error, len(self.angles))
        errors -= errors.mean()
        errors[[-1, 0]] += self.smear
        return errors


class CrankTrain:
    """Write the inputs on `model` and on `cylinders`, which are by number; then `start`."""

    def __init__(self, build: Build, wheel: WheelGeometry, *, scatter: float, seed: int) -> None:
        count = len(build.firing_order)
        self.tooth_errors = wheel.errors(seed)
        angles = np.radians(np.add(wheel.angles, self.tooth_errors) - wheel.gap_to_tdc % 360.0)
        chain = build_chain(build.crankshaft, build.driven)
        self.model: Any = ffi.new(
            "hil_crank *",
            {name: getattr(build, name) for name in _SETTINGS}
            | {
                "rotors": len(chain.rotors),
                "rotor": chain.rotors,
                "wheel_rotor": 0 if build.wheel_on_nose else chain.flywheel,
                "longest_step": chain.longest_step,
                "cylinders": count,
                "teeth": len(angles),
                "tooth_angle": angles.tolist(),
                "cam_angle": math.radians((-wheel.gap_to_tdc - 45.0) % 720.0),
                "edge_jitter": math.radians(wheel.edge_jitter),
                "scatter": scatter,
                "chance": seed % 2**64,
            },
        )
        self.cylinders: list[Any] = list(self.model.cylinder[0:count])
        for place, number in enumerate(build.firing_order):
            self.cylinders[number - 1].tdc = 4 * math.pi * place / count
            self.cylinders[number - 1].rotor = chain.throws[number - 1]
        self._flywheel = chain.flywheel
        self._edges = ffi.buffer(self.model.edges)
        self._torque_sum = np.frombuffer(ffi.buffer(self.model.torque_sum))
        self._torque_count = np.frombuffer(ffi.buffer(self.model.torque_count))

    def start(self) -> None:
        rotors, torque = self.model.rotor, self.model.expected_torque
        for index in range(self._flywheel, self.model.rotors - 1):
            rotors[index + 1].angle = rotors[index].angle - torque / rotors[index].stiffness
        lib.hil_crank_start(self.model)

    def advance(self, duration: float) -> list[tuple[float, int]]:
        """Returns the sensors' edges as (seconds since the start, kind), in order of time."""
        model = self.model
        lib.hil_crank_advance(model, duration)
        return list(_EDGE.iter_unpack(self._edges[: model.edge_count * _EDGE.size]))

    def take_torque_curve(self) -> Array:
        """The mean gas torque at every 6° of the cycle, since the last call."""
        curve = self._torque_sum / np.where(self._torque_count, self._torque_count, math.nan)
        self._torque_sum[:] = self._torque_count[:] = 0.0
        return curve
