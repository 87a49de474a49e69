"""Sources that swing about a level: sine, square, chirp and PRBS."""

import math

from rt.blocks.source.clocked import _Source
from rt.core.declarations import Param

_EDGE = 1e-9  # of a period; a sum of steps that falls this short of an edge has reached it


class _Wave(_Source):
    offset = Param(0.0, "like output", "the middle, and the level while it does not play")
    amplitude = Param(1.0, "like output difference", "from the middle to a peak")
    duration = Param(math.inf, "s", "how long it plays", low=0)

    def _resting(self) -> float:
        return self.offset

    def _playing(self, time: float, dt: float) -> tuple[float, bool]:
        if time >= self.duration:
            return self.offset, False
        return self.offset + self.amplitude * self._shape(time, dt), True

    def _shape(self, time: float, dt: float) -> float:
        """Between −1 and 1."""
        raise NotImplementedError


class Sine(_Wave):
    """A sine that starts upwards from its offset. A new frequency keeps the phase."""

    frequency = Param(1.0, "Hz", "of the wave", low=0)

    def _shape(self, time: float, dt: float) -> float:
        self._progress = (self._progress + self.frequency * dt) % 1.0
        return math.sin(math.tau * self._progress)


class Square(_Wave):
    """A square wave that starts at its upper level. A new frequency keeps the phase."""

    frequency = Param(1.0, "Hz", "of the wave", low=0)
    duty = Param(0.5, "1", "the share of a period at the upper level", low=0, high=1)

    def _shape(self, time: float, dt: float) -> float:
        self._progress = (self._progress + self.frequency * dt) % 1.0
        return 1.0 if (self._progress + _EDGE) % 1.0 < self.duty else -1.0


class Chirp(_Wave):
    """A sine whose frequency sweeps once from one value to another."""

    duration = Param(60.0, "s", "of the sweep", low=1e-3)
    first_frequency = Param(0.1, "Hz", "at the beginning", low=1e-6, high=1e6)
    last_frequency = Param(10.0, "Hz", "at the end", low=1e-6, high=1e6)
    sweep = Param(
        "logarithmic",
        doc="equal times for each octave, or each Hz",
        choices=("logarithmic", "linear"),
    )

    def _shape(self, time: float, dt: float) -> float:
        first, last = self.first_frequency, self.last_frequency
        if self.sweep == "linear" or first == last:
            turns = (first + (last - first) * (time - dt / 2) / self.duration) * dt
        else:
            growth = math.log(last / first) / self.duration
            turns = -first * math.exp(growth * time) * math.expm1(-growth * dt) / growth
        self._progress = (self._progress + turns) % 1.0
        return math.sin(math.tau * self._progress)


class Prbs(_Wave):
    """A pseudo-random binary sequence of maximum length, which repeats after 2^bits − 1 bits."""

    bit_time = Param(0.1, "s", "the shortest time at one level", low=1e-6)
    bits = Param(9, "1", "length of the shift register", whole=True, low=2, high=20, live=False)

    def start(self) -> None:
        from scipy.signal import max_len_seq

        self._sequence: bytes = max_len_seq(self.bits)[0].tobytes()
        super().start()

    def _shape(self, time: float, dt: float) -> float:
        length = len(self._sequence)
        self._progress = (self._progress + dt / self.bit_time) % length
        return 1.0 if self._sequence[int(self._progress + 1e-6) % length] else -1.0
