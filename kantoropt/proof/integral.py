"""The one integrator: the total of a density, and the means of functions under it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kantoropt.formula.interval import ROUNDING, Array, Interval, down, up
from kantoropt.formula.planes import EVERYWHERE, NOWHERE, Planes, where
from kantoropt.proof.cells import CHUNK, Cells, locate, refine
from kantoropt.proof.certificate import Grid

Function = Callable[[list[Planes]], Planes]
# Given the coordinates, and a function that is nowhere below the log density and has no greater total.
Integrands = Callable[[list[Planes], Planes], Sequence[Planes | Interval]]

_NOTHING = -1e100  # stands above the logarithm of no mass


@dataclass(frozen=True)
class Masses:
    """The logarithm of each cell's mass, and the mean of each integrand (k, n) within each cell."""

    cells: Cells
    logs: Interval
    means: Interval

    @cached_property
    def log_total(self) -> Interval:
        peak = Interval(self.logs.low.max(), self.logs.high.max())
        low, high = (
            Interval(logs) - top for logs, top in ((self.logs.low, peak.low), (self.logs.high, peak.high))
        )
        return Interval(low.exp().sum().log().low, high.exp().sum().log().high) + peak

    @cached_property
    def shares(self) -> Interval:
        return (self.logs - self.log_total).exp().within(0.0, 1.0)

    def mean(self, values: Interval) -> Interval:
        """Taken about a typical value, since the shares are known to add up to one."""
        typical = _typical(self.shares.low, values.low, values.high)
        return ((values - typical) * self.shares).sum() + typical

    def within_cells(self, grid: Grid, values: Interval | float = 1.0) -> Interval:
        """What each cell of a coarser grid adds to the mean of the values; and last, what the rest adds."""
        return sums_by(
            cell_numbers(grid, list(self.cells.lower.T)), self.shares * values, cell_count(grid) + 1
        )


def integrate(
    log_density: Function,
    grid: Grid,
    most_cells: int,
    loss: float,
    integrands: Integrands = lambda xs, log_density: [],
    prices: Sequence[float] | Array = (),
    price_of_total: float = 0.0,
    chunk: int = CHUNK,
) -> Masses:
    """Cells are split until the errors of the means, and of the log of the total, are worth about `loss`."""

    def assess(xs: list[Planes]) -> Array:
        logs, tilts, majorant = _weigh(filled(log_density(xs)).on_each_cell(xs), xs)
        parts = [logs, *(mean_within(part, tilts) for part in integrands(xs, majorant))]
        return np.array(np.broadcast_arrays(*(end for part in parts for end in (part.low, part.high))))

    before = [0.0, np.inf]  # the number of cells, and what they lost, when that number last doubled

    def wanted(figures: Array) -> Array:
        low, high, dim = figures[::2], figures[1::2], len(grid)
        peak = max(low[0].max(), _NOTHING)
        level = peak + np.log(max(np.exp(low[0] - peak).sum(), 1.0))
        least, most = np.exp(low[0] - level), np.exp(np.minimum(high[0] - level, 600))
        losses = (most - least) * loss / np.expm1(min(loss / price_of_total, 500)) if price_of_total else 0.0
        for price, below, above in zip(prices, low[1:], high[1:], strict=True):
            if price:
                offset = np.abs(below / 2 + above / 2 - _typical(least, below, above))
                losses = losses + price * np.nan_to_num(most * (above - below) + (most - least) * offset)
        losses = np.fmin(losses / loss + 0 * least, 1e12)
        is_stuck = False
        if len(losses) >= 2 * before[0]:
            is_stuck = losses.sum() > 0.9 * before[1] and losses.max() < 0.01 * losses.sum() < 1e6
            before[:] = len(losses), losses.sum()
        if losses.sum() <= 1 or is_stuck:
            return np.ones(len(losses))
        # A cell loses h^(d + 2), so the fewest cells do when all lose the same. Gross faults come first.
        even = (0.6 / (losses ** (dim / (dim + 2))).sum()) ** (1 + dim / 2)
        threshold = max(even, min(losses.max() * 1e-8, 1.0))
        return np.maximum((losses / threshold) ** (1 / (dim + 2)), 2 * (losses > 0.3 * losses.max()))

    cells, figures = refine(Cells.of_grid(grid), assess, wanted, most_cells, chunk)
    return Masses(cells, Interval(figures[0], figures[1]), Interval(figures[2::2], figures[3::2]))


def filled(log_density: Planes) -> Planes:
    """A place where a density is undefined has no mass."""
    if not np.any(log_density.holes):
        return log_density
    high = np.where(log_density.holes == EVERYWHERE, _NOTHING, log_density.high)
    return where(log_density.holes == NOWHERE, log_density, Planes.of(Interval(-np.inf, high)))


def _weigh(log_density: Planes, xs: list[Planes]) -> tuple[Interval, Interval, Planes]:
    """For each cell: the logarithm of its mass, its centre of mass s, and the majorant of the integrands.

    Under exp(a s), the mean on [-1, 1] is sinh(a)/a, and the centre of mass is coth(a) - 1/a. Their series
    alternate.
    """
    is_smooth, low, high = log_density.radius < 1, log_density.low, np.maximum(log_density.high, _NOTHING)
    a = Interval(log_density.slopes)
    square = a.square()
    gain = (square * (1 - square * Interval(0.0, up(1 / 30))) / 6).sum(axis=0)
    planar = gain + Interval.around(log_density.centre, log_density.radius)
    logs = Interval(
        np.where(is_smooth, np.maximum(planar.low, low), low),
        np.where(is_smooth, np.minimum(planar.high, high), high),
    )
    doubt = np.where(is_smooth, 4 * log_density.radius, np.inf)  # exp(2r) - 1 or 2, whichever is less
    tilts = a * (1 - square * Interval(0.0, up(1 / 15))) / 3 + Interval(-doubt, doubt)
    for x in xs:
        logs += (Interval(x.high) - x.low).log()
    return logs, tilts.within(-1.0, 1.0), where(is_smooth, log_density, Planes.of(high))


def mean_within(function: Planes | Interval, tilts: Interval | float = 0.0) -> Interval:
    """In each cell, given its centre of mass."""
    if isinstance(function, Interval):
        return function
    found = (Interval(function.slopes) * tilts).sum(axis=0) + Interval.around(
        function.centre, function.radius
    )
    return Interval(np.fmax(found.low, function.low), np.fmin(found.high, function.high))


def _typical(weights: Array, low: Array, high: Array) -> Any:
    middle = np.nan_to_num(low / 2 + high / 2, posinf=0.0, neginf=0.0)
    return np.nan_to_num((weights * middle).sum(axis=-1) / weights.sum(), posinf=0.0, neginf=0.0)


def cell_count(grid: Grid) -> int:
    return int(np.prod([len(line) - 1 for line in grid]))


def cell_numbers(grid: Grid, corners: Sequence[Array]) -> Any:
    """In C order. All that is outside the grid counts as one more cell."""
    index, is_inside = locate(grid, corners)
    return np.where(
        is_inside, np.ravel_multi_index(index, [len(line) - 1 for line in grid]), cell_count(grid)
    )


def sums_by(groups: Any, terms: Interval, count: int) -> Interval:
    groups = groups.ravel()
    size, low, high = (
        np.bincount(groups, part.ravel(), count) for part in (terms.magnitude, terms.low, terms.high)
    )
    error = size * (ROUNDING * np.bincount(groups, minlength=count))
    return Interval(down(low - error), up(high + error))
