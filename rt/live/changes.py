"""Takes a change of parameters to the loop in small pieces, so that no map can stall it.

The recorder's process checks the change, cuts up the rows that differ, and journals it. The loop
puts one piece in place between two ticks, and with the last one it swaps all the values at once.
"""

import gc
import marshal
import struct
from array import array
from base64 import b64decode, b64encode
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from itertools import zip_longest
from typing import Any, NamedTuple

from rt.app.app import App
from rt.app.constant_inputs import ConstantInputs
from rt.core.declarations import ParamValue
from rt.core.errors import InputError
from rt.core.lookup import Curve, Map
from rt.core.tuner import Tuner, by_block

# Stands in the records where the change belongs in the journal: the request's number, the tick's
# number and time, and whether a block refused it.
CHANGE_MARK = b"\xff\xff\xff\xff"
CHANGE_RECORD = struct.Struct("<4sqIq?")

_PIECE_NUMBERS = 4096
_NUMBERS_IN_A_SPAN = 8  # what one of an axis's spans costs to rebuild
_SLICE_OVERHEAD = 64  # the same for a slice, however short


class _Slice(NamedTuple):
    """`part` is "value", "rows", "row", "values", or an axis's letter with "points" or "spans"."""

    name: str
    part: str
    content: Any
    row: int = 0
    ends: bool = True


class ChangeSender:
    """The recorder's side. `values` follows the loop's, so one change goes at a time."""

    def __init__(self, app: App) -> None:
        self._app = app
        self._checker = Tuner(app.parameters, {})
        self._spares: dict[str, Tuner] = {}
        self.values = self._checker.values

    def check(self, given: Mapping[str, Any]) -> dict[str, ParamValue]:
        """The new values, starting with a block whose spare copy refuses them, if one does.

        The loop then meets the refusal before another block has acted on its part, as by cutting
        its integral to new limits, which the old values would not undo.
        """
        new = self._checker.check(given)
        if len(parts := by_block(new)) > 1:
            present = by_block(self.values)
            for block, part in parts.items():
                try:
                    self._spare(block).apply(present[block] | part)
                except InputError:
                    return part | new
        return new

    def pieces(self, new: Mapping[str, ParamValue]) -> Iterator[dict[str, Any]]:
        """Commands for `ChangeReceiver.take`."""
        groups: list[list[tuple[Any, ...]]] = [[]]
        room = _PIECE_NUMBERS
        for name, value in new.items():
            for piece, cost in _slices(name, self.values[name], value):
                if cost > room and groups[-1]:
                    groups.append([])
                    room = _PIECE_NUMBERS
                groups[-1].append(tuple(piece))
                room -= cost + _SLICE_OVERHEAD
        for number, group in enumerate(groups, 1):
            # Ten times quicker to read than JSON, and it never leaves the run's own memory.
            packed = b64encode(marshal.dumps(group)).decode()
            yield {"piece": packed, "first": number == 1, "last": number == len(groups)}

    def _spare(self, block: str) -> Tuner:
        if block not in self._spares:
            plan = next((plan for plan in self._app.tasks if plan.name == block), None)
            spare = plan.build() if plan else ConstantInputs(self._app.tunable_constants)
            self._spares[block] = Tuner(self._app.parameters, {block: spare})
        return self._spares[block]


def _slices(name: str, old: ParamValue, new: ParamValue) -> Iterator[tuple[_Slice, int]]:
    """What makes `new` of `old`, each with its cost in numbers."""

    def cut(
        part: str, items: Sequence[Any], row: int = 0, cost: int = 1
    ) -> Iterator[tuple[_Slice, int]]:
        size = _PIECE_NUMBERS // cost
        for start in range(0, len(items), size):
            content = items[start : start + size]
            yield _Slice(name, part, content, row, start + size >= len(items)), len(content) * cost

    if not (isinstance(old, Curve | Map) and isinstance(new, Curve | Map)):
        yield _Slice(name, "value", new), 1
        return
    if isinstance(old, Map) and isinstance(new, Map):
        yield _Slice(name, "rows", len(new.values)), 0
        for row, cells in enumerate(new.values):
            if row >= len(old.values) or _differ(old.values[row], cells):
                yield from cut("row", cells, row)
    else:
        yield from cut("values", new.values)
    for letter, before, axis in zip("xy", old.axes, new.axes, strict=False):
        if _differ(before.points, axis.points):
            yield from cut(f"{letter}.points", axis.points)
            yield from cut(f"{letter}.spans", axis.spans, cost=_NUMBERS_IN_A_SPAN)


def _differ(one: Sequence[float], other: Sequence[float]) -> bool:
    """Bit for bit, as a replay tells 0.0 from -0.0."""
    return array("d", one).tobytes() != array("d", other).tobytes()


class ChangeReceiver:
    """The loop's side. It checks nothing, and its work for one piece is bounded."""

    def __init__(self, tuner: Tuner) -> None:
        self._tuner = tuner
        self._new: dict[str, Any] = {}
        self._items: list[Any] = []
        self._unused: list[Sequence[Any]] = []

    def take(self, command: Mapping[str, Any]) -> None:
        if command["first"]:
            self._new, self._items = {}, []
        for fields in marshal.loads(b64decode(command["piece"])):
            self._place(_Slice(*fields))
        # The collector looks once at every new cell, and would else meet hundreds of rows together.
        gc.collect(0)

    def apply(self) -> None:
        """After the last piece. Raises InputError if a block refuses the change."""
        new, self._new = self._new, {}
        for value in new.values():
            if isinstance(value, Map):
                vars(value)["values"] = tuple(value.values)
        old = {name: self._tuner.values[name] for name in new}
        try:
            self._tuner.apply(new)
        except InputError:
            self._retire(new, old)
            raise
        self._retire(old, new)

    def free_some(self) -> None:
        """Freeing a large map in one go would take milliseconds too."""
        room = _PIECE_NUMBERS
        with suppress(IndexError):
            while room > 0:
                room -= len(self._unused.pop())

    def _place(self, piece: _Slice) -> None:
        if piece.part == "value":
            self._new[piece.name] = piece.content
            return
        # A copy's fields are set directly, since a table's constructor would check all of it again.
        if piece.name not in self._new:
            self._new[piece.name] = copy(self._tuner.values[piece.name])
        table = vars(self._new[piece.name])
        if piece.part == "rows":
            rows = list(table["values"][: piece.content])
            table["values"] = rows + [()] * (piece.content - len(rows))
            return
        self._items += piece.content
        if not piece.ends:
            return
        items, self._items = tuple(self._items), []
        if piece.part == "row":
            table["values"][piece.row] = items
        elif piece.part == "values":
            table["values"] = items
        else:
            letter, field = piece.part.split(".")
            table[letter] = copy(table[letter])
            vars(table[letter])[field] = items

    def _retire(self, unused: Mapping[str, Any], kept: Mapping[str, Any]) -> None:
        for name, table in unused.items():
            if isinstance(table, Map):
                pairs = zip_longest(table.values, kept[name].values)
                self._unused += [row for row, other in pairs if row and row is not other]
