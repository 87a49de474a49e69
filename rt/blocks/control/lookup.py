"""A curve or a map over any signals."""

from rt.core.block import Block, Plot
from rt.core.declarations import Param
from rt.core.errors import InputError
from rt.core.ports import ANY, Output


class Lookup(Block):
    """A curve or a map over the signals that its table's axes name.

    It is linear between the break points, and flat beyond the ends.
    """

    value = Output(ANY, "in the unit of the table's values")
    table = Param(None, "like value", "the curve or the map; required", scheduled=True)

    plots = (Plot("{block}", "", ["value"]),)

    def start(self) -> None:
        self.retune()

    def retune(self) -> None:
        if self.table is None:
            raise InputError("it needs a table, as in table = { speed = [0, 1], values = [5, 7] }")

    def step(self, dt: float) -> None:
        self.value = self.table  # type: ignore[assignment]
