"""Grids that follow a density, and values at points."""

import numpy as np

from kantoropt.formula.planes import Planes
from kantoropt.numerics.arrays import Array
from kantoropt.proof.cells import CHUNK, Cells, nodes_of
from kantoropt.proof.certificate import Declined, Grid
from kantoropt.proof.integral import Function, filled
from kantoropt.proof.statement import Statement
from kantoropt.search.certificates.answer import Answer

_NODES = {1: (512, 1_000_000), 2: (96, 1400)}  # the fewest and the most along each axis
STEEP = 1e3  # beyond the bulk, a potential falls this many times as fast as the cost rises


class Bulk:
    """Where a distribution's mass is. Cells of width h lose h^2 of their mass, so h should go as p^(-1/3)."""

    def __init__(self, statement: Statement, log_density: Function, loss: float) -> None:
        self.dim, self.rates = statement.dim, statement.rates.high
        accuracy = 1e-5 if self.dim == 1 else 3e-2
        tempered = statement.integrate(
            lambda xs: log_density(xs) * (1 / 3), loss=accuracy, price_of_total=1.0
        )
        if not np.isfinite(tempered.log_total.high):
            raise Declined("a density has a pole, whose mass its range on a cell cannot bound")
        lower, upper = tempered.cells
        volumes, self._centres = np.log(upper - lower).sum(axis=1), lower / 2 + upper / 2
        logs = 3 * (tempered.logs.high - volumes) + volumes
        self._masses = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
        self.centre = self._masses @ self._centres
        self.widths = np.sqrt(self._masses @ ((self._centres - self.centre) ** 2 + (upper - lower) ** 2 / 12))
        self._marginals = []
        for k, rate in enumerate(self.rates):
            far = np.maximum(np.abs(lower[:, k] - self.centre[k]), np.abs(upper[:, k] - self.centre[k]))
            harm, ends = self._masses * STEEP * rate * (far**2 + self.widths[k] ** 2), []
            for side in (lower[:, k], -upper[:, k]):
                order = np.argsort(side)
                ends.append(
                    side[order][min(int(np.searchsorted(np.cumsum(harm[order]), loss / 30)), len(order) // 2)]
                )
            first, last = (
                (statement.lower[k], statement.upper[k]) if k in statement.circles else (ends[0], -ends[1])
            )
            sides = np.clip([lower[:, k], upper[:, k]], first, last)
            edges, place = np.unique(sides, return_inverse=True)
            density = np.exp(tempered.logs.high - tempered.logs.high.max()) / (upper - lower)[:, k]
            steps = np.bincount(place.ravel(), np.concatenate([density, -density]))
            shares = np.maximum(np.cumsum(steps)[:-1], 0) * np.diff(edges)
            shares = shares / shares.sum() + 0.03 * np.diff(edges) / (last - first)
            self._marginals.append((np.append(0, np.cumsum(shares)) / shares.sum(), edges))

    def grid(self, counts: Array | int) -> Grid:
        pairs = zip(np.broadcast_to(counts, self.dim), self._marginals, strict=True)
        return tuple(
            np.union1d(np.interp(np.linspace(0, 1, int(count) + 1)[1:-1], shares, edges), edges[[0, -1]])
            for count, (shares, edges) in pairs
        )

    def counts(self, loss: float, answer: Answer | None = None) -> Array:
        """For a grid on which the mean of rate * h^2 is `loss`. A map that stretches a cell adds to its h."""
        trial = self.grid(64)
        cells = [np.searchsorted(line[1:-1], x) for line, x in zip(trial, self._centres.T, strict=True)]
        squares = [np.diff(line)[k] ** 2 for line, k in zip(trial, cells, strict=True)]
        if answer:
            moves = answer.moves(nodes_of(trial)).T.reshape(self.dim, *map(len, trial))
            for k, line in enumerate(trial):
                stretch = np.diff(moves[k], axis=k)[tuple(cells)] / np.diff(line)[cells[k]]
                squares[k] *= 1 + stretch.clip(0, 1e3) / 2
        wanted = 64 * np.sqrt(self.dim * self.rates * (np.array(squares) @ self._masses) / loss)
        return np.clip(wanted, *_NODES[self.dim])


def following_the_map(line: Array, statement: Statement, answer: Answer, loss: float) -> tuple[Array, Array]:
    """On one axis: nodes enough that no cell loses more by a bend or a jump of the map, and their moves."""
    moves, fresh = answer.moves(line[:, None])[:, 0], np.ones(len(line) - 1, bool)
    logs = log_densities(statement, (line,)) + np.log(np.diff(line))
    masses = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    for _ in range(40):
        k = np.flatnonzero(fresh)
        middle = line[k] / 2 + line[k + 1] / 2
        found, width = answer.moves(middle[:, None])[:, 0], line[k + 1] - line[k]
        bend = np.abs(found - moves[k] / 2 - moves[k + 1] / 2)
        relative = bend / (np.abs(width + moves[k + 1] - moves[k]) + bend + 1e-3 * width)
        losses = relative**2 * (answer.scale + statement.effort.prices[1]) * 4
        losses += statement.rates.high[0] * (bend**2 + np.abs(bend * found) * relative)
        is_split = (masses[k] * losses > loss) & (line[k] < middle) & (middle < line[k + 1])
        if not is_split.any() or len(line) > _NODES[1][1]:
            break
        k, fresh = k[is_split], np.zeros(len(fresh), bool)
        fresh[k], masses[k] = True, masses[k] / 2
        line, moves = np.insert(line, k + 1, middle[is_split]), np.insert(moves, k + 1, found[is_split])
        fresh, masses = np.insert(fresh, k + 1, True), np.insert(masses, k + 1, masses[k])
    return line, moves


def log_densities(statement: Statement, grid: Grid) -> Array:
    """The most of the source's, in each cell."""
    return enclosed(lambda xs: filled(statement.source(xs)), *Cells.of_grid(grid))[1]


def enclosed(function: Function, lower: Array, upper: Array) -> Array:
    """The low ends, the high ends and the holes of a function on boxes."""
    parts = []
    for start in range(0, len(lower), CHUNK):
        xs = Planes.of_boxes(lower[start : start + CHUNK], upper[start : start + CHUNK])
        found = function(xs).on_each_cell(xs)
        parts.append([found.low, found.high, found.holes])
    return np.concatenate(parts, axis=1)
