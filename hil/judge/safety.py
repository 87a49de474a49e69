"""Checks of the form "safe within 50 ms of this", judged on the frames that reach the ECU."""

import math
from collections.abc import Sequence

from hil.ecu.faults import Fault
from hil.scenario.file_schema import CheckTable, read_time
from hil.scenario.scenario import Scenario
from rt.app.app import App
from rt.app.outputs import OutputMessage
from rt.core.errors import InputError, located, suggest
from rt.core.rates import show_time
from rt.core.samples import SAMPLE_STRUCT
from rt.core.store import NEVER
from rt.core.supervisor import TripRecord


def _safe_on_wire(output: OutputMessage) -> dict[int, float]:
    """The safe values by their places, as the wire rounds them."""
    samples = output.sink.decoder(checked=False).decode(output.encoder().encode(0, output.safe))
    return {index: value for _, value, index, _ in SAMPLE_STRUCT.iter_unpack(samples)}


class SafeWatch:
    """Follows whether the last good frame of every output carries its safe value."""

    def __init__(self, app: App) -> None:
        self._outputs = [(x.sink.decoder(checked=True), _safe_on_wire(x)) for x in app.outputs]
        self._unsafe = {(n, index) for n, (_, safe) in enumerate(self._outputs) for index in safe}
        self.since: int | None = None
        """From when all have been safe; None while one is not."""

    def receive(self, now: int, frames: bytes) -> None:
        for number, (decoder, safe) in enumerate(self._outputs):
            for _, value, index, _ in SAMPLE_STRUCT.iter_unpack(decoder.decode(frames)):
                if value == safe[index] or (math.isnan(value) and math.isnan(safe[index])):
                    self._unsafe.discard((number, index))
                else:
                    self._unsafe.add((number, index))
        if self._unsafe:
            self.since = None
        elif self.since is None:
            self.since = now


class SafeCheck:
    """The controller must trip, and its values stay safe until it is armed again, or the end."""

    def __init__(self, table: CheckTable, scenario: Scenario, faults: Sequence[Fault]) -> None:
        for key in sorted(table.model_fields_set - {"name", "safe_within", "of"}):
            raise InputError(f"a check with 'safe_within' takes 'of', but not '{key}'")
        if not scenario.app.outputs:
            raise InputError("'safe_within' needs an app with [outputs]")
        self.limit = table.safe_within or 0
        with located("of"):
            self.start, event = _event(table.of, faults)
        arms = (time for time, command in scenario.commands if "arm" in command)
        self.end = next((time for time in arms if time > self.start), NEVER)
        self.name = table.name or f"safe within {show_time(self.limit)} of {event}"
        self.safe_since: int | None = None

    def observe(self, now: int, watch: SafeWatch) -> None:
        if now < self.end:
            self.safe_since = watch.since

    def expects(self, trip: TripRecord) -> bool:
        return self.start <= trip.time < self.end

    def verdict(self, trips: Sequence[TripRecord]) -> tuple[str, bool, str, float, str]:
        trip = next(filter(self.expects, trips), None)
        if trip is None or self.safe_since is None:
            cause = (
                "the safe values did not reach the ECU" if trip else "it did not trip after that"
            )
            return self.name, False, cause, math.nan, "s"
        taken = max(self.safe_since, trip.time) - self.start
        detail = f"safe after {taken / 1e6:.4g} ms: {trip.reason}"
        return self.name, taken <= self.limit, detail, taken / 1e9, "s"


def _event(given: object, faults: Sequence[Fault]) -> tuple[int, str]:
    """A fault's name, or a time. A scenario with one fault need not name it."""
    by_name = {fault.name: fault for fault in reversed(faults)}
    if given is None:
        if len(faults) != 1:
            raise InputError("give the name of a fault, or a time")
        return faults[0].start, faults[0].name
    if isinstance(given, str) and given in by_name:
        return by_name[given].start, given
    if isinstance(given, str) and not given.lstrip(".")[:1].isdigit():
        raise InputError(f"there is no fault '{given}'{suggest(given, by_name)}")
    return read_time(given), show_time(read_time(given))
