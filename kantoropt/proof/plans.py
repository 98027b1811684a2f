"""What one plan does, enclosed.

Its outcome lists: the transport; H; the mean of the objective's function and of each row's; and, if a
covariance is limited, the means of y - c and of (y_i - c_i)(y_j - c_j) for i <= j. Unless the final
distribution is fixed, only the high end of H has a meaning.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from kantoropt.formula import elementary
from kantoropt.formula.interval import Array, Interval
from kantoropt.formula.planes import EVERYWHERE, NOWHERE, PERHAPS, Planes, where
from kantoropt.proof.cells import CHUNK, Cells, Placed, multilinear
from kantoropt.proof.certificate import Declined, Grid, Kernel, Map, grid_within, numbers
from kantoropt.proof.integral import Masses, cell_count, cell_numbers, mean_within, sums_by
from kantoropt.proof.statement import Statement

# For source cells: the entries of the outcome, and whether the plan's ends are barred.
Pieces = Callable[[list[Planes], Planes], tuple[list[Planes], Any]]
_RUINOUS = 1e99


def outcome_of(statement: Statement, plan: Map | Kernel, refuge: Array, centre: Array) -> Interval:
    return Outcomes(statement, refuge, centre).of(plan)


class Outcomes:
    def __init__(self, statement: Statement, refuge: Array, centre: Array) -> None:
        self.statement, self.dim, self.centre = statement, statement.dim, numbers(centre, statement.dim)
        self.refuge = Cells(*numbers(refuge, 2, self.dim)[:, None])
        self._at_refuge, barred = self._flat(self.refuge)
        (low,), (high,) = self.refuge
        is_box = ((statement.lower <= low) & (low < high) & (high <= statement.upper)).all()
        if statement.target is None and (barred.any() or not is_box):
            raise Declined("no box was found in which mass may surely end")

    def of(self, plan: Map | Kernel) -> Interval:
        grid = grid_within(plan.grid, self.statement.lower, self.statement.upper)
        if isinstance(plan, Map) and self.statement.target is None:
            return self._of_map(grid, numbers(plan.moves, self.dim, *map(len, grid)))
        if not isinstance(plan, Kernel):
            raise Declined("only a kernel can end in a fixed distribution")
        ends = np.asarray(plan.ends, int)
        given = numbers(plan.shares, cell_count(grid), ends.shape[-1])
        is_grid = isinstance(plan.final, tuple)
        final = grid_within(plan.final, self.statement.lower, self.statement.upper) if is_grid else None  # type: ignore[arg-type]
        cells = (
            Cells.of_grid(final) if final else Cells(*[numbers(plan.final, len(plan.final), self.dim)] * 2)
        )
        if ends.shape != given.shape or given.min() < 0 or ends.min() < 0 or not given.any(axis=1).all():
            raise Declined("a kernel has a share that is negative, or a cell with none")
        shares = Interval(given) / Interval(given).sum()[:, None]
        if self.statement.target is None:
            return self._of_kernel(grid, ends, shares, cells, has_density=is_grid)
        if final is None:
            raise Declined("points cannot make up a fixed distribution")
        return self._to_target(grid, ends, shares, final)

    def _statistics(self, ys: list[Planes]) -> tuple[list[Planes], Any]:
        """The functions of the final place, and whether it is barred."""
        statement = self.statement
        found, barred = statement.functions(ys)
        for function in found:  # it is always allowed to keep mass from a cell, and wise if it is ruinous
            is_ruinous = np.where(function.low > _RUINOUS, EVERYWHERE, function.range.magnitude > _RUINOUS)
            barred = np.maximum(barred, is_ruinous)
        for axis, (y, first, last) in enumerate(zip(ys, statement.lower, statement.upper, strict=True)):
            if axis not in statement.circles:
                is_out = (y.high < first) | (y.low > last)
                barred = np.maximum(barred, np.where(is_out, EVERYWHERE, (y.low < first) | (y.high > last)))
        if statement.spreads:
            offsets = [y - c for y, c in zip(ys, self.centre, strict=True)]
            pairs = itertools.combinations_with_replacement(offsets, 2)
            found += [*offsets, *(a.square() if a is b else a * b for a, b in pairs)]
        return found, barred

    def _flat(self, cells: Cells) -> tuple[Interval, Any]:
        """The means (k, n) of the functions under a flat density in each cell, and if it may be barred."""
        parts = []
        for start in range(0, len(cells.lower), CHUNK):
            ys = Planes.of_boxes(*cells.take(slice(start, start + CHUNK)))
            found, barred = self._statistics(ys)
            means = Interval.stack([mean_within(function.on_each_cell(ys)) for function in found])
            parts.append((means.low, means.high, barred + np.zeros(len(ys[0].low), int)))
        low, high, barred = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        return Interval(low, high), barred != NOWHERE

    def _measure(self, grid: Grid, pieces: Pieces) -> tuple[Masses, list[Interval], Interval]:
        """The source's cells, the outcome, and the share of the mass that follows the plan.

        The rest goes to the refuge. Mixing that in adds at most 1 - ln(volume) to H for each unit of mass.
        """
        effort, (middle, variance) = self.statement.effort, _flat_moments(self.refuge)
        entropy = 1 - (Interval(self.refuge.upper) - self.refuge.lower).log().sum()

        def integrands(xs: list[Planes], log_density: Planes) -> list[Planes | Interval]:
            entries, barred = pieces(xs, log_density)
            follows = barred == NOWHERE
            if not follows.all():
                instead: list[Planes | Interval] = [
                    self._transport(xs, middle, variance),
                    entropy,
                    *self._at_refuge,
                ]
                entries = [where(follows, a, Planes.of(b)) for a, b in zip(entries, instead, strict=False)]
            # The last is there only to draw the splitting to cells that may be barred.
            return [*entries, Interval(follows), Interval(0.0, barred == PERHAPS)]

        prices = [
            *effort.prices[: 2 + len(self._at_refuge.low) * (self.statement.target is None)],
            0,
            effort.stray,
        ]
        masses = self.statement.integrate(self.statement.source, integrands, prices, prices[1], grid=grid)
        *outcome, follows, _ = (masses.mean(means) for means in masses.means)
        return masses, outcome, follows

    def _transport(self, xs: list[Planes], middle: Interval, variance: Interval) -> Planes:
        """To ends with this mean and variance (d, n), which do not depend on x."""
        rates = self.statement.rates
        return sum(
            (((x - middle[k]).square() + variance[k]) * rates[k] for k, x in enumerate(xs)), Planes.of(0.0)
        )

    def _of_map(self, grid: Grid, moves: Array) -> Interval:
        axes, rates = range(self.dim), self.statement.rates
        has_density = self.statement.needs_entropy and is_one_to_one(self.statement, grid, moves)

        def pieces(xs: list[Planes], log_density: Planes) -> tuple[list[Planes], Any]:
            placed = Placed(grid, xs)
            corners = [placed.corners(component) for component in moves]
            steps = [multilinear(component, placed.shares) for component in corners]
            found, barred = self._statistics([x + step for x, step in zip(xs, steps, strict=True)])
            entropy = Planes.of(0.0)
            if has_density:  # by the change of variables
                jacobian = [[_slope(corners[i], placed, j) + (i == j) for j in axes] for i in axes]
                entropy = log_density - elementary.log(_determinant(jacobian))
            transport = sum((step.square() * rates[k] for k, step in enumerate(steps)), Planes.of(0.0))
            return [transport, entropy, *found], np.where(placed.is_inside, barred, EVERYWHERE)

        masses, outcome, follows = self._measure(grid, pieces)
        outcome[1] = outcome[1] - masses.log_total * follows if has_density else Interval(-np.inf, np.inf)
        return Interval.stack(outcome)

    def _kernel_pieces(
        self,
        grid: Grid,
        ends: Any,
        shares: Interval,
        middle: Interval,
        variance: Interval,
        means: list[Interval],
        barred: Any,
    ) -> Pieces:
        """The final cells have these moments (d, n) and means. A move on a circle takes the nearest turn."""
        starts = Cells.of_grid(grid)
        origin, middle = (starts.lower / 2 + starts.upper / 2).T[..., None], middle[:, ends]
        moves = list(middle - origin)
        for k, (_, period) in self.statement.circles.items():
            moves[k] = moves[k] - period * np.round(moves[k].middle / period.middle)
        move = (Interval.stack(moves) * shares).sum()
        scatter = (((Interval.stack(moves) - move[..., None]).square() + variance[:, ends]) * shares).sum()
        means = [(mean[ends] * shares).sum() for mean in means]
        barred = np.append((barred[ends] & (shares.high > 0)).any(axis=1), True) * EVERYWHERE

        def pieces(xs: list[Planes], _: Planes) -> tuple[list[Planes], Any]:
            number = cell_numbers(grid, [x.low for x in xs])
            i = np.minimum(number, len(ends) - 1)
            transport = self._transport(xs, move[:, i] + origin[:, i, 0], scatter[:, i])
            return [transport, Planes.of(0.0), *(Planes.of(mean[i]) for mean in means)], barred[number]

        return pieces

    def _of_kernel(
        self, grid: Grid, ends: Any, shares: Interval, cells: Cells, has_density: bool
    ) -> Interval:
        """The final density is flat in each cell."""
        means, barred = self._flat(cells)
        means = Interval(np.where(barred, 0.0, means.low), np.where(barred, 0.0, means.high))
        pieces = self._kernel_pieces(grid, ends, shares, *_flat_moments(cells), list(means), barred)
        masses, outcome, _ = self._measure(grid, pieces)
        if not (has_density and self.statement.needs_entropy):
            return Interval.stack([outcome[0], Interval(-np.inf, np.inf), *outcome[2:]])
        follows, i = (
            masses.means[-2],
            np.minimum(cell_numbers(grid, list(masses.cells.lower.T)), len(ends) - 1),
        )
        arrived = sums_by(ends, masses.within_cells(grid, follows)[:-1, None] * shares, len(cells.lower))
        log_density = (
            Interval(np.maximum(arrived.high, 1e-300)).log()
            - (Interval(cells.upper) - cells.lower).log().sum()
        )
        outcome[1] += masses.mean((log_density[ends] * shares).sum()[i] * follows)
        return Interval.stack(outcome)

    def _to_target(self, grid: Grid, ends: Any, shares: Interval, final: Grid) -> Interval:
        """A cell takes no more mass than the target has there, and spreads it as the target does.

        What is left of the source is sent at random to what is left of the target, and
        |x - y|^2 <= 2 |x - c|^2 + 2 |y - c|^2.
        """
        statement, cells = self.statement, Cells.of_grid(final)
        assert statement.target is not None
        centres = (cells.lower / 2 + cells.upper / 2).T

        def integrands(ys: list[Planes], log_density: Planes) -> list[Planes | Interval]:
            found, barred = self._statistics(ys)
            j = np.minimum(cell_numbers(final, [y.low for y in ys]), len(cells.lower) - 1)
            offsets = [y - centre[j] for y, centre in zip(ys, centres, strict=True)]
            lawful = [
                f + Interval(*np.multiply.outer([-1, 1], np.where(barred == NOWHERE, 0, np.inf)))
                for f in found
            ]
            return [remoteness(ys), log_density, *lawful, *offsets, *(offset.square() for offset in offsets)]

        def remoteness(zs: list[Planes]) -> Planes:
            return self._transport(zs, Interval(self.centre), Interval(np.zeros(self.dim))) * 2

        prices = statement.effort.prices
        end = statement.integrate(
            statement.target,
            integrands,
            [0, *prices[1:], *[0] * 2 * self.dim],
            prices[0] + prices[1],
            grid=final,
        )
        held, half = (
            end.within_cells(final)[:-1],
            (Interval(cells.upper.T) - centres).hull(Interval(cells.lower.T) - centres),
        )
        moments = Interval.stack([end.within_cells(final, m)[:-1] / held for m in end.means[-2 * self.dim :]])
        middle = moments[: self.dim].within(half.low, half.high) + centres
        variance = Interval(0 * centres, moments[self.dim :].within(0.0, half.square().high).high)
        pieces = self._kernel_pieces(
            grid, ends, shares, middle, variance, [], np.zeros(len(cells.lower), bool)
        )

        def transport(xs: list[Planes], log_density: Planes) -> list[Planes]:
            (cost, _), barred = pieces(xs, log_density)
            return [where(barred == NOWHERE, cost, Planes.of(0.0)), remoteness(xs)]

        start = statement.integrate(statement.source, transport, [1, 0], prices[0], grid=grid)
        arrived = sums_by(ends, start.within_cells(grid)[:-1, None] * shares, len(cells.lower))
        taken = (Interval(held.low) / arrived.high).within(0.0, 1.0).low
        refused = np.append(((1 - Interval(taken))[ends] * shares).sum().high, 1.0)
        unfilled = np.append((1 - Interval(arrived.low) * taken / held.high).within(0.0, 1.0).high, 1.0)
        left = [
            (masses.shares * far * rest[cell_numbers(lines, list(masses.cells.lower.T))]).sum()
            for masses, far, rest, lines in (
                (start, start.means[1], refused, grid),
                (end, end.means[0], unfilled, final),
            )
        ]
        _, entropy, *means = (end.mean(part) for part in end.means[: -2 * self.dim])
        return Interval.stack(
            [start.mean(start.means[0]) + left[0] + left[1], entropy - end.log_total, *means]
        )


def is_one_to_one(statement: Statement, grid: Grid, moves: Array) -> bool:
    """It is if the Jacobian's diagonal and determinant are positive, which the corners of cells decide."""
    axes, sides = range(statement.dim), (slice(None, -1), slice(1, None))
    for k in statement.circles:
        is_whole = grid[k][0] == statement.lower[k] and grid[k][-1] == statement.upper[k]
        if not (is_whole and np.array_equal(moves.take(0, k + 1), moves.take(-1, k + 1))):
            return False
    widths = [Interval(line[:, None][1:]) - line[:, None][:-1] for line in grid]
    widths[-1] = widths[-1][:, 0]

    def slope(i: int, j: int, corner: tuple[slice, ...]) -> Interval:
        left, right = (moves[i][*corner[:j], side, *corner[j + 1 :]] for side in sides)
        return (Interval(right) - left) / widths[j] + (i == j)

    for corner in itertools.product(sides, repeat=statement.dim):
        jacobian = [[slope(i, j, corner) for j in axes] for i in axes]
        if not all(
            (minor.low > 0).all() for minor in (_determinant(jacobian), *(jacobian[k][k] for k in axes))
        ):
            return False
    return True


def _determinant(matrix: list[list[Any]]) -> Any:
    return matrix[0][0] if len(matrix) == 1 else matrix[0][0] * matrix[1][1] - matrix[0][1] * matrix[1][0]


def _flat_moments(cells: Cells) -> tuple[Interval, Interval]:
    lower, upper = Interval(cells.lower.T), cells.upper.T
    return (lower + upper) * 0.5, (lower - upper).square() / 12


def _slope(corners: list[Interval], placed: Placed, axis: int) -> Planes:
    """The derivative of a multilinear function along one axis."""
    bit = len(corners) >> (axis + 1)
    rises = [
        (corners[k + bit] - corners[k]) / placed.widths[axis] for k in range(len(corners)) if not k & bit
    ]
    return multilinear(rises, [share for k, share in enumerate(placed.shares) if k != axis])
