"""A dual for a box of final means in which the task cannot be met, so that no engine has prices for it."""

import dataclasses

import numpy as np
from scipy.special import logsumexp

from kantoropt.formula.interval import Interval
from kantoropt.formula.planes import NOWHERE, Planes
from kantoropt.numerics.arrays import Array
from kantoropt.proof.cells import Cells, nodes_of, spanning
from kantoropt.proof.certificate import Dual
from kantoropt.proof.statement import Statement

_SITES = 20_000


class Rays:
    """The constraints at many sites. A ray prices them so that every distribution breaks their sum."""

    def __init__(self, statement: Statement, best: Dual) -> None:
        self.statement, self.best = statement, best
        whole = spanning(statement.effort.grid, statement.lower, statement.upper)
        places = np.linspace(0, 1, round(_SITES ** (1 / statement.dim)))
        cells = Cells.of_grid(tuple(np.interp(places, np.linspace(0, 1, len(x)), x) for x in whole))
        sites = np.mean(cells, axis=0)
        ys = Planes.of_boxes(sites, sites)
        functions, barred = statement.functions(ys)
        values = np.array([f.on_each_cell(ys).range.middle for f in functions])[1:]
        is_open = (np.abs(values) < 1e200).all(axis=0) & (barred == NOWHERE)
        self.sites, self.log_volumes = sites[is_open], np.log(cells.upper - cells.lower).sum(axis=1)[is_open]
        # Each price is positive, so an equality has two. None may reward clumping.
        self.signed = [
            (r, sign)
            for r, row in enumerate(statement.rows)
            for sign in ([row.sign] if row.sign else [1, -1])
            if sign * row.kappa >= 0
        ]
        self.misses = [sign * (values[r, is_open] - statement.rows[r].bound) for r, sign in self.signed]

    def dual(self, box: Interval, height: float) -> Dual | None:
        """One that should give a lower bound far above `height`, if the sites show the box to be empty."""
        statement, best, count = self.statement, self.best, len(self.signed)
        centre = np.where(box.high - box.low < 1e20, box.middle, best.centre.clip(box.low, box.high))
        corners = nodes_of(tuple(np.array([box.low, box.high]).T)) - centre
        misses = [*self.misses, *(self.sites - box.high).T, *(box.low - self.sites).T]
        for spread, matrix in zip(statement.spreads, best.matrices, strict=True):
            offsets, reach = (self.sites - centre)[:, spread.axes], corners[:, spread.axes]
            allowed = (matrix * spread.bound).sum() + max((reach @ matrix * reach).sum(axis=1).max(), 0.0)
            misses.append((offsets @ matrix * offsets).sum(axis=1) - allowed)
        kappas = np.zeros(len(misses))
        kappas[:count] = [sign * statement.rows[r].kappa for r, sign in self.signed]
        if (prices := _refuting_prices(np.array(misses), kappas, self.log_volumes)) is None:
            return None
        of_rows, above, below, of_spreads = np.split(
            1e3 * height * prices, count + np.arange(3) * len(centre)
        )
        multipliers = np.zeros(len(statement.rows))
        for (r, sign), price in zip(self.signed, of_rows, strict=True):
            multipliers[r] += sign * price
        matrices = tuple(price * matrix for price, matrix in zip(of_spreads, best.matrices, strict=True))
        return dataclasses.replace(
            best, multipliers=multipliers, matrices=matrices, centre=centre, slope=above - below, loss=height
        )


def _refuting_prices(misses: Array, kappas: Array, log_volumes: Array) -> Array | None:
    """Prices under which each distribution misses by one, found by adding the worst ones in turn."""
    from scipy.optimize import linprog

    sizes = np.median(np.abs(misses), axis=1) + kappas + 1e-300
    misses, kappas = misses / sizes[:, None], kappas / sizes

    def least_missing(prices: Array) -> Array:
        total, kappa = prices @ misses, prices @ kappas + 1e-100
        logs = log_volumes - (total - total.min()) / kappa
        logs = np.maximum(logs - logsumexp(logs), -1e4)
        return misses @ np.exp(logs) + kappas * (np.exp(logs) @ (logs - log_volumes))

    is_used = (misses.max(axis=1) > 0) | (kappas > 0)
    prices, tried = is_used / max(is_used.sum(), 1), []
    margin = np.inf
    for _ in range(60):
        tried.append(least_missing(prices))
        if (least := prices @ tried[-1]) > margin / 2:
            return prices / sizes / least
        cuts = np.column_stack([-np.array(tried), np.ones(len(tried))])
        found = linprog(
            -np.eye(len(prices) + 1)[-1],
            *(cuts / np.abs(cuts).max(axis=1, keepdims=True), np.zeros(len(cuts))),
            *([np.append(is_used, 0.0)], [1.0]),
            bounds=[*((0, float(used)) for used in is_used), (0, 1)],
        )
        if not found.success or found.x[-1] < 1e-9:
            break
        # A price of exactly zero would let the worst distribution run to the far walls.
        prices, margin = 0.2 * prices + 0.8 * np.maximum(found.x[:-1], 0.0), found.x[-1]
    return None
