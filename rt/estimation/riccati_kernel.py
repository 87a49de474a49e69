"""Work areas for the Riccati kernel, kept between calls because making one costs a small solve."""

from typing import Any

from rt._kernels import ffi, lib
from rt.estimation.arrays import plain_path

_MOST_IDLE = 16

# By the shape of B. A caller takes its solver out while it works, so threads never share one.
idle_solvers: dict[tuple[int, ...], tuple[Any, Any]] = {}


def new_solver(sizes: tuple[int, ...]) -> tuple[Any, Any]:
    """A `cl_riccati` for a B of this shape, and the memory that it points to."""
    if len(idle_solvers) >= _MOST_IDLE:
        idle_solvers.clear()
    period, states, inputs = (1, *sizes)[-3:]
    work = ffi.new("double[]", lib.cl_riccati_work_size(states, inputs))
    settings = {"states": states, "inputs": inputs, "period": period, "plain": plain_path()}
    return ffi.new("cl_riccati *", {**settings, "work": work}), work
