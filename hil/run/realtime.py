"""A scenario on the wall clock: a live run, with the simulated ECU in a fourth process."""

import multiprocessing
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import closing, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from hil.ecu.ecu import Ecu, PlantFailure
from hil.ecu.server import EcuServer
from hil.judge.checks import Judge, Verdict
from hil.judge.safety import SafeWatch
from hil.run.examiner import ScenarioChecks
from hil.run.load import load_scenario
from hil.run.result import Result, summarise_ecu
from hil.scenario.scenario import Scenario
from rt.app.load import load_app
from rt.calibrate.options import ServiceOptions
from rt.core.errors import InputError
from rt.core.observer import Rows
from rt.core.rows import Group, pack_rows
from rt.core.summary import Summary, merge_summary
from rt.core.supervisor import STATE_SIGNAL, State
from rt.core.supervisor import TripRecord as Trip
from rt.live import system
from rt.live.calibration_service import CalibrationService
from rt.live.service import RunHandle, Service
from rt.live.session import run_live
from rt.record.files import plain
from rt.run.create_folder import check_new, new_folder

_TRUTH_EVERY = 50_000_000
_ENDS_WITHIN_S = 5.0


def run_in_real_time(scenario: Scenario, out: Path | None, options: ServiceOptions) -> Result:
    """For the main thread. Buses and instruments are the ECU's, whatever the app names."""
    check_new(out)
    near, far = multiprocessing.Pipe()
    process = system.start_process(_run_ecu, scenario.path, scenario.overrides, far, near)
    far.close()
    try:
        try:
            greeting = near.recv()
        except EOFError:
            greeting = "the simulated ECU's process ended as it started"
        if isinstance(greeting, str):
            raise InputError(greeting)
        app = load_app(scenario.app.path, [*scenario.app_overrides, *greeting])
        services = [_ScenarioService(scenario, near), CalibrationService(app, options)]
        folder = new_folder(out, scenario.path.stem)
        try:
            outcome = run_live(
                app, out=folder, armed=True, duration=scenario.duration, services=services
            )
        finally:
            with suppress(OSError):
                folder.rmdir()  # only that of a run which never started is empty
    finally:
        with suppress(OSError):
            near.send(None)
        process.join(_ENDS_WITHIN_S)
        process.kill()
        process.join()
        near.close()
    # Where the examiner died, the summary lacks its part.
    known = {"scenario": scenario.path.name, "seed": scenario.spec.seed, "tables": []}
    return Result(known | dict(outcome.summary), outcome.folder)


def _run_ecu(path: Path, overrides: Sequence[str], pipe: Connection, other_end: Connection) -> None:
    """Says how to reach it, waits for time 0, sends the truth, and ends with its summary."""
    system.become_helper("crankloop-ecu", lambda: None)
    other_end.close()  # so that the pipe ends, and with it this process, once the run's are gone
    try:
        scenario = load_scenario(path, overrides)
        server = EcuServer(scenario, {})
    except (InputError, OSError) as error:
        pipe.send(str(error))
        return
    with closing(server), suppress(OSError, EOFError):
        pipe.send(server.overrides)
        with suppress(PlantFailure):  # it fails again once the run has started, and is reported
            server.answer_until(pipe.poll)
        if (epoch := pipe.recv()) is not None:
            pipe.send(_serve(scenario, server, epoch, pipe))
            # The ports stay until the gateway has sent its last frames and let go.
            pipe.poll(None)


def _serve(scenario: Scenario, server: EcuServer, epoch: int, pipe: Connection) -> dict[str, Any]:
    ecu, duration = server.ecu, scenario.duration
    checks, watch = Judge(scenario, ecu.faults).safe_checks, SafeWatch(scenario.app)
    truth_due, failure = 0, None

    def on_frames(now: int, frames: bytes) -> None:
        watch.receive(now, frames)
        for check in checks if now < duration else ():
            check.observe(now, watch)

    def go_on(now: int) -> bool:
        nonlocal truth_due
        if now < truth_due:
            return True
        truth_due = now + _TRUTH_EVERY
        times, values = ecu.take_truth()
        pipe.send((times[times <= duration], values[times <= duration]))
        return not pipe.poll()

    server.on_frames = on_frames if checks else None
    try:
        server.serve(epoch, go_on)
    except PlantFailure as error:
        failure = str(error)
    else:
        if pipe.poll():
            pipe.recv()
    summary = summarise_ecu(ecu)
    merge_summary(summary, {"dropped": server.dropped(), "warnings": server.warnings()})
    return {"summary": plain(summary), "safe": [x.safe_since for x in checks], "failure": failure}


class _ScenarioService(Service):
    """Gives the scenario's commands, records the plant's truth, and feeds the examiner."""

    def __init__(self, scenario: Scenario, pipe: Connection) -> None:
        self._source, self._pipe = (scenario.path, scenario.overrides), pipe

    def start(self, run: RunHandle) -> None:
        self._run = run
        self._scenario = scenario = load_scenario(*self._source)
        scenario.save(run.folder)
        self._judge = Judge(scenario, Ecu(scenario).faults)
        self._group = run.add_group(scenario.truth)
        self._trips: list[Trip] = []
        self._examiner = ScenarioChecks(
            scenario, self._judge, self._now, self._trips, self._ecu_summary
        )
        self._layout = [*run.app.layout, Group("plant", "", scenario.truth)]
        self._truth: deque[bytes] = deque()
        self._end = scenario.duration
        self._report: dict[str, Any] | None = None
        self._ending = threading.Event()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()
        threading.Thread(target=self._command, daemon=True).start()

    def _now(self) -> int:
        return min(self._run.now(), self._end)

    def _ecu_summary(self) -> Summary:
        return self._report["summary"] if self._report else {}

    def _await_start(self) -> bool:
        while not self._run.epoch:
            if self._ending.wait(0.001):
                return False
        return True

    def _listen(self) -> None:
        if not self._await_start():
            return
        with suppress(OSError, EOFError):
            self._pipe.send(self._run.epoch)
            while not isinstance(message := self._pipe.recv(), dict):
                self._run.record(self._group, *message)
                self._truth.append(pack_rows(len(self._layout) - 1, *message))
            self._report = message
        if not self._ending.is_set():
            with suppress(InputError):
                self._run.command({"stop": True})

    def _command(self) -> None:
        for at, command in self._scenario.commands if self._await_start() else ():
            if self._ending.wait(max(at - self._run.now(), 0) / 1e9):
                return
            try:
                self._run.command(command)
            except InputError as refusal:
                self._examiner.mishaps.append(Verdict.of_refusal(at, refusal))

    def rows(self, rows: Rows) -> None:
        truth = [self._truth.popleft() for _ in range(len(self._truth))]
        rows = Rows(self._layout, b"".join([*truth, rows.packed]))
        for group, times, values in rows:
            if group.signals[0].name == STATE_SIGNAL:
                tripped = times[values[:, 0] == State.TRIPPED].tolist()
                self._trips += [Trip(at, self._run.reason) for at in tripped]
        self._examiner.rows(rows)

    def finish(self) -> Summary:
        scenario, judge = self._scenario, self._judge
        self._end = end = self._now() if self._run.epoch else 0
        self._ending.set()
        with suppress(OSError):
            self._pipe.send(None)
        self._listener.join(_ENDS_WITHIN_S)
        self.rows(Rows(self._layout, b""))  # the last of the truth
        report = self._report or {"failure": "its process died", "safe": []}
        for check, since in zip(judge.safe_checks, report["safe"], strict=False):
            check.safe_since = since
        is_early = end < scenario.duration - scenario.app.step
        if report["failure"]:
            self._examiner.mishaps.append(Verdict.of_failure(report["failure"]))
        elif is_early and judge.checks:
            detail = f"it was stopped at {end / 1e9:.1f} s"
            self._examiner.mishaps.append(Verdict("the scenario runs to its end", False, detail))
        summary: Summary = plain(self._examiner.finish())
        # The verdicts judge trips; but not that of a loop which died, and so never stopped.
        summary["trips_expected"] = self._run.state == str(State.STOPPED)
        summary["interrupted"] = is_early and not report["failure"]
        return summary
