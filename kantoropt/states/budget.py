"""The least entropy production of moving probability over a distance W, counted in jumps.

It is W f, where f is the one force that acts on every edge with a current.
"""

import math
from dataclasses import dataclass

from scipy import optimize


@dataclass(frozen=True)
class Activity:
    """W = total tanh(f / 2), where `total` is the mean number of jumps in the whole duration."""

    total: float

    @property
    def reach(self) -> float:
        """W stays below this."""
        return self.total

    def force(self, distance: float) -> float:
        return 2 * math.atanh(distance / self.total) if distance < self.total else math.inf

    def cost(self, distance: float) -> float:
        return distance * self.force(distance)

    def distance(self, cost: float) -> float:
        """The inverse of `cost`."""
        share = cost / self.total
        if not 1e-20 < share < 40:
            return min(math.sqrt(cost * self.total / 2), self.total)
        force = optimize.brentq(
            lambda f: f * math.tanh(f / 2) - share, 0, 4 * max(share, share**0.5), xtol=1e-300
        )
        return self.total * math.tanh(force / 2)

    def slope(self, distance: float) -> float:
        force = self.force(distance)
        return force + math.sinh(force)

    def curvature(self, distance: float) -> float:
        return 4 / self.total / (1 - (distance / self.total) ** 2) ** 2

    def force_at_slope(self, slope: float) -> float:
        if slope < 1e-8:
            return slope / 2
        return optimize.brentq(lambda f: f + math.sinh(f) - slope, 0, math.asinh(slope) + 1, xtol=1e-300)

    def conjugate(self, slope: float) -> float:
        """The greatest value of slope W - cost(W)."""
        return 2 * self.total * math.sinh(self.force_at_slope(slope) / 2) ** 2


@dataclass(frozen=True)
class Mobility:
    """W = total f, where `total` is the integral of the state mobility over the duration."""

    total: float
    reach = math.inf

    def force(self, distance: float) -> float:
        return distance / self.total

    def cost(self, distance: float) -> float:
        return distance * self.force(distance)

    def distance(self, cost: float) -> float:
        return math.sqrt(cost * self.total)

    def slope(self, distance: float) -> float:
        return 2 * self.force(distance)

    def curvature(self, distance: float) -> float:
        return 2 / self.total

    def force_at_slope(self, slope: float) -> float:
        return slope / 2

    def conjugate(self, slope: float) -> float:
        return self.total * slope * slope / 4


Budget = Activity | Mobility
