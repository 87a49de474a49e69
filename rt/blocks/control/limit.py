"""A trip on a measured value."""

import math

from rt.core.block import Block
from rt.core.declarations import Param
from rt.core.errors import InputError, Trip
from rt.core.ports import ANY, Input, Output


class Limit(Block):
    """Trips the controller when a value stays outside its limits, as for over-pressure."""

    measurement = Input(ANY, "what is watched")
    exceeded = Output("1", "whether it is outside the limits now", values=("no", "yes"))
    low = Param(-math.inf, "like measurement", "lowest allowed")
    high = Param(math.inf, "like measurement", "highest allowed")
    persistence = Param(0.3, "s", "time outside, less the time back inside, that trips", low=0)
    reason = Param("outside its limits", doc="the words for the trip")

    guard = True

    def start(self) -> None:
        self._outside = 0.0
        self._tripped = False
        self.retune()

    def take_over(self) -> None:
        # The time outside stands, so an excess that has lasted trips again before any command.
        self._tripped = False

    def retune(self) -> None:
        if self.low >= self.high:
            raise InputError(f"low, {self.low:g}, must be below high, {self.high:g}")

    def step(self, dt: float) -> None:
        outside = not self.low <= self.measurement <= self.high
        self.exceeded = float(outside)
        # Counting down, not resetting, keeps noise around the limit from putting off the trip.
        self._outside = min(max(self._outside + (dt if outside else -dt), 0.0), self.persistence)
        if self._outside == 0 and not outside:
            self._tripped = False
        elif outside and self._outside >= self.persistence - 1e-9 and not self._tripped:
            self._tripped = True
            limit = self.high if self.measurement > self.high else self.low
            raise Trip(f"{self.reason}: {self.measurement:.6g} against a limit of {limit:.6g}")
