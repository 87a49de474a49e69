"""Counts an FTIR's scans from their time stamps, and keeps the odds on their direction."""

import math
import statistics
from collections import deque

CERTAIN = 15.0
"""The largest log odds, so that enough evidence can still turn them."""


class ScanClock:
    """The mirror runs evenly, so a long interval is lost scans and a slightly odd one is jitter."""

    def __init__(self, period: float | None, first_scan: str) -> None:
        self.period = period or math.nan
        self.log_odds = {"forward": CERTAIN, "backward": -CERTAIN, "detect": 0.0}[first_scan]
        """That the first scan was forward, and so every second one after it."""
        self._given = period is not None
        self._intervals: deque[float] = deque(maxlen=15)
        self._averaged = 0

    @property
    def belief(self) -> float:
        return 1 / (1 + math.exp(-self.log_odds))

    def weigh(self, evidence: float) -> None:
        self.log_odds = min(max(self.log_odds + evidence, -CERTAIN), CERTAIN)

    def scans_in(self, interval: float) -> int:
        """How many scans ended in the time since the last reading: one, unless some were lost."""
        if not self._given:
            self._intervals.append(interval)
            usual = statistics.median_low(self._intervals)
            if not 0.6 < usual / self.period < 1.6:
                if self._averaged:
                    self.log_odds = 0.0  # the scans so far were miscounted
                self.period, self._averaged = usual, 0
        periods = interval / self.period
        scans = max(1, math.floor(periods + 0.35))
        if periods < 0.4 or (scans > 1 and abs(periods - scans) > 0.25) or scans > 100:
            self.log_odds = 0.0
        if not self._given and scans == 1:
            self._averaged = min(self._averaged + 1, 200)
            self.period += (interval - self.period) / self._averaged
        return scans
