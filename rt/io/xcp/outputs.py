"""An ECU's variables as the targets of outputs, and the values that wait to be written."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from rt.core.errors import InputError
from rt.io.a2l.variable import Variable
from rt.io.a2l.xcp_settings import Event
from rt.io.sending import FrameRefused
from rt.io.sink import Sink, Target
from rt.io.xcp.codes import ErrorCode
from rt.io.xcp.commands import MS, Commands, Dialogue, Refused
from rt.io.xcp.daq_lists import StimWriter
from rt.io.xcp.memory import EcuMemory, Pages

_SHORTEST_LIFE, _LONGEST_LIFE = 20 * MS, 80 * MS  # of a write that waits, as of a CAN frame
_BURST = 3 * MS  # values that come so close together, as at the end of a run, are all written
_PROTECTED = (ErrorCode.WRITE_PROTECTED, ErrorCode.ACCESS_DENIED, ErrorCode.PAGE_NOT_VALID)
_LARGEST_FLOATS = {2: 65504.0, 4: 3.4028234e38, 8: math.inf}


def target_of(name: str, variable: Variable) -> Target:
    """Its range is within the A2L's limits, and within what its bits can hold."""
    if variable.read_only:
        raise InputError(f"{variable.name} is READ_ONLY in the A2L")
    if variable.method.to_raw is None:
        raise InputError(f"{variable.name} cannot be written, since its conversion has no inverse")
    if variable.bits and not variable.is_characteristic:
        raise InputError(f"{variable.name} is a bit field, and STIM would overwrite its neighbours")
    low, high = variable.low, variable.high
    if not low < high:  # some generators write 0 0 for none
        low, high = -math.inf, math.inf
    scale, offset = variable.method.linear or (0.0, 0.0)
    if scale:
        least, most = sorted(raw * scale + offset for raw in _raw_range(variable))
        low, high = max(low, least), min(high, most)
    labels = {int(raw): text for raw, _, text in variable.method.labels if math.isfinite(raw)}
    scale = 0.0 if variable.is_float else scale
    is_state = bool(labels and scale)
    return Target(
        name, variable.unit, low, high, scale, offset, is_state, labels, variable.is_characteristic
    )


def _raw_range(variable: Variable) -> tuple[float, float]:
    if variable.is_float:
        return -_LARGEST_FLOATS[variable.size], _LARGEST_FLOATS[variable.size]
    if bits := variable.bits:
        top = 1 << bits.mask.bit_length() - 1
        ends = (top, bits.mask & ~top) if bits.signed else (0, bits.mask)
        return bits.take(ends[0]), bits.take(ends[1])
    count = 256**variable.size
    return (-count // 2, count // 2 - 1) if variable.layout.format[-1].islower() else (0, count - 1)


@dataclass(frozen=True)
class VariableSink(Sink):
    """Measurements of one STIM `event`, or one characteristic, for which NaN is its old value."""

    variables: Sequence[Variable]
    event: Event | None

    def pack(self, values: Sequence[float]) -> bytes:
        """As the ECU will have them."""
        return super().pack(list(map(_rounded, self.variables, values)))


def _rounded(variable: Variable, value: float) -> float:
    with suppress(InputError):  # the connection refuses it, which trips the run
        return variable.decode(variable.encode(value, bytes(variable.size)))
    return value


def _encoded(variable: Variable, value: float, around: bytes = b"") -> bytes:
    try:
        return variable.encode(value, around)
    except InputError as error:
        raise FrameRefused(str(error)) from None


class Stimulation:
    """A list leaves whole, so one of over eight variables waits for the last of its sinks."""

    def __init__(
        self, write: Callable[[bytes, int, Callable[[], None]], bool], now: Callable[[], int]
    ) -> None:
        self.writers: Sequence[StimWriter] = ()
        self.changed_at = 0
        self._write, self._now = write, now
        self._bytes: dict[str, bytes] = {}
        self._unsent: dict[int, tuple[int, Callable[[], None]]] = {}  # with its expiry, by sink

    def put(self, sink: VariableSink, values: Sequence[float], on_sent: Callable[[], None]) -> None:
        raw = {x.name: _encoded(x, value) for x, value in zip(sink.variables, values, strict=True)}
        if not raw.items() <= self._bytes.items():
            self.changed_at = self._now()
        self._bytes |= raw
        self._unsent[sink.number] = self._now() + _life(sink), on_sent

    def send(self, sinks: Sequence[VariableSink], stamp: bytes) -> bool:
        """Those of one event, if each has fresh values. False if the wire has no room."""
        now, unsent = self._now(), self._unsent
        if any(each.number not in unsent or now > unsent[each.number][0] for each in sinks):
            return True
        names = {variable.name for each in sinks for variable in each.variables}
        packets = [
            (packet, writer.number)
            for writer in self.writers
            if writer.names & names
            for packet in writer.packets(self._bytes, stamp)
        ]
        owed, confirmations = len(packets), [unsent[each.number][1] for each in sinks]

        def count_down() -> None:
            nonlocal owed
            owed -= 1
            for confirm in () if owed else confirmations:
                confirm()

        if not all(self._write(packet, number, count_down) for packet, number in packets):
            return False
        for each in sinks:
            del unsent[each.number]
        return True


def _life(sink: Sink) -> int:
    return min(max(sink.period, _SHORTEST_LIFE), _LONGEST_LIFE)


class _Write(NamedTuple):
    value: float
    came: int
    expires: int
    on_written: Callable[[], None]


class Characteristics:
    """Keeps the newest value of each, and writes them in turn.

    `originals` are their bytes before the run, by name. `changed` are those that may differ now.
    """

    def __init__(
        self,
        commands: Commands,
        memory: EcuMemory,
        pages: Pages,
        originals: dict[str, bytes],
        changed: set[str],
        now: Callable[[], int],
    ) -> None:
        self._commands, self._memory, self._originals, self._now = commands, memory, originals, now
        self._waiting: dict[str, tuple[Variable, list[_Write]]] = {}
        self._refusals: dict[str, str] = {}
        self._pages, self.changed = pages, changed
        self._variables: Sequence[Variable] = ()

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def keep_originals(self, variables: Sequence[Variable]) -> Dialogue[None]:
        self._variables = variables
        for variable in variables:
            if variable.name not in self._originals:
                self._originals[variable.name] = yield from self._memory.read_variable(variable)

    def put(self, sink: VariableSink, value: float, on_written: Callable[[], None]) -> None:
        """Raises FrameRefused if the ECU refused the one before, or there are no bytes for it."""
        (variable,) = sink.variables
        if refusal := self._refusals.pop(variable.name, ""):
            raise FrameRefused(refusal)
        if not math.isnan(value):
            _encoded(variable, value, bytes(variable.size))
        elif variable.name not in self._originals:
            raise FrameRefused("its original value was lost with the gateway that had read it")
        now, life = self._now(), _life(sink)
        _, before = self._waiting.get(variable.name, (variable, []))
        burst = [each for each in before[-2:] if now - each.came < _BURST]
        self._waiting[variable.name] = (
            variable,
            [*burst, _Write(value, now, now + life, on_written)],
        )

    def write_next(self) -> Dialogue[None]:
        variable = next(iter(self._waiting.values()))[0]
        try:
            yield from self._commands.repeating(lambda: self._write(variable))
        except Refused as refusal:
            if refusal.fault == ErrorCode.ACCESS_LOCKED:
                raise  # a new session unlocks it again
            is_protected = refusal.fault in _PROTECTED
            if is_protected and (
                segment := (yield from self._pages.try_other(variable, self._memory))
            ):
                for each in filter(segment.holds, self._variables):
                    self._originals[each.name] = yield from self._memory.read_variable(each)
                    self.changed.discard(each.name)
                return
            hint = "; the key 'page' names its working page" if is_protected else ""
            self._refusals[variable.name] = f"{refusal}{hint}"
            self._waiting.pop(variable.name, None)

    def _write(self, variable: Variable) -> Dialogue[None]:
        around, taken = b"", list[_Write]()
        if variable.bits:
            around = yield from self._memory.read(
                variable.extension, variable.address, variable.size
            )

        def newest() -> bytes | None:
            if variable.name in self._waiting:
                _, (first, *rest) = self._waiting.pop(variable.name)
                taken[:] = [first]
                if rest:
                    self._waiting[variable.name] = variable, rest
            if not taken or self._now() > taken[0].expires:
                return None
            if math.isnan(taken[0].value):
                return variable.with_bits_of(self._originals[variable.name], around)
            self.changed.add(variable.name)
            return variable.encode(taken[0].value, around)

        if (yield from self._memory.write(variable, newest)):
            if math.isnan(taken[0].value):
                self.changed.discard(variable.name)
            taken[0].on_written()
