"""The lower bound: weak duality, with every integral and minimum enclosed."""

import itertools
from collections.abc import Sequence

import numpy as np

from kantoropt.formula.interval import Array, Interval
from kantoropt.formula.planes import EVERYWHERE, NOWHERE, Planes
from kantoropt.proof.cells import Cells, Placed, multilinear, refine, share_of, spanning
from kantoropt.proof.certificate import Branch, Declined, Dual, Grid, grid_within, numbers
from kantoropt.proof.integral import Function, integrate
from kantoropt.proof.laws import is_positive_definite
from kantoropt.proof.statement import Statement
from kantoropt.proof.transform import transform

_CHUNK = 2**18  # each call of the transform reads the whole grid, so it is given many cells


def lower_bound(statement: Statement, dual: Dual | Branch, means: Interval | None = None) -> float:
    """On the cost of every plan that meets the task. With `means`, of those whose final mean is in that box."""
    means = means or possible_means(statement)
    if isinstance(dual, Dual):
        return float((_dual_value(statement, dual, means) + statement.offset).low)
    below, above = means.high.copy(), means.low.copy()
    below[dual.axis] = above[dual.axis] = np.clip(
        numbers(dual.place), means.low[dual.axis], means.high[dual.axis]
    )
    halves = ((dual.below, Interval(means.low, below)), (dual.above, Interval(above, means.high)))
    return min(lower_bound(statement, *half) for half in halves)


def possible_means(statement: Statement) -> Interval:
    """A box that holds the final mean of the best plans."""
    low, high = statement.lower.copy(), statement.upper.copy()
    for row in statement.rows:
        if (k := row.mean_axis) is not None:
            low[k] = max(low[k], row.bound) if row.sign <= 0 else low[k]
            high[k] = min(high[k], row.bound) if row.sign >= 0 else high[k]
    stays = statement.may_shift & (low < high)
    if not (statement.spreads and stays.any()):
        return Interval(low, high)
    # A shift changes the transport by rate * (mean - initial mean)^2 and nothing else, so the nearest is best.
    prices = np.sqrt(statement.effort.loss * statement.rates.high) * 4
    masses = statement.integrate(statement.source, lambda xs, _: xs, prices)
    nearest = Interval.stack([masses.mean(masses.means[k]) for k in range(statement.dim)]).within(low, high)
    return Interval(np.where(stays, nearest.low, low), np.where(stays, nearest.high, high))


def _dual_value(statement: Statement, dual: Dual, means: Interval) -> Interval:
    """Only the low end has a meaning."""
    grid, rates = grid_within(dual.grid, statement.lower, statement.upper), statement.rates.low
    if any(
        line[0] > a or line[-1] < b for line, a, b in zip(grid, statement.lower, statement.upper, strict=True)
    ):
        raise Declined("the potential does not reach the walls")
    nodes = numbers(dual.potential, *map(len, grid))
    periods = {axis: period for axis, (_, period) in statement.circles.items()}

    def phi(xs: list[Planes], _: Planes) -> list[Planes]:
        placed = Placed(grid, xs)
        return [_sagging(placed.corners(nodes), placed.shares, placed.widths, rates)]

    def psi(ys: list[Planes]) -> Planes:
        corners = np.array(list(itertools.product(*((y.low, y.high) for y in ys)))).transpose(0, 2, 1)
        values = transform(grid, nodes, rates, periods, np.concatenate(corners)).reshape(len(corners), -1)
        shares, widths = [share_of(y, y.low, y.high) for y in ys], [Interval(y.high) - y.low for y in ys]
        return _sagging([Interval(corner) for corner in values], shares, widths, rates)

    start = statement.integrate(statement.source, phi, [1.0], grid=grid)
    value = start.mean(start.means[0])
    if statement.target is None:
        return value + _least_lagrangian(statement, dual, means, psi)
    end = statement.integrate(statement.target, lambda ys, _: [psi(ys)], [1.0], chunk=_CHUNK)
    value += end.mean(end.means[0])
    return (
        value + statement.free_energy(statement.target, statement.objective.function)
        if statement.is_work
        else value
    )


def _sagging(
    corners: Sequence[Interval], shares: list[Planes], widths: list[Interval], rates: Array
) -> Planes:
    """The function with these corners that bends like the cost: less rate * y^2, it is multilinear."""
    found = multilinear(corners, shares)
    for share, width, rate in zip(shares, widths, rates, strict=True):
        found += ((share - 0.5).square() - 0.25) * (width.square() * rate)
    return found


def _least_lagrangian(statement: Statement, dual: Dual, means: Interval, psi: Function) -> Interval:
    """The least, over all final distributions, of E psi + the objective + the priced constraints."""
    rows, dim = (statement.objective, *statement.rows), statement.dim
    prices = np.append(1.0, numbers(dual.multipliers, len(statement.rows)))
    if any(row.sign * price < 0 for row, price in zip(rows, prices, strict=True)):
        raise Declined("a multiplier has the wrong sign")
    kappa = (Interval(prices) * [row.kappa for row in rows]).sum()
    if kappa.low < 0:
        raise Declined("the multipliers reward clumping")
    centre, slope = numbers(dual.centre, dim), numbers(dual.slope, dim)
    bowl, constant = _priced_spreads(statement, dual.matrices, means - centre, slope)

    def energy(ys: list[Planes]) -> Planes:
        functions, barred = statement.functions(ys)
        total, offsets = psi(ys), [y - c for y, c in zip(ys, centre, strict=True)]
        for function, row, price in zip(functions, rows, prices, strict=True):
            total = total + (function - row.bound) * price if price else total
        for i in np.flatnonzero(slope):
            total += offsets[i] * slope[i]
        for i, j in np.argwhere(np.triu(bowl.magnitude)):
            total += (
                offsets[i].square() * bowl[i, i] if i == j else offsets[i] * offsets[j] * (bowl[i, j] * 2)
            )
        return total.undefined(barred)

    # A shift of a plan, as in `possible_means`, may take it through the far walls, but not this far.
    lower, upper = (np.where(statement.may_shift, 4, 1) * wall for wall in (statement.lower, statement.upper))
    grid, effort = spanning(statement.effort.grid, lower, upper), statement.effort
    log_volume = (Interval(upper) - lower).log().sum()  # H is never below minus this
    if kappa.high * abs(log_volume.high) <= effort.loss:
        return constant - kappa * log_volume + _minimum(energy, grid, effort.loss, effort.most_cells)
    scale = Interval(-kappa.low).reciprocal()
    masses = integrate(
        lambda ys: energy(ys) * scale,
        grid,
        effort.most_cells,
        effort.loss,
        price_of_total=float(kappa.low),
        chunk=_CHUNK,
    )
    return constant - masses.log_total * kappa.low - (kappa - kappa.low) * log_volume


def _priced_spreads(
    statement: Statement, matrices: Sequence[Array], offsets: Interval, slope: Array
) -> tuple[Interval, Interval]:
    """The matrix M and the constant in  E[(y - c) M (y - c) + slope (y - c)] + constant.

    A covariance is the second moment about c, less the square of the mean's offset from c.
    """
    dim = statement.dim
    bowl, constant = Interval(np.zeros((dim, dim))), -(offsets * slope).sum()
    for spread, given in zip(statement.spreads, matrices, strict=True):
        matrix, whole = numbers(given, *spread.bound.shape), np.zeros((dim, dim))
        is_signed = is_positive_definite(
            [[Interval(spread.sign * entry) for entry in line] for line in matrix]
        )
        if (matrix != matrix.T).any() or (spread.sign and matrix.any() and not is_signed):
            raise Declined("the price of a covariance has the wrong sign")
        whole[np.ix_(spread.axes, spread.axes)] = matrix
        bowl, constant = bowl + whole, constant - (Interval(matrix.ravel()) * spread.bound.ravel()).sum()
    if not is_positive_definite([[-bowl[i, j] for j in range(dim)] for i in range(dim)]):
        for i, j in np.ndindex(dim, dim):
            constant -= bowl[i, j] * (offsets[i].square() if i == j else offsets[i] * offsets[j])
    return bowl, constant


def _minimum(energy: Function, grid: Grid, loss: float, most_cells: int) -> float:
    """Cells are split while they may reach well below the best corner so far."""

    def assess(ys: list[Planes]) -> Array:
        found = energy(ys).on_each_cell(ys)
        corner = np.where(found.holes == NOWHERE, found.centre - found.spread + found.radius, np.inf)
        return np.array([np.where(found.holes == EVERYWHERE, np.inf, found.low), np.fmin(corner, np.inf)])

    def wanted(figures: Array) -> Array:
        low, corner = figures
        best = corner.min()
        parts = np.fmax(np.sqrt((corner - low) / (corner - best + loss)), 2.0)
        return np.where(low < best - loss, parts + np.log1p(np.fmin((best - low) / loss, 1e12)) / 100, 1.0)

    return float(refine(Cells.of_grid(grid), assess, wanted, most_cells, _CHUNK)[1][0].min())
