"""What watches a run without acting on it, in the same way on every clock."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Protocol, TypeVar

from rt.core.ports import Array
from rt.core.rows import Group, Times, split_rows
from rt.core.summary import Summary, merge_summary

Result = TypeVar("Result")


class Rows:
    """A batch of recorded values, with the journal's entries of the ticks that gave them.

    Iterating gives each group that has rows, once, with times in ns and values[row, signal].
    All observers share these arrays, so none may write to them.
    """

    def __init__(self, layout: Sequence[Group], packed: bytes, journal: bytes = b"") -> None:
        self.layout, self.packed, self.journal = layout, packed, journal

    @cached_property
    def numbered(self) -> list[tuple[int, Times, Array]]:
        """With each group's place in the layout."""
        return [part for part in split_rows(self.layout, self.packed) if part[2].size]

    def __iter__(self) -> Iterator[tuple[Group, Times, Array]]:
        return ((self.layout[number], times, values) for number, times, values in self.numbered)


class Observer(Protocol):
    def rows(self, rows: Rows) -> None:
        """Takes the newest values, and must not block. A batch may span any length of time."""

    def finish(self) -> Summary:
        """Called once, after the last rows. What it returns joins the run's summary."""
        return {}


class Observers(Observer):
    """Several observers as one.

    With `on_failure`, one that raises is dropped and the others go on, as a live run needs.
    """

    def __init__(self, *members: Observer, on_failure: Callable[[str], None] | None = None) -> None:
        self.members = list(members)
        self._on_failure = on_failure

    def add(self, *members: Observer) -> None:
        self.members += members

    def rows(self, rows: Rows) -> None:
        for member in self.members:
            self.call(member, partial(member.rows, rows))

    def finish(self) -> Summary:
        return merge_summary({}, *(self.call(each, each.finish) or {} for each in self.members))

    def call(self, member: Observer, method: Callable[[], Result]) -> Result | None:
        try:
            return method()
        except Exception as error:
            if self._on_failure is None:
                raise
            self.members = [each for each in self.members if each is not member]
            self._on_failure(f"{type(member).__name__} failed: {error!r}")
            return None
