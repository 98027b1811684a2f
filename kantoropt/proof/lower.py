"""The lower bound: weak duality, with every integral and minimum enclosed."""

import itertools
from collections.abc import Sequence

import numpy as np

from kantoropt.formula.interval import Array, Interval
from kantoropt.formula.planes import EVERYWHERE, NOWHERE, Planes
from kantoropt.proof.cells import Cells, Placed, multilinear, refine, share_of, spanning
from kantoropt.proof.certificate import Declined, Dual, Grid, grid_within, numbers
from kantoropt.proof.integral import Function, integrate
from kantoropt.proof.laws import is_positive_definite
from kantoropt.proof.statement import Statement
from kantoropt.proof.transform import transform

_CHUNK = 2**18  # each call of the transform reads the whole grid, so it is given many cells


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
    # A shift changes only the transport's term rate * (mean - initial mean)^2, so the nearest is best.
    prices = np.sqrt(statement.effort.loss * statement.rates.high) * 4
    masses = statement.integrate(statement.source, lambda xs, _: xs, prices)
    nearest = Interval.stack([masses.mean(masses.means[k]) for k in range(statement.dim)]).within(low, high)
    return Interval(np.where(stays, nearest.low, low), np.where(stays, nearest.high, high))


def lower_bound(statement: Statement, dual: Dual, means: Interval) -> float:
    """On the cost of every plan that meets the task and whose final mean is in the box."""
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

    start = statement.integrate(statement.source, phi, [1.0], grid=grid, loss=dual.loss)
    value = start.mean(start.means[0]) + statement.offset
    if statement.target is None:
        return float((value + _least_lagrangian(statement, dual, means, psi)).low)
    end = statement.integrate(statement.target, lambda ys, _: [psi(ys)], [1.0], loss=dual.loss, chunk=_CHUNK)
    if statement.is_work:
        value += statement.free_energy(statement.target, statement.objective.function)
    return float((value + end.mean(end.means[0])).low)


def _sagging(
    corners: Sequence[Interval], shares: list[Planes], widths: list[Interval], rates: Array
) -> Planes:
    """The function with these corners that bends like the cost: less rate * y^2, it is multilinear."""
    found = multilinear(corners, shares)
    for share, width, rate in zip(shares, widths, rates, strict=True):
        found += ((share - 0.5).square() - 0.25) * (width.square() * rate)
    return found


def lagrangian(statement: Statement, dual: Dual, means: Interval) -> tuple[Interval, Function, Interval]:
    """kappa, u and the constant in  kappa H + E u(y) + constant: the objective and priced constraints."""
    rows, dim = (statement.objective, *statement.rows), statement.dim
    prices = np.append(1.0, numbers(dual.multipliers, len(statement.rows)))
    if any(row.sign * price < 0 for row, price in zip(rows, prices, strict=True)):
        raise Declined("a multiplier has the wrong sign")
    centre, slope = numbers(dual.centre, dim), numbers(dual.slope, dim)
    bowl, constant = _priced_spreads(statement, dual.matrices, means - centre, slope)

    def u(ys: list[Planes]) -> Planes:
        functions, barred = statement.functions(ys)
        terms = [
            (f - row.bound) * price for f, row, price in zip(functions, rows, prices, strict=True) if price
        ]
        terms += [(ys[i] - centre[i]) * slope[i] for i in np.flatnonzero(slope)]
        for i, j in np.argwhere(np.triu(bowl.magnitude)):
            a, b = ys[i] - centre[i], ys[j] - centre[j]
            terms.append(a.square() * bowl[i, i] if i == j else a * b * (bowl[i, j] * 2))
        return sum(terms[1:], terms[0]).undefined(barred)

    return (Interval(prices) * [row.kappa for row in rows]).sum(), u, constant


def _least_lagrangian(statement: Statement, dual: Dual, means: Interval, psi: Function) -> Interval:
    """The least of E psi + the Lagrangian, over all final distributions. Only its low end has a meaning."""
    kappa, u, constant = lagrangian(statement, dual, means)
    if kappa.low < 0:
        raise Declined("the multipliers reward clumping")
    # A shift of a plan, as in `possible_means`, may take it through the far walls, but not this far.
    lower, upper = (np.where(statement.may_shift, 4, 1) * wall for wall in (statement.lower, statement.upper))
    limits = spanning(statement.effort.grid, lower, upper), statement.effort.most_cells, dual.loss
    log_volume = (Interval(upper) - lower).log().sum()  # H is never below minus this
    if kappa.low == 0 or kappa.high * (1 + abs(log_volume.high)) <= dual.loss:
        return constant - kappa * log_volume + _minimum(lambda ys: u(ys) + psi(ys), *limits)
    scale, least = Interval(-kappa.low).reciprocal(), float(kappa.low)
    masses = integrate(lambda ys: (u(ys) + psi(ys)) * scale, *limits, price_of_total=least / 2, chunk=_CHUNK)
    return constant - masses.log_total * least - (kappa - least) * log_volume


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


def _minimum(energy: Function, grid: Grid, most_cells: int, loss: float) -> float:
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
