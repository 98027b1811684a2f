"""Information at least, about a bit: a far closer relaxation, over boxes of posteriors."""

import numpy as np
from scipy import sparse, special

from kantoropt.numerics.arrays import Array
from kantoropt.states.conditions import ROUNDING
from kantoropt.states.entropies import Information, chord_slope
from kantoropt.states.graph import Graph
from kantoropt.states.program import Chords, Entropic, Part, Rows


def _entropy(share: Array) -> Array:
    return special.entr(share) + special.entr(1 - share)


class BitInformation(Information):
    """I = H(X) - sum over y of P(y) h(r), where h is the binary entropy and r is P(x = 1 | y).

    A chord of h, times P(y), is linear in p. So one box for each y does, whatever its mass.
    """

    def __init__(self, limit: float, graph: Graph, initial: Array, sides: list[tuple[int, ...]]) -> None:
        super().__init__(-1, limit, graph, initial, sides)
        self.forms, self.start = self.y.matrix, self.positions(initial)
        # P(1, y) - r P(y), at the initial r, changes by no more than this weighted flow.
        (columns, bits), arcs = np.divmod(self.joint.crossings.row, 2), self.joint.crossings.col
        weights = np.abs(bits - self.start[columns])
        self.crossings = sparse.coo_array((weights, (columns, arcs)), (self.y.count, len(graph.tails)))

    def positions(self, p: Array) -> Array:
        masses = self.y.of(p)
        return np.where(masses > 0, self.y.of(p * self.x.cells) / masses, 0.5).clip(0, 1)

    def whole_box(self, initial: Array, distance: float) -> Array:
        masses, totals = self.joint.start.reshape(-1, 2).T, self.y.start
        # A ratio is greatest where all the mass that moves does one thing: enter, leave, or flip the bit.
        ways = [(masses + distance) / (totals + distance), masses / (totals - distance)]
        ways += [] if self.x.is_fixed else [(masses + distance) / totals]
        most = np.where(masses[::-1] > distance, np.max(ways, axis=0) + ROUNDING, 1).clip(0, 1)
        return np.stack([1 - most[0], most[1]])

    def tightened(self, box: Array, distance: float) -> Array:
        return box

    def confined(self, box: Array) -> Rows:
        cells, count = self.y.cells, self.y.count
        values = np.append(box[0, cells] - self.x.cells, self.x.cells - box[1, cells])
        places = np.append(cells, cells + count), np.tile(np.arange(len(cells)), 2)
        return Rows(sparse.coo_array((values, places)), np.full(2 * count, -np.inf), np.zeros(2 * count))

    def _chords(self, box: Array) -> Chords:
        (lower, upper), cells = box, self.y.cells
        middle = self.start.clip(lower, upper)
        is_inside = (lower < middle) & (middle < upper)
        whole, left, right = (
            chord_slope(a, b) - chord_slope(1 - b, 1 - a)
            for a, b in ((lower, upper), (lower, middle), (middle, upper))
        )
        slopes, through = (
            np.stack([whole, np.where(is_inside, (left + right) / 2, whole)]),
            np.stack([lower, middle]),
        )
        prices = _entropy(through)[:, cells] + slopes[:, cells] * (self.x.cells - through[:, cells])
        return Chords(cells, prices, 0 * slopes, np.where(is_inside, (left - right) / 2, 0.0), self.crossings)

    def relaxed(self, box: Array) -> list[Part]:
        is_fixed = self.x.is_fixed
        prices = np.full(len(self.x.cells), self.limit - is_fixed * special.entr(self.x.start).sum())
        return [Entropic(prices, () if is_fixed else (self.x.negentropy,), self._chords(box))]

    def looseness(self, p: Array, flow: Array, box: Array) -> Array:
        return self.y.of(p) * _entropy(self.positions(p)) - self._chords(box).at(p, flow)
