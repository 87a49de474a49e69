"""Sources that go from one level to another: a step, a ramp, and a table over time."""

from bisect import bisect_right

from rt.blocks.source.clocked import _Source
from rt.core.declarations import Param
from rt.core.lookup import Axis, Curve


class Step(_Source):
    """A step from one level to another, after `delay`."""

    before = Param(0.0, "like output", "the level until then, and while it is stopped")
    after = Param(1.0, "like output", "the level from then on")

    def _resting(self) -> float:
        return self.before

    def _playing(self, time: float, dt: float) -> tuple[float, bool]:
        return self.after, True


class Ramp(_Source):
    """A straight line from one level to another, where it stays."""

    before = Param(0.0, "like output", "the first level, and that while it is stopped")
    after = Param(1.0, "like output", "the last level")
    duration = Param(1.0, "s", "the time between them", low=1e-6)

    def _resting(self) -> float:
        return self.before

    def _playing(self, time: float, dt: float) -> tuple[float, bool]:
        self._progress += dt / self.duration
        if self._progress >= 1.0 - 1e-12:
            return self.after, False
        return self.before + (self.after - self.before) * self._progress, True


class Table(_Source):
    """Plays a table over time. It rests at the first value, and ends at the last."""

    table = Param(Curve(Axis("time", "s", [0, 1]), [0, 0]), "like output", "the values over `time`")
    interpolate = Param(True, doc="a straight line between two points, and not the earlier value")
    repeat = Param(False, doc="begin again at the last point")

    def _resting(self) -> float:
        return self.table.values[0]

    def _playing(self, time: float, dt: float) -> tuple[float, bool]:
        table, points = self.table, self.table.x.points
        length = round(points[-1] * 1e9)
        if self.repeat and self._played and self._played >= length > 0:
            self._played %= length
            time = self._played / 1e9
        is_active = self.repeat or time < points[-1]
        if self.interpolate:
            return table(time), is_active
        return table.values[max(bisect_right(points, time + 1e-10) - 1, 0)], is_active
