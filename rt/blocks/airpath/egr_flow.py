"""Estimates the EGR flow from the manifold's balance and the valve's opening."""

import math

from rt.blocks.airpath.manifold import clip, lag_share

_CAPACITY_LAG = 0.3  # s
_TELLING_AREA = 0.03  # a valve that is less open than this says little about its capacity
_FIRST_CAPACITY = 3.0  # times the aspirated flow, until the valve has been open


class EgrFlowFilter:
    """flow = capacity · area, where the capacity stands for the unmeasured exhaust side.

    The balance and the area pass through the same critically damped filter, which is the error
    dynamics of the thesis's observer with its gains scaled to one bandwidth. What the area has
    moved since is added through the capacity, so the estimate does not lag the valve. There is no
    feedback in it, so it is stable for any step.
    """

    def __init__(self, balance: float, area: float, aspirated: float, pressure: float) -> None:
        self._balance_once = self._balance = balance
        self._area_once = self._area = area
        self.capacity = _FIRST_CAPACITY * aspirated
        if area > _TELLING_AREA:
            self.capacity = max(balance, 0.0) / area
        # Kept per pascal, so that the capacity follows the pressure while the valve is shut.
        self._conductance = self.capacity / pressure

    def advance(
        self,
        balance: float,
        area: float,
        aspirated: float,
        pressure: float,
        bandwidth: float,
        dt: float,
    ) -> float:
        """The flow. `balance` is the inflow that the manifold lacks without EGR."""
        share = lag_share(dt, 1.0 / (math.tau * bandwidth))
        self._balance_once += share * (balance - self._balance_once)
        self._balance += share * (self._balance_once - self._balance)
        self._area_once += share * (area - self._area_once)
        self._area += share * (self._area_once - self._area)
        if aspirated <= 0.0:
            return 0.0

        flow = max(self._balance, 0.0)
        surprise = flow / pressure - self._conductance * self._area
        weight = self._area / (self._area**2 + _TELLING_AREA**2)
        self._conductance += lag_share(dt, _CAPACITY_LAG) * weight * surprise
        self.capacity = self._conductance * pressure
        # Opening the valve lowers the drop across it: only the turbine's share can be won over.
        turbine_share = max(1.0 - flow / aspirated, 0.0)
        lead = self.capacity * turbine_share * (area - self._area)
        return clip(flow + lead, 0.0, max(flow, aspirated))
