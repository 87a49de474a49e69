"""Turns a coarse, noisy or slowly updated pressure reading into a level and a slope."""

import math

from rt.blocks.airpath.manifold import lag_share

_LONGEST_HOLD = 0.5  # s; a reading that stands for longer is steady, not slow
_NOISE_MEMORY = 2.0  # s
_SLOPE_NOISE = 0.015  # of the aspirated flow: what the storage term may add to the estimate


class PressureTrend:
    """A jump after a hold is what the pressure gained during the hold, not an impulse.

    The jump is paid out as a slope over as long again, so no mass is lost. While successive jumps
    agree in sign, the level runs on at the lesser of their slopes, less one step of the sensor's
    resolution. Jumps that undo each other are noise, and the slope is smoothed by as much as that
    calls for. A clean reading that changes at every step passes through unchanged.
    """

    def __init__(self, reading: float) -> None:
        self.level = self._reading = reading
        self.slope = 0.0
        self._held = self._owed = self._payout_time = self._trend = 0.0
        self._resolution = math.inf
        self._jump = self._jump_slope = self._noise_variance = 0.0

    def advance(self, reading: float, flush_time: float, dt: float) -> None:
        """`flush_time` is the manifold's content over the flow that leaves it."""
        if dt <= 0.0:
            return
        self._held += dt
        if reading != self._reading:
            self._take(reading)
        left = self._payout_time - self._held
        paid = self._owed * dt / left if left > dt else self._owed
        self._owed -= paid
        noise = math.sqrt(self._noise_variance) / max(reading, 1e3)
        smoothing = min(flush_time * noise / _SLOPE_NOISE, _LONGEST_HOLD)
        self.slope += lag_share(dt, smoothing) * (paid / dt - self.slope)
        # Once the next jump is overdue, the level returns to the reading.
        ahead = max(min(self._held, 2.0 * self._payout_time - self._held), 0.0)
        self.level = reading + self._trend * ahead

    def _take(self, reading: float) -> None:
        jump = reading - self._reading
        self._resolution = min(self._resolution, abs(jump))
        slope = (jump - math.copysign(self._resolution, jump)) / self._held
        undone = 0.0
        if jump * self._jump > 0.0:
            self._trend = min(slope, self._jump_slope, key=abs)
        else:
            self._trend = 0.0
            undone = min(jump * jump, self._jump * self._jump)
        self._payout_time = min(self._held, _LONGEST_HOLD)
        share = lag_share(self._payout_time, _NOISE_MEMORY)
        self._noise_variance += share * (undone - self._noise_variance)
        self._owed += jump
        self._reading, self._jump, self._jump_slope, self._held = reading, jump, slope, 0.0
