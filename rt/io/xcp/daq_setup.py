"""Sets up an ECU's DAQ and STIM lists. What the ECU says of itself stands over the A2L."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from rt.io.a2l import xcp_settings as a2l
from rt.io.a2l.variable import Variable
from rt.io.xcp.codes import IDENTIFICATIONS, MODE_STIM, MODE_TIME_STAMP, Code
from rt.io.xcp.commands import Commands, Dialogue, Refused
from rt.io.xcp.daq_layout import Entry, Limits, lay_out, span_of
from rt.io.xcp.daq_lists import DaqList
from rt.io.xcp.memory import EcuMemory

MOST_LISTS = MOST_EVENTS = 256  # that are asked about
_STOP_ALL, _START_SELECTED, _SELECT = 0, 1, 2
_NO_BIT = 0xFF


class DaqGroup(NamedTuple):
    """The variables that go one way at one event."""

    event: a2l.Event
    is_stim: bool
    variables: Sequence[Variable]


@dataclass(frozen=True)
class Processor:
    """`steps` and `longest` are of an entry, in bytes: for DAQ, and then for STIM."""

    dynamic: bool
    max_lists: int
    first_list: int
    identification: int
    steps: tuple[int, int] = (1, 1)
    longest: tuple[int, int] = (255, 255)
    stamps: a2l.TimeStamps | None = None
    extension_rule: int = 0  # 1 for one in each ODT, 3 for one in each list
    overload_bit: bool = False
    event_count: int = 0


def ask_processor(commands: Commands, told: a2l.Daq | None) -> Dialogue[Processor | None]:
    """None if neither the ECU nor the A2L says enough to set up a list."""
    found, has_stamps = None, True
    if told:
        found = Processor(
            told.dynamic,
            told.max_lists,
            told.predefined_lists,
            IDENTIFICATIONS.index(told.identification),
            (told.entry_granularity, told.entry_granularity),
            (told.max_entry, told.max_stim_entry or told.max_entry),
            told.time_stamps,
        )
    if info := (yield from commands.optional(Code.GET_DAQ_PROCESSOR_INFO, gives="BHHBB")):
        properties, max_lists, event_count, first_list, key = info
        has_stamps = bool(properties & 0x10)
        found = replace(
            found or Processor(False, 0, 0, 0),
            dynamic=bool(properties & 1),
            max_lists=max_lists,
            first_list=first_list,
            identification=key >> 6,
            extension_rule=key >> 4 & 3,
            overload_bit=properties >> 6 == 1,
            event_count=event_count,
        )
    if not found:
        return None
    if info := (yield from commands.optional(Code.GET_DAQ_RESOLUTION_INFO, gives="5BH")):
        step, longest, stim_step, stim_longest, mode, ticks = info
        unit = 10.0 ** (mode >> 4 if mode >> 4 < 10 else (mode >> 4) - 13)
        stamps = a2l.TimeStamps(mode & 7, ticks * unit, bool(mode & 8))
        found = replace(
            found,
            steps=(step or 1, stim_step or step or 1),
            longest=(longest or 255, stim_longest or longest or 255),
            stamps=stamps if stamps.size in (1, 2, 4) else None,
        )
    return found if has_stamps else replace(found, stamps=None)


def ask_events(commands: Commands, memory: EcuMemory, count: int) -> Dialogue[list[a2l.Event]]:
    """For an A2L that names none."""

    def ask(number: int) -> Dialogue[a2l.Event]:
        body = yield from commands.ask(Code.GET_DAQ_EVENT_INFO, "xH", number)
        properties, _, length, cycle, unit = body[:5].ljust(5, b"\0")
        name = (yield from memory.upload(length)).partition(b"\0")[0].decode("latin-1")
        period = cycle * 10**unit if unit < 10 else 0
        roles = bool(properties & 4), bool(properties & 8)
        return a2l.Event(number, name, name, *roles, period or None)

    events = []
    for number in range(min(count or MOST_EVENTS, MOST_EVENTS)):
        try:
            events.append((yield from commands.repeating(partial(ask, number))))
        except Refused:
            break
    return events


class DaqSetup:
    """`lists` are those that it has started, and `left` the variables that found no room."""

    def __init__(self, commands: Commands, processor: Processor, use_stamps: bool) -> None:
        self._commands, self._processor, self._use_stamps = commands, processor, use_stamps
        self.lists: list[DaqList] = []
        self.left: dict[bool, list[Variable]] = {False: [], True: []}  # by whether for STIM

    def plan(self, groups: Sequence[DaqGroup], told: a2l.Daq | None) -> Dialogue[None]:
        """Outputs choose first, since an input can still be polled."""
        processor = self._processor
        free = [] if processor.dynamic else (yield from self._static_lists(told))
        for group in sorted(self._by_extension(groups), key=lambda each: not each.is_stim):
            left = list(group.variables)
            if group.is_stim:  # a wider entry would overwrite its neighbours
                limits = self._limits(group, None, None)
                left = [x for x in left if span_of(x, limits).size == x.size]
                self.left[True] += [x for x in group.variables if x not in left]
            if processor.dynamic and left:
                left = self._fill(processor.first_list + len(self.lists), group, left, None)
            for static in _suitable(free, group):
                before = len(left)
                if len(left := self._fill(static.number, group, left, static)) < before:
                    free.remove(static)
            self.left[group.is_stim] += left

    def _by_extension(self, groups: Sequence[DaqGroup]) -> Iterator[DaqGroup]:
        for group in groups:
            if self._processor.extension_rule != 3:
                yield group
                continue
            for extension in sorted({each.extension for each in group.variables}):
                own = [each for each in group.variables if each.extension == extension]
                yield group._replace(variables=own)

    def _limits(
        self, group: DaqGroup, static: a2l.StaticDaqList | None, stamps: a2l.TimeStamps | None
    ) -> Limits:
        processor, unit = self._processor, self._commands.granularity
        return Limits(
            room=self._commands.max_dto - processor.identification - 1,
            stamp_size=stamps.size if stamps else 0,
            entry_step=max(processor.steps[group.is_stim], unit),
            longest_entry=processor.longest[group.is_stim],
            address_unit=unit,
            most_odts=(static and static.max_odts) or 123,
            most_entries=(static and static.max_entries) or 255,
            one_extension=processor.extension_rule == 1,
        )

    def _fill(
        self,
        number: int,
        group: DaqGroup,
        variables: list[Variable],
        static: a2l.StaticDaqList | None,
    ) -> list[Variable]:
        """A stamp that the ECU can do without is left out where it would cost a packet."""
        stamps = self._processor.stamps
        layout, left = lay_out(variables, self._limits(group, static, stamps))
        if stamps and not stamps.fixed:
            plain, plain_left = lay_out(variables, self._limits(group, static, None))
            costs = len(left) > len(plain_left) or len(layout.odts) > len(plain.odts)
            if costs or group.is_stim or not self._use_stamps:
                layout, left, stamps = plain, plain_left, None
        if layout.variables:
            event = group.event
            first_pid = (static and static.first_pid) or 0
            self.lists.append(
                DaqList(
                    number, event.number, group.is_stim, layout, stamps, event.period, first_pid
                )
            )
        return left

    def _static_lists(self, told: a2l.Daq | None) -> Dialogue[list[a2l.StaticDaqList]]:
        processor = self._processor
        known: Mapping[int, a2l.StaticDaqList] = {x.number: x for x in told.lists} if told else {}
        lists = []
        for number in range(processor.first_list, min(processor.max_lists, MOST_LISTS)):
            static = known.get(
                number, a2l.StaticDaqList(number, "DAQ_STIM", None, None, None, None, False)
            )
            if info := (
                yield from self._commands.optional(
                    Code.GET_DAQ_LIST_INFO, "xH", number, gives="BBBH"
                )
            ):
                properties, max_odts, max_entries, event = info
                static = replace(
                    static,
                    direction=("", "DAQ", "STIM", "DAQ_STIM")[properties >> 2 & 3] or "DAQ",
                    max_odts=max_odts,
                    max_entries=max_entries,
                    fixed_event=event if properties & 2 else None,
                    predefined=bool(properties & 1) or not max_odts,
                )
            if not static.predefined:
                lists.append(static)
        return lists

    def configure(self) -> Dialogue[None]:
        commands = self._commands
        if self._processor.dynamic:
            yield from commands.repeating(self._allocate)
        for daq in self.lists:
            if not self._processor.dynamic:
                yield from commands.optional(Code.CLEAR_DAQ_LIST, "xH", daq.number)
            for odt, entries in enumerate(daq.layout.odts):
                for place, entry in enumerate(entries):
                    try:
                        yield from commands.repeating(
                            partial(self._write_entry, daq.number, odt, place, entry)
                        )
                    except Refused as refusal:
                        raise ConnectionError(f"{self._name_at(daq, entry)}: {refusal}") from None
            mode = (MODE_STIM if daq.is_stim else 0) | (MODE_TIME_STAMP if daq.stamps else 0)
            yield from commands.call(
                Code.SET_DAQ_LIST_MODE, "BHHBB", mode, daq.number, daq.event, 1, 0
            )
        for daq in self.lists:
            body = yield from commands.repeating(
                partial(commands.ask, Code.START_STOP_DAQ_LIST, "BH", _SELECT, daq.number)
            )
            daq.first_pid = body[0] if body else daq.first_pid

    def start(self) -> Dialogue[None]:
        yield from self._commands.call(Code.START_STOP_SYNCH, "B", _START_SELECTED)

    def stop(self) -> Dialogue[None]:
        """Also the lists that an earlier master left running. An ECU with none may refuse."""
        try:
            yield from self._commands.call(Code.START_STOP_SYNCH, "B", _STOP_ALL)
        except Refused:
            return

    def _allocate(self) -> Dialogue[None]:
        ask = self._commands.ask
        yield from ask(Code.FREE_DAQ)
        yield from ask(Code.ALLOC_DAQ, "xH", len(self.lists))
        for daq in self.lists:
            yield from ask(Code.ALLOC_ODT, "xHB", daq.number, len(daq.layout.odts))
        for daq in self.lists:
            for odt, entries in enumerate(daq.layout.odts):
                yield from ask(Code.ALLOC_ODT_ENTRY, "xHBB", daq.number, odt, len(entries))

    def _write_entry(self, number: int, odt: int, place: int, entry: Entry) -> Dialogue[None]:
        ask, unit = self._commands.ask, self._commands.granularity
        yield from ask(Code.SET_DAQ_PTR, "xHBB", number, odt, place)
        where = entry.extension, (entry.start // unit) & 0xFFFF_FFFF
        yield from ask(Code.WRITE_DAQ, "BBBI", _NO_BIT, entry.size // unit, *where)

    def _name_at(self, daq: DaqList, entry: Entry) -> str:
        unit, variables = self._commands.granularity, daq.layout.variables
        return min(variables, key=lambda each: abs(each.address * unit - entry.start)).name


def _suitable(free: Sequence[a2l.StaticDaqList], group: DaqGroup) -> list[a2l.StaticDaqList]:
    """Those that could serve the fewest other groups come first."""
    way = "STIM" if group.is_stim else "DAQ"
    lists = [x for x in free if way in x.direction and x.fixed_event in (None, group.event.number)]
    return sorted(lists, key=lambda each: (each.fixed_event is None, each.direction != way))
