"""One XCP session: the opening dialogue, then DAQ, polling, STIM and writes, and the goodbye."""

import threading
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

from rt.core.errors import listing, suggest
from rt.core.samples import SAMPLE_STRUCT
from rt.io.a2l.description import Epk
from rt.io.a2l.variable import Variable
from rt.io.a2l.xcp_settings import Daq, Event, Segment
from rt.io.device import Connection, RunContext, Wire
from rt.io.xcp import codes
from rt.io.xcp.codes import Code, EventCode, Resource
from rt.io.xcp.commands import MS, Commands, Dialogue, Refused
from rt.io.xcp.daq_lists import DaqReader, StimWriter
from rt.io.xcp.daq_setup import DaqGroup, DaqSetup, ask_events, ask_processor
from rt.io.xcp.framing import CanFraming, Framing, Packet
from rt.io.xcp.memory import EcuMemory, KeyFunction, Pages, unlock
from rt.io.xcp.outputs import Characteristics, Stimulation, VariableSink

UNKNOWN_EVENT = -1
"""The number of an event that only the ECU can tell, by its name."""
_OPENING_PATIENCE = 2000 * MS
_QUIET = 100 * MS  # after so long without a packet, the ECU is asked whether it is still there
_LONGEST_STRIDE = 20 * MS  # between two reads; what is more was a stall of ours
_LONGEST_GOODBYE = 400 * MS
_MOST_GOODBYE_READS = 5000


@dataclass(frozen=True)
class Reading:
    """An input. `poll` is its period if it has no event, or gets no place in a DAQ list."""

    variable: Variable
    index: int
    event: Event | None
    poll: int


@dataclass(frozen=True)
class SessionPlan:
    """What a session needs of the app and the A2L."""

    readings: Sequence[Reading]
    daq: Daq | None
    segments: Sequence[Segment]
    epk: Epk | None
    key: KeyFunction | None
    page: int | None
    use_stamps: bool
    patience: int
    step: int


@dataclass
class _Kept:
    """From one session of a run to the next."""

    saw_the_start: bool  # else this gateway replaces one that may have written already
    originals: dict[str, bytes] = field(default_factory=dict)
    changed: set[str] = field(default_factory=set)
    left_pages: dict[int, int] = field(default_factory=dict)
    wrong_key: str = ""


class MasterSession(Connection):
    is_ready = False

    def __init__(self, plan: SessionPlan, framing: Framing, wire: Wire, run: RunContext) -> None:
        super().__init__()
        self._plan, self._framing, self._wire, self._run = plan, framing, wire, run
        self._sinks = cast(Sequence[VariableSink], run.use.sinks if run.use.armed else ())
        self._turned = run.now()
        self._kept: _Kept = run.use.kept.setdefault("xcp", _Kept(self._turned <= run.epoch()))
        self._commands = commands = Commands(self._write, max(_OPENING_PATIENCE, plan.patience))
        self._memory = EcuMemory(commands)
        self._pages = Pages(commands, plan.segments, self._kept.left_pages, run.notice)
        self._characteristics = Characteristics(
            commands, self._memory, self._pages, self._kept.originals, self._kept.changed, run.now
        )
        self._setup: DaqSetup | None = None
        self._reader: DaqReader | None = None
        self._stimulation = Stimulation(self._write_stim, run.now)
        self._polls: list[tuple[Reading, list[int]]] = []  # with the time at which it is due
        self._samples = b""
        self._heard = self._overloads = 0
        self._first_packet: Packet | None = None
        self._last_packet: Packet | None = None
        self._counts = self._shows_running = self._has_failed = False
        self._lock = threading.RLock()  # both threads carry the dialogue on
        self._dialogue = self._converse()

    def read(self) -> tuple[bytes, bytes]:
        try:
            with self._lock:
                self._turn()
            data = self._wire.read()
            with self._lock:
                for packet in self._framing.unwrap(data):
                    self._take(packet)
                self._turn()
                samples, self._samples = self._samples, b""
        except Exception:
            self._has_failed = True
            raise
        if reader := self._reader:
            self.damaged = self._framing.damaged + reader.damaged
            self.lost_packets = reader.dropped + self._overloads
            self.clock_jumps = reader.clock_jumps
        return b"", samples

    def send(self, frame_id: int, flags: int, data: bytes) -> bool:
        sink = self._sinks[frame_id]
        on_sent = partial(self.confirm, frame_id, flags, data)
        with self._lock:
            if sink.event:
                together = [each for each in self._sinks if each.event == sink.event]
                self._stimulation.put(sink, sink.unpack(data), on_sent)
                stamp = self._reader.last_stamp if self._reader else b""
                return sink is not together[-1] or self._stimulation.send(together, stamp)
            self._characteristics.put(sink, sink.unpack(data)[0], on_sent)
            self._turn()
        return True

    def close(self) -> None:
        if self.is_ready and not self._has_failed:
            with self._lock:
                self._dialogue = self._say_goodbye()
            end = self._run.now() + _LONGEST_GOODBYE
            with suppress(OSError):
                for _ in range(_MOST_GOODBYE_READS):
                    if not self.is_ready:
                        return
                    if self._run.now() > end:
                        break
                    self.read()
        self._write(bytes([Code.DISCONNECT]))

    def _write(self, packet: bytes) -> bool:
        return self._wire.write(self._framing.wrap(packet))

    def _turn(self) -> None:
        now, longest = self._run.now(), max(_LONGEST_STRIDE, self._plan.step)
        self._commands.clock += min(now - self._turned, longest)
        self._turned = now
        next(self._dialogue, None)

    def _take(self, packet: Packet) -> None:
        if last := self._last_packet:
            self._counts |= packet.counter != last.counter
            # Where the counter stands still, only the answer to CONNECT is known to be unique.
            if packet == last and (self._counts or last is self._first_packet):
                return  # a datagram that came twice
        self._first_packet = self._first_packet or packet
        data, self._last_packet, self._heard = packet.data, packet, self._commands.clock
        if data[0] < codes.SERVICE:
            if self._reader:  # else they are of lists that were left running
                epoch = self._run.epoch()
                arrival = epoch + packet.time if packet.time else self._run.now()
                self._samples += self._reader.take(data, packet.counter, arrival, epoch)
            return
        if self._reader:
            self._reader.note_other_packet()
        if data[0] >= codes.ERROR:
            self._commands.take(data)
        elif data[0] == codes.EVENT and len(data) > 1:
            self._take_event(data[1])

    def _take_event(self, code: int) -> None:
        if code == EventCode.SESSION_TERMINATED:
            raise ConnectionResetError("it ended the session")
        if code == EventCode.CMD_PENDING:
            self._commands.note_pending()
        elif code == EventCode.STIM_TIMEOUT:
            self._run.notice("reports that STIM data came too late")
        self._overloads += code == EventCode.DAQ_OVERLOAD

    def _write_stim(self, packet: bytes, list_number: int, on_sent: Callable[[], None]) -> bool:
        if taken := self._wire.write(self._framing.wrap(packet, list_number), on_sent):
            self._commands.note_stim()
        return taken

    def _converse(self) -> Dialogue[None]:
        yield from self._open()
        commands = self._commands
        commands.patience, self.is_ready = self._plan.patience, True
        status_due = commands.clock + 10 * _QUIET
        while True:
            reading, due = min(self._polls, key=lambda poll: poll[1], default=(None, []))
            must_poll = reading and (late := self._run.now() - due[0]) >= 0
            must_check = commands.clock - self._heard > _QUIET or commands.clock >= status_due
            if not (must_poll or must_check or self._characteristics):
                yield
                continue
            if self._characteristics:
                yield from self._characteristics.write_next()
            if reading and must_poll:
                due[0] += (late // reading.poll + 1) * reading.poll
                yield from self._poll(reading)
            if must_check:
                status_due = commands.clock + 10 * _QUIET
                if not (yield from self._is_running()) and self._shows_running:
                    raise ConnectionResetError("its DAQ lists have stopped")

    def _is_running(self) -> Dialogue[bool]:
        status = yield from self._commands.optional(Code.GET_STATUS, gives="B")
        return bool(status and status[0] & codes.STATUS_DAQ_RUNNING)

    def _poll(self, reading: Reading) -> Dialogue[None]:
        value = reading.variable.decode((yield from self._memory.read_variable(reading.variable)))
        self._samples += SAMPLE_STRUCT.pack(self._run.run_time(), value, reading.index, 1)

    def _open(self) -> Dialogue[None]:
        commands = self._commands
        if self._kept.wrong_key:  # an ECU may bar a master that keeps trying
            raise PermissionError(self._kept.wrong_key)
        yield from commands.connect()
        if isinstance(self._framing, CanFraming):
            longest = self._framing.fd_length or 8
            commands.max_cto = min(commands.max_cto, longest)
            commands.max_dto = min(commands.max_dto, longest)
        if commands.order == ">":
            self._take_byte_order()
        plan = self._plan
        yield from self._unlock()
        if plan.epk:
            self.veto = yield from self._memory.epk_mismatch(plan.epk)
        if self.veto and self._run.use.armed and not self._sinks:
            raise ConnectionError(f"{self.veto}, so its values cannot be trusted in an armed run")
        self.veto = self.veto or self._reason_not_to_write()
        polled = yield from self._start_lists()
        self._polls = [(reading, [self._run.now() + reading.poll]) for reading in polled]
        for reading in polled:  # so that an address that it refuses stops the run from starting
            yield from self._poll(reading)
        written = [sink.variables[0] for sink in self._sinks if not sink.event]
        if written and not self.veto:
            yield from self._pages.select_working(written, plan.page)
            if self._kept.saw_the_start:
                yield from self._characteristics.keep_originals(written)
            for variable in written:
                if variable.size > self._memory.longest_write:
                    self._run.notice(f"takes {variable.name} in two writes, and may use half of it")

    def _take_byte_order(self) -> None:
        """For the variables whose byte order the A2L leaves open."""

        def settled(variable: Variable) -> Variable:
            return replace(variable, byte_order=variable.byte_order or "MSB_FIRST")

        readings = [replace(x, variable=settled(x.variable)) for x in self._plan.readings]
        self._plan = replace(self._plan, readings=readings)
        self._sinks = [replace(x, variables=[*map(settled, x.variables)]) for x in self._sinks]

    def _reason_not_to_write(self) -> str:
        for sink in self._sinks:
            needs = Resource.STIM if sink.event else Resource.CAL_PAG
            for variable in sink.variables:
                if not self._commands.resources & needs:
                    return f"it does not offer {needs.name}, which {variable.name} needs"
                if variable.size % self._commands.granularity:
                    return f"{variable.name} is less than the ECU can write at once"
        return ""

    def _unlock(self) -> Dialogue[None]:
        """Without a key, a locked DAQ gives way to polling."""
        commands, key = self._commands, self._plan.key
        status = yield from commands.optional(Code.GET_STATUS, gives="xB")
        locked = Resource(status[0] if status else 0) & commands.resources
        for sink in self._sinks:
            needs = Resource.DAQ | Resource.STIM if sink.event else Resource.CAL_PAG
            if not key and needs & locked:
                raise PermissionError(f"{(needs & locked).name} is locked, so it needs a 'key'")
        if not key:
            commands.resources &= ~locked
            return
        stimulates = any(sink.event for sink in self._sinks)
        for resource in locked if stimulates else locked & ~Resource.STIM:
            try:
                yield from commands.repeating(partial(unlock, commands, resource, key))
            except Refused as refusal:
                is_needed = resource != Resource.CAL_PAG or any(not x.event for x in self._sinks)
                if is_needed or refusal.fault == codes.ErrorCode.ACCESS_LOCKED:
                    cause = f"{resource.name} stays locked: {refusal}"
                    if refusal.fault == codes.ErrorCode.ACCESS_LOCKED:
                        self._kept.wrong_key = cause
                    raise PermissionError(cause) from None

    def _start_lists(self) -> Dialogue[list[Reading]]:
        """Gives the inputs that must be polled."""
        commands, plan = self._commands, self._plan
        wanted: dict[tuple[Event, bool], list[Variable]] = defaultdict(list)
        for reading in plan.readings:
            if reading.event and commands.resources & Resource.DAQ:
                wanted[reading.event, False].append(reading.variable)
        for sink in () if self.veto else self._sinks:
            if sink.event:
                wanted[sink.event, True] += sink.variables
        unplaced = [x for (_, is_stim), own in wanted.items() if is_stim for x in own]
        in_lists = set[str]()
        if wanted and (processor := (yield from ask_processor(commands, plan.daq))):
            events: Mapping[str, Event] = {}
            if any(event.number == UNKNOWN_EVENT for event, _ in wanted):
                told = yield from ask_events(commands, self._memory, processor.event_count)
                events = {event.name: event for event in told}
            groups = [DaqGroup(_known(x, events), way, own) for (x, way), own in wanted.items()]
            self._setup = setup = DaqSetup(commands, processor, plan.use_stamps)
            yield from setup.stop()
            yield from setup.plan(groups, plan.daq)
            if unplaced := setup.left[True]:
                setup.lists = [each for each in setup.lists if not each.is_stim]
                if processor.dynamic:
                    for place, each in enumerate(setup.lists):
                        each.number = processor.first_list + place
            if setup.lists:
                yield from setup.configure()
                daq = [each for each in setup.lists if not each.is_stim]
                in_lists = {variable.name for each in daq for variable in each.layout.variables}
                head = processor.identification, commands.order
                indices = {reading.variable.name: reading.index for reading in plan.readings}
                self._reader = DaqReader(
                    daq,
                    indices,
                    *head,
                    overload_bit=processor.overload_bit,
                    use_stamps=plan.use_stamps,
                )
                self._stimulation.writers = [StimWriter(x, *head) for x in setup.lists if x.is_stim]
                yield from setup.start()
                self._shows_running = yield from self._is_running()
        if unplaced:
            self.veto = f"it has no STIM list that can take {listing(x.name for x in unplaced)}"
        polled = [reading for reading in plan.readings if reading.variable.name not in in_lists]
        if names := [reading.variable.name for reading in polled if reading.event]:
            self._run.notice(f"has no free DAQ list for {listing(names)}; polling instead")
        return polled

    def _say_goodbye(self) -> Dialogue[None]:
        """The last STIM data take effect only at the ECU's next event."""
        periods = (writer.period or 50 * MS for writer in self._stimulation.writers)
        linger = min(2 * max(periods, default=0), _LONGEST_GOODBYE // 2)
        while self._run.now() < self._stimulation.changed_at + linger:
            yield
        self._commands.abandon()
        if not self._characteristics.changed:
            yield from self._pages.switch_back()
        if self._setup:
            yield from self._setup.stop()
        yield from self._commands.call(Code.DISCONNECT)
        self.is_ready = False


def _known(event: Event, told: Mapping[str, Event]) -> Event:
    if event.number != UNKNOWN_EVENT:
        return event
    if event.name not in told:
        hint = suggest(event.name, told) if told else "; give its number"
        raise ConnectionError(f"neither it nor the A2L has the event '{event.name}'{hint}")
    return told[event.name]
