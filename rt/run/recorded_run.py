"""An observed run that also writes a run folder."""

from collections.abc import Sequence
from pathlib import Path
from types import TracebackType
from typing import Self

from rt.app.app import App
from rt.core.errors import InputError
from rt.core.observer import Rows
from rt.core.rows import SignalInfo
from rt.core.summary import Summary
from rt.record.recorder import Recorder
from rt.run.create_folder import create_run_folder, remove_run
from rt.run.observed_run import ObservedRun


class Run(ObservedRun):
    """`kind` and `start_time` are those of `create_run_folder`.

    As a context, it completes the folder of a run that is interrupted, and removes that of a run
    whose input turns out to be bad, or whose first files cannot be written.
    """

    def __init__(
        self, app: App, out: Path | None, kind: str, armed: bool, start_time: int | None = None
    ) -> None:
        super().__init__(app, armed)
        self.folder = create_run_folder(out, app, kind, armed, start_time)
        try:
            self._recorder = Recorder(self.folder)
        except BaseException:
            remove_run(self.folder, made_here=True)
            raise
        self._open = True

    def add_group(self, signals: Sequence[SignalInfo], name: str = "plant", rate: str = "") -> int:
        self._recorder.add_group(signals, name, rate)
        return super().add_group(signals, name, rate)

    def _publish(self, rows: Rows) -> None:
        super()._publish(rows)
        self._recorder.rows(rows)
        self._recorder.add_events(self.controller.log.take_news())

    def _complete(self, summary: Summary, report: bool) -> Summary:
        self._open = False
        return self._recorder.close(summary, report=report)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if not self._open:
            return
        never_started = isinstance(error, OSError | UnicodeError) and not self.controller.ticks
        if isinstance(error, InputError) or never_started:
            self._recorder.abandon()
            remove_run(self.folder, made_here=True)
        elif error is None:
            self.finish()
        else:
            # A tick may have been cut off half-way, so what has not been flushed is left out.
            note = f"the run was interrupted at {self._recorder.end / 1e9:.2f} s"
            self._recorder.close({"finished": False, "passed": False, "warnings": [note]})
