"""An observer's inputs on one even grid, smoothed alike, so that a balance holds among them."""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from rt.app.app import App
from rt.blocks.airpath.manifold import GAS_CONSTANT, RUNNING_SPEED
from rt.core.ports import Array
from rt.core.task import TaskPlan
from rt.fit.job import FitData, FitSignal, Job

Mask = NDArray[np.bool_]

SPACING = 0.1  # s between samples
_FINE = 0.01  # s between the points that are averaged into them
_WINDOW = 31  # of those points
_USUAL_DELAY = 0.1  # s, of vanes that report no position
_LONGEST_SILENCE = 10.0  # s without an engine speed, which is then left out of the grid


@dataclass(frozen=True)
class AirPathSamples:
    """SI units, but speed in rpm. What a capture does not have is NaN."""

    speed: Array
    pressure: Array
    density: Array
    filling: Array  # relative rise of the pressure per second
    warming: Array  # the same of the temperature
    warming_change: Array  # its change per second
    speeding: Array  # relative rise of the speed per second
    air_flow: Array
    position: Array
    widest_position: Array  # in the second around the sample
    egr_reference: Array
    turbine_position: Array
    exhaust_pressure: Array
    exhaust_rise: Array  # Pa/s
    fuel: Array  # per stroke
    imep: Array  # the demand
    stirring: Array  # how far the valve and the vanes moved just before and after the sample
    time: Array
    held_out: Array  # 1 or 0

    def __len__(self) -> int:
        return len(self.speed)

    def where(self, keep: Mask) -> "AirPathSamples":
        return AirPathSamples(*(getattr(self, each.name)[keep] for each in fields(self)))


def gather(
    job: Job, task: TaskPlan, reference: str | None, window: int = _WINDOW
) -> AirPathSamples:
    """The moments of all recordings at which the engine ran and every input was valid.

    Each is a mean over twice `window` hundredths of a second.
    """
    parts = [
        _sample(job, recording, task, reference, times, window)
        for recording in job.recordings
        for times in stretches(recording, task, _FINE)
    ]
    columns = ([getattr(part, each.name) for part in parts] for each in fields(AirPathSamples))
    return AirPathSamples(*(np.concatenate([np.empty(0), *column]) for column in columns))


def stretches(recording: FitData, task: TaskPlan, spacing: float) -> list[Array]:
    """Even grids over the parts of a recording that have data."""
    stamps = wired(recording, task, "engine_speed").times
    if len(stamps) < 2:
        stamps = wired(recording, task, "intake_pressure").times  # the speed is a constant
    parts = np.split(stamps, np.flatnonzero(np.diff(stamps) > _LONGEST_SILENCE) + 1)
    return [np.arange(p[0], p[-1], spacing) for p in parts if len(p) and p[-1] - p[0] > 1.0]


def wired(recording: FitData, task: TaskPlan, port: str) -> FitSignal:
    series = recording.port(task, port)
    assert series is not None, "an observer has no optional input"
    return series


def signal_name(app: App, port: str) -> str:
    """The signal that the app's air-path blocks have on a port of this name."""
    tasks = (task for task in app.tasks if task.type.startswith("airpath."))
    links = (link for task in tasks for link in (*task.writes, *task.reads) if link.port == port)
    return next((link.signals[0] for link in links if link.signals), port)


def _sample(
    job: Job, recording: FitData, task: TaskPlan, reference: str | None, times: Array, window: int
) -> AirPathSamples:
    smooth = partial(_smooth, window=window)

    def port(name: str) -> Array:
        return wired(recording, task, name).interpolated(times)

    def extra(name: str | None, unit: str, delay: float = 0.0) -> Array:
        if name is None or name not in recording.signals:
            return np.full(len(times), np.nan)
        return smooth(recording.signal(name, unit).interpolated(times - delay))

    speed, position = smooth(port("engine_speed")), smooth(port("egr_position"))
    pressure, temperature = smooth(port("intake_pressure")), smooth(port("intake_temperature"))
    pressure[pressure < 1e4] = temperature[temperature < 150.0] = np.nan
    warming = np.gradient(temperature, _FINE) / temperature
    vanes = extra(signal_name(job.app, "turbine_position"), "1")
    if not np.isfinite(vanes).any():
        vanes = extra(signal_name(job.app, "turbine_command"), "1", _USUAL_DELAY)
    exhaust = extra(signal_name(job.app, "exhaust_pressure"), "Pa")
    samples = AirPathSamples(
        speed=speed,
        pressure=pressure,
        density=pressure / (GAS_CONSTANT * temperature),
        filling=np.gradient(pressure, _FINE) / pressure,
        warming=warming,
        warming_change=np.gradient(warming, _FINE),
        speeding=np.gradient(speed, _FINE) / np.maximum(speed, RUNNING_SPEED),
        air_flow=smooth(port("air_flow")),
        position=position,
        widest_position=maximum_filter1d(np.nan_to_num(position, nan=1.0), round(1.0 / _FINE)),
        egr_reference=extra(reference, "kg/s"),
        turbine_position=vanes,
        exhaust_pressure=exhaust,
        exhaust_rise=np.gradient(exhaust, _FINE),
        fuel=extra(signal_name(job.app, "fuel"), "kg"),
        imep=extra(signal_name(job.app, "imep_demand"), "Pa"),
        stirring=_range(position) + _range(vanes),
        time=times,
        held_out=(times >= job.held_out_from(recording)).astype(float),
    )
    needed = samples.filling + samples.warming_change + samples.speeding + samples.air_flow
    needed += samples.position
    on_grid = np.arange(len(times)) % round(SPACING / _FINE) == 0
    return samples.where(on_grid & np.isfinite(needed) & (speed > RUNNING_SPEED))


def _range(values: Array) -> Array:
    known = np.nan_to_num(values)
    spread: Array = maximum_filter1d(known, 31, origin=10) + maximum_filter1d(-known, 31, origin=10)
    return spread


def _smooth(values: Array, window: int) -> Array:
    """A centred triangular mean, which is NaN wherever it would reach a gap or an end."""
    gaps = ~np.isfinite(values)
    mean: Array = np.where(gaps, 0.0, values)
    for _ in range(2):
        mean = uniform_filter1d(mean, window)
    mean[maximum_filter1d(gaps, 2 * window - 1, mode="constant", cval=True)] = np.nan
    return mean
