"""A controller with its run folder, in one process: for lockstep and for replay."""

from collections.abc import Mapping
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from rt.app.app import App
from rt.core.errors import InputError
from rt.record.files import merge_summary
from rt.record.recorder import Recorder
from rt.run.controller import Controller
from rt.run.create_folder import create_run_folder, remove_run


class Run:
    """Call `flush` every few hundred ticks, and `finish` at the end.

    As a context, it completes the folder of a run that is interrupted, and removes that of a run
    whose input turns out to be bad, or whose first files cannot be written.
    """

    def __init__(
        self, app: App, out: Path | None, kind: str, armed: bool, start_time: int | None = None
    ) -> None:
        self.controller = Controller(app, armed=armed)
        self.folder = create_run_folder(out, app, kind, armed, start_time)
        try:
            self._recorder = Recorder(self.folder)
        except BaseException:
            remove_run(self.folder, made_here=True)
            raise
        self._open = True
        self.listeners = self._recorder.listeners
        self.add_group = self._recorder.add_group
        self.record = self._recorder.record

    def flush(self) -> None:
        self._recorder.write(*self.controller.drain())

    def finish(
        self, more: Mapping[str, Any] | None = None, *, report: bool = True
    ) -> dict[str, Any]:
        """Returns the whole summary, with `more` merged into the controller's own."""
        self.flush()
        summary = self.controller.summary()
        merge_summary(summary, more or {})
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
