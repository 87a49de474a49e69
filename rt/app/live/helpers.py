"""The first process's hold on the other two: it starts them, watches them and sees them end."""

import time
from multiprocessing.process import BaseProcess

from rt.app.live import shared as sh
from rt.app.live import system
from rt.app.live.gateway import run_gateway
from rt.app.live.recording import run_recorder
from rt.app.live.rings import Mailbox
from rt.app.live.setup import Setup
from rt.app.live.shared import BEAT_PERIOD, MS, Pulse, Shared
from rt.core.errors import InputError

_SUSPECT_AFTER = 2 * BEAT_PERIOD
_GATEWAY_HANGS_AFTER = 250 * MS
_REPLACE_HUNG_AFTER = 1500 * MS
_SHORTEST_GATEWAY_LIFE = 1000 * MS
# A stop during the start gives an empty but whole run, unless a driver or a service hangs.
_GIVE_UP_STARTING_AFTER = 3000 * MS
_GATEWAY_ENDS_WITHIN_S = 2.0
_LONGEST_DRIVER_START_S = 5.0


class Helpers:
    def __init__(self, setup: Setup, shared: Shared) -> None:
        self._setup, self._shared, self._words = setup, shared, shared.words.at
        self._recorder = system.start_process(run_recorder, setup, shared)
        self._gateway = self._start_gateway()
        self._recorder_pulse = Pulse()

    def _start_gateway(self) -> BaseProcess:
        self._gateway_pulse = Pulse()
        self._gateway_born = self._words[sh.GATEWAY_BEAT] = time.monotonic_ns()
        self._words[sh.HOLDS_SEEN] = self._words[sh.HOLDS]
        return system.start_process(run_gateway, self._setup, self._shared)

    def await_services(self) -> None:
        self._await_ready("recorder", self._recorder, self._shared.requests)

    def open_ports(self) -> None:
        self._words[sh.MAY_OPEN] = 1
        self._await_ready("gateway", self._gateway, self._shared.faults)

    def _await_ready(self, name: str, process: BaseProcess, mailbox: Mailbox) -> None:
        stop_seen = 0
        while True:
            alive = process.is_alive()
            for message in mailbox.collect():
                if "error" in message:
                    raise InputError(message["error"])
                return
            if not alive:
                raise InputError(f"the {name} ended as it started, with status {process.exitcode}")
            if self._words[sh.STOP]:
                stop_seen = stop_seen or time.monotonic_ns()
                if time.monotonic_ns() - stop_seen > _GIVE_UP_STARTING_AFTER:
                    raise KeyboardInterrupt
            time.sleep(0.0005)

    def check(self, now: int) -> str | None:
        """The reason to trip, if the gateway is gone. A new one then takes the safe values out."""
        words = self._words
        if self._recorder_pulse.look(words[sh.RECORDER_BEAT], now) > 100 * MS:
            words[sh.RECORDER_LOST] = not self._recorder.is_alive()
        silence = self._gateway_pulse.look(words[sh.GATEWAY_BEAT], now)
        if silence <= _SUSPECT_AFTER:
            return None
        if not self._gateway.is_alive():
            if (
                not self._words[sh.GATEWAY_DEATHS]
                or now > self._gateway_born + _SHORTEST_GATEWAY_LIFE
            ):
                self._words[sh.GATEWAY_DEATHS] += 1
                self._gateway = self._start_gateway()
            return "the gateway died"
        if silence > _REPLACE_HUNG_AFTER:
            self._gateway.kill()
        limit = max(_GATEWAY_HANGS_AFTER, self._setup.app.live.watchdog)
        return f"the gateway did not answer for {limit / MS:g} ms" if silence > limit else None

    def end_gateway(self) -> None:
        """Returns once the safe values are out, by a new gateway if need be."""
        self._words[sh.ENDED] = 1
        self._shared.wake_gateway()
        if not _ends(self._gateway, _GATEWAY_ENDS_WITHIN_S) and self._words[sh.EPOCH]:
            self._gateway = self._start_gateway()
            _ends(self._gateway, _GATEWAY_ENDS_WITHIN_S + _LONGEST_DRIVER_START_S)

    def end_recorder(self) -> bool:
        """Waits for as long as it writes. Returns whether it finished the run folder."""
        return _ends(self._recorder, None)

    def abort(self) -> None:
        """Ends a run that never started, or whose loop failed."""
        self.end_gateway()
        self._shared.events.post(abort=True)
        self.end_recorder()


def _ends(process: BaseProcess, within: float | None) -> bool:
    """Whether it ended well by itself. Either way, it is gone afterwards."""
    system.resume(process)
    process.join(within)
    if process.is_alive():
        process.kill()
        process.join()
    return process.exitcode == 0
