"""Exhaust back-pressure before a butterfly valve: an observer that knows the valve, and a loop."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rt.blocks.control.filters import NoiseMeter, ShiftDetector
from rt.blocks.control.pi import PiLaw
from rt.core.block import Block, Plot
from rt.core.declarations import Param
from rt.core.errors import InputError
from rt.core.ports import Array, Input, Output
from rt.estimation import ExtendedKalmanFilter, Model

PRESSURE, SETTLED, GAIN, PLAY = range(4)
FIRST_GAIN, FIRST_GAIN_DOUBT, MOST_GAIN = 0.5, 2.0, 40.0
GAIN_GROWTH = 15.0
"""A butterfly valve bites harder as it shuts: by about this much gain over a whole stroke."""
GAIN_WANDER = 8.0  # standard deviation that a whole stroke adds
LEAST_PLAY, PLAY_DOUBT = 1e-4, 0.006  # of the stroke
TURN_DOUBT = 0.002  # of the stroke, on each turn


def _transition(x: Array, u: Array) -> Array:
    """u: how far the disc shuts, the share of the play that is crossed towards shut, and the share
    by which the pressure catches up."""
    pressure, settled, gain, play = x.tolist()
    closing, _, filled = u.tolist()
    settled *= math.exp((gain + GAIN_GROWTH * closing / 2) * closing)
    pressure += (settled - pressure) * filled
    return np.array([pressure, settled, gain + GAIN_GROWTH * closing, play])


def _transition_jacobian(x: Array, u: Array) -> Array:
    _, settled, gain, _ = x.tolist()
    closing, crossed, filled = u.tolist()
    rise = math.exp((gain + GAIN_GROWTH * closing / 2) * closing)
    F = np.eye(4)
    F[SETTLED, SETTLED:] = rise, settled * rise * closing, -settled * rise * gain * crossed
    F[PRESSURE] += (F[SETTLED] - F[PRESSURE]) * filled
    return F


class BackPressureObserver(Block):
    """A Kalman filter that foresees what the valve does, and so smooths hard without lag.

    It learns the valve's gain and play as it goes, and opens on a run of one-sided innovations,
    as when the engine's load changes.
    """

    back_pressure = Input("Pa", "gauge, unfiltered")
    valve_command = Input("1", "what the valve's drive follows; 1 is open")
    filtered_pressure = Output("Pa", "now")
    filtered_pressure_std = Output("Pa", "its standard deviation")
    coming_pressure = Output("Pa", "once the valve has reached its command")
    coming_pressure_std = Output("Pa", "its standard deviation")
    valve_gain = Output("1", "relative rise of the pressure for a whole stroke of closing")
    valve_play = Output("1", "the dead-band as learned, for `control.dead_band`")

    stroke_time = Param(10.0, "s", "of the valve at full speed", low=1e-3)
    valve_lag = Param(0.3, "s", "of its drive", low=1e-3)
    play = Param(0.0, "1", "first guess of its dead-band, in strokes", low=0, high=0.5, live=False)
    filling_time = Param(0.5, "s", "by which the pressure follows the valve", low=1e-3)
    process_noise = Param(0.002, "1", "relative wander of the pressure in 1 s", low=0)
    measurement_noise = Param(None, "Pa", "of a sample; by default measured", low=1e-6)

    default_rate = "sample"
    every_sample = True
    plots = (
        Plot("{block}: pressure", "mmH2O", ["back_pressure", "filtered_pressure"]),
        Plot(
            "Back-pressure",
            "mmH2O",
            ["filtered_pressure", "plant.left_pressure", "plant.right_pressure"],
        ),
        Plot("Valves", "%", ["valve_command", "plant.left_position", "plant.right_position"]),
    )

    def start(self) -> None:
        sees = np.eye(1, 4)
        model = Model(
            _transition, lambda x, u: x[:1], _transition_jacobian, lambda x, u: sees, inputs=3
        )
        self._filter = ExtendedKalmanFilter(
            model,
            Q=np.zeros((4, 4)),
            R=np.ones((1, 1)),
            x=[0.0, 0.0, FIRST_GAIN, max(self.play, LEAST_PLAY)],
            P=np.eye(4) * PLAY_DOUBT**2,
            low=[-math.inf, -math.inf, 0.0, LEAST_PLAY],
            high=[math.inf, math.inf, MOST_GAIN, 0.5],
        )
        self._meter = NoiseMeter()
        self._detector = ShiftDetector()
        self._changes_of_load = 0
        self._afresh = True

    def results(self) -> Mapping[str, Any]:
        return {"changes_of_load": self._changes_of_load}

    def resume(self, gap: float) -> None:
        self._afresh = True

    def step(self, dt: float) -> None:
        if not abs(self.back_pressure) < 1e9:
            self.counts["impossible pressures"] += 1
            return
        command = min(max(self.valve_command, 0.0), 1.0)
        self._meter.add(self.back_pressure)
        known = self.measurement_noise is not None or self._meter.count >= NoiseMeter.NEEDED
        noise = (self.measurement_noise or 0.0) ** 2 or max(self._meter.variance, 1.0)
        kalman = self._filter
        x, P = kalman.x, kalman.P
        if self._afresh or not self._meter.count:
            self._begin(command, noise)
        else:
            closing, crossed = self._move_valve(command, dt)
            scale = x[SETTLED] ** 2 + noise
            doubt = (x[GAIN] * TURN_DOUBT) ** 2 * abs(crossed)
            kalman.Q[SETTLED, SETTLED] = scale * (self.process_noise**2 * dt + doubt)
            kalman.Q[GAIN, GAIN] = GAIN_WANDER**2 * abs(closing)
            P[:GAIN, :GAIN] *= 1.0 if known else max(1.0, noise / kalman.R[0, 0])
            kalman.R[0, 0] = noise
            kalman.step(
                self.back_pressure, (closing, crossed, -math.expm1(-dt / self.filling_time))
            )
            innovation = kalman.innovation[0]
            if self._detector.alarmed(innovation / math.sqrt(kalman.innovation_variance[0])):
                P[:GAIN, :GAIN] += noise + innovation**2
                self._changes_of_load += 1
        self._publish(command, known)

    def _begin(self, command: float, noise: float) -> None:
        self._afresh = False
        self._drive, self._slack = command, 0.0
        x, P = self._filter.x, self._filter.P
        x[:PLAY] = self.back_pressure, self.back_pressure, FIRST_GAIN + GAIN_GROWTH * (1 - command)
        P[:] = np.diag([0.0, 0.0, FIRST_GAIN_DOUBT**2, P[PLAY, PLAY]])
        P[:GAIN, :GAIN] = self._filter.R[0, 0] = noise

    def _through_play(self, shutting: float) -> tuple[float, float]:
        """How far the disc shuts when the drive does, and the share of the play that is crossed."""
        play = float(self._filter.x[PLAY])
        crossed = min(max(shutting / play, -0.5 - self._slack), 0.5 - self._slack)
        return shutting - crossed * play, crossed

    def _move_valve(self, command: float, dt: float) -> tuple[float, float]:
        reach = dt / self.stroke_time
        wanted = (command - self._drive) * math.expm1(-dt / self.valve_lag)
        shutting = min(max(wanted, -reach), reach)
        closing, crossed = self._through_play(shutting)
        self._drive -= shutting
        self._slack += crossed
        return closing, crossed

    def _publish(self, command: float, noise_known: bool) -> None:
        x, P = self._filter.x, self._filter.P
        ahead = np.array([*self._through_play(self._drive - command), 1.0])
        slopes = _transition_jacobian(x, ahead)[SETTLED]
        _, self.coming_pressure, gain, self.valve_play = _transition(x, ahead).tolist()
        self.filtered_pressure, self.valve_gain = float(x[PRESSURE]), max(gain, 0.0)
        self.filtered_pressure_std = self.coming_pressure_std = math.nan
        if noise_known:
            self.filtered_pressure_std = math.sqrt(P[PRESSURE, PRESSURE])
            self.coming_pressure_std = math.sqrt(max(slopes @ P @ slopes, 0.0))


class BackPressureControl(Block):
    """PI on the observer's coming pressure, divided by the valve's gain so one tuning fits all.

    It starts with the valve open. Near the set point it rests, and so cannot hunt.
    """

    pressure_setpoint = Input("Pa", "gauge")
    coming_pressure = Input("Pa", "from the observer")
    coming_pressure_std = Input("Pa", "from the observer")
    valve_gain = Input("1", "from the observer")
    valve_demand = Output("1", "opening; pass it through `control.dead_band`")
    resting = Output("1", "whether the loop has let go", values=("no", "yes"))

    kp = Param(0.01, "1", "share of the error that is put right at once", low=0)
    ki = Param(1.4, "1/s", "share that is put right in a second", low=0)
    tolerance = Param(0.015, "1", "relative error that wakes the loop", low=0)
    caution = Param(2.5, "1", "standard deviations by which it stays short while unsure", low=0)
    least_opening = Param(0.2, "1", "never shuts further", low=0, high=1)
    stroke_time = Param(10.0, "s", "the demand runs no faster than a stroke in this time", low=1e-3)

    default_rate = "100 ms"
    plots = (Plot("Back-pressure", "mmH2O", ["pressure_setpoint"]),)
    LEAST_GAIN = 2.0

    def start(self) -> None:
        self._law = PiLaw()
        self._law.integral = self._demand = 1.0
        self._rests = False

    def take_over(self) -> None:
        self.start()

    def step(self, dt: float) -> None:
        target = self.pressure_setpoint
        if not target > 0:
            raise InputError(f"the set point must be above zero, not {target:g} Pa")
        error = math.log(max(self.coming_pressure / target, 0.01))
        doubt = self.coming_pressure_std / target
        self._rests = abs(error) < self.tolerance * (1 if self._rests else 0.2)
        self.resting = float(self._rests)
        # Shutting too far costs a turn through the play, so only what is sure is put right.
        sure = math.copysign(
            max(abs(error) - self.caution * max(doubt - self.tolerance / 2, 0), 0), error
        )
        if not self._rests:
            dt = min(dt, 0.5)
            reach = dt / self.stroke_time
            low = max(self._demand - reach, min(self.least_opening, self._demand + reach))
            stroke = sure / max(self.valve_gain, self.LEAST_GAIN)
            high = min(self._demand + reach, 1.0)
            self._demand = self._law.advance(stroke, dt, self.kp, self.ki, low, high)
        self.valve_demand = self._demand
