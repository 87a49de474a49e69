"""Sets up how samples from outside enter the store: scaled, checked, and given a timeout."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from rt._kernels import ffi, lib
from rt.core.store import Store, Track
from rt.core.units import Conversion


def timeout_for_cycle(cycle_time: int) -> int:
    """Three missed frames."""
    return max(cycle_time * 7 // 2, int(lib.CL_SHORTEST_TIMEOUT))


@dataclass(frozen=True)
class Route:
    """From the samples of one index to a signal. Without a `timeout`, their spacing gives one.

    A timeout that is not `firm` gives way to a spacing that is told in advance. That of a
    `critical` signal, on which an output or a guard depends, follows a slowing source only so far.
    """

    signal: str
    index: int
    convert: Conversion
    timeout: int | None
    low: float
    high: float
    firm: bool
    critical: bool = False


class InputStage:
    """`triggers` are the tracks for each of whose samples a block steps."""

    def __init__(self, routes: Sequence[Route], store: Store, triggers: Collection[Track]) -> None:
        self._routes, self._store = routes, store
        indices = Counter(route.index for route in routes)
        self._inlets = ffi.new("cl_inlet[]", len(routes))
        self._first = ffi.new("int32_t[]", [-1] * (max(indices, default=-1) + 1))
        for number, (route, inlet) in enumerate(zip(routes, self._inlets, strict=True)):
            track = store.track(route.signal)
            track.state.timeout = lib.CL_FIRST_TIMEOUT if route.timeout is None else route.timeout
            inlet.track, inlet.next = track.number, self._first[route.index]
            inlet.scale, inlet.offset = route.convert
            inlet.low, inlet.high = route.low, route.high
            inlet.is_trigger, inlet.learns = track in triggers, route.timeout is None
            inlet.is_capped = route.critical
            self._first[route.index] = number
        state = store.state
        state.inlets, state.first_inlet = self._inlets, self._first
        state.index_count, state.most_inlets = len(self._first), max(indices.values(), default=0)

    def expect(self, index: int, spacing: int) -> None:
        """Tells the usual spacing of a source in advance."""
        for number, route in enumerate(self._routes):
            if route.index == index and not route.firm:
                inlet = self._inlets + number
                inlet.learns, inlet.spacing_count, inlet.cap = True, 0, 0
                for _ in range(lib.CL_SPACINGS_KEPT):
                    lib.cl_store_learn(self._store.state, inlet, spacing)

    def rejected(self) -> dict[str, int]:
        """Samples that gave NaN, by cause."""
        counts = {}
        for route, inlet in zip(self._routes, self._inlets, strict=True):
            counts[f"{route.signal} was not available"] = inlet.not_available
            counts[f"{route.signal} was outside its plausible range"] = inlet.implausible
        return counts
