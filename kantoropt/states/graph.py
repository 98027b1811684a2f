"""The states and the jumps between them, as a network that shortest paths and flows can run on."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kantoropt.model.states import Jumps, pairs_of
from kantoropt.numerics.arrays import EPSILON, Array

_FEWEST_FOR_A_HUB = 8


class Graph:
    """The product of one graph for each axis. States are numbered in C order.

    Where many values are joined all to all, half a jump leads to a hub and half a jump leaves it, which needs
    far fewer arcs. The hubs are numbered after the states.
    """

    def __init__(self, shape: Sequence[int], jumps: Sequence[Jumps]) -> None:
        self.shape, self.jumps = tuple(shape), tuple(jumps)
        self.count = self.nodes = int(np.prod(self.shape))
        index = np.arange(self.count).reshape(self.shape)
        first, second, lengths = [], [], []
        for axis, (size, kind) in enumerate(zip(self.shape, self.jumps, strict=True)):
            lines = np.moveaxis(index, axis, 0).reshape(size, -1)
            if has_hubs := isinstance(kind, str) and kind == "all" and size >= _FEWEST_FOR_A_HUB:
                ends = lines, np.broadcast_to(self.nodes + np.arange(lines.shape[1]), lines.shape)
                self.nodes += lines.shape[1]
            else:
                ends = tuple(lines[pairs_of(size, kind).T])
            first.append(ends[0].ravel())
            second.append(ends[1].ravel())
            lengths.append(np.full(ends[0].size, 0.5 if has_hubs else 1.0))
        self.tails, self.heads = np.concatenate(first + second), np.concatenate(second + first)
        self.lengths = np.concatenate(lengths * 2)

    @cached_property
    def values(self) -> Array:
        """The value of each axis in each state, with shape (states, axes)."""
        return np.indices(self.shape, float).reshape(len(self.shape), -1).T

    @cached_property
    def pieces(self) -> Array:
        """For each state, the number of the connected piece that holds it."""
        links = sparse.coo_array((self.lengths, (self.tails, self.heads)), (self.nodes, self.nodes))
        return csgraph.connected_components(links, directed=False)[1][: self.count]

    @cached_property
    def diameter(self) -> int:
        """No two states of one piece are more jumps apart."""
        return sum(
            {"line": size - 1, "ring": size // 2, "all": 1}[kind]
            if isinstance(kind, str)
            else min(size - 1, len(kind))
            for size, kind in zip(self.shape, self.jumps, strict=True)
        )

    def moves(self, axis: int) -> bool:
        return len(self.jumps[axis]) > 0

    def cells(self, axes: Sequence[int]) -> Array:
        """For each state, the number of its cell in the marginal on these axes."""
        values = tuple(self.values[:, list(axes)].T.astype(int))
        return np.asarray(np.ravel_multi_index(values, [self.shape[axis] for axis in axes]))

    def least_in_piece(self, prices: Array) -> Array:
        least = np.full(self.pieces.max() + 1, np.inf)
        np.minimum.at(least, self.pieces, prices)
        return least[self.pieces]

    def piece_sums(self, masses: Array) -> Array:
        """For each state, the mass of its whole piece."""
        return np.bincount(self.pieces, masses)[self.pieces]

    def are_joined(self, sources: Array, targets: Array) -> bool:
        """Whether one jump leads from each source to its target."""
        start, end = (np.array(np.unravel_index(ends, self.shape)) for ends in (sources, targets))
        for size, kind, before, after in zip(self.shape, self.jumps, start, end, strict=True):
            if not (isinstance(kind, str) and kind == "all"):
                pairs = pairs_of(size, kind)
                known = np.concatenate([pairs @ [size, 1], pairs @ [1, size]])
                if not np.isin((before * size + after)[before != after], known).all():
                    return False
        return bool(((start != end).sum(axis=0) == 1).all())

    @cached_property
    def _backwards(self) -> tuple[sparse.csr_array, Array]:
        """The arcs reversed, and one to each state from a node outside. Also the order of their entries."""
        ends = (
            np.append(self.heads, np.full(self.count, self.nodes)),
            np.append(self.tails, np.arange(self.count)),
        )
        matrix = sparse.csr_array((np.arange(1.0, len(ends[0]) + 1), ends), (self.nodes + 1, self.nodes + 1))
        return matrix, matrix.data.astype(int) - 1

    def cheapest_ends(self, prices: Array, lengths: Array | None = None) -> tuple[Array, Array]:
        """For each state, a lower bound on min over j of (prices[j] + distance to j), true to rounding.

        Also, for each node, the next one on its way there, or itself. A price may be infinite.
        """
        lengths = self.lengths if lengths is None else lengths
        least, outside, (backwards, order) = self.least_in_piece(prices), self.nodes, self._backwards
        least = np.where(least < np.inf, least, 0.0)
        backwards = copy.copy(backwards)
        backwards.data = np.concatenate([lengths, prices - least])[order]
        totals, onward = csgraph.dijkstra(backwards, indices=outside, return_predecessors=True)
        onward = np.where((onward == outside) | (onward < 0), np.arange(outside + 1), onward)[:-1]
        # Only a state that might move suffers the rounding of a path, so a rare event keeps its digits.
        moving = np.full(outside, np.inf)
        np.minimum.at(moving, self.tails, totals[self.heads] + lengths)
        moving = moving[: self.count] * (1 - 8 * EPSILON) + least - 8 * EPSILON * np.abs(least)
        return np.minimum(prices, moving), onward
