"""A scenario's checks and metrics as an observer, in lockstep and on the wall clock alike."""

from collections.abc import Callable, Sequence

from hil.judge.checks import Judge, Verdict
from hil.run.result import summarise_bench
from hil.scenario.scenario import Scenario
from rt.core.observer import Observer, Rows
from rt.core.summary import Summary, merge_summary
from rt.core.supervisor import STATE_SIGNAL, State
from rt.core.supervisor import TripRecord as Trip


class ScenarioChecks(Observer):
    """`now` gives the run's time in ns, and `trips` is a list that the run appends to.

    `ecu_summary` gives the simulated ECU's part of the summary once the run has ended.
    """

    def __init__(
        self,
        scenario: Scenario,
        judge: Judge,
        now: Callable[[], int],
        trips: Sequence[Trip],
        ecu_summary: Callable[[], Summary],
    ) -> None:
        self.mishaps: list[Verdict] = []
        """What went wrong with the run itself, such as a command that was refused."""
        self._scenario, self._judge, self._now, self._trips = scenario, judge, now, trips
        self._ecu_summary = ecu_summary

    def rows(self, rows: Rows) -> None:
        for group, times, values in rows:
            if group.signals[0].name == STATE_SIGNAL:
                # The stop at the end is the run's own doing, and not for checks to see.
                times, values = (x[values[:, 0] != State.STOPPED] for x in (times, values))
            self._judge.take(group.signals, times, values)
        self._judge.catch_up(self._now())

    def finish(self) -> Summary:
        self._judge.catch_up(max(self._now(), 0), is_end=True)
        verdicts = [*self.mishaps, *self._judge.verdicts(self._trips)]
        summary = summarise_bench(self._scenario, self._judge, verdicts)
        return merge_summary(summary, self._ecu_summary())
