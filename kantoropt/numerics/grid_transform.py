"""The minimum over nodes y of values(y) + |x - y|^2, hard or soft, taken one axis at a time."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kantoropt.numerics.arrays import Array, batches, shortest
from kantoropt.numerics.even_grid import EvenGrid
from kantoropt.numerics.threads import in_threads

_WINDOW = 16.0  # terms below exp(-this) of the largest may be left out
_SMALLEST_WEIGHT = 1e-12


class Minimisers:
    """The nodes y that give the hard minimum, tabulated on a tensor grid of x."""

    def __init__(self, values: Array, ys: Sequence[Array], xs: Sequence[Array], period: Array) -> None:
        self.values, self.ys, self.xs, self.period = values, ys, xs, period
        least, index = values, np.arange(values.size).reshape(values.shape)
        for axis in reversed(range(len(ys))):
            costs = shortest(xs[axis][:, None] - ys[axis], period[axis]) ** 2
            rows, shape = least.reshape(-1, len(ys[axis])), (len(xs[axis]), *least.shape[:-1])
            best = self._best(rows, costs)
            least = (np.take_along_axis(rows, best, 1) + costs[np.arange(len(costs)), best]).T.reshape(shape)
            index = np.take_along_axis(index.reshape(rows.shape), best, 1).T.reshape(shape)
        self.least, self.index = np.ascontiguousarray(least), np.ascontiguousarray(index)

    @staticmethod
    def _best(rows: Array, costs: Array) -> Array:
        parts = batches(len(rows), 100_000 // costs.size)
        return np.concatenate(in_threads(lambda part: (rows[part, None] + costs).argmin(axis=2), parts))

    @cached_property
    def _places(self) -> Array:
        indices = np.unravel_index(self.index.ravel(), self.values.shape)
        return np.array([line[index] for line, index in zip(self.ys, indices, strict=True)])

    def around(self, columns: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For points x (d, n) and each corner of their cells, that corner's node: index, place and sum."""
        cells = [np.searchsorted(line[1:-1], x) for line, x in zip(self.xs, columns, strict=True)]
        first = np.ravel_multi_index(cells, self.index.shape)
        for corner in itertools.product((0, 1), repeat=len(cells)):
            entry = first + np.ravel_multi_index(corner, self.index.shape)
            index, place = self.index.take(entry), self._places.take(entry, axis=1)
            moves = shortest(place - columns, self.period[:, None])
            yield index, place, self.values.take(index) + (moves**2).sum(axis=0)


@dataclass(frozen=True, eq=False)
class _Stage:
    """The weights along one axis, as a sparse matrix from (row, y) to (row, x)."""

    matrix: Any
    xs: Array
    ys: Array
    period: float

    @cached_property
    def _moves(self) -> Array:
        starts = np.repeat(np.resize(self.xs, self.matrix.shape[0]), np.diff(self.matrix.indptr))
        return shortest(self.ys[self.matrix.indices % len(self.ys)] - starts, self.period)

    def weighted(self, power: int) -> Any:
        if not power:
            return self.matrix
        parts = (self.matrix.data * self._moves**power, self.matrix.indices, self.matrix.indptr)
        return type(self.matrix)(parts, shape=self.matrix.shape)


class GibbsKernel:
    """The weights exp(-(values(y) + |x - y|^2) / blur), normalised for each x. Values may be +inf.

    `least` is the soft minimum, -blur ln of their sum. Time and memory are linear in the nodes.
    """

    def __init__(self, values: Array, ys: EvenGrid, xs: EvenGrid, blur: float) -> None:
        self.xs, self.ys = xs, ys
        self._stages: list[_Stage] = []
        for axis in reversed(range(xs.dim)):
            shape = (xs.shape[axis], *values.shape[:-1])
            rows = values.reshape(-1, ys.shape[axis])
            least, stage = _soften(rows, ys, axis, xs.lines[axis], blur)
            values = least.T.reshape(shape)
            self._stages.insert(0, stage)
        self.least = np.ascontiguousarray(values)

    def mean(self, values: Array, moves: tuple[int, ...] = ()) -> Array:
        """For each x, the mean of values(y) times the components of y - x that `moves` names."""
        for axis, stage in reversed(list(enumerate(self._stages))):
            values = (stage.weighted(moves.count(axis)) @ values.ravel()).reshape(-1, len(stage.xs)).T
        return values.reshape(self.xs.shape)

    def push(self, masses: Array, moves: tuple[int, ...] = ()) -> Array:
        """The adjoint of `mean`: the mass that arrives at each y."""
        for axis, stage in enumerate(self._stages):
            masses = stage.weighted(moves.count(axis)).T @ masses.reshape(len(stage.xs), -1).T.ravel()
        return masses.reshape(self.ys.shape)


def _images(grid: EvenGrid, axis: int, xs: Array, blur: float) -> tuple[Array, Array]:
    """The nodes with their copies in mirrors and round the circle, and the node that each stands for."""
    ys, period = grid.lines[axis], grid.period[axis]
    if not period:
        depth = min(len(ys), 8 + int(2 * np.sqrt(_WINDOW * blur) / grid.step[axis]))
        below, above = (depth * side for side in grid.mirrored(axis))
        index = np.arange(-below, len(ys) + above)
        return ys[0] + index * grid.step[axis], np.pad(np.arange(len(ys)), (below, above), "symmetric")
    turns = np.round((xs.mean() - ys.mean()) / period) + np.arange(-2, 3)
    places = (ys + period * turns[:, None]).ravel()
    kept = np.flatnonzero((places > xs[0] - 0.75 * period) & (places < xs[-1] + 0.75 * period))
    return places[kept], kept % len(ys)


def _soften(rows: Array, grid: EvenGrid, axis: int, xs: Array, blur: float) -> tuple[Array, _Stage]:
    from scipy.sparse import csr_array

    nodes, period = grid.lines[axis], float(grid.period[axis])
    ys, node_of = _images(grid, axis, xs, blur)
    # Past the minimiser for x + shift, the sum rises by at least 2 shift for each unit of y.
    shift = np.sqrt(_WINDOW * blur / 2 * (xs[1] - xs[0]) / (nodes[1] - nodes[0]))
    reach = _WINDOW * blur / (2 * shift)
    back = np.minimum(np.searchsorted(ys, ys - reach), np.maximum(np.arange(len(ys)) - 1, 0))
    ahead = np.clip(np.searchsorted(ys, ys + reach, "right"), np.arange(len(ys)) + 2, len(ys))
    us, vs = xs - xs.mean(), ys - ys.mean()
    gap = ys.mean() - xs.mean()  # |x - y|^2 = (v^2 + 2 gap v) - 2 u v + (u - gap)^2

    def work(part: slice) -> tuple[Array, ...]:
        lifted = rows[part][:, node_of] + vs * (vs + 2 * gap)
        floor = lifted.min(axis=1, keepdims=True)
        lifted = np.where(np.isfinite(floor), lifted, 0.0) - np.where(np.isfinite(floor), floor, 0.0)
        left, right = _supports(lifted, vs, np.stack([us - shift, us + shift]))
        first = back[left]
        counts = (ahead[right] - first).ravel()
        ends = np.cumsum(counts)
        starts, row = ends - counts, np.arange(len(lifted))[:, None]
        index = np.repeat((first + row * len(ys)).ravel() - starts, counts) + np.arange(ends[-1])
        terms = np.tile(vs, len(lifted)).take(index)
        terms *= np.repeat(np.tile(2 * us / blur, len(lifted)), counts)
        terms -= (lifted / blur).take(index)
        peak = np.maximum.reduceat(terms, starts)
        terms -= np.repeat(peak, counts)
        np.exp(np.maximum(terms, -60, out=terms), out=terms)
        sums = np.add.reduceat(terms, starts)
        kept = np.flatnonzero(terms > _SMALLEST_WEIGHT)
        counts = np.diff(np.searchsorted(kept, ends), prepend=0)
        columns = ((row + part.start) * len(nodes) + node_of).astype(np.int32).take(index.take(kept))
        least = floor + (us - gap) ** 2 - blur * (peak + np.log(sums)).reshape(first.shape)
        return least, terms.take(kept) / np.repeat(sums, counts), columns, counts

    parts = in_threads(work, batches(len(rows), 8192 // len(xs)))
    least, weights, columns, counts = (np.concatenate(each) for each in zip(*parts, strict=True))
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
    return least, _Stage(csr_array((weights, columns, starts), (least.size, rows.size)), xs, nodes, period)


def _supports(lifted: Array, vs: Array, us: Array) -> Array:
    """For each line of `us`, each row and each u, the index of the least lifted - 2 u v.

    The slopes of a convex hull are the isotonic regression of the slopes. Rows are stacked, each steeper
    than the last, so that one call serves them all.
    """
    from scipy.optimize import isotonic_regression

    row, column = np.nonzero(lifted <= 2 * np.abs(us).max() * np.ptp(vs))
    joined = np.diff(row) == 0
    widths = np.where(joined, np.diff(vs[column]), 1.0)
    slopes = np.where(joined, np.diff(lifted[row, column]) / (2 * widths), 0.0)
    rise = 4 * max(np.abs(slopes).max(initial=0), np.abs(us).max())
    slopes += rise * (row[:-1] + 0.5 * ~joined)
    hull = isotonic_regression(slopes, weights=widths).x if len(slopes) else slopes
    return column[np.searchsorted(hull, us[:, None] + rise * np.arange(len(lifted))[:, None])]
