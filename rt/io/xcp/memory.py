"""Reads and writes an ECU's memory, and gets the right to: its identity, its keys and its pages."""

from collections.abc import Callable, Sequence

from rt.core.failures import describe
from rt.io.a2l.description import Epk
from rt.io.a2l.variable import Variable
from rt.io.a2l.xcp_settings import Segment
from rt.io.xcp.codes import PAGE_OF_ECU, PAGE_OF_XCP, Code, ErrorCode, Resource
from rt.io.xcp.commands import Commands, Dialogue, Refused

KeyFunction = Callable[[bytes, int], bytes]
_ID_OF_EPK = 5
_LONGEST_TEXT = 255
_MOST_PAGES = 8
_WRITABLE_WITH_ECU = 0x20  # of a page's properties


class EcuMemory:
    def __init__(self, commands: Commands) -> None:
        self._commands = commands
        self._has_short_upload = self._has_short_download = True

    def read(self, extension: int, address: int, size: int) -> Dialogue[bytes]:
        return self._commands.repeating(lambda: self._read(extension, address, size))

    def read_variable(self, variable: Variable) -> Dialogue[bytes]:
        """A refusal loses the ECU, and names the variable."""
        try:
            return (yield from self.read(variable.extension, variable.address, variable.size))
        except Refused as refusal:
            raise ConnectionError(f"{variable.name}: {refusal}") from None

    def _read(self, extension: int, address: int, size: int) -> Dialogue[bytes]:
        commands, unit = self._commands, self._commands.granularity
        count = -(-size // unit)
        if self._has_short_upload and count < commands.max_cto // unit:
            try:
                body = yield from commands.ask(Code.SHORT_UPLOAD, "BxBI", count, extension, address)
                return self._elements(body, count)[:size]
            except Refused as refusal:
                if refusal.fault != ErrorCode.CMD_UNKNOWN:
                    raise
                self._has_short_upload = False
        yield from commands.ask(Code.SET_MTA, "2xBI", extension, address)
        return (yield from self.upload(size))

    def upload(self, size: int) -> Dialogue[bytes]:
        """From where the ECU's pointer stands."""
        commands, unit, data = self._commands, self._commands.granularity, b""
        while len(data) < size:
            count = min(-((len(data) - size) // unit), commands.max_cto // unit - 1)
            data += self._elements((yield from commands.ask(Code.UPLOAD, "B", count)), count)
        return data[:size]

    def _elements(self, body: bytes, count: int) -> bytes:
        unit = self._commands.granularity
        if len(data := body[unit - 1 :][: count * unit]) < count * unit:
            raise ConnectionError(f"it sent {len(data)} bytes where {count * unit} were asked for")
        return data

    def write(self, variable: Variable, newest: Callable[[], bytes | None]) -> Dialogue[bool]:
        """Asks `newest` for the bytes at the last moment, and writes nothing if it has none.

        Call it under `repeating`.
        """
        commands, unit = self._commands, self._commands.granularity
        place = variable.extension, variable.address
        yield from commands.get_in_step()
        if self._has_short_download and variable.size <= commands.max_cto - 8:
            if (data := newest()) is None:
                return False
            try:
                yield from commands.ask(
                    Code.SHORT_DOWNLOAD, "BxBI", len(data) // unit, *place, data=data
                )
                return True
            except Refused as refusal:
                if refusal.fault != ErrorCode.CMD_UNKNOWN:
                    raise
                self._has_short_download = False
        yield from commands.ask(Code.SET_MTA, "2xBI", *place)
        if (data := newest()) is None:
            return False
        filling = bytes(max(unit - 2, 0))
        for start in range(0, len(data), self.longest_write):
            piece = data[start : start + self.longest_write]
            yield from commands.ask(Code.DOWNLOAD, "B", len(piece) // unit, data=filling + piece)
        return True

    @property
    def longest_write(self) -> int:
        unit = self._commands.granularity
        return (self._commands.max_cto - max(2, unit)) // unit * unit

    def epk_mismatch(self, epk: Epk) -> Dialogue[str]:
        """Why the ECU's software is not known to be that of the A2L; empty if it is."""
        wanted = epk.text.encode("latin-1", "replace")
        found = None
        if epk.address is not None:
            try:
                found = yield from self.read(0, epk.address, len(wanted) + 1)
            except Refused:  # the byte after it may lie outside what can be read
                found = yield from _unless_refused(self.read(0, epk.address, len(wanted)))
            if found is not None and found.startswith(wanted):
                # What follows may be other data, or the rest of a longer EPK.
                if not b"!" <= found[len(wanted) :] <= b"~":
                    return ""
                found = wanted
        if found in (None, wanted):
            told = yield from _unless_refused(self._commands.repeating(self._identity))
            found = told or found
        if found is None:
            return f"its EPK cannot be read, and the A2L is for {epk.text!r}"
        text = found.partition(b"\0")[0].decode("latin-1").strip()
        is_same = text == epk.text.strip()
        return "" if is_same else f"its EPK is {text!a}, and the A2L is for {epk.text!a}"

    def _identity(self) -> Dialogue[bytes]:
        body = yield from self._commands.ask(Code.GET_ID, "B", _ID_OF_EPK)
        length = int.from_bytes(body[3:7], "big" if self._commands.order == ">" else "little")
        if body[:1] and body[0] & 1:
            return body[7 : 7 + length]
        return (yield from self.upload(min(length, _LONGEST_TEXT)))


def _unless_refused(dialogue: Dialogue[bytes]) -> Dialogue[bytes | None]:
    try:
        return (yield from dialogue)
    except Refused:
        return None


def unlock(commands: Commands, resource: Resource, function: KeyFunction) -> Dialogue[None]:
    """Call it under `repeating`."""
    room = commands.max_cto - 2
    body = yield from commands.ask(Code.GET_SEED, "BB", 0, resource)
    if not (length := body[0] if body else 0):
        return
    seed = body[1:][:room]
    while len(seed) < length:
        if not (more := (yield from commands.ask(Code.GET_SEED, "BB", 1, resource))[1:][:room]):
            raise ConnectionError("its seed breaks off")
        seed += more
    try:
        key = bytes(memoryview(function(seed[:length], int(resource))))
    except Exception as error:
        raise PermissionError(f"the key function failed: {describe(error)}") from None
    if not 0 < len(key) < 256:
        raise PermissionError(f"the key function gave {len(key)} bytes, and XCP takes 1 to 255")
    for start in range(0, len(key), room):
        yield from commands.ask(Code.UNLOCK, "B", len(key) - start, data=key[start : start + room])


class Pages:
    """Brings the ECU and XCP to the working page of each segment that the app writes to.

    `left` has the page that the ECU ran on before, by segment.
    """

    def __init__(
        self,
        commands: Commands,
        segments: Sequence[Segment],
        left: dict[int, int],
        notice: Callable[[str], None],
    ) -> None:
        self._commands, self._segments, self._left, self._notice = commands, segments, left, notice
        self._unsure: list[tuple[Segment, int]] = []  # with the page that the ECU runs on

    def select_working(self, variables: Sequence[Variable], chosen: int | None) -> Dialogue[None]:
        segments = self._segments or (yield from self._ask_segments())
        used = {x.number: x for x in segments if any(x.holds(each) for each in variables)}
        for segment in used.values() if segments else [Segment(0, 0, 1 << 32, ())]:
            number = segment.number
            if (running := (yield from self._page(PAGE_OF_ECU, number))) is None:
                continue
            writable = segment.writable_pages or (yield from self._ask_writable(number))
            working = running if running in writable or not writable else writable[0]
            working = working if chosen is None else chosen
            if chosen is None and not writable and running < 2:
                self._unsure.append((segment, running))
            if working != running or working != (yield from self._page(PAGE_OF_XCP, number)):
                yield from self._switch(number, running, working)

    def try_other(self, variable: Variable, memory: EcuMemory) -> Dialogue[Segment | None]:
        """After a refused write, where nothing said which of two pages is the working one.

        The ECU is switched only if the other page takes the value that it holds there already.
        """
        if not (found := [each for each in self._unsure if each[0].holds(variable)]):
            return None
        self._unsure.remove(found[0])
        segment, running = found[0]
        try:
            yield from self._set(segment.number, 1 - running, PAGE_OF_XCP)
            held = yield from memory.read(variable.extension, variable.address, variable.size)
            yield from self._commands.repeating(lambda: memory.write(variable, lambda: held))
        except Refused:
            yield from self._set(segment.number, running, PAGE_OF_XCP)
            return None
        yield from self._switch(segment.number, running, 1 - running)
        return segment

    def _switch(self, segment: int, running: int, working: int) -> Dialogue[None]:
        if working != running:
            self._left.setdefault(segment, running)
            self._notice(f"is switched from page {running} to its working page, {working}")
        yield from self._set(segment, working)

    def switch_back(self) -> Dialogue[None]:
        for number, page in self._left.items():
            yield from self._set(number, page)

    def _set(
        self, segment: int, page: int, mode: int = PAGE_OF_ECU | PAGE_OF_XCP
    ) -> Dialogue[None]:
        yield from self._commands.call(Code.SET_CAL_PAGE, "BBB", mode, segment, page)

    def _page(self, mode: int, segment: int) -> Dialogue[int | None]:
        answer = yield from self._if_offered(Code.GET_CAL_PAGE, "BB", mode, segment, gives="2xB")
        return answer[0] if answer else None

    def _ask_segments(self) -> Dialogue[list[Segment]]:
        (count,) = (yield from self._if_offered(Code.GET_PAG_PROCESSOR_INFO, gives="B")) or (0,)
        segments = []
        for number in range(count):
            span: list[int] = []
            for info in (0, 1):
                span += yield from self._if_offered(
                    Code.GET_SEGMENT_INFO, "4B", 0, number, info, 0, gives="3xI"
                )
            if len(span) == 2:
                segments.append(Segment(number, span[0], span[1], ()))
        return segments

    def _ask_writable(self, segment: int) -> Dialogue[list[int]]:
        pages = []
        for page in range(_MOST_PAGES):
            info = yield from self._if_offered(Code.GET_PAGE_INFO, "xBB", segment, page, gives="B")
            if not info:
                break
            if info[0] & _WRITABLE_WITH_ECU:
                pages.append(page)
        return pages

    def _if_offered(
        self, code: Code, fields: str = "", *values: int, gives: str
    ) -> Dialogue[tuple[int, ...]]:
        try:
            return tuple((yield from self._commands.call(code, fields, *values, gives=gives)))
        except Refused:
            return ()
