"""What the making of a certificate needs from a solve, in the user's coordinates and units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from kantoropt.numerics.arrays import Array
from kantoropt.proof.certificate import Grid, Kernel

Document = dict[str, Any]


@dataclass(frozen=True)
class Answer:
    value: float
    scale: float  # the part of the value with which a width is compared
    unit: float  # the cost of a move as long as the source is wide
    source: Grid  # roughly where the mass starts
    moves: Callable[[Array], Array]  # of points (n, d), not wrapped
    mean: Array  # of the final distribution, and NaN on a circle
    prices: list[Array | None]  # for each constraint: minus the derivative of the cost by the bound
    units: list[Array]  # for each constraint: a change of its bound that is not small
    kernel: Callable[[bool], Kernel] | None = None  # the coupling engine's: to cells if true, else to points
    potential: Callable[[Array], Array] | None = None  # and its potential, at points (n, d)


# Solves a stored problem. None if that fails.
Solver = Callable[[Document], Answer | None]
