"""The working and the reference page, through which every client changes parameters."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple, TypeAlias

from rt.calibrate.shown_units import ShownUnits
from rt.calibrate.values import differences, parse, shape, split_cell
from rt.core.declarations import ParamValue
from rt.core.errors import InputError, listing, located, suggest
from rt.core.tuner import Parameter, from_json, to_json

Page: TypeAlias = Literal["working", "reference"]
Values: TypeAlias = Mapping[str, ParamValue]
Command: TypeAlias = Callable[[dict[str, Any]], object]
PAGES: tuple[Page, Page] = ("working", "reference")
_NOTES_KEPT = 200
_LONGEST_NOTE = 400


class NotLiveError(InputError):
    """A change to a parameter that is fixed for the run."""


class _OwnChange(dict[str, Any]):
    """Tells our own changes from others', when the controller reports what it took."""


class Note(NamedTuple):
    time: float
    client: str
    text: str
    accepted: bool


class Draft(NamedTuple):
    """The numbers of a table that is not valid yet, and the reason."""

    numbers: Sequence[float]
    fault: str


class Calibration:
    """The reference page holds the values at the start, for good. Changes go to the working page.

    `command` returns once the controller has applied a change, or raises InputError. A page is
    replaced only then, and as a whole, so it always tells the truth and is read without a lock.
    `running=False` stands for an app file, in which every parameter and any shape may change.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        command: Command,
        now: Callable[[], int] = int,
        *,
        running: bool = True,
        units: ShownUnits | None = None,
    ) -> None:
        self.parameters = parameters
        self.units = units or ShownUnits()
        """Those of the notes."""
        self.reference: Values = {name: item.value for name, item in parameters.items()}
        self.working: Values = self.reference
        self.active: Page = "working"
        self.drafts: Mapping[str, Draft] = {}
        """Tables that a client is half-way through, on a working page that is not running."""
        self.revision = 0
        """Counts up whenever the pages or the notes change."""
        self.notes: deque[Note] = deque(maxlen=_NOTES_KEPT)
        self.on_note: Callable[[], None] = lambda: None
        """Called after every change of the pages, and every other note."""
        self.lock = threading.RLock()
        """Held by a client that builds its change from the working page."""
        self._command = command
        self._now = now
        self._running = running

    def page(self, page: Page) -> Values:
        return self.working if page == "working" else self.reference

    def find(self, name: str) -> Parameter:
        if name not in self.parameters:
            raise InputError(f"'{name}' is not a parameter{suggest(name, self.parameters)}")
        return self.parameters[name]

    def change(self, given: Mapping[str, object], client: str) -> Values:
        """Changes the working page, all or nothing. Returns the values that are new."""
        with self.lock, self.refusals_noted(client):
            changes = self._checked(given)
            if self.drafts:
                named = {split_cell(place)[0] for place in given}
                self.drafts = {name: x for name, x in self.drafts.items() if name not in named}
            if not changes:
                return {}
            if self.active == "working":
                self._apply(changes)
            before, self.working = self.working, {**self.working, **changes}
            self.note(client, self._describe(before, changes))
            return changes

    def revert(self, client: str) -> Values:
        """Copies the reference page to the working page."""
        return self.change(self.reference, client)

    def switch(self, page: Page, client: str) -> None:
        """Lets the controller run on a page, from one tick to the next."""
        with self.lock, self.refusals_noted(client):
            if page == self.active:
                return
            for draft in self.drafts.values():
                raise InputError(draft.fault)
            old, new = self.page(self.active), self.page(page)
            if changes := {name: value for name, value in new.items() if value != old[name]}:
                self._apply(changes)
            self.active = page
            self.note(client, f"switched to the {page} page")

    def observe(self, command: Mapping[str, Any]) -> None:
        """Follows a change that the controller took from elsewhere, such as a scenario."""
        if "set" not in command or isinstance(command["set"], _OwnChange):
            return
        with self.lock:
            given, before = command["set"].items(), self.page(self.active)
            changes = {name: from_json(item, before[name]) for name, item in given}
            # The reference never changes, so what now runs becomes the working page.
            self.working, self.active = {**before, **changes}, "working"
            self.drafts = {}
            self.note("the scenario", self._describe(before, changes))

    def note(self, client: str, text: str, *, accepted: bool = True) -> None:
        # A refusal quotes what a client sent, and ends up on terminals and in the report.
        text = "".join(each if each.isprintable() else "?" for each in text[:_LONGEST_NOTE])
        self.notes.append(Note(self._now() / 1e9, client, text, accepted))
        self.revision += 1
        self.on_note()

    @contextmanager
    def refusals_noted(self, client: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.note(client, str(error), accepted=False)
            raise

    def _apply(self, changes: Values) -> None:
        self._command({"set": _OwnChange({name: to_json(new) for name, new in changes.items()})})

    def _checked(self, given: Mapping[str, object]) -> Values:
        values: dict[str, ParamValue] = {}
        for place, item in given.items():
            name, cell = (place, ()) if place in self.parameters else split_cell(place)
            parameter = self.find(name)
            with located(name):
                values[name] = parse(parameter, values.get(name, self.working[name]), item, cell)
        return {
            name: self._allowed(name, value)
            for name, value in values.items()
            if value != self.working[name]
        }

    def _allowed(self, name: str, value: ParamValue) -> ParamValue:
        param, old = self.parameters[name].param, self.working[name]
        if self._running and not param.live:
            raise NotLiveError(f"{name}: cannot change during a run; set it in the app file")
        with located(name):
            value = param.check(value)
            # Its place in the A2L's address map has a fixed size.
            if self._running and shape(value) != shape(old):
                raise InputError(
                    f"has {shape(old)} points, which cannot become {shape(value)} during a run"
                )
        return value

    def _describe(self, before: Values, changes: Values) -> str:
        found = []
        for name, value in changes.items():
            declared = self.parameters[name].unit
            old, unit = self.units.convert(name, before[name], declared)
            new, _ = self.units.convert(name, value, declared)
            found += [f"{at} {was} -> {now}" for at, was, now in differences(name, old, new, unit)]
        return listing(found, most=3)
