"""Switches and timers. A flag is 0 for no, and anything else for yes. A gap stops their clocks."""

import math

from rt.blocks.control.common import NO_YES, ROUNDING
from rt.core.block import Block, Plot
from rt.core.declarations import Param
from rt.core.ports import ANY, Input, Output

_PLOTS = (Plot("{block}: output", "", ["output"]),)


class Hysteresis(Block):
    """A switch that turns on at one level and off at another.

    With `on` below `off` it is on for low values, as for a heater.
    """

    input = Input(ANY, "the signal")
    output = Output("1", "whether it is on", values=NO_YES)
    on = Param(1.0, "like input", "the level that turns it on", scheduled=True)
    off = Param(0.0, "like input", "the level that turns it off", scheduled=True)
    initial = Param(False, doc="whether it is on if it starts between the two")

    plots = _PLOTS

    def start(self) -> None:
        self._state = float(self.initial)

    def step(self, dt: float) -> None:
        past_on, past_off = self.input - self.on, self.off - self.input
        if self.on < self.off:
            past_on, past_off = -past_on, -past_off
        if past_on >= 0.0 and past_off <= 0.0:
            self._state = 1.0
        elif past_off >= 0.0 and past_on <= 0.0:
            self._state = 0.0
        elif not (past_on < 0.0 and past_off < 0.0):
            self.output = math.nan
            return
        self.output = self._state


class Debounce(Block):
    """Passes a flag on once it has stood for a while. A gap does not count towards that."""

    input = Input(ANY, "the flag: 0 is no, and anything else is yes")
    output = Output("1", "the steady flag", values=NO_YES)
    on_delay = Param(0.1, "s", "how long it must be yes", low=0)
    off_delay = Param(None, "s", "how long it must be no; by default as `on_delay`", low=0)
    initial = Param(False, doc="the output at the start")

    plots = _PLOTS

    def start(self) -> None:
        self._state = float(self.initial)
        self._waited: float | None = None

    def step(self, dt: float) -> None:
        flag = self.input
        if flag != flag:
            self.output = math.nan
            return
        if (not flag) is (not self._state):
            self._waited = None
        else:
            self._waited = 0.0 if self._waited is None else self._waited + dt
            delay = self.on_delay if flag or self.off_delay is None else self.off_delay
            if self._waited >= delay - ROUNDING:
                self._state, self._waited = 1.0 - self._state, None
        self.output = self._state


class Timer(Block):
    """Measures how long a flag has been yes. A gap does not count."""

    input = Input(ANY, "the flag: 0 is no, and anything else is yes")
    reset = Input(ANY, "anything but 0 keeps the time at zero", unwired=0.0)
    elapsed = Output("s", "the time so far")
    expired = Output("1", "whether that has reached `duration`", values=NO_YES)
    duration = Param(1.0, "s", "the time after which it has expired", low=0, scheduled=True)
    accumulate = Param(False, doc="keep the time while the flag is no, and do not start again")

    plots = (Plot("{block}: time", "s", ["elapsed"]),)

    def start(self) -> None:
        self._time, self._was_running = 0.0, False

    def step(self, dt: float) -> None:
        if math.isnan(self.input + self.reset + self.duration):
            self.elapsed = self.expired = math.nan
            return
        if self.reset or not (self.input or self.accumulate):
            self._time = 0.0
        elif self._was_running:
            self._time += dt
        self._was_running = bool(self.input and not self.reset)
        self.elapsed = self._time
        has_begun = self._was_running or self._time > 0.0
        self.expired = float(has_begun and self._time >= self.duration - ROUNDING)
