"""The adaptive model of an FTIR's inlet: one bank of filters for each species (cl_inlet.h)."""

import math

from rt._kernels import ffi, lib


class InletBank:
    residual = 0.0
    """It finds its own noises, so its innovations are always of the size that it expects."""

    def __init__(self, species: int, centreburst_weight: float, lag: int) -> None:
        self._banks = [ffi.new("cl_inlet_bank *") for _ in range(species)]
        self._memory = [ffi.new("double[]", lib.cl_inlet_memory_size(lag)) for _ in self._banks]
        for bank, memory in zip(self._banks, self._memory, strict=True):
            lib.cl_inlet_init(bank, lag, memory)
        self._running = [False] * species
        self._models = ffi.new("cl_inlet_models *")
        self._evidence = ffi.new("double *")
        self._weight = centreburst_weight
        self._turnover = 0.0

    def restart(self, readings: list[float], flow: float) -> None:
        self._running = [
            lib.cl_inlet_restart(bank, reading) == lib.CL_OK
            for bank, reading in zip(self._banks, readings, strict=True)
        ]

    def scan(
        self, readings: list[float], flow: float, turnover_per_flow: float, even: bool
    ) -> float:
        """Returns the log likelihood that even scans are forward, less that of the odd ones."""
        turnover = min(flow * turnover_per_flow, 100.0)
        if not math.isclose(turnover, self._turnover, rel_tol=0.005):
            self._turnover = turnover
            lib.cl_inlet_discretise(self._models, turnover)
        evidence = 0.0
        for index, (bank, reading) in enumerate(zip(self._banks, readings, strict=True)):
            if self._running[index]:
                lib.cl_inlet_scan(bank, self._models, reading, even, self._weight, self._evidence)
                evidence += self._evidence[0]
            else:
                self._running[index] = lib.cl_inlet_restart(bank, reading) == lib.CL_OK
        return evidence

    def estimate(self, species: int, belief: float, mixing_doubt: float) -> list[float]:
        mixed = lib.cl_inlet_mix(self._banks[species], belief, mixing_doubt)
        return [mixed.inlet, mixed.inlet_std, mixed.smoothed, mixed.smoothed_std]
