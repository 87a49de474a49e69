"""What leaves the controller: each output's signal within its limits, or else its safe value."""

import math
import struct
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from rt.core.guards import Guards
from rt.core.store import NEVER, Store
from rt.core.supervisor import STATE_SIGNAL, State, Supervisor
from rt.core.units import Conversion

# Looking a member up in its enumeration is slow.
_DISARMED, _WAITING, _CONTROLLING = State.DISARMED, State.WAITING, State.CONTROLLING
_STATE_SLACK = 1e-9  # for the rounding of a scale or a unit's conversion


@dataclass(frozen=True)
class OutputPlan:
    """One output. All numbers are in the output's own unit, and `rate` is per second.

    `source` is a signal, or a constant. A state, a mode or a flag has a `state_step`: its values
    lie that far apart from `low` to `high`, and it is sent as it is or not at all.
    """

    name: str
    source: str | float
    convert: Conversion
    safe: float
    low: float
    high: float
    rate: float = math.inf
    state_step: float = 0.0

    def is_valid_state(self, value: float) -> bool:
        if not self.low - _STATE_SLACK <= value <= self.high + _STATE_SLACK:
            return False
        return abs(math.remainder(value - self.low, self.state_step)) <= _STATE_SLACK

    def describe_safe(self, unit: str = "") -> str:
        """NaN stands for the value that the device had before the run."""
        return "original" if math.isnan(self.safe) else f"{self.safe:g} {unit}".rstrip()

    def describe_states(self) -> str:
        steps = "" if self.state_step == 1 else f" in steps of {self.state_step:g}"
        return f"its states, {self.low:g} to {self.high:g}{steps}"


class _Line:
    def __init__(self, drive: OutputPlan, store: Store) -> None:
        self.drive = drive
        if isinstance(drive.source, str):
            self.slot = store.slots[drive.source]
        else:
            self.slot = store.add_copy(store.slots[drive.name])
            store.values[self.slot] = drive.source
        self.scale, self.offset = drive.convert
        self.valid = False  # whether its signal has had a value since the last arming
        self.ever_valid = False
        self.last = drive.safe
        self.at_limit = f"{drive.name} was held to its range"
        self.too_fast = f"{drive.name} was held to its rate"
        self.no_state = f"{drive.name} was given a value that is none of its states"


class OutputGroup:
    """Outputs that leave together, every `period`. `encode` takes the time and their values."""

    def __init__(
        self,
        period: int,
        drives: Sequence[OutputPlan],
        encode: Callable[[int, list[float]], bytes],
        store: Store,
    ) -> None:
        self.period = period
        self.lines = [_Line(drive, store) for drive in drives]
        self.encode = encode
        self.track = store.track(drives[0].name)
        self.record = struct.Struct(f"{len(drives)}d").pack_into
        self.offset = 8 * self.track.start
        self.due = 0
        self.span = period / 1e9  # the time for which a rate limit counts, in s


class OutputStage:
    def __init__(
        self,
        groups: Sequence[OutputGroup],
        store: Store,
        *,
        armed: bool,
        guards: Guards | None = None,
    ) -> None:
        self.guards = guards
        self.supervisor = Supervisor(armed=armed)
        self.limited: Counter[str] = Counter()
        self.due = 0 if groups else NEVER
        self._groups = groups
        self.lines = [line for group in groups for line in group.lines]
        self._store = store
        self._record_state(0)

    def trip(self, now: int, reason: str) -> None:
        if self.supervisor.handle("fault", now, reason):
            self._go_safe(now)

    def stop(self, now: int) -> None:
        if self.supervisor.handle("stop", now):
            self._go_safe(now)

    def arm(self, now: int) -> bool:
        """Returns whether there was a trip to leave."""
        if changed := self.supervisor.handle("arm", now):
            if self.guards:
                self.guards.judge_afresh()
            self._record_state(now)
        return changed

    def never_valid(self) -> list[tuple[str, str | float]]:
        """The outputs whose signal has never had a value, each with that signal."""
        return [(x.drive.name, x.drive.source) for x in self.lines if not x.ever_valid]

    def awaited(self) -> list[str]:
        """What a waiting run still lacks."""
        guards = self.guards.awaited() if self.guards else []
        causes = [
            f"the guard '{x.name}' has not stepped" + f" ({x.cause})" * bool(x.state.cause)
            for x in guards
        ]
        for line in self.lines:
            if not math.isfinite(self._store.values[line.slot]):
                causes.append(f"{line.drive.name} has no value ({self._store.cause(line.slot)})")
        return causes

    @property
    def periods(self) -> set[int]:
        return {group.period for group in self._groups}

    def reschedule(self, now: int, dues: Mapping[int, int]) -> None:
        """Sets when the groups of some periods next leave, unless safe values are waiting to."""
        for group in self._groups:
            # Frames that follow each other sooner than their period must not move an output faster.
            group.span = min(group.period, now - group.track.state.stamp) / 1e9
            if group.due:
                group.due = dues.get(group.period, group.due)
            self.due = min(self.due, group.due)

    def tick(self, now: int) -> bytes:
        """The frames to send. A disarmed run only records what it would have sent."""
        state = self.supervisor.state
        if state is _WAITING or (
            state is _CONTROLLING and (now >= self.due or self._store.state.lost)
        ):
            self._watch(now)
        if now < self.due:
            return b""
        frames, due = b"", NEVER
        for group in self._groups:
            if now >= group.due:
                group.due = now - now % group.period + group.period
                row, period = [], group.span
                for line in group.lines:
                    row.append(self._command(line, period))
                if state is not _DISARMED:
                    frames += group.encode(now, row)
                group.record(self._store.values, group.offset, *row)
                self._store.write(group.track, now)
            if group.due < due:
                due = group.due
        self.due = due
        return frames

    def _watch(self, now: int) -> None:
        store, guarded = self._store, True
        if self.guards:
            if reason := self.guards.blindness():
                return self.trip(now, reason)
            guarded = self.supervisor.state is _CONTROLLING or not self.guards.awaited()
        ready = guarded
        for line in self.lines:
            value = store.values[line.slot]
            if math.isfinite(value):
                drive = line.drive
                if drive.state_step and not drive.is_valid_state(state := drive.convert(value)):
                    cause = f"is {state:.12g}, which is none of {drive.describe_states()}"
                    return self.trip(now, f"{drive.source}, sent as {drive.name}, {cause}")
                line.valid, line.ever_valid = guarded, True
            elif line.valid:
                cause = "is infinite" if value == value else f"is NaN: {store.cause(line.slot)}"
                return self.trip(now, f"{line.drive.source}, sent as {line.drive.name}, {cause}")
            else:
                ready = False
        if ready and self.supervisor.state is _WAITING and self.supervisor.handle("ready", now):
            self._record_state(now)
        return None

    def _command(self, line: _Line, period: float) -> float:
        drive = line.drive
        if not line.valid and self.supervisor.state is not _DISARMED:
            return drive.safe
        value = self._store.values[line.slot] * line.scale + line.offset
        if drive.state_step:
            if value == value and not drive.is_valid_state(value):
                self.limited[line.no_state] += 1
                return math.nan  # only recorded: an armed run has tripped
            return value
        if not drive.low <= value <= drive.high:
            if value != value:
                return value
            value = min(max(value, drive.low), drive.high)
            self.limited[line.at_limit] += 1
        stride = drive.rate * period
        if abs(value - line.last) > stride:
            # From a safe value outside the limits, the ramp starts at the limit.
            value = line.last + math.copysign(stride, value - line.last)
            value = min(max(value, drive.low), drive.high)
            self.limited[line.too_fast] += 1
        line.last = value
        return value

    def _go_safe(self, now: int) -> None:
        for line in self.lines:
            line.valid = False
            line.last = line.drive.safe
        for group in self._groups:
            group.due = self.due = 0
        self._record_state(now)

    def _record_state(self, now: int) -> None:
        self._store.set(STATE_SIGNAL, now, self.supervisor.state)
