"""The basin of the inner minimum: a discrete Legendre transform on a tensor grid."""

import itertools
from collections.abc import Sequence

import numpy as np

from kantoropt.numerics.arrays import Array, PointFunction

CHUNK = 1 << 15
_ROW_CELLS = 1 << 18


def node_points(lines: Sequence[Array], nodes: Array) -> Array:
    """The coordinates of nodes of a tensor grid, given their flat indices."""
    indices = np.unravel_index(nodes, [len(line) for line in lines])
    return np.stack([line[index] for line, index in zip(lines, indices, strict=True)], axis=1)


def on_grid(function: PointFunction, lines: Sequence[Array]) -> Array:
    values = np.empty([len(line) for line in lines])
    flat = values.reshape(-1)
    for start in range(0, flat.size, CHUNK):
        nodes = np.arange(start, min(start + CHUNK, flat.size))
        flat[start : start + CHUNK] = function(node_points(lines, nodes))
    return values


def cell_sizes(lines: Sequence[Array], points: Array) -> Array:
    """The widths, shape (n, d), of the grid's cells at the points."""
    widths = [
        np.gradient(line)[np.minimum(np.searchsorted(line, column), len(line) - 1)]
        for line, column in zip(lines, points.T, strict=True)
    ]
    return np.stack(widths, axis=1)


def _row_minima(heights: Array, sites: Array, queries: Array) -> Array:
    """For each row and query, the index that minimises (query - site)^2 + height.

    That index never falls as the query rises, so each halving of the queries costs one sweep of the row.
    """
    rows, count = heights.shape
    found = np.empty((rows, len(queries) + 2), np.intp)
    found[:, 0], found[:, -1] = 0, count - 1
    flat, offsets = heights.ravel(), np.arange(rows)[:, None] * count
    places = np.tile(sites, rows)
    stride = 1 << (len(queries).bit_length() - 1)
    while stride:
        at = np.arange(stride, len(queries) + 1, 2 * stride)
        first = (found[:, at - stride] + offsets).ravel()
        lengths = (found[:, np.minimum(at + stride, len(queries) + 1)] + offsets).ravel() - first + 1
        starts = np.cumsum(lengths) - lengths
        cells = np.arange(lengths.sum()) + np.repeat(first - starts, lengths)
        costs = flat[cells] + (places[cells] - np.repeat(np.tile(queries[at - 1], rows), lengths)) ** 2
        ties = np.flatnonzero(costs == np.repeat(np.minimum.reduceat(costs, starts), lengths))
        found[:, at] = cells[ties[np.searchsorted(ties, starts)]].reshape(rows, -1) - offsets
        stride //= 2
    return found[:, 1:-1]


class GridMinimum:
    """For every node x of the query grid, the node y of the site grid with the least |x - y|^2 + height."""

    def __init__(self, heights: Array, sites: Sequence[Array], queries: Sequence[Array]) -> None:
        self.heights, self.sites, self.queries = heights, sites, queries
        values = heights
        nodes: Array = np.arange(heights.size, dtype=np.int32).reshape(heights.shape)
        for site, query in zip(sites[::-1], queries[::-1], strict=True):
            shape = (*values.shape[:-1], len(query))
            values, nodes = values.reshape(-1, len(site)), nodes.reshape(-1, len(site))
            step = max(_ROW_CELLS // len(site), 1)
            best = np.concatenate(
                [_row_minima(values[row : row + step], site, query) for row in range(0, len(values), step)]
            )
            values = np.take_along_axis(values, best, 1) + (site[best] - query) ** 2
            values = np.moveaxis(values.reshape(shape), -1, 0)
            nodes = np.moveaxis(np.take_along_axis(nodes, best, 1).reshape(shape), -1, 0)
        self.nodes = nodes

    def seeds(self, points: Array) -> tuple[Array, Array]:
        """The best sites of the corners of each point's cell, (2^d, n, d), and their costs from the point."""
        cells = [
            np.clip(np.searchsorted(line, column) - 1, 0, len(line) - 2)
            for line, column in zip(self.queries, points.T, strict=True)
        ]
        corners = itertools.product(*((cell, cell + 1) for cell in cells))
        nodes = np.stack([self.nodes[corner] for corner in corners])
        places = node_points(self.sites, nodes.ravel()).reshape(*nodes.shape, -1)
        moves = places - points
        return places, self.heights.ravel()[nodes] + np.einsum("cnd,cnd->cn", moves, moves)
