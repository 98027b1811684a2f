"""A dual certificate: the engine's multipliers, and a potential from its map."""

import dataclasses

import numpy as np

from kantoropt.formula.interval import Interval
from kantoropt.formula.planes import EVERYWHERE
from kantoropt.numerics.arrays import Array
from kantoropt.proof.cells import Cells, nodes_of, spanning
from kantoropt.proof.certificate import Dual, Grid
from kantoropt.proof.integral import Function
from kantoropt.proof.lower import lagrangian
from kantoropt.proof.statement import Statement
from kantoropt.proof.transform import transform
from kantoropt.search.certificates.answer import Answer
from kantoropt.search.certificates.grids import STEEP, Bulk, enclosed, following_the_map, log_densities


def prices_of(statement: Statement, answer: Answer, loss: float) -> Dual:
    """A dual with no potential yet. Prices that rounding has given the wrong sign are put right."""
    multipliers = np.zeros(len(statement.rows))
    for r, row in enumerate(statement.rows):
        if (given := answer.prices[row.constraint]) is not None:
            price = np.ravel(given)[row.mean_axis if np.size(given) > 1 else 0]
            multipliers[r] = price if row.sign * price >= 0 else 0.0
    shares = multipliers * [row.kappa for row in statement.rows]
    gain, drain = statement.objective.kappa + shares[shares > 0].sum(), -shares[shares < 0].sum()
    if drain > gain * (1 - 1e-12):
        multipliers[shares < 0] *= gain * (1 - 1e-12) / max(drain, 1e-300)
    matrices = []
    for spread in statement.spreads:
        given = answer.prices[spread.constraint]
        matrix = np.zeros(spread.bound.shape) if given is None else np.reshape(given, spread.bound.shape)
        if spread.sign and matrix.any():
            values, vectors = np.linalg.eigh(spread.sign * matrix)
            matrix = spread.sign * (vectors * np.maximum(values, 1e-9 * np.abs(values).max())) @ vectors.T
        matrices.append((matrix + matrix.T) / 2)
    centre = np.nan_to_num(answer.mean)
    return Dual((), np.zeros(0), multipliers, tuple(matrices), centre, np.zeros(statement.dim), loss)


def with_potential(statement: Statement, bulk: Bulk, answer: Answer, prices: Dual) -> Dual:
    grid, rates = bulk.grid(bulk.counts(3 * prices.loss, answer)), statement.rates.low
    if statement.dim == 1:
        grid = following_the_map(grid[0], statement, answer, prices.loss / 1000)[:1]
    points, shape = nodes_of(grid), tuple(map(len, grid))
    kappa, u, _ = lagrangian(statement, prices, Interval(prices.centre))
    if statement.target is None and kappa.high < prices.loss:
        potential = _least_cost(statement, u, grid, answer.moves(points))
    elif answer.potential:
        potential = answer.potential(points).reshape(shape)
    else:
        slopes = -2 * (answer.moves(points) * rates).T.reshape(-1, *shape)
        potential = _integrated(statement, grid, slopes, bulk.centre)
    whole = spanning(grid, statement.lower, statement.upper)
    fall = STEEP * (((nodes_of(whole) - bulk.centre) ** 2) @ rates + answer.scale).reshape(
        tuple(map(len, whole))
    )
    within = np.ix_(*(np.searchsorted(nodes, line) for line, nodes in zip(grid, whole, strict=True)))
    found = potential.min() - fall
    found[within] = potential - np.minimum(_slack(statement, grid, prices.loss), fall[within])
    return dataclasses.replace(prices, grid=whole, potential=found)


def _integrated(statement: Statement, grid: Grid, slopes: Array, centre: Array) -> Array:
    """The function with this gradient, which is zero at the centre: the mean over the orders of the axes."""
    origin = [min(int(np.searchsorted(line, c)), len(line) - 1) for line, c in zip(grid, centre, strict=True)]
    along = []
    for axis, line in enumerate(grid):
        slope = np.moveaxis(slopes[axis], axis, -1)
        steps, k = (slope[..., 1:] + slope[..., :-1]) / 2 * np.diff(line), origin[axis]
        if axis in statement.circles:  # a potential must close, and is best made to where mass is scarce
            logs = log_densities(statement, grid).reshape([len(nodes) - 1 for nodes in grid])
            logs = np.moveaxis(logs, axis, 0).reshape(len(line) - 1, -1).max(axis=1)
            scarcity = np.diff(line) * np.exp(logs.min() - logs)
            steps = steps - steps.sum(axis=-1, keepdims=True) * scarcity / scarcity.sum()
        parts = (
            -np.cumsum(steps[..., :k][..., ::-1], -1)[..., ::-1],
            0 * slope[..., :1],
            np.cumsum(steps[..., k:], -1),
        )
        along.append(np.moveaxis(np.concatenate(parts, -1), -1, axis))
    if len(grid) == 1:
        return along[0]
    return (along[0] + along[1] + along[0][:, origin[1], None] + along[1][None, origin[0]]) / 2


def _least_cost(statement: Statement, u: Function, grid: Grid, moves: Array) -> Array:
    """With no entropy, the potential is the least of cost + u: sought at the map, at rest, on a grid."""
    points, rates = nodes_of(grid), statement.rates.low

    def least_near(places: Array, reach: Array | float) -> Array:
        low, _, holes = enclosed(u, places - reach, places + reach)
        return np.where((holes == EVERYWHERE) | ~(np.abs(low) < 1e200), 1e200, low)

    ends = points + moves
    reach = 1e-7 * np.abs(moves).max(axis=1, keepdims=True) + 4 * np.spacing(np.abs(ends))
    own = np.minimum(moves**2 @ rates + least_near(ends, reach), least_near(points, 0.0))
    periods = {axis: period for axis, (_, period) in statement.circles.items()}
    sites = spanning(statement.effort.grid, statement.lower, statement.upper)
    sites = tuple(np.interp(np.arange(4 * len(line) - 3) / 4, np.arange(len(line)), line) for line in sites)
    if statement.dim == 1:  # beside a leap, another point's end may be better than the point's own
        sites = (np.union1d(sites[0], np.clip(ends[:, 0], statement.lower, statement.upper)),)
    values = least_near(nodes_of(sites), 0.0).reshape(tuple(map(len, sites)))
    return np.minimum(own, transform(sites, -values, rates, periods, points)).reshape(tuple(map(len, grid)))


def _slack(statement: Statement, grid: Grid, loss: float) -> Array:
    """How far to lower the potential. Where mass is scarce that is cheap, and it hides a map's faults."""
    cells, shape = Cells.of_grid(grid), [len(line) - 1 for line in grid]
    logs = log_densities(statement, grid)
    logs = np.maximum(logs - logs.max(), -1000)
    volumes = np.log(cells.upper - cells.lower).sum(axis=1)
    level = loss / 2 * np.exp(logs + volumes).sum() / np.exp(logs / 3 + volumes).sum()
    logs = logs.reshape(shape)
    for axis in range(len(grid)):  # a node takes the densest cell that it touches
        padded = np.moveaxis(logs, axis, 0)[np.clip(np.arange(-1, shape[axis] + 1), 0, shape[axis] - 1)]
        logs = np.moveaxis(np.maximum(padded[1:], padded[:-1]), 0, axis)
    return level * np.exp(-2 / 3 * logs)
