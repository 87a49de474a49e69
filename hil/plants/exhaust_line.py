"""The exhaust and its oxygen sensor, of hil_exhaust.h, for an engine of any size."""

from typing import Any

from hil._plants import ffi
from hil.plants.crank_train import Build

SENSOR_NOISE = 3e-4
"""Of the burned fraction, in each reading: a little over one count of a 12-bit converter."""


def build_exhaust(build: Build, *, noise: float, seed: int) -> Any:
    """The volumes grow with the engine. The lags are from Chauvin's thesis; the rest is ours."""
    litre = 1e-3 * build.displacement / Build().displacement
    settings = {
        "collector_volume": 2.4 * litre,
        "runner_volume": 0.6 * litre / len(build.firing_order),
        "housing_volume": 0.1 * litre,
        "pipe_volume": 0.5 * litre,
        "dead_time": 0.004,
        "first_lag": 0.025,
        "second_lag": 0.020,
        "noise": noise,
        "chance": seed % 2**64,
    }
    return ffi.new("hil_exhaust *", settings)
