"""Blocks as users write them, for the tests of guards, stale values and re-arming."""

import asyncio
import math

from rt import Block, Input, Output, Param, Trip


class Overspeed(Block):
    """A guard by its shape alone, with a latch that only `start` clears."""

    watched = Input("1")

    def start(self):
        self.latched = False

    def step(self, dt):
        if self.watched > 100 and not self.latched:
            self.latched = True
            raise Trip("overspeed")


class Declared(Overspeed):
    margin = Output("1")
    guard = True


class Reporter(Overspeed):
    def results(self):
        return {"latched": self.latched}


class Writer(Overspeed):
    def files(self):
        return {"latch.txt": str(self.latched)}


class GuardBand(Block):
    x = Input("1")
    y = Output("1")
    guard = Param(True)

    def step(self, dt):
        self.y = self.x + self.guard


class Copy(Block):
    x = Input("1")
    y = Output("1")

    def step(self, dt):
        self.y = self.x


class Fallback(Block):
    x = Input("1", optional=True)
    y = Output("1")
    steps = Output("1")
    dt = Output("s")

    def start(self):
        self.steps = 0

    def step(self, dt):
        self.y = 20.0 if math.isnan(self.x) else self.x
        self.steps, self.dt = self.steps + 1, dt


class Paced(Fallback):
    """`x` is its second input."""

    pace = Input("1")

    def __init__(self, **settings):
        super().__init__(**settings)
        self.ports = {"pace": self.ports["pace"]} | self.ports


class Add(Block):
    a = Input("1")
    b = Input("1", optional=True)
    sum = Output("1")

    def step(self, dt):
        self.sum = 0 * self.a + self.b


class Lag(Block):
    """Keeps state in `start`, in an output, and in an attribute that only `step` makes."""

    x = Input("1")
    y = Output("1")
    share = Param(0.5)
    highest = 0.0

    def start(self):
        self.seen = []

    def step(self, dt):
        self.counts["steps"] += 1
        self.seen.append(self.x)
        self.highest = max(self.highest, *self.seen)
        self.y = self.highest if math.isnan(self.y) else self.y + self.share * (self.x - self.y)


class Raiser(Block):
    x = Input("1")
    y = Output("1")
    when = Param("step", choices=("step", "take_over", "retune"))
    error = Param("exit", choices=("exit", "cancel", "generator", "mute", "interrupt"))
    primed = Param(True)

    def fail(self, when):
        class Mute(Trip if when == "step" else Exception):
            def __str__(self):
                raise ValueError

        errors = {"exit": SystemExit, "cancel": asyncio.CancelledError, "mute": Mute}
        errors |= {"generator": GeneratorExit, "interrupt": KeyboardInterrupt}
        if when == self.when and self.primed:
            raise errors[self.error]

    def step(self, dt):
        self.y = self.x
        self.fail("step")

    def take_over(self):
        self.fail("take_over")

    def retune(self):
        self.fail("retune")


class Veto(Block):
    """A guard that also commands, from a value that only `retune` works out."""

    watched = Input("1")
    y = Output("1")
    shares = Output("1", per="cylinder")
    level = Param(40.0)
    guard = True

    def __init__(self, **settings):
        super().__init__(**settings)
        self.retune()

    def retune(self):
        self.command = self.level

    def step(self, dt):
        if math.isnan(self.shares[0]):
            self.shares[:] = self.watched
        self.y = self.command + self.shares[0]


class Teeth(Block):
    crank_angle = Input("rad", per="sample")
    x = Input("1")
    wave = Output("1", per="sample")

    def step(self, dt):
        self.wave[:] = self.x if self.x else math.nan


class Mean(Block):
    wave = Input("%", per="sample")
    y = Output("1")

    def step(self, dt):
        self.y = max(0.0, self.wave.mean()) / 100  # which would turn NaN into 0


class Either(Block):
    a = Input("1", optional=True)
    b = Input("1", optional=True)
    y = Output("1")

    def start(self):
        self.gaps = []

    def resume(self, gap):
        self.gaps.append(gap)

    def step(self, dt):
        self.y = 10.0 + math.isnan(self.a) + math.isnan(self.b)


class Scope(Block):
    """Keeps the crank samples that it was last given."""

    crank_angle = Input("rad", per="sample")
    wave = Input("1", per="sample", optional=True)
    y = Output("1")

    def step(self, dt):
        self.y = len(self.wave)


class Short(Block):
    shares = Output("1", per="cylinder")

    def step(self, dt):
        self.shares = [1.0, 2.0]


class Holed(Teeth):
    """The first crank sample of each step is missing."""

    def step(self, dt):
        self.wave[1:] = self.x


class Listed(Copy):
    def step(self, dt):
        self.y = [1.0, 2.0]


class Integrator(Copy):
    def take_over(self):
        self.y = 0.0
