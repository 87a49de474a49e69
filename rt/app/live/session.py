"""A live run from its start to its end, in the process that runs the loop."""

import gc
import shutil
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rt.app.controller import Controller
from rt.app.folder import check_new, create_run_folder
from rt.app.live import shared as sh
from rt.app.live import system
from rt.app.live.health import Health
from rt.app.live.helpers import Helpers
from rt.app.live.loop import Loop
from rt.app.live.service import Service
from rt.app.live.setup import Setup, check_for_live, streams_of
from rt.app.live.shared import Shared
from rt.app.live.signals import TickHung, stopping_on_signals
from rt.app.live.warm_up import warm_up
from rt.app.model import App
from rt.core.errors import located
from rt.record.folder import open_run
from rt.record.layout import SPOOL, merge_summary
from rt.record.recorder import Recorder


@dataclass(frozen=True)
class Outcome:
    folder: Path
    summary: dict[str, Any]

    @property
    def failed(self) -> bool:
        return not self.summary.get("passed")


def run_live(
    app: App,
    *,
    out: Path | None,
    armed: bool,
    duration: int | None,
    services: Sequence[Service] = (),
    quiet: bool = False,
) -> Outcome:
    """Runs for `duration` ns, or until a signal or a service stops it. For the main thread."""
    with located(app.path):
        check_for_live(app, armed)
    check_new(out)
    stand_in = warm_up(app).tuner
    controller = Controller(app, armed=armed)
    made_here = out is None or not out.exists()
    shared = Shared([bus.name for bus in app.buses], [each.name for each in streams_of(app)])
    with ExitStack() as whole_run:
        whole_run.callback(shared.close)
        whole_run.enter_context(stopping_on_signals(shared, app.live.hung_after))
        folder = create_run_folder(out, app, "live", armed)
        setup = Setup(app, folder, armed, duration, services, quiet, system.usable_cpus())
        helpers = Helpers(setup, shared)
        try:
            loop = Loop(app, controller, shared, helpers.check, stand_in)
            summary = _run_loop(setup, shared, controller, helpers, loop)
        except BaseException:
            helpers.abort()
            if not shared.words.at[sh.EPOCH]:
                _remove(folder, made_here)
            raise
        return Outcome(folder, _complete_folder(setup, shared, helpers, summary))


def _run_loop(
    setup: Setup, shared: Shared, controller: Controller, helpers: Helpers, loop: Loop
) -> dict[str, Any]:
    app, live = setup.app, setup.app.live
    with ExitStack() as real_time:
        gc.freeze()
        gc.disable()
        real_time.callback(gc.unfreeze)
        real_time.callback(gc.enable)
        locked = live.lock_memory and system.lock_memory(real_time)
        helpers.await_services()
        granted = system.enter_real_time(real_time, live.priority, setup.loop_cpu, locked)
        if missing := system.how_to_grant(granted, live.priority, live.lock_memory):
            print(f"warning: {missing}", file=sys.stderr, flush=True)
        with located(app.path):
            helpers.open_ports()
        try:
            loop.run(setup.duration)
            loop.stop()
        except TickHung:
            loop.abandon("a tick hung, and was broken off to stop the run")
        end = shared.now()
        helpers.end_gateway()
    summary = controller.summary()
    merge_summary(summary, Health(app, shared).summary(end))
    summary["live"]["granted"] = asdict(granted)
    return summary


def _complete_folder(
    setup: Setup, shared: Shared, helpers: Helpers, summary: dict[str, Any]
) -> dict[str, Any]:
    if not shared.events.post(summary=summary):
        essentials = {key: summary[key] for key in ("state", "trips", "failures", "live")}
        note = "the blocks' results were too large for the summary"
        shared.events.post(summary=essentials | {"warnings": [note]})
    if helpers.end_recorder():
        for message in shared.requests.collect():
            if "summary" in message:
                return dict(message["summary"])
    if not (setup.folder / SPOOL).exists():
        return open_run(setup.folder).summary
    recorder = Recorder(setup.folder)
    detail = f"the recorder died, and nothing after {recorder.end / 1e9:.2f} s was recorded"
    check = {"name": "The recording is whole", "passed": False, "detail": detail}
    merge_summary(summary, {"finished": False, "checks": [check]})
    return recorder.close(summary)


def _remove(folder: Path, made_here: bool) -> None:
    """Leaves no trace of a run that never started."""
    if made_here:
        shutil.rmtree(folder, ignore_errors=True)
        return
    for entry in folder.iterdir():
        if entry.is_dir():
            shutil.rmtree(entry, ignore_errors=True)
        else:
            entry.unlink()
