"""Learns the error of the volumetric efficiency map, when and as far as the balances show it."""

from rt.blocks.airpath.manifold import clip, lag_share

_LARGEST_ERROR = 0.2
_FIRST_VARIANCE = 0.02**2
_FIRST_UNREST = 0.1**2  # nothing is known at first of how the signals move
_MISMATCH_NOISE = 4e-4  # what a tenth of a kelvin leaves between the balances, times √s
_MODEL_NOISE = 0.01  # of the aspirated flow, times √s
_THERMOMETER_LAG = 0.5  # s; a bound, not a model
_FLOW_METER_LAG = 0.2  # s; likewise
_MOTION_LAG = 0.5  # s


class _Motion:
    """How fast a positive quantity changes, relative to itself, with its noise smoothed away."""

    def __init__(self) -> None:
        self._recent = self._earlier = 0.0

    def advance(self, value: float, dt: float) -> float:
        if not self._recent:
            self._recent = self._earlier = value
        self._recent += lag_share(dt, 0.2 * _MOTION_LAG) * (value - self._recent)
        before = self._earlier
        self._earlier += lag_share(dt, _MOTION_LAG) * (self._recent - before)
        return (self._earlier - before) / (self._earlier * dt) if dt > 0.0 else 0.0


class EfficiencyFilter:
    """A scalar Kalman filter on mismatch = sensitivity · (true error − estimate).

    The sensitivity is small when the recirculated gas is hardly hotter than the manifold, and
    sensors lag while the temperature or the flow moves. In both cases the estimate slows down.
    """

    def __init__(self) -> None:
        self.error = 0.0
        self._variance = _FIRST_VARIANCE
        self._unrest = _FIRST_UNREST
        self._inflow, self._manifold, self._flow = _Motion(), _Motion(), _Motion()

    def advance(
        self,
        *,
        mismatch: float,
        sensitivity: float,
        temperature: float,
        inflow_temperature: float,
        flow: float,
        time_constant: float,
        dt: float,
    ) -> None:
        heating = self._inflow.advance(inflow_temperature, dt)
        warming = self._manifold.advance(temperature, dt)
        rising = self._flow.advance(flow, dt)
        unrest = _THERMOMETER_LAG**2 * max(heating**2, warming**2)
        unrest += (_FLOW_METER_LAG * rising * sensitivity) ** 2
        self._unrest = max(unrest, self._unrest * (1.0 - lag_share(dt, _MOTION_LAG)))

        # Noise densities: over a step of dt, the mismatch has a variance of `noise` / dt.
        noise = _MISMATCH_NOISE**2 + (_MODEL_NOISE * sensitivity) ** 2 + self._unrest
        drift = (_MODEL_NOISE / time_constant) ** 2
        self._variance = min(self._variance + drift * dt, _FIRST_VARIANCE)
        gain = self._variance * sensitivity * dt / (noise + self._variance * sensitivity**2 * dt)
        self.error = clip(self.error + gain * mismatch, -_LARGEST_ERROR, _LARGEST_ERROR)
        self._variance *= 1.0 - gain * sensitivity
