"""How an estimator notices that its model does not fit its data, and says so."""

import math
from typing import Any

from rt.core.ports import Output, SideOutput

STATUSES = ("settling", "tracking", "misfit")
SETTLING, TRACKING, MISFIT = map(float, range(len(STATUSES)))

_SPIKE = 3.0  # no residual counts for more than this many times the limit, or the present RMS
_RECOVERED = 0.7  # of the limit


def status_output() -> Output[float]:
    """The declaration of an estimator's status, which takes `ResidualWatch.status`."""
    return SideOutput("1", "whether the model fits the data", values=STATUSES)


class ResidualWatch:
    """The recent RMS of an estimator's residuals, each over the deviation that its model expects.

    Above `limit` the model is a misfit, until the RMS is well below it again. `memory` is the span
    of the mean in seconds, and nothing is judged before so much was seen. `cause` names the likely
    reason and the cure; set it again when the residuals tell more. The run's summary warns once for
    each watch that is an attribute of a block and was ever a misfit.

    >>> watch = ResidualWatch(memory=1.0, cause="the sensor has slowed")
    >>> for _ in range(20):
    ...     watch.add(5.0, 0.1)
    >>> watch.misfit, watch.widening
    (True, 5.0)
    """

    def __init__(self, memory: float, cause: str, limit: float = 3.0) -> None:
        self.memory, self.cause, self.limit = memory, cause, limit
        self.misfit = False
        self.seconds = self.misfit_seconds = 0.0
        self._mean_square = self._span = self._worst = 0.0
        self._worst_cause = ""

    @property
    def rms(self) -> float:
        return math.sqrt(self._mean_square)

    @property
    def status(self) -> float:
        return MISFIT if self.misfit else TRACKING if self._span >= self.memory else SETTLING

    @property
    def widening(self) -> float:
        """The factor on a stated deviation. It is exactly 1 while the model fits."""
        return max(self.rms, self.limit) if self.misfit else 1.0

    def add(self, residual: float, dt: float) -> None:
        """Takes a residual, or the RMS of several, that stands for `dt` seconds. NaN is no news."""
        if math.isnan(residual) or not dt > 0.0:
            return
        square = min(residual * residual, _SPIKE**2 * max(self._mean_square, self.limit**2))
        self._span = min(self._span + dt, self.memory)
        self._mean_square += (square - self._mean_square) * min(dt / self._span, 1.0)
        self.seconds += dt
        if self._span >= self.memory:
            self.misfit = self.rms > self.limit * (_RECOVERED if self.misfit else 1.0)
        if self.misfit:
            self._note_misfit(dt)

    def declare(self, cause: str, dt: float = 0.0) -> None:
        """A misfit that other evidence shows. It lasts until `memory` of residuals clear it."""
        self.misfit, self.cause, self._span = True, cause, 0.0
        self.seconds += dt
        self._note_misfit(dt)

    def judge(self, misfit: bool, dt: float) -> None:
        """In place of `add`, for an estimator that weighs its residuals against rival models."""
        self.misfit, self._span = misfit, self.memory
        self.seconds += dt
        if misfit:
            self._note_misfit(dt)

    def restart(self) -> None:
        """Forgets the residuals, as after a gap or a change of the model. A misfit stands until
        new ones clear it."""
        self._span = 0.0

    def _note_misfit(self, dt: float) -> None:
        self.misfit_seconds += dt
        if self.widening >= self._worst:
            self._worst, self._worst_cause = self.widening, self.cause

    def warning(self) -> str:
        """What the run has to say of it, or nothing."""
        if not self._worst:
            return ""
        span = f" for {self.misfit_seconds:,.1f} of {self.seconds:,.1f} s"
        when = span if self.misfit_seconds else ""
        return f"its model did not fit the data{when}: {self._worst_cause}"


def misfit_warnings(name: str, block: Any) -> list[str]:
    """One sentence for each of the block's watches that was ever a misfit."""
    watches = [each for each in vars(block).values() if isinstance(each, ResidualWatch)]
    return [f"the block '{name}': {text}" for each in watches if (text := each.warning())]
