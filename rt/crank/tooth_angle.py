"""The source of angle for an engine with teeth."""

import math
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from rt.core.angle import AngleSource, Motion
from rt.core.errors import InputError
from rt.core.ports import Array
from rt.core.rows import Packed, Times
from rt.core.store import NEVER
from rt.crank import wheel_file
from rt.crank.edges import ColumnFeed, EdgeFeed
from rt.crank.first_speed import FirstSpeed
from rt.crank.identify import WheelSurvey, describe_edges, survey_edges
from rt.crank.learning import WheelLearner
from rt.crank.mechanics import SAMPLES, Mechanics
from rt.crank.phase import FIRING, NONE, Phase
from rt.crank.sensors import Sensor, SensorQueue
from rt.crank.spectrum import CycleCollector, OrderSpectrum
from rt.crank.teeth import GridSamples, Teeth, ToothDecoder
from rt.crank.wheel import Wheel

_EDGES_KEPT = 4000  # to describe a wheel that does not fit
_COARSE = 30  # teeth; the decoder can follow a wheel of no more on the edges of another
_SURVEYED_TURNS = (12, 60)
_SURVEYED_EDGES = 260  # within a tick, where more would take too long
_SYNC_PERIOD = 100_000_000  # ns between two records of an unchanged `crank_sync`


@dataclass(frozen=True)
class ToothSettings:
    """`origin` names where the edges come from, for messages. `cylinders` is 0 if not known."""

    wheel: Wheel
    origin: str
    cylinders: int
    mechanics: Mechanics | None
    cam: bool
    gap_to_tdc: float | None
    tooth_errors: Array
    learns: bool
    sensors: Sequence[Sensor]
    early_speed: bool = True
    first_release: bool = False


class ToothAngle(AngleSource):
    def __init__(self, settings: ToothSettings, feed: EdgeFeed) -> None:
        self._settings = settings
        self._feed = feed
        wheel, mechanics = settings.wheel, settings.mechanics
        self._decoder = ToothDecoder(wheel)
        self._decoder.set_errors(settings.tooth_errors)
        self._learned = bool(settings.tooth_errors.any())
        self._state = self._decoder.state
        old = settings.first_release
        self._phase = Phase(
            wheel,
            settings.cylinders,
            mechanics,
            settings.gap_to_tdc,
            settings.cam,
            first_release=old,
        )
        early = settings.early_speed and self._state.gaps and not old
        self._first_speed = FirstSpeed(self._state) if early else None
        coarse = len(wheel.angles) <= _COARSE and not old
        self._surveys = [turns * len(wheel.angles) for turns in _SURVEYED_TURNS if coarse]
        self._coarse, self._refused = coarse, False
        self._decoder.align(self._phase.origin)
        self._origin = self._phase.origin
        learns = settings.learns and wheel.repeats == 1
        self._learner = WheelLearner(wheel, mechanics) if learns and mechanics else None
        self._queue = SensorQueue(settings.sensors, feed.traces) if settings.sensors else None
        self._cycles = CycleCollector()
        self._spectrum = OrderSpectrum(wheel)
        self._unsynced_edges = deque[int](maxlen=_EDGES_KEPT)
        self._cam_edges = deque[int](maxlen=_EDGES_KEPT)
        self._cam_edges_kept = self._stalls = 0
        self._edges = self._teeth = self._epoch = 0
        self._last_tooth: tuple[int, float] | None = None
        self._told_sync, self._told_at = -1, 0

    def advance(self, now: int, frames: Packed, samples: Packed, speed: float) -> Motion | None:
        self._feed.read(now, frames, samples)
        return self.follow(now)

    def follow(self, now: int) -> Motion | None:
        """Takes what the feed has read."""
        feed, state = self._feed, self._state
        if not feed.runs[0] and len(feed.runs) == 1 and feed.clock <= self._deadline():
            return None
        early = self._decode()
        teeth, new = self._decoder.take()
        if state.epoch != self._epoch:
            self._epoch = state.epoch
            self._phase.forget()
        if not len(teeth):
            if not state.synced:
                feed.cam_edges.clear()
                self._cam_edges_kept = 0
                if self._queue:
                    self._queue.clear()
            return Motion(0, 0, scalars=self._speeds(early, teeth, now)) if early else None
        self._teeth += len(teeth)
        sync = self._phase.sync if state.synced else NONE
        arrays = self._name(new, known=self._phase.sync >= FIRING)
        firings, cycles = self._count_events(new)
        self._study(teeth, new)

        scalars = self._speeds(early, teeth, now)
        if sync != self._told_sync or now >= self._told_at + _SYNC_PERIOD:
            self._told_sync, self._told_at = sync, now
            scalars["crank_sync"] = (np.array([now]), np.array([float(sync)]))
            scalars["wheel_learned"] = (np.array([now]), np.array([float(self._learned)]))
        times = new.time
        if self._queue:
            times, arrays = self._queue.exchange(times, arrays, flush=not state.synced)
        if not len(times):
            return Motion(firings, cycles, scalars=scalars)
        times = self._local(times, now)
        arrays["crank_time"] = np.multiply(times, 1e-9, dtype=np.float64)
        return Motion(firings, cycles, times, arrays, scalars)

    def next_due(self) -> int:
        return self._feed.due(self._deadline())

    def dropped(self) -> Mapping[str, int]:
        state = self._state
        counts = self._feed.dropped() + Counter(
            {
                "glitches": state.glitches,
                "lost teeth": state.lost_teeth,
                "losses of sync": state.sync_losses,
                "stalls": state.stalls,
                "cam glitches": self._phase.cam.glitches,
            }
        )
        counts.pop("timer wraps", None)
        return dict(counts)

    def results(self) -> Mapping[str, Any]:
        state = self._state
        found: dict[str, Any] = {
            "wheel": self._settings.wheel.name,
            "edges": self._edges,
            "teeth_in_sync": self._teeth - state.sync_losses - state.stalls,
            "glitches": state.glitches,
            "lost_teeth": state.lost_teeth,
            "sync_losses": state.sync_losses,
            "stalls": state.stalls,
            "timer_wraps": self._feed.counts["timer wraps"],
            "charts": self._spectrum.charts(),
        }
        if self._phase.cam.teeth:
            found["cam_teeth"] = self._phase.cam.teeth
        warnings = [fault] if (fault := self._misfit()) else self._phase.warnings()
        if self._coarse and not fault and self._settings.wheel.repeats == 1:
            survey = self._survey()
            if len(survey.choices) > 1:
                name, origin = self._settings.wheel.name, self._settings.origin
                warnings.append(
                    f"{name} is not the only wheel that fits {origin}: {survey.describe()}"
                )
        if self._learner:
            found["cycles_learned"] = self._learner.cycles
            if not self._learner.ready:
                warnings.append(f"the wheel was not learned: {self._learner.NEEDS}")
        return found | {"warnings": warnings}

    def files(self) -> Mapping[str, str]:
        if not (self._learner and self._learner.ready):
            return {}
        errors, cycles = self._learner.errors(), self._learner.cycles
        return {wheel_file.NAME: wheel_file.write_errors(self._settings.wheel, errors, cycles)}

    def verify(self) -> None:
        if fault := self._misfit():
            raise InputError(f"crank: {fault}")

    def _misfit(self) -> str:
        wheel, origin, state = self._settings.wheel, self._settings.origin, self._state
        if not self._edges:
            cure = '; set threshold between its two levels, or edge = "row" if each row is a tooth'
            return f"there is no edge in {origin}{cure * isinstance(self._feed, ColumnFeed)}"
        # A wrong wheel can pass for a moment, but it does not last.
        turns = self._teeth / len(wheel.angles)
        lasted = state.syncs and (state.sync_losses < 3 or turns > 2 * state.sync_losses)
        if lasted and not self._refused and not (self._coarse and self._is_another_wheel()):
            return ""
        seen = describe_edges(list(self._unsynced_edges), wheel, list(self._cam_edges))
        return f"{wheel.name} does not fit {origin}: {seen}"

    def _is_another_wheel(self, last: int = _EDGES_KEPT) -> bool:
        return self._survey(last).contradicts(self._settings.wheel)

    def _survey(self, last: int = _EDGES_KEPT) -> WheelSurvey:
        return survey_edges(list(self._unsynced_edges)[-last:], list(self._cam_edges))

    def _deadline(self) -> int:
        if self._state.synced:
            return int(self._state.deadline)
        return min(self._first_speed.deadline if self._first_speed else NEVER, NEVER - 1)

    def _decode(self) -> list[tuple[int, float]]:
        """Returns the speeds that came before sync, with their times."""
        feed, state, divider = self._feed, self._state, self._settings.wheel.divider
        if self._surveys and self._teeth >= self._surveys[0]:
            del self._surveys[0]
            self._refused = self._refused or self._is_another_wheel(_SURVEYED_EDGES)
        keeps = self._teeth < _EDGES_KEPT or not state.synced
        if keeps:
            self._cam_edges.extend(feed.cam_edges[self._cam_edges_kept :])
        self._cam_edges_kept = len(feed.cam_edges)
        first, early = self._first_speed, []
        for place, edges in enumerate(feed.runs):
            if place or self._refused:
                self._decoder.interrupt(stall=False)
            if first and first.searching and not self._refused:
                if place:
                    early += first.withdraw(edges[0] if edges else feed.clock)
                    first.restart()
                early += first.add(edges)
            skipped = -self._edges % divider
            self._edges += len(edges)
            if not self._refused:
                self._decoder.feed(edges if divider == 1 else edges[skipped::divider])
            if keeps or not state.synced:
                self._unsynced_edges.extend(edges)
        feed.runs = [[]]
        if state.synced and feed.clock > state.deadline:
            self._decoder.interrupt(stall=True)
        if first and (first.searching or state.stalls != self._stalls):
            early += self._tend_first_speed(first)
        return early

    def _tend_first_speed(self, first: FirstSpeed) -> list[tuple[int, float]]:
        """It serves a start from rest. After a loss of sync the teeth are suspect."""
        state, overdue = self._state, self._feed.clock > first.deadline
        stalled, self._stalls = state.stalls != self._stalls, state.stalls
        withdrawn = first.withdraw(first.deadline) if overdue and not state.synced else []
        if state.synced:
            first.stop()
        elif stalled or overdue:
            first.restart()
        return withdrawn

    def _speeds(
        self, early: list[tuple[int, float]], teeth: Teeth, now: int
    ) -> dict[str, tuple[Times, Array]]:
        times, speeds = teeth["time"], teeth["speed"]
        if early := [each for each in early if not len(times) or each[0] < times[0]]:
            times = np.concatenate([[time for time, _ in early], times])
            speeds = np.concatenate([[speed for _, speed in early], speeds])
        return {"engine_speed": (self._local(times, now), speeds)}

    def _local(self, times: Times, now: int) -> Times:
        offset = self._feed.offset
        return np.minimum(times + offset, now) if offset else times

    @staticmethod
    def _name(new: GridSamples, *, known: bool) -> dict[str, Array]:
        angle = new.angle if known else np.full(len(new.angle), math.nan)
        return {"crank_speed": new.speed, "crank_angle": angle}

    def _count_events(self, new: GridSamples) -> tuple[int, int]:
        if not (count := len(new.number)):
            return 0, 0
        last, cylinders = new.number.item(-1), self._settings.cylinders
        firings = last * cylinders // SAMPLES - (last - count) * cylinders // SAMPLES
        return firings, last // SAMPLES - (last - count) // SAMPLES

    def _study(self, teeth: Teeth, new: GridSamples) -> None:
        """Finds the phase and learns the wheel. What is found holds from the next samples on."""
        phase = self._phase
        if self._feed.cam_edges:
            self._place_cam_edges(teeth)
        self._cam_edges_kept = len(self._feed.cam_edges)
        self._last_tooth = teeth["time"].item(-1), teeth["angle"].item(-1)
        for first, speeds in self._cycles.add(new):
            self._spectrum.add_cycle(speeds, self._origin + 6.0 * first)
            phase.add_cycle(speeds, self._origin + 6.0 * first)
        if phase.origin != self._origin:
            self._cycles.renumber(round((phase.origin - self._origin) / 6.0))
            self._origin = phase.origin
            self._decoder.align(phase.origin)
        if self._learner:
            if self.watched[0] != 0.0 or phase.sync < FIRING:
                self._learner.pause()
            elif self._learner.add_teeth(teeth, phase.origin):
                self._decoder.set_errors(self._learner.errors())
                self._learned = True

    def _place_cam_edges(self, teeth: Teeth) -> None:
        edges = self._feed.cam_edges
        passed = ([self._last_tooth] if self._last_tooth else []) + teeth[
            ["time", "angle"]
        ].tolist()
        for (before, start), (after, end) in pairwise(passed):
            while edges and edges[0] < after:
                time = edges.pop(0)
                angle = start + (end - start) * (time - before) / max(after - before, 1)
                if time >= before and angle == angle:
                    self._phase.add_cam_edge(angle)
