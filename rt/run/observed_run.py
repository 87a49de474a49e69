"""A controller with its observers, in one process: for lockstep and for replay."""

from collections.abc import Callable, Sequence

from rt.app.app import App
from rt.app.plausibility import Plausibility
from rt.core.observer import Observer, Observers, Rows
from rt.core.ports import Array
from rt.core.rows import Group, SignalInfo, Times, pack_rows
from rt.core.summary import Summary, has_passed, merge_summary
from rt.record.files import plain
from rt.run.controller import Controller
from rt.run.hunting import Hunting
from rt.run.summary import summarise


def standard_observers(app: App, warn: Callable[[str], None] = lambda text: None) -> list[Observer]:
    """Those that watch every run: live, in lockstep and over captures.

    `warn` tells the user at once, where the run has a terminal.
    """
    return [Plausibility(app, warn), Hunting(app, warn)]


class ObservedRun:
    """Call `flush` every few hundred ticks, and `finish` at the end. It writes no files."""

    def __init__(self, app: App, armed: bool) -> None:
        self.controller = Controller(app, armed=armed)
        self.observers = Observers()
        self._layout = list(app.layout)
        self._outside_rows: list[bytes] = []

    def add_group(self, signals: Sequence[SignalInfo], name: str = "plant", rate: str = "") -> int:
        """Declares signals from outside the controller, which a replay does not compare."""
        self._layout.append(Group(name, rate, signals))
        return len(self._layout) - 1

    def record(self, group: int, times: Times, values: Array) -> None:
        """Rows of a group from `add_group`. They go out with the controller's at the next flush."""
        self._outside_rows.append(pack_rows(group, times.astype("<i8"), values.astype("<f8")))

    def flush(self) -> None:
        journal, packed = self.controller.drain()
        outside, self._outside_rows = self._outside_rows, []
        self._publish(Rows(self._layout, b"".join([*outside, packed]), journal))

    def finish(self, more: Summary | None = None, *, report: bool = True) -> Summary:
        """Returns the whole summary: the controller's own, `more`, and the observers' parts."""
        self.flush()
        own = merge_summary(summarise(self.controller), self.controller.log.summary())
        summary = merge_summary(own, more or {}, self.observers.finish())
        return self._complete(summary, report)

    def _publish(self, rows: Rows) -> None:
        self.observers.rows(rows)

    def _complete(self, summary: Summary, report: bool) -> Summary:
        summary["passed"] = has_passed(summary)
        summary.pop("files", None)
        summary.pop("plots", None)
        whole: Summary = plain(summary)
        return whole
