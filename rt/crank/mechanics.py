"""The slider-crank of an even-firing four-stroke engine, and the torques that its gas gives.

Angles are in radians from a cylinder's firing TDC. Order 1 is once in a turn.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rt.core.errors import InputError
from rt.core.ports import Array
from rt.crank.driveline import FLYWHEEL_SWING, ElasticLoad, read_load, shaft_response

Phasors: TypeAlias = NDArray[np.complex128]
Slots: TypeAlias = NDArray[np.intp]

SAMPLES = 120
STEP = 4.0 * math.pi / SAMPLES
RAD_PER_S = math.pi / 30.0  # in one rpm
MOST_CYLINDERS = 12
WORK_PER_FUEL = 0.44 * 42.7e6  # J/kg, roughly: it only scales gains and thresholds
NEEDED_FACTS = ("cylinders", "bore", "stroke", "reciprocating_mass", "inertia")
BURNS = ((-3.0, 50.0), (-12.0, 35.0), (5.0, 70.0))
"""A usual, an early and a late combustion: its start and its length, in degrees."""

_FINE = np.radians(np.arange(-360.0, 360.0))
_UNDO_DIFFERENCE = np.append(0.0, 2.0 / SAMPLES / np.expm1(0.5j * STEP * np.arange(1, 61)))
_POLYTROPIC = 1.33
_FLYWHEEL_SHARE = 0.8  # of the rotating inertia
_NOSE_OVER_THROWS = 1.1  # the nose swings further than the throws do on average
_USUAL_MODE = 300.0  # a shaft's first, in rad/s, times the stroke in m
_EXHAUST_OPENS = math.radians(135.0)


@dataclass(frozen=True)
class Mechanics:
    """In SI units, but for the shaft's frequency in Hz, which is infinite for a rigid one.

    `nose_swing` is how far a wheel on the nose swings in the shaft's mode, as in `shaft_response`.
    `load` is None where nothing is said of one, and has no inertia where there is none.
    """

    cylinders: int
    bore: float
    stroke: float
    rod_length: float
    compression_ratio: float
    reciprocating_mass: float
    inertia: float
    shaft_frequency: float = math.inf
    shaft_damping: float = 0.0
    nose_swing: float | None = None
    load: ElasticLoad | None = None

    def __post_init__(self) -> None:
        if not 1 <= self.cylinders <= MOST_CYLINDERS:
            raise InputError(f"crank work takes 1 to {MOST_CYLINDERS} cylinders")
        if self.rod_length <= 0.5 * self.stroke:
            raise InputError("the engine's rod_length must be longer than half its stroke")

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any]) -> "Mechanics":
        """The keys of [engine]. Those that matter little have usual values."""
        engine = cls(
            **{name: facts[name] for name in NEEDED_FACTS},
            rod_length=facts.get("rod_length") or 1.65 * facts["stroke"],
            compression_ratio=facts.get("compression_ratio") or 14.0,
            shaft_frequency=facts.get("shaft_frequency") or math.inf,
            shaft_damping=facts.get("shaft_damping") or 0.05,
        )
        swing = None
        if facts.get("wheel_position") == "nose":
            swing = engine._swing(facts.get("flywheel_inertia"))
        return replace(engine, nose_swing=swing, load=read_load(facts, engine.mean_inertia))

    @property
    def swept_volume(self) -> float:
        """Of one cylinder."""
        return math.pi / 4.0 * self.bore**2 * self.stroke

    @property
    def interval(self) -> float:
        """Between two firings."""
        return 4.0 * math.pi / self.cylinders

    @property
    def likely_mode(self) -> float:
        """The shaft's frequency in Hz, or a usual one: a shaft that is called rigid rings too."""
        usual = _USUAL_MODE / self.stroke / (2.0 * math.pi)
        return usual if math.isinf(self.shaft_frequency) else self.shaft_frequency

    @property
    def likely_nose_swing(self) -> float:
        return self._swing(None) if self.nose_swing is None else self.nose_swing

    def _swing(self, flywheel: float | None) -> float:
        flywheel = flywheel or _FLYWHEEL_SHARE * self.inertia
        return _NOSE_OVER_THROWS * flywheel / (self.mean_inertia - flywheel)

    @cached_property
    def mean_inertia(self) -> float:
        return float(np.mean(self.inertia_at(_FINE)))

    def lever(self, angle: Array) -> Array:
        """How far a piston moves for each radian."""
        radius = 0.5 * self.stroke
        sideways = radius * np.sin(angle)
        lean = radius * np.cos(angle) / np.sqrt(self.rod_length**2 - sideways**2)
        return np.asarray(sideways * (1.0 + lean))

    def volume(self, angle: Array) -> Array:
        radius = 0.5 * self.stroke
        height = radius * np.cos(angle) + np.sqrt(
            self.rod_length**2 - (radius * np.sin(angle)) ** 2
        )
        travel = (radius + self.rod_length - height) / self.stroke
        return np.asarray(self.swept_volume * (travel + 1.0 / (self.compression_ratio - 1.0)))

    def inertia_at(self, angle: Array) -> Array:
        """Of the rotating parts and all pistons."""
        own = np.subtract.outer(angle, self.interval * np.arange(self.cylinders))
        return np.asarray(self.inertia + self.reciprocating_mass * (self.lever(own) ** 2).sum(-1))

    def combustion_torque(self, angle: Array, start: float = -3.0, burn: float = 50.0) -> Array:
        """What one cylinder's fuel adds for each joule of work; it burns from `start` degrees."""
        progress = np.clip((np.degrees(_FINE) - start) / burn, 0.0, None)
        heat = np.gradient(-np.exp(-6.9 * progress**2))
        volume = self.volume(_FINE)
        pressure = np.cumsum(heat * volume ** (_POLYTROPIC - 1.0)) / volume**_POLYTROPIC
        blowdown = np.clip(1.0 - (_FINE - _EXHAUST_OPENS) / (math.pi - _EXHAUST_OPENS), 0.0, 1.0)
        torque = pressure * blowdown * self.lever(_FINE)
        torque /= torque.sum() * math.radians(1.0)
        return np.asarray(np.interp(angle, _FINE, torque, 0.0, 0.0))

    def combustion_phasors(self, orders: Array, *burn: float) -> Phasors:
        """Of all cylinders at firing orders, for each pascal of IMEP."""
        return self._phasors(self.swept_volume * self.combustion_torque(_FINE, *burn), orders)

    def firing_phasors(self, orders: Array, *burn: float) -> Phasors:
        """The same of one cylinder, at any orders."""
        return self.combustion_phasors(orders, *burn) / self.cylinders

    def compression_phasors(self, orders: Array) -> Phasors:
        """The same without fuel, for each pascal in the intake."""
        squeeze = self.volume(np.array(math.radians(150.0))) / self.volume(_FINE)
        pressure = np.where(np.abs(_FINE) < math.pi, np.maximum(squeeze, 1.0) ** _POLYTROPIC, 1.0)
        return self._phasors(
            (pressure - 1.0) * self.swept_volume / self.stroke * self.lever(_FINE), orders
        )

    def piston_phasors(self, orders: Array) -> Phasors:
        """The torque that the pistons' mass gives, for each (rad/s)² of speed."""
        energy = 0.5 * self.reciprocating_mass * self.lever(_FINE) ** 2
        return -1j * orders * self._phasors(energy, orders)

    def transmission(self, frequency: ArrayLike) -> Phasors:
        """What the shaft makes of the wheel's motion, at frequencies in rad/s; 1 if it is rigid."""
        swing = FLYWHEEL_SWING if self.nose_swing is None else self.nose_swing
        return shaft_response(frequency, self.shaft_frequency, self.shaft_damping, swing)

    def response(self, frequency: ArrayLike) -> Phasors:
        """The wheel's motion over that of a rigid engine without a load."""
        shaft = self.transmission(frequency)
        if not (self.load and self.load.inertia):
            return shaft
        return shaft + (self.load.response(frequency, self.mean_inertia) - 1.0)

    def firing_orders(self, highest: float) -> Array:
        return 0.5 * self.cylinders * np.arange(1.0, max(2 * highest // self.cylinders, 1) + 1)

    def _phasors(self, of_one: Array, orders: Array) -> Phasors:
        """c such that the sum over the cylinders has the term Re(c exp(i order angle))."""
        waves = np.exp(-1j * np.outer(orders, _FINE))
        return np.asarray(2.0 * self.cylinders / len(_FINE) * (waves @ of_one))


def firing_slots(cylinders: int, firing_order: Sequence[int] | None) -> Slots:
    """For each cylinder by number, how many firings after cylinder 1 it fires."""
    if firing_order is None and cylinders > 2:
        raise InputError("the block needs the key firing_order in [engine]")
    order = list(firing_order or range(1, cylinders + 1))
    return np.array([(order.index(each) - order.index(1)) % len(order) for each in sorted(order)])


def cycle_phasors(values: Array) -> Phasors:
    """Those of 121 samples, free of any steady drift. Cell k is for the order k / 2."""
    return np.asarray(np.fft.rfft(np.diff(values)) * _UNDO_DIFFERENCE)
