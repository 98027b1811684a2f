"""What the checker is handed besides the problem. None of it is trusted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kantoropt.formula.interval import Array

Grid = tuple[Array, ...]  # the nodes along each axis


class Declined(Exception):
    """Nothing is claimed, for the reason given."""


@dataclass(frozen=True)
class Effort:
    """Advice on where to split cells. It changes how narrow a bracket is, and never whether it is true."""

    grid: Grid  # roughly where the mass is
    scale: float  # roughly how large the cost is
    loss: float  # how much of it one integral may lose
    prices: Array  # the cost of a unit error in each entry of a plan's outcome (see plans.py)
    stray: float  # the cost of a unit of mass that goes to the refuge
    most_cells: int


@dataclass(frozen=True)
class Dual:
    """Prices for the constraints, and a potential for the start of each move."""

    grid: Grid
    potential: Array  # at the nodes
    multipliers: Array  # for each row
    matrices: tuple[Array, ...]  # for each limit on a covariance
    centre: Array  # a guess at the final mean
    slope: Array  # the price of the mean's distance from that guess
    loss: float  # in place of the effort's


@dataclass(frozen=True)
class Branch:
    """The final mean along this axis is below the place, or above it."""

    axis: int
    place: float
    below: "Dual | Branch"
    above: "Dual | Branch"


@dataclass(frozen=True)
class Map:
    """x goes to x + move(x), which is multilinear between the nodes."""

    grid: Grid
    moves: Array  # (d, nodes along each axis)


@dataclass(frozen=True)
class Kernel:
    """The mass of cell i is shared out among the `ends[i]`: cells of a final grid, or else points."""

    grid: Grid
    ends: NDArray[np.intp]  # (cells, k)
    shares: Array  # (cells, k), up to a factor for each cell
    final: Grid | Array  # a grid, or points (n, d)


@dataclass(frozen=True)
class Mixture:
    """Plans, mixed with the weights `weights + steering @ t` for some t in [-1, 1] for each equality.

    The last weight is not a plan's: it is how far the entropy is lowered by clumping the mass finely.
    """

    plans: tuple[Map | Kernel, ...]
    refuge: Array  # (2, d): the box that takes the mass for which a plan has no allowed place
    centre: Array  # second moments are measured about this point
    weights: Array
    steering: Array


def numbers(given: ArrayLike, *shape: int) -> Array:
    found = np.asarray(given, float)
    if found.shape != shape or not np.isfinite(found).all():
        raise Declined("the certificate holds an array of the wrong shape, or a number that is not finite")
    return found


def grid_within(given: Grid, lower: Array, upper: Array) -> Grid:
    grid = tuple(numbers(line, np.size(line)) for line in given)
    if len(grid) != len(lower) or not all(
        len(line) > 1 and (np.diff(line) > 0).all() and first <= line[0] and line[-1] <= last
        for line, first, last in zip(grid, lower, upper, strict=True)
    ):
        raise Declined("a grid of the certificate is out of order, or reaches beyond the walls")
    return grid
