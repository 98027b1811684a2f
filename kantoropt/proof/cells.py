"""Cells that tile a box, the one loop that splits them, and multilinear functions on them."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kantoropt.formula.interval import Array, Interval
from kantoropt.formula.planes import Planes
from kantoropt.proof.certificate import Grid

CHUNK = 2**14  # cells at a time, so that the work stays in the processor's cache
_MOST_ROUNDS = 60
_MOST_PARTS = {1: 64, 2: 4}  # along each axis, in one round


class Cells(NamedTuple):
    lower: Array  # (n, d)
    upper: Array

    @staticmethod
    def of_grid(grid: Grid) -> "Cells":
        return Cells(nodes_of([line[:-1] for line in grid]), nodes_of([line[1:] for line in grid]))

    def take(self, cells: Any) -> "Cells":
        return Cells(self.lower[cells], self.upper[cells])

    def split(self, parts: Any) -> "Cells":
        """Each cell into so many along every axis. Neighbours work out their common edge in the same way."""
        lower, upper = self
        for axis in range(lower.shape[1]):
            parent = np.repeat(np.arange(len(parts)), parts)
            number = np.arange(len(parent)) - (np.cumsum(parts) - parts)[parent]
            lower, upper, parts = lower[parent], upper[parent], parts[parent]
            first, last = lower[:, axis].copy(), upper[:, axis].copy()
            for edges, k in ((lower, number), (upper, number + 1)):
                inner = np.minimum(first + (last - first) * (k / parts), last)
                edges[:, axis] = np.where(k == parts, last, inner)
        return Cells(lower, upper).take((lower < upper).all(axis=1))


def nodes_of(grid: Sequence[Array]) -> Array:
    return np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1).reshape(-1, len(grid))


def spanning(grid: Grid, lower: Array, upper: Array) -> Grid:
    """The grid, cut at the walls or continued to them in steps that grow geometrically."""
    found = []
    for line, first, last in zip(grid, lower, upper, strict=True):
        steps = (line[-1] - line[0]) * np.append(2.0 ** np.arange(-4, 0), 16.0 ** np.arange(250))
        nodes = np.concatenate([line, line[0] - steps, line[-1] + steps])
        found.append(np.unique([first, *nodes[(first < nodes) & (nodes < last)], last]))
    return tuple(found)


def refine(
    cells: Cells,
    assess: Callable[[list[Planes]], Array],
    wanted: Callable[[Array], Array],
    most_cells: int,
    chunk: int = CHUNK,
) -> tuple[Cells, Array]:
    """Split cells into as many parts as are `wanted`, judged on the figures (k, n) that `assess` gives.

    Whatever is wanted, the cells that come back tile the same box, and each has its own figures.
    """

    def figures_of(cells: Cells) -> Array:
        chunks = (cells.take(slice(start, start + chunk)) for start in range(0, len(cells.lower), chunk))
        return np.concatenate([assess(Planes.of_boxes(*part)) for part in chunks], axis=1)

    figures, dim = figures_of(cells), cells.lower.shape[1]
    for _ in range(_MOST_ROUNDS):
        is_wide = (cells.upper - cells.lower > 64 * np.spacing(np.abs(cells.upper))).any(axis=1)
        wish = np.where(is_wide, np.fmin(wanted(figures), 1e6), 1.0)
        while True:
            parts = np.exp2(np.round(np.log2(np.clip(wish, 1, _MOST_PARTS[dim])))).astype(int)
            if (parts**dim).sum() <= max(most_cells, len(parts)):
                break
            wish = wish / 1.2
        if not (is_split := parts > 1).any():
            break
        new = cells.take(is_split).split(parts[is_split])
        cells = Cells(*(np.concatenate(pair) for pair in zip(cells.take(~is_split), new, strict=True)))
        figures = np.concatenate([figures[:, ~is_split], figures_of(new)], axis=1)
    return cells, figures


class Placed:
    """Cells that each lie within one cell of a grid, or wholly outside that grid."""

    def __init__(self, grid: Grid, xs: list[Planes]) -> None:
        self.index, self.is_inside = locate(grid, [x.low for x in xs])
        ends = [(line[k], line[k + 1]) for line, k in zip(grid, self.index, strict=True)]
        self.widths = [Interval(last) - first for first, last in ends]
        self.shares = [share_of(x, *pair) for x, pair in zip(xs, ends, strict=True)]

    def corners(self, values: Array) -> list[Interval]:
        steps = itertools.product((0, 1), repeat=len(self.index))
        return [Interval(values[tuple(map(np.add, self.index, step))]) for step in steps]


def locate(grid: Grid, places: Sequence[Array]) -> tuple[list[Any], Any]:
    """For lower corners of cells, the nearest cell of the grid, and whether they are in it."""
    found = [np.searchsorted(line, x, "right") - 1 for line, x in zip(grid, places, strict=True)]
    index = [k.clip(0, len(line) - 2) for k, line in zip(found, grid, strict=True)]
    return index, np.equal(found, index).all(axis=0)


def share_of(x: Planes, first: Array, last: Array) -> Planes:
    """How far x is on the way from first to last."""
    scale = (Interval(last) - first).reciprocal()
    return Planes.expansion([(scale, x, first)], Interval(0.0), (x.range - first) * scale)


def multilinear(corners: Sequence[Interval | Planes], shares: Sequence[Planes]) -> Planes:
    """From its values at the corners of a cell, in C order."""
    if not shares:
        return Planes.of(corners[0])
    pairs = zip(corners[::2], corners[1::2], strict=True)
    return multilinear([shares[-1] * (right - left) + left for left, right in pairs], shares[:-1])  # type: ignore[operator]
