"""The oxygen storage model of cl_storage.h, run over a whole drive."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from rt._kernels import ffi, lib
from rt.core.errors import InputError
from rt.core.ports import Array

CELLS: int = lib.CL_STORAGE_CELLS
CAUSES: int = lib.CL_STORAGE_CAUSES
LEAST_FLOW = 2e-4  # kg/s
LAMBDA_RANGE = (0.6, 10.0)


@dataclass(frozen=True)
class Brick:
    """The fields of `cl_storage_brick`. The paper gives the volume alone; the rest are ours."""

    volume: float = 0.597e-3
    capacity: float = 50.0
    uptake_rate: float = 4.0
    release_rate: float = 50.0
    uptake_energy: float = 60e3
    release_energy: float = 70e3
    uptake_equilibrium: float = 1e5
    release_equilibrium: float = 200.0

    def for_kernel(self) -> Any:
        return ffi.new("cl_storage_brick *", asdict(self))


class CatalystFeed(NamedTuple):
    """What a catalyst was fed, at even steps of `dt` seconds."""

    dt: float
    flow: Array
    temperature: Array
    upstream_lambda: Array


class Response(NamedTuple):
    """By step. `slopes` has a row for each cell and one for lambda, and a column for each cause."""

    downstream_lambda: Array
    shares: Array
    slopes: Array


def simulate(brick: Brick, drive: CatalystFeed, shares: Array, *, slopes: bool = False) -> Response:
    """Runs the model with as many cells as there are starting `shares`."""
    count = len(drive.flow)
    inlets = np.column_stack(
        [
            np.maximum(drive.flow, LEAST_FLOW),
            drive.temperature,
            np.clip(drive.upstream_lambda, *LAMBDA_RANGE),
        ]
    )
    response = Response(
        np.empty(count),
        np.empty((count, len(shares))),
        np.empty((count if slopes else 0, CELLS + 1, CAUSES)),
    )
    status = lib.cl_storage_run(
        brick.for_kernel(),
        ffi.from_buffer("cl_storage_inlet[]", inlets),
        drive.dt,
        count,
        len(shares),
        ffi.new("double[]", [float(share) for share in shares]),
        ffi.from_buffer("double[]", response.downstream_lambda),
        ffi.from_buffer("double[]", response.shares),
        ffi.from_buffer("cl_storage_slopes[]", response.slopes) if slopes else ffi.NULL,
    )
    if status != lib.CL_OK:
        raise InputError("the catalyst's flow, temperature, lambda or constants are not physical")
    return response
