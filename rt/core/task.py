"""One block in the loop: its inputs copied in, one step, and its outputs copied out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import perf_counter_ns

import numpy as np

from rt._kernels import lib
from rt.core.block import Block, Plot
from rt.core.errors import Trip
from rt.core.failures import describe
from rt.core.links import Link, make_reader, make_writer, output_array
from rt.core.rates import Rate
from rt.core.rows import Times
from rt.core.store import Store, Track

_stamp = lib.cl_store_write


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
        self.state = self.track.state
        self.due = 0
        self.last_time: int | None = None
        self.last_dt = 0
        self.trigger: Track = self.track
        """At the rate "sample", the track of the first input."""
        self.seen = 0
        self.delayed: list[tuple[int, int]] = []
        """Slots, each with the copy from which the block reads it."""
        self.steps = self.total_cost = self.worst_cost = self.failures = self.trips = 0
        self.first_failure = ""
        self._store, self._store_state, self._number = store, store.state, self.track.number
        self._on_fault = on_fault
        reads = [(link, self._slots(link)) for link in plan.reads]
        self._read = make_reader(self.block, store.values, reads)
        writes = [(link, self._slots(link)) for link in plan.writes]
        self._write = make_writer(self.block, store.values, writes)
        self._required = [s for x, slots in reads if x.required and not x.delayed for s in slots]
        if self.kind == "sample":
            self.trigger = store.track(plan.reads[0].signals[0])
        arrays = [link for link in (*plan.reads, *plan.writes) if link.per == "sample"]
        wired = [(link, store.track(link.signals[0])) for link in arrays if link.signals]
        self._array_inputs = [pair for pair in wired if pair[0] in plan.reads]
        self._array_outputs = [pair for pair in wired if pair[0] in plan.writes]
        self._unfilled = [x.port for x in arrays if x in plan.writes or not x.signals]
        self._unknown = np.empty(0)
        self.array_tracks = [track for _, track in self._array_outputs]

    def _slots(self, link: Link) -> list[int]:
        slots = [self._store.slots[signal] for signal in link.signals]
        if not link.delayed:
            return slots
        copies = [self._store.add_copy(slot) for slot in slots]
        self.delayed += zip(slots, copies, strict=True)
        return copies

    def run(self, time: int, usual_dt: int, times: Times | None = None) -> None:
        """Steps at `time`. `usual_dt` is for the first step, and for the first after a gap."""
        if (missing := self._read()) is not None:
            return self.blank(time, self._store.cause(missing))
        if times is not None and (cause := self._read_arrays(len(times))):
            return self.blank(time, cause)
        dt = elapsed = usual_dt if self.last_time is None else time - self.last_time
        began = perf_counter_ns()
        try:
            if elapsed > usual_dt and self.state.cause:
                dt = usual_dt
                self.block.resume((elapsed - dt) / 1e9)
            self.block.step(dt / 1e9)
            self._write()
            if times is not None:
                for link, track in self._array_outputs:
                    samples = output_array(self.block, link.port, len(times))
                    self._store.write_many(track, times, samples)
            if _stamp(self._store_state, self._number, time):
                self._store.write(self.track, time)  # which makes room first
        except Trip as trip:
            self.trips += self.state.cause != lib.CL_BLANKED
            self._give_up(time, f"{self.name}: {trip}")
        except (Exception, SystemExit) as error:
            self._fail(time, error)
        cost = perf_counter_ns() - began
        self.last_time, self.last_dt = time, dt
        self.steps += 1
        self.total_cost += cost
        if cost > self.worst_cost:
            self.worst_cost = cost
        return None

    def check(self, now: int) -> None:
        """Between two steps: passes on the loss of an input at once."""
        values = self._store.values
        for slot in self._required:
            if values[slot] != values[slot] and not self.state.cause:
                self.blank(now, self._store.cause(slot))

    def take_over(self, now: int) -> None:
        """On re-arming. Until a controller has stepped again, its old commands must not go out."""
        if type(self.block).take_over is Block.take_over:
            return self.check(now)
        try:
            self.block.take_over()
        except (Exception, SystemExit) as error:
            return self._fail(now, error)
        return self.blank(now, f"{self.name} is taking over")

    def blank(self, time: int, cause: str) -> None:
        for track in (self.track, *self.array_tracks):
            self._store.blank(track, time, cause)

    def _fail(self, time: int, error: BaseException) -> None:
        self.failures += 1
        reason = f"the block '{self.name}' raised {describe(error)}"
        self.first_failure = self.first_failure or f"at {time / 1e9:.3f} s {reason}"
        self._give_up(time, reason)

    def _give_up(self, time: int, reason: str) -> None:
        self.blank(time, reason)
        self._on_fault(time, reason)

    def _read_arrays(self, count: int) -> str:
        """Hands the block this tick's crank samples. Returns why it cannot step, if it cannot."""
        if count > len(self._unknown):
            self._unknown = np.full(count, math.nan)
        for port in self._unfilled:
            setattr(self.block, port, self._unknown[:count].copy())
        for link, track in self._array_inputs:
            samples = track.latest
            if samples is None or track.state.cause:
                samples = self._unknown[:count]
            if link.required and math.isnan(samples.dot(samples)):
                return self._store.cause(track.start)
            scale, offset = link.conversions[0]
            same = scale == 1.0 and not offset
            setattr(self.block, link.port, samples.copy() if same else samples * scale + offset)
        return ""
