"""A crank-rate block of your own, with its kernel in C."""

import math

from rt import Block, Input, Kernel, Output


class Ripple(Block):
    """How far the crank speed swings within each engine cycle."""

    crank_speed = Input("rpm", "speed at each 6° sample", per="sample")
    speed_swing = Output("rpm", "highest less lowest, over the last cycle")
    kernel = Kernel("ripple.c")

    def start(self) -> None:
        self.state = self.kernel.ffi.new("ripple *")

    def resume(self, gap: float) -> None:
        self.state.samples = self.state.cycles = 0

    def step(self, dt: float) -> None:
        speeds = self.kernel.doubles(self.crank_speed)
        failed = self.kernel.lib.ripple_advance(self.state, speeds, len(speeds))
        self.speed_swing = self.state.swing if self.state.cycles and not failed else math.nan
