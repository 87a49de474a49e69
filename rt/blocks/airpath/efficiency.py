"""Learns the error of the volumetric efficiency map, when and as far as the balances show it."""

from rt.blocks.airpath.manifold import clip, lag_share

_LARGEST_ERROR = 0.2
_FIRST_VARIANCE = 0.02**2
_MISMATCH_NOISE = 4e-4  # what a tenth of a kelvin leaves between the balances, times √s
_MODEL_NOISE = 0.01  # of the aspirated flow, times √s
_THERMOMETER_LAG = 1.0  # s; a bound, not a model
_FLOW_METER_LAG = 0.2  # s; likewise
_MOTION_LAG = 0.5  # s


class EfficiencyFilter:
    """A scalar Kalman filter on mismatch = sensitivity · (true error − estimate).

    The sensitivity is small when the recirculated gas is hardly hotter than the manifold, and
    sensors lag while the temperature or the flow moves. In both cases the estimate slows down.
    """

    def __init__(self) -> None:
        self.error = 0.0
        self._variance = _FIRST_VARIANCE
        self._temperature = self._flow = self._unrest = 0.0

    def advance(
        self,
        *,
        mismatch: float,
        sensitivity: float,
        temperature: float,
        flow: float,
        time_constant: float,
        dt: float,
    ) -> None:
        if not self._temperature:
            self._temperature, self._flow = temperature, flow
        warming = (temperature - self._temperature) / (temperature * _MOTION_LAG)
        rising = (flow - self._flow) / (max(flow, self._flow) * _MOTION_LAG)
        share = lag_share(dt, _MOTION_LAG)
        self._temperature += share * (temperature - self._temperature)
        self._flow += share * (flow - self._flow)
        unrest = (_THERMOMETER_LAG * warming) ** 2 + (_FLOW_METER_LAG * rising * sensitivity) ** 2
        self._unrest += share * (unrest - self._unrest)

        # Noise densities: over a step of dt, the mismatch has a variance of `noise` / dt.
        noise = _MISMATCH_NOISE**2 + (_MODEL_NOISE * sensitivity) ** 2 + self._unrest
        drift = (_MODEL_NOISE / time_constant) ** 2
        self._variance = min(self._variance + drift * dt, _FIRST_VARIANCE)
        gain = self._variance * sensitivity * dt / (noise + self._variance * sensitivity**2 * dt)
        self.error = clip(self.error + gain * mismatch, -_LARGEST_ERROR, _LARGEST_ERROR)
        self._variance *= 1.0 - gain * sensitivity
