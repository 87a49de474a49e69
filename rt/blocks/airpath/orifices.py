"""The exhaust manifold's two ways out: the turbine and the EGR valve. SI units throughout.

A flux is a flow per unit of area. The functions take numbers or arrays alike, so that the fit and
the blocks share one model; for that reason the caller keeps the arguments within their ranges.
"""

from bisect import bisect_left
from typing import TypeVar

from rt.blocks.airpath.manifold import GAS_CONSTANT
from rt.core.lookup import Curve
from rt.core.ports import Array

EXHAUST_VOLUME = 0.8
"""Times the intake manifold's, where it is not given. A survey cannot tell it from the lags."""
Values = TypeVar("Values", float, Array)


def exhaust_warming(fuel_flow: Values, flow: Values, heating: float, cooling: float) -> Values:
    """The exhaust's temperature above the intake's. The walls cool it as a flow `cooling` would."""
    return heating * fuel_flow / (flow + cooling)


def turbine_flux(pressure: Values, temperature: Values, ambient: float, exponent: float) -> Values:
    """Stodola's ellipse with a free exponent. The pressure must be at least the ambient."""
    share = 1.0 - (ambient / pressure) ** exponent
    flux: Values = pressure * (share / (GAS_CONSTANT * temperature)) ** 0.5
    return flux


def valve_flux(pressure: Values, temperature: Values, drop: Values, exponent: float) -> Values:
    """`drop` is the share, 0 to 1, of the relative drop in pressure at which the valve chokes.

    An exponent of a half is the ideal nozzle. A cooler's friction and the exhaust's pulses make a
    small flow more nearly proportional to the drop, which is an exponent of one.
    """
    share = (drop * (2.0 - drop)) ** exponent
    flux: Values = pressure * share / (GAS_CONSTANT * temperature) ** 0.5
    return flux


def position_of(curve: Curve, area: float) -> float:
    """The first position at which a rising curve has this area; beyond the curve, its end."""
    points, areas = curve.x.points, curve.values
    upper = bisect_left(areas, area)
    if upper in (0, len(areas)):
        return points[-1 if upper else 0]
    share = (area - areas[upper - 1]) / (areas[upper] - areas[upper - 1])
    return points[upper - 1] + share * (points[upper] - points[upper - 1])
