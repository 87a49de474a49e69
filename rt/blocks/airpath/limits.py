"""Keeps the vanes open far enough for a limit on the boost and one on the back-pressure."""

import math

from rt.blocks.airpath.manifold import lag_share

_OPENING_TIME, _CLOSING_TIME = 0.25, 0.8  # s, of the integral
_EXHAUST_GAIN = 0.5  # the exhaust answers the vanes at once, by about its own size per stroke
_BOOST_GAIN = 1.0
_BOOST_FORESIGHT = 0.3  # s; the turbocharger coasts on after the vanes have opened
_SLOPE_LAG = 0.15  # s
_MARGIN = 0.03  # of each limit: where the loop settles, so that noise does not pass it


class PressureLimits:
    """Two PI loops that override the vanes' command from below.

    Their integral is the lagged command itself. So it cannot wind up, and a loop takes over just
    as its pressure nears the limit.
    """

    def __init__(self) -> None:
        self._command = self._pressure = math.nan

    def narrowest(self, pressure: float, highest: float, exhaust: float, most: float) -> float:
        """The lowest command that both limits allow. A NaN `exhaust` sets no limit."""
        if math.isnan(self._command):
            return 0.0
        rise = max(pressure - self._pressure, 0.0) * _BOOST_FORESIGHT / _SLOPE_LAG
        opening = _BOOST_GAIN * _excess(pressure + rise, highest)
        if not math.isnan(exhaust):
            opening = max(opening, _EXHAUST_GAIN * _excess(exhaust, most))
        return min(max(self._command + opening, 0.0), 1.0)

    def follow(self, command: float, pressure: float, dt: float) -> None:
        """Takes note of the command that went out."""
        if not math.isfinite(self._command + self._pressure):
            self._command, self._pressure = command, pressure
        reset_time = _OPENING_TIME if command > self._command else _CLOSING_TIME
        self._command += lag_share(dt, reset_time) * (command - self._command)
        self._pressure += lag_share(dt, _SLOPE_LAG) * (pressure - self._pressure)


def _excess(pressure: float, limit: float) -> float:
    return math.log(max(pressure / max(limit, 1.0), 1e-9)) + _MARGIN
