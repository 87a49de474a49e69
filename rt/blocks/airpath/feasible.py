"""The air and EGR flows that the engine can take, and the nearest of them to any other pair."""

import math
from dataclasses import dataclass

from rt.blocks.airpath.manifold import clip


@dataclass(slots=True)
class FeasibleFlows:
    """lowest ≤ air + egr ≤ highest, and 0 ≤ egr ≤ share · (air + egr): a trapezium."""

    lowest: float
    highest: float
    share: float

    def holds(self, air: float, egr: float) -> bool:
        total = air + egr
        return self.lowest <= total <= self.highest and 0.0 <= egr <= self.share * total

    def project(self, air: float, egr: float) -> tuple[float, float]:
        """The nearest feasible pair: the pair itself, or the nearest point of the four edges."""
        if self.holds(air, egr):
            return air, egr
        lowest, highest, share = self.lowest, self.highest, self.share
        fresh = 1.0 - share
        along = clip((air * fresh + egr * share) / (fresh**2 + share**2), lowest, highest)
        edges = [(clip(air, lowest, highest), 0.0), (along * fresh, along * share)]
        for total in (lowest, highest):
            recirculated = clip((egr - air + total) / 2.0, 0.0, share * total)
            edges.append((total - recirculated, recirculated))
        return min(edges, key=lambda point: math.dist(point, (air, egr)))

    def margin(self, air: float, egr: float) -> float:
        """The least slack of the four limits, as a flow. It is negative outside."""
        total = air + egr
        return min(total - self.lowest, self.highest - total, egr, self.share * total - egr)
