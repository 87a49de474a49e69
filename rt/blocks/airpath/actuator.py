"""A PI loop on a valve or on vanes, which takes over from where the actuator stands."""

from rt.blocks.airpath.manifold import lag_share
from rt.blocks.control.pi import PiLaw

_HANDOVER_TIME = 0.3  # s


class ActuatorLoop:
    """The difference at the start fades by itself, so that it does not have to be integrated away
    at a load where the actuator has little effect."""

    def __init__(self) -> None:
        self._law = PiLaw()
        self._handover: float | None = None

    def release(self) -> None:
        """The next command starts from the actuator's position again."""
        self._law.integral = 0.0
        self._handover = None

    def advance(
        self,
        error: float,
        dt: float,
        kp: float,
        ki: float,
        low: float,
        high: float,
        feedforward: float,
        position: float,
    ) -> float:
        if self._handover is None:
            self._handover = position - feedforward - kp * error
            dt = 0.0
        self._handover *= 1.0 - lag_share(dt, _HANDOVER_TIME)
        return self._law.advance(error, dt, kp, ki, low, high, feedforward + self._handover)
