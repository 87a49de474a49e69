"""What the catalyst's filter carries from one drive to the next."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rt._kernels import ffi, lib
from rt.blocks.exhaust.storage import CELLS
from rt.core.errors import InputError, located
from rt.core.ports import Array

FORMAT = 1
NAMES = ("log_capacity", "log_uptake_factor", "log_release_factor", "front_offset", "rear_offset")
BETWEEN_DRIVES = np.array([0.03, 0.1, 0.1, 5e-4, 5e-4])
"""How far each may have moved while nobody watched. The stored oxygen is not kept at all."""


@dataclass(frozen=True)
class Memory:
    states: Array
    covariance: Array

    @classmethod
    def of(cls, kernel: Any) -> "Memory":
        states, covariance = _views(kernel)
        return cls(states.copy(), covariance * max(1.0, kernel.filters[0].surprise))

    def restore(self, kernel: Any) -> None:
        states, covariance = _views(kernel)
        kernel.count = 1
        states[:] = self.states
        covariance[:] = self.covariance + np.diag(BETWEEN_DRIVES**2)

    def text(self) -> str:
        states = dict(zip(NAMES, self.states.tolist(), strict=True))
        saved = {"format": FORMAT, "states": states, "covariance": self.covariance.tolist()}
        return json.dumps(saved, indent=1) + "\n"


def _views(kernel: Any) -> tuple[Array, Array]:
    states = np.frombuffer(ffi.buffer(kernel.filters[0].x))
    covariance = np.frombuffer(ffi.buffer(kernel.filters[0].P)).reshape(lib.CL_CATALYST_STATES, -1)
    return states[CELLS:], covariance[CELLS:, CELLS:]


def read_memory(path: Path) -> Memory:
    with located(path):
        try:
            saved = json.loads(path.read_bytes())
            if saved["format"] > FORMAT:
                raise InputError(f"its format, {saved['format']}, is of a later crankloop")
            states = np.array([saved["states"][name] for name in NAMES], dtype=float)
            covariance = np.array(saved["covariance"], dtype=float).reshape(len(NAMES), len(NAMES))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError, OverflowError):
            raise InputError("this is not the catalyst.json of a run") from None
        covariance = (covariance + covariance.T) / 2
        sane = np.all(np.abs(states) < 20) and math.isfinite(covariance.sum())
        if not sane or np.linalg.eigvalsh(covariance)[0] < -1e-12:
            raise InputError("its estimate is damaged")
        return Memory(states, covariance)
