"""One block in the loop: its inputs copied in, one step, and its outputs copied out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import perf_counter_ns
from typing import Any

import numpy as np

from rt.core.block import Block, Plot
from rt.core.errors import Trip
from rt.core.failures import describe
from rt.core.ports import Per
from rt.core.rates import Rate
from rt.core.rows import Times
from rt.core.store import Store, Track
from rt.core.units import Conversion


@dataclass(frozen=True)
class Link:
    """A port and its signals: none if it is unwired, one for each cylinder, or else one.

    `stand_in` takes the place of NaN on a delayed input.
    """

    port: str
    unit: str
    signals: tuple[str, ...]
    per: Per | None = None
    conversions: tuple[Conversion, ...] = ()
    required: bool = False
    delayed: bool = False
    stand_in: float = math.nan


@dataclass(frozen=True)
class TaskPlan:
    """`build` gives a new, started block. `group` is the place of its outputs in the layout."""

    name: str
    type: str
    build: Callable[[], Block]
    rate: Rate
    reads: Sequence[Link]
    writes: Sequence[Link]
    group: int
    plots: Sequence[Plot] = ()


class Task:
    def __init__(self, plan: TaskPlan, store: Store, on_fault: Callable[[int, str], None]) -> None:
        self.name = plan.name
        self.kind, self.period = plan.rate
        self.block = plan.build()
        self.track = store.tracks[plan.group]
        self.due = 0
        self.last_time: int | None = None
        self.last_dt = 0
        self.trigger: Track = self.track
        """At the rate "sample", the track of the first input."""
        self.seen = 0
        self.delayed: list[tuple[int, int]] = []
        """Slots, each with the copy from which the block reads it."""
        self.steps = self.total_cost = self.worst_cost = self.failures = 0
        self.first_failure = ""
        self._store = store
        self._on_fault = on_fault
        self._required: list[int] = []
        self._scalars: list[tuple[str, int, float, float]] = []
        self._stand_ins: list[tuple[str, float]] = []
        self._cylinders: list[tuple[str, list[tuple[int, float, float]]]] = []
        self._arrays: list[tuple[Link, Track]] = []
        for link in plan.reads:
            self._connect(link)
        if self.kind == "sample":
            self.trigger = store.track(plan.reads[0].signals[0])
        self._scalar_outputs = [link.port for link in plan.writes if link.per is None]
        self._cylinder_outputs = [
            (link.port, len(link.signals)) for link in plan.writes if link.per == "cylinder"
        ]
        self._array_outputs = [
            (link.port, store.track(link.signals[0]))
            for link in plan.writes
            if link.per == "sample"
        ]
        self.array_tracks = [track for _, track in self._array_outputs]
        self._per_sample = [
            link.port
            for link in (*plan.reads, *plan.writes)
            if link.per == "sample" and (link in plan.writes or not link.signals)
        ]

    def _connect(self, link: Link) -> None:
        slots = [self._store.slots[signal] for signal in link.signals]
        if link.delayed:
            copies = [self._store.add_copy(slot) for slot in slots]
            self.delayed += zip(slots, copies, strict=True)
            slots = copies
        elif link.required:
            self._required += slots
        if link.stand_in == link.stand_in:
            self._stand_ins.append((link.port, link.stand_in))
        reads = [(slot, *convert) for slot, convert in zip(slots, link.conversions, strict=True)]
        if reads and link.per == "sample":
            self._arrays.append((link, self._store.track_of[slots[0]]))
        elif reads and link.per == "cylinder":
            self._cylinders.append((link.port, reads))
        elif reads:
            self._scalars.append((link.port, *reads[0]))

    def run(self, time: int, usual_dt: int, times: Times | None = None) -> None:
        """Steps at `time`. `usual_dt` is for the first step, and for the first after a gap."""
        store, block, values = self._store, self.block, self._store.values
        for slot in self._required:
            if values[slot] != values[slot]:
                return self.blank(time, store.cause(slot))
        began = perf_counter_ns()
        for port, slot, scale, offset in self._scalars:
            setattr(block, port, values[slot] * scale + offset)
        for port, reads in self._cylinders:
            setattr(block, port, np.array([values[slot] * k + c for slot, k, c in reads]))
        for port, stand_in in self._stand_ins:
            value = getattr(block, port)
            setattr(block, port, _without_nan(value, stand_in))
        if times is not None and (cause := self._read_arrays(len(times))):
            return self.blank(time, cause)
        elapsed = usual_dt if self.last_time is None else time - self.last_time
        dt = min(elapsed, usual_dt) if self.track.empty else elapsed
        self.last_time, self.last_dt = time, dt
        try:
            if elapsed > dt:
                block.resume((elapsed - dt) / 1e9)
            block.step(dt / 1e9)
            self._publish(time, times)
        except Trip as trip:
            store.gaps[f"{self.name} asked for the safe state"] += not self.track.empty
            self._give_up(time, f"{self.name}: {trip}")
        except (Exception, SystemExit) as error:
            self.failures += 1
            reason = f"the block '{self.name}' raised {describe(error)}"
            self.first_failure = self.first_failure or f"at {time / 1e9:.3f} s {reason}"
            self._give_up(time, reason)
        cost = perf_counter_ns() - began
        self.steps += 1
        self.total_cost += cost
        if cost > self.worst_cost:
            self.worst_cost = cost
        return None

    def check(self, now: int) -> None:
        """Between two steps: passes on the loss of an input at once."""
        values = self._store.values
        for slot in self._required:
            if values[slot] != values[slot] and not self.track.empty:
                self.blank(now, self._store.cause(slot))

    def blank(self, time: int, cause: str) -> None:
        for track in (self.track, *self.array_tracks):
            self._store.blank(track, time, cause)

    def _give_up(self, time: int, reason: str) -> None:
        self.blank(time, reason)
        self._on_fault(time, reason)

    def _read_arrays(self, count: int) -> str:
        """Hands the block this tick's crank samples. Returns why it cannot step, if it cannot."""
        for port in self._per_sample:
            setattr(self.block, port, np.full(count, math.nan))
        for link, track in self._arrays:
            samples = np.full(count, math.nan) if track.latest is None else track.latest
            if link.required and math.isnan(samples.dot(samples)):
                return self._store.cause(track.start)
            scale, offset = link.conversions[0]
            same = scale == 1.0 and not offset
            setattr(self.block, link.port, samples.copy() if same else samples * scale + offset)
        return ""

    def _publish(self, time: int, times: Times | None) -> None:
        block = self.block
        row = [float(getattr(block, port)) for port in self._scalar_outputs]
        for port, size in self._cylinder_outputs:
            row += self._array(port, size).tolist()
        if times is not None:
            for port, track in self._array_outputs:
                self._store.write_many(track, times, self._array(port, len(times)))
        self._store.write(self.track, time, row)

    def _array(self, port: str, size: int) -> Any:
        values = np.asarray(getattr(self.block, port), np.float64)
        if values.shape != (size,):
            raise ValueError(f"the output '{port}' must have {size} values, not {values.shape}")
        return values


def _without_nan(value: Any, stand_in: float) -> Any:
    if isinstance(value, float):
        return value if value == value else stand_in
    return np.where(np.isnan(value), stand_in, value)
