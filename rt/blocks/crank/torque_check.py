"""Holds the torque observer's results against the orders of the torque and the firings' shape."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rt._kernels import ffi
from rt.blocks.crank import torque_design
from rt.blocks.crank.orders import Conditions, OrderAverage, OrderEstimate, OrderModel
from rt.core.misfit import ResidualWatch
from rt.core.ports import Array
from rt.crank.mechanics import SAMPLES, Mechanics, Slots

_SCALE_ERROR = 0.04  # of the deviations, from the inertia and the burn
_HARMLESS = 0.1e5  # Pa: a rig that moves the deviations by less need not be declared
_LONGEST_WAIT = 8  # cycles without calm, after which the average moves anyway
_PERIOD = 0.2  # s between two estimates, at the least
_DISPUTES = 2.0
_DISPUTE_MEMORY = 500.0  # cycles
_WILDEST_SWING = 0.45  # the lowest speed of a cycle over the highest; beyond it the orders mix
_WILD_CYCLES = 3  # in a row: a misfire at idle makes one or two
_SWING_MEMORY = 5  # cycles
_IDLE = 55.0  # rad/s; in cranking the speed swings as far without any resonance

_FIT = "`crankloop fit` on an injection-offset trial"
_UNDECLARED = (
    "the engine seems to drive an elastic load, such as a dynamometer's coupling or a dual-mass "
    f"flywheel; give load_inertia and coupling_frequency in [engine], or let {_FIT} find them"
)
_OTHER_LOAD = (
    "the load does not swing as load_inertia and coupling_frequency in [engine] say; correct them, "
    f"or let {_FIT} find them"
)
_OTHER_END = 'the wheel seems to be on the {0}; write wheel_position = "{0}" in [engine]'
_RESONANCE = "the speed swings so far that a coupling must be in resonance; leave this speed"
_UNKNOWN = (
    "the torque's orders do not look like cylinders that differ in their work; check firing_order "
    "and gap_to_tdc, the wheel's mounting, and each cylinder's compression and timing"
)


class TorqueCheck:
    """Call `step` after the chain has advanced, and then `deviations`."""

    def __init__(
        self,
        chain: Any,
        mechanics: Mechanics,
        slots: Slots,
        transmission: torque_design.Design,
        watch: ResidualWatch,
    ) -> None:
        self._chain, self._mechanics, self._watch = chain, mechanics, watch
        self._coupled = bool(mechanics.load and mechanics.load.inertia)
        self._on_nose = mechanics.nose_swing is not None
        self._load_cause = _OTHER_LOAD if self._coupled else _UNDECLARED
        self._weights = torque_design.design_shape_weights(mechanics)
        table = np.frombuffer(ffi.buffer(chain.by_shape.weights))
        table = table.reshape(len(chain.by_shape.weights), -1)
        self._present_weights = table[: mechanics.cylinders, : chain.by_shape.taps]
        self._energy = np.frombuffer(ffi.buffer(chain.recent))[: 2 * SAMPLES]
        self._average = OrderAverage(mechanics.cylinders)
        self._model: OrderModel | None = None
        if mechanics.cylinders > 1:
            self._model = OrderModel(mechanics, self._average.orders, transmission)
            self._model.place_cylinders(slots)
        self._estimate: OrderEstimate | None = None
        self._pending: Iterator[OrderEstimate | None] | None = None
        self._cycles = self._firings = self._waited = self._agreed = self._disputed = 0
        self._speed = self._weighted_for = self._disputes = self._unjudged = 0.0
        self._by_work = np.frombuffer(ffi.buffer(chain.firings.deviation))[: mechanics.cylinders]
        self._by_work_then = self._correction = self._leftover = np.zeros(mechanics.cylinders)
        self._swings = self._wild_cycles = 0
        self._load_blamed = False

    def prepare(self, speed: float) -> None:
        """Call it before the chain takes samples, with one of their speeds in rad/s."""
        firings = self._chain.firings
        if firings.count:
            speed = math.sqrt(firings.speed_squared)
        elif firings.filled > 1 and self._weighted_for:
            return
        if abs(speed - self._weighted_for) > 0.02 * speed > 0.0:
            self._weighted_for, speeds = speed, torque_design.SHAPE_SPEEDS
            row, share = divmod(np.interp(speed, speeds, np.arange(len(speeds))) * 0.9999, 1.0)
            slower, faster = self._weights[int(row) : int(row) + 2]
            self._present_weights[:] = slower + share * (faster - slower)

    def step(self, dt: float) -> bool:
        """Returns whether there is a new estimate."""
        chain = self._chain
        if chain.firings.count < self._firings:
            self._average.restart()
            self._watch.restart()
            self._estimate = self._pending = None
        self._firings = chain.firings.count
        self._unjudged += dt
        if chain.misfires.disputed != self._disputed or chain.misfires.agreed != self._agreed:
            self._count_disputes()
        if chain.cycles != self._cycles:
            self._disputes *= 1.0 - min((chain.cycles - self._cycles) / _DISPUTE_MEMORY, 1.0)
            self._cycles = chain.cycles
            self._add_cycle()
        # A long tick has time for several parts, and must not wait for many more like it.
        for _ in range(1 + int(dt / 0.012)):
            if self._pending and (estimate := next(self._pending)):
                self._estimate, self._pending = estimate, None
                self._judge(estimate)
                return True
        return False

    def deviations(self) -> tuple[Array, float]:
        """By slot, and their standard deviation."""
        firings, estimate = self._chain.firings, self._estimate
        if self._model is None:
            return self._by_work, firings.uncertainty
        if estimate is None or math.isnan(firings.uncertainty):
            return np.full(len(self._by_work), math.nan), math.nan
        given, doubt, least = estimate.deviation, estimate.variance, 0.0
        if not (self._coupled or self._on_nose):
            # The firings' own mean leans least on the burn's shape and is the quicker to follow,
            # so it holds for as long as the orders bear it out.
            given = self._by_work + self._correction
            doubt, least = doubt + self._leftover, firings.uncertainty
        if self._watch.misfit:
            doubt, least = doubt + (estimate.declared - estimate.deviation) ** 2, _HARMLESS
        if self._swings:
            least = max(firings.load, _HARMLESS)
        return given, max(least, math.sqrt((doubt + (_SCALE_ERROR * given) ** 2).max()))

    def _add_cycle(self) -> None:
        chain, average = self._chain, self._average
        firings, shape = chain.firings, chain.by_shape
        count = self._mechanics.cylinders
        speed = math.sqrt(firings.speed_squared)
        wild = chain.lowest_speed < _WILDEST_SWING * chain.highest_speed and speed > _IDLE
        chain.lowest_speed, chain.highest_speed = speed, speed
        self._wild_cycles = self._wild_cycles + 1 if wild else 0
        lasting = self._wild_cycles >= _WILD_CYCLES
        self._swings = _SWING_MEMORY if lasting else max(self._swings - 1, 0)
        chain.misfires.blind = self._swings > 0
        if self._model is None or self._swings:
            return self._weigh_evidence(0.0, self._watch.cause, of_load=False)
        calm = min(firings.calm, shape.calm) >= min(2 * count, firings.count - count)
        self._waited = 0 if calm else self._waited + 1
        if 0 < self._waited < _LONGEST_WAIT:
            return None
        memory = min(min(firings.cycles[0:count]), min(shape.cycles[0:count]))
        average.add(self._energy, min(max(memory + 1.0, 1.0), chain.average_cycles))
        self._speed += (speed - self._speed) / average.cycles
        if self._pending is None and (average.cycles < 3.0 or self._unjudged > _PERIOD):
            size = max(1.5 * float(np.linalg.norm(np.nan_to_num(self._by_work))), 1e5)
            now = Conditions(self._speed, max(firings.load, 2e5), size, firings.tooth_error)
            self._pending = self._model.estimate(average, now)
            self._by_work_then = self._by_work.copy()
        return None

    def _judge(self, estimate: OrderEstimate) -> None:
        apart = np.nan_to_num(estimate.deviation - self._by_work_then)
        share = min(max(2.0 * np.abs(apart).max() / _HARMLESS - 1.0, 0.0), 1.0)
        self._correction, self._leftover = share * apart, ((1.0 - 0.6 * share) * apart) ** 2
        moved = np.abs(estimate.declared - estimate.deviation).max()
        matters = max(moved, np.abs(apart).max() * (not self._coupled and not self._on_nose))
        matters /= _HARMLESS
        self._chain.misfires.deviation[0 : len(apart)] = estimate.deviation.tolist()
        self._chain.misfires.uncertainty = math.sqrt(estimate.variance.max())
        end = _OTHER_END.format("flywheel" if self._on_nose else "nose")
        residual, cause = max(
            (min(estimate.against_load, 3.0 * matters), self._load_cause),
            (min(estimate.against_end, 3.0 * matters), end),
            (1.8 * estimate.misfit, _UNKNOWN),
        )
        self._weigh_evidence(residual, cause, of_load=cause != end)

    def _count_disputes(self) -> None:
        misfires = self._chain.misfires
        more = misfires.disputed - self._disputed - 0.5 * (misfires.agreed - self._agreed)
        self._disputed, self._agreed = misfires.disputed, misfires.agreed
        self._disputes = min(max(self._disputes + more, 0.0), 4.0 * _DISPUTES)
        if self._disputes > _DISPUTES - 0.5:
            self._weigh_evidence(0.0, self._load_cause, of_load=True)

    def _weigh_evidence(self, residual: float, cause: str, *, of_load: bool) -> None:
        watch, dt, self._unjudged = self._watch, self._unjudged, 0.0
        if self._swings:
            watch.declare(_RESONANCE, dt)
        elif self._disputes > _DISPUTES - 0.5:
            watch.declare(self._load_cause, dt)
            self._load_blamed = True
        else:
            if residual > watch.limit:
                watch.cause, self._load_blamed = cause, of_load
            watch.add(residual, dt)
        self._chain.misfires.distrust = watch.misfit and self._load_blamed
