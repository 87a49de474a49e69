"""The second process. It owns the ports, and sends the safe values when the loop cannot."""

import gc
import logging
import os
import select
import sys
import time
from contextlib import suppress

from rt.app.live import shared as sh
from rt.app.live import system
from rt.app.live.outlets import SAFE_LIFE, Outlet, address_of, as_sent, command_address
from rt.app.live.ports import BusPort, Inbox, Port, SerialPort
from rt.app.live.sender import Outgoing, Sender
from rt.app.live.setup import Setup, streams_of
from rt.app.live.shared import BEAT_PERIOD, COMMAND_HEAD, MS, Pulse, Shared
from rt.core.supervisor import State
from rt.io.frames import FRAME_STRUCT

_LONGEST_JAM = 1000 * MS
_SHORTEST_SLEEP = 500 * MS  # of the whole computer
_SERVICE_FRAME_LIFE = 1000 * MS
# An ECU may miss a frame, so the last word is said several times.
_FAREWELL_FRAMES, _LONGEST_FAREWELL_GAP = 3, 50 * MS
_FAREWELL_AFTER_DEATH = 500 * MS
# A loop that hangs when the run should end is first interrupted, then killed.
_KILL_AFTER = 2000 * MS
_FRAME_SIZE = FRAME_STRUCT.size


def run_gateway(setup: Setup, shared: Shared) -> None:
    system.become_helper("crankloop-gate", shared.ask_to_stop)
    system.pin(setup.cpus - {setup.loop_cpu} or setup.cpus)
    logging.getLogger("can").setLevel(logging.CRITICAL)  # its troubles are counted and told once
    sys.setswitchinterval(0.0005)
    gc.freeze()
    gc.enable()
    Gateway(setup, shared).run()
    os._exit(0)  # a thread may be stuck in a driver


class Gateway:
    def __init__(self, setup: Setup, shared: Shared) -> None:
        app = setup.app
        self._setup, self._shared, self._words = setup, shared, shared.words.at
        self._inbox = Inbox(shared)
        self._service_addresses = {where for each in setup.services for where in each.sends}
        listened = {where for each in setup.services for where in each.listens}
        outputs = app.outputs if setup.armed else []
        commands = {command_address(output) for output in outputs}
        self._buses = [
            BusPort(
                bus.name,
                bus.channel,
                bus.options,
                {where[1:] for where in commands if where[0] == bus.channel},
                {where[1:] for where in listened if where[0] == bus.channel},
                self._inbox,
            )
            for bus in app.buses
        ]
        self._ports: list[Port] = [*self._buses]
        self._ports += [SerialPort(stream, self._inbox) for stream in streams_of(app)]
        # Above the loop, so that a loop that spins cannot keep its own watchdog off the core.
        system.set_priority(app.live.priority and app.live.priority + 1)
        self._senders = [Sender(bus, shared.latency) for bus in self._buses]
        outlets = [Outlet(output, self._senders) for output in outputs]
        self._outlets = {outlet.address: outlet for outlet in outlets}
        self._commanding = {outlet.sender for outlet in outlets}
        self._pulse = Pulse()
        self._stop_signals = frozenset(system.stop_signals())
        self._stop_seen, self._asleep = 0, system.time_asleep()
        self._interrupted = self._told_of_recorder = False

    def run(self) -> None:
        if self._open_ports():
            while not self._words[sh.ENDED] and self._loop_is_alive():
                self._turn()
            self._say_farewell()
        for port in self._ports:
            port.end()
        for port in self._ports:
            port.join()

    def _loop_is_alive(self) -> bool:
        suspect = self._pulse.silence > 2 * BEAT_PERIOD
        return system.parent_is_alive() and not (suspect and system.parent_is_ending())

    def _open_ports(self) -> bool:
        replacing = bool(self._words[sh.EPOCH])
        while not self._words[sh.MAY_OPEN]:
            if not self._pause():
                return False
        for port in self._ports:
            port.start()
        while not all(port.tried.is_set() for port in self._ports):
            if not self._pause() and not replacing:
                return False
        if replacing:
            return True
        if failed := next((port for port in self._ports if port.failure), None):
            self._shared.faults.post(
                error=f"{failed.title}: {failed.place} cannot be opened: {failed.failure}"
            )
            return False
        self._shared.faults.post(ready=True)
        while not self._words[sh.EPOCH]:
            if not self._pause():
                return False
        return True

    def _pause(self) -> bool:
        """Returns whether the run is still on."""
        self._words[sh.GATEWAY_BEAT] = time.monotonic_ns()
        time.sleep(0.001)
        return not self._words[sh.ENDED] and system.parent_is_alive()

    @property
    def _holding(self) -> bool:
        """From a fault that the gateway found until the loop has tripped on it."""
        return self._words[sh.HOLDS] > self._words[sh.HOLDS_SEEN]

    def _turn(self) -> None:
        wait = BEAT_PERIOD
        if self._holding:
            now = time.monotonic_ns()
            wait = min([wait, *(outlet.safe_due - now for outlet in self._outlets.values())])
        if select.select([self._shared.bell_listener], [], [], max(wait, 0) / 1e9)[0]:
            with suppress(BlockingIOError):
                if self._stop_signals.intersection(self._shared.bell_listener.recv(4096)):
                    self._shared.ask_to_stop()
        now = self._words[sh.GATEWAY_BEAT] = time.monotonic_ns()
        silence = self._pulse.look(self._words[sh.LOOP_BEAT], now)
        if self._holding:
            self._send_safe(now)
        elif self._outlets and (fault := self._fault(silence, now)):
            self._words[sh.HOLDS] += 1
            self._shared.faults.post(trip=fault, hold=self._words[sh.HOLDS])
            if silence > self._setup.app.live.watchdog:
                self._inbox.notice("the loop hangs, so the gateway sends the safe values")
            self._send_safe(now, at_once=True)
        self._pass_commands(now)
        self._pass_service_frames(now)
        if self._words[sh.STOP] or self._shared.now() > (self._setup.duration or sys.maxsize):
            self._end_hung_loop(silence, now)
        if self._words[sh.RECORDER_LOST] and not self._told_of_recorder:
            self._told_of_recorder = True
            system.say("warning: the recorder died; the loop goes on, but nothing more is recorded")

    def _fault(self, silence: int, now: int) -> str | None:
        watchdog = self._setup.app.live.watchdog
        if silence > watchdog:
            return f"the watchdog heard nothing from the loop for {watchdog / MS:g} ms"
        if (slept := system.time_asleep() - self._asleep) > _SHORTEST_SLEEP:
            self._asleep += slept
            return f"the computer was asleep for {slept / 1e9:.0f} s"
        state = self._words[sh.STATE]
        if state not in (State.WAITING, State.CONTROLLING):
            return None
        for sender in self._commanding:
            port = sender.port
            if port.failure:
                return f"{port.title} was lost ({port.failure})"
            if state == State.CONTROLLING and sender.jam(now) > _LONGEST_JAM:
                return f"{port.title} took no frame for {_LONGEST_JAM / 1e9:g} s"
        return None

    def _pass_commands(self, now: int) -> None:
        oldest = self._setup.app.live.watchdog + self._setup.app.step
        for message in self._shared.commands.take():
            started, ended, sensed, holds_seen, state = COMMAND_HEAD.unpack_from(message)
            if holds_seen < self._words[sh.HOLDS]:
                continue
            for start in range(COMMAND_HEAD.size, len(message), _FRAME_SIZE):
                frame = message[start : start + _FRAME_SIZE]
                if outlet := self._outlets.get(address_of(frame)):
                    expires = min(ended + outlet.life, started + oldest)
                    is_safe = state in (State.TRIPPED, State.STOPPED)
                    outlet.pass_on(frame, ended + SAFE_LIFE if is_safe else expires, sensed, now)

    def _pass_service_frames(self, now: int) -> None:
        frames = self._shared.service_output.read()
        for start in range(0, len(frames), _FRAME_SIZE):
            frame = frames[start : start + _FRAME_SIZE]
            if (address := address_of(frame)) in self._service_addresses:
                self._senders[address[0]].service_frame(Outgoing(frame, now + _SERVICE_FRAME_LIFE))
                self._journal(frame)

    def _send_safe(
        self, now: int, longest_gap: int = sys.maxsize, *, at_once: bool = False
    ) -> None:
        for outlet in self._outlets.values():
            if at_once:
                outlet.safe_due = now
            if now >= outlet.safe_due:
                self._journal(outlet.send_safe(now, min(outlet.period, longest_gap)))

    def _journal(self, frame: bytes) -> None:
        self._shared.own_frames.write(as_sent(frame, self._shared.now()))

    def _end_hung_loop(self, silence: int, now: int) -> None:
        self._stop_seen = self._stop_seen or now
        hung = min(silence, now - self._stop_seen) - self._setup.app.live.hung_after
        if hung > _KILL_AFTER:
            system.signal_parent(kill=True)
        elif hung > 0 and not self._interrupted:
            self._interrupted = True
            system.signal_parent(kill=False)

    def _say_farewell(self) -> None:
        if not self._outlets:
            return
        if self._words[sh.ENDED]:
            self._pass_commands(time.monotonic_ns())
        self._await_senders(20 * MS)
        start = time.monotonic_ns()
        end = start if self._words[sh.ENDED] else start + _FAREWELL_AFTER_DEATH
        owed = {outlet: outlet.safe_frames + _FAREWELL_FRAMES for outlet in self._outlets.values()}
        self._send_safe(start, _LONGEST_FAREWELL_GAP, at_once=True)
        while (now := time.monotonic_ns()) < end or any(x.safe_frames < owed[x] for x in owed):
            self._words[sh.GATEWAY_BEAT] = now
            self._send_safe(now, _LONGEST_FAREWELL_GAP)
            time.sleep(0.001)
        self._await_senders(200 * MS)
        time.sleep(0.005)  # for the adapter to get the last frame out before it is closed

    def _await_senders(self, longest: int) -> None:
        end = time.monotonic_ns() + longest
        while time.monotonic_ns() < end and not all(sender.idle for sender in self._senders):
            time.sleep(0.0005)
