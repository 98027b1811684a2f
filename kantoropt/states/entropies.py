"""Conditions on entropies: a divergence from a reference, and the information between two groups of axes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.states.conditions import ROUNDING, Condition, Residuals, limited
from kantoropt.states.graph import Graph
from kantoropt.states.program import Chords, Entropic, Negentropy, Part, Rows


def divergence(p: Array, logs: Array) -> tuple[float, Array, float]:
    """KL(p | exp(logs)) with its gradient and its rounding, which keeps its digits when it is tiny."""
    ratios = np.where(p > 0, np.log(p) - logs, 0.0)
    close = np.exp(logs) * (special.expm1(ratios) * (ratios - 1) + ratios)
    terms = np.where(np.abs(ratios) < 1, close, p * (ratios - 1) + np.exp(logs))
    sizes = (
        np.abs(ratios) + np.minimum(np.abs(ratios), 1) * np.abs(np.where(p > 0, logs, 0.0)) + 64 * ROUNDING
    )
    return float(np.where(p > 0, terms, np.exp(logs)).sum()), ratios, ROUNDING * float(p @ sizes)


def _entropy(masses: Array) -> Array:
    return special.entr(np.maximum(masses, 0.0))


class Marginal:
    """The masses on some axes. Its entropy is concave, and is bounded below by chords."""

    def __init__(self, graph: Graph, initial: Array, axes: tuple[int, ...]) -> None:
        self.graph, self.cells = graph, graph.cells(axes)
        self.start, self.is_fixed = np.bincount(self.cells, initial), not any(map(graph.moves, axes))
        self.count = len(self.start)
        self.matrix = sparse.coo_array((np.ones(graph.count), (self.cells, np.arange(graph.count))))
        self.negentropy = Negentropy(self.cells, np.zeros(self.count, int))

    def of(self, p: Array) -> Array:
        return np.bincount(self.cells, p, self.count)

    def whole_box(self, initial: Array, distance: float) -> Array:
        if self.is_fixed:
            return np.tile(self.start, (2, 1))
        pieces = self.graph.pieces
        cells, touched = np.unique(np.stack([self.cells, pieces]), axis=1)
        most = np.bincount(cells, np.bincount(pieces, initial)[touched]) * (1 + ROUNDING)
        return np.stack([np.maximum(self.start - distance, 0), np.minimum(self.start + distance, most)])

    def tightened(self, box: Array, distance: float) -> Array:
        """What other cells must gain or lose is not left for this one, of the distance or of the mass."""
        (lower, upper), start, groups = box, self.start, self._sealed_groups

        def others(masses: Array) -> Array:
            return np.bincount(groups, masses)[groups] - masses

        gains, losses = np.maximum(lower - start, 0), np.maximum(start - upper, 0)
        moved = np.maximum(np.bincount(groups, gains), np.bincount(groups, losses))
        spare, rounding = distance - moved.sum() + moved[groups], ROUNDING * len(start)
        least = start - np.minimum(spare - others(losses), others(upper - start)) - rounding
        most = start + np.minimum(spare - others(gains), others(start - lower)) + rounding
        lower = least.clip(lower, upper)
        return np.stack([lower, most.clip(lower, upper)])

    @cached_property
    def _sealed_groups(self) -> Array:
        """For each cell, a group of cells that no mass can enter or leave."""
        links = sparse.coo_array((np.ones(len(self.cells)), (self.cells, self.graph.pieces)))
        return csgraph.connected_components(sparse.block_array([[None, links], [links.T, None]]))[1][
            : self.count
        ]

    @cached_property
    def crossings(self) -> sparse.coo_array:
        graph = self.graph
        cells = np.pad(self.cells, (0, graph.nodes - graph.count), constant_values=-1)
        tails, heads = cells[graph.tails], cells[graph.heads]
        rows, arcs = np.append(tails, heads), np.tile(np.arange(len(tails)), 2)
        kept = (rows >= 0) & np.tile(tails != heads, 2)
        return sparse.coo_array((np.ones(kept.sum()), (rows[kept], arcs[kept])), (self.count, len(tails)))

    def chords(self, box: Array) -> Chords:
        """The chord of -P ln P over each cell's range, and two that meet above the initial mass.

        The second pair lies far closer, and the flow at the cell bounds its distance from that mass.
        """
        lower, upper = box
        middle = self.start.clip(lower, upper)
        is_inside = (lower < middle) & (middle < upper)
        whole, left, right = chord_slope(lower, upper), chord_slope(lower, middle), chord_slope(middle, upper)
        slopes = np.stack([whole, np.where(is_inside, (left + right) / 2, whole)])
        heights = np.stack([_entropy(lower), _entropy(middle)]) - slopes * np.stack([lower, middle])
        return Chords(
            self.cells,
            slopes[:, self.cells],
            heights,
            np.where(is_inside, (left - right) / 2, 0.0),
            self.crossings,
        )

    def looseness(self, p: Array, flow: Array, box: Array) -> Array:
        return _entropy(self.of(p)) - self.chords(box).at(p, flow)

    def tangent(self, p: Array) -> Array:
        """Prices whose mean is at least the entropy, and equal to it at p."""
        return -np.log(np.maximum(self.of(p), 1e-30))[self.cells]


def chord_slope(lower: Array, upper: Array) -> Array:
    """The slope of -P ln P between two masses, without cancellation."""
    upper = np.maximum(upper, 1e-300)
    gap = np.maximum((upper - lower) / upper, 1e-300)
    return -np.log(upper) + np.where(gap < 1, (1 - gap) * np.log1p(-np.minimum(gap, 1 - EPSILON)) / gap, 0.0)


@dataclass(frozen=True, eq=False)
class Divergence(Condition):
    """offset + unit KL(p | exp(logs)), with KL on one side of `limit`: a KL, an entropy or a free energy."""

    sign: int
    logs: Array
    limit: float
    offset: float
    unit: float
    joint: Marginal

    @property
    def forms(self) -> sparse.coo_array | None:  # type: ignore[override]
        return self.joint.matrix if self.sign < 0 else None

    @cached_property
    def _prices(self) -> Array:
        return self.sign * (-np.where(self.logs > -np.inf, self.logs, 0.0) - self.limit)

    def achieved(self, p: Array) -> Array:
        return np.array(self.offset + self.unit * divergence(p, self.logs)[0])

    def residuals(self, p: Array) -> Residuals:
        value, gradient, rounding = divergence(p, self.logs)
        return Residuals(
            np.array([self.sign * (value - self.limit)]), self.sign * gradient[None], np.array([rounding])
        )

    def relaxed(self, box: Array) -> list[Part]:
        if self.sign > 0:
            return [Entropic(self._prices, (self.joint.negentropy,))]
        return [Entropic(self._prices, chords=self.joint.chords(box))]

    def near(self, p: Array) -> list[Part]:
        return (
            self.relaxed(p) if self.sign > 0 else [limited((self._prices + self.joint.tangent(p))[None], 1)]
        )

    def slope(self, duals: list[Array]) -> Array:
        return np.array(-self.sign * duals[0][0] / self.unit)

    def whole_box(self, initial: Array, distance: float) -> Array:
        return self.joint.whole_box(initial, distance) if self.sign < 0 else np.zeros((2, 0))

    def tightened(self, box: Array, distance: float) -> Array:
        return self.joint.tightened(box, distance) if box.size else box

    def looseness(self, p: Array, flow: Array, box: Array) -> Array:
        return self.joint.looseness(p, flow, box)


class Information(Condition):
    """I(X; Y) = H(X) + H(Y) - H(X, Y), on one side of `limit`.

    At most, it is H(X) - H(X | Y), which is convex if X is frozen. At least, only H(X, Y) is concave.
    """

    def __init__(
        self, sign: int, limit: float, graph: Graph, initial: Array, sides: list[tuple[int, ...]]
    ) -> None:
        self.sign, self.limit = sign, limit
        self.x, self.y = (Marginal(graph, initial, side) for side in sides)
        self.joint = Marginal(graph, initial, sides[1] + sides[0])
        self.branched = [self.joint] if sign < 0 else [] if self.x.is_fixed else [self.x]
        if self.branched:
            self.forms = sparse.coo_array(sparse.vstack([marginal.matrix for marginal in self.branched]))

    def _measured(self, p: Array) -> tuple[float, Array, float]:
        logs = np.add.outer(np.log(self.y.of(p)), np.log(self.x.of(p))).ravel()
        value, gradient, rounding = divergence(self.joint.of(p), logs)
        return value, gradient[self.joint.cells], rounding

    def achieved(self, p: Array) -> Array:
        return np.array(self._measured(p)[0])

    def residuals(self, p: Array) -> Residuals:
        value, gradient, rounding = self._measured(p)
        return Residuals(
            np.array([self.sign * (value - self.limit)]), self.sign * gradient[None], np.array([rounding])
        )

    def _part(self, prices: Array | float, chords: Chords | None = None) -> list[Part]:
        fixed = _entropy(self.x.start).sum() if self.x.is_fixed else 0.0
        prices = prices + np.full(len(self.x.cells), self.sign * (fixed - self.limit))
        if self.sign > 0:
            given_y = Negentropy(self.joint.cells, np.repeat(np.arange(self.y.count), self.x.count))
            return [Entropic(prices, (given_y,), chords)]
        return [Entropic(prices, (self.y.negentropy, *[self.x.negentropy] * (not self.x.is_fixed)), chords)]

    def relaxed(self, box: Array) -> list[Part]:
        return self._part(0.0, self.branched[0].chords(box) if self.branched else None)

    def near(self, p: Array) -> list[Part]:
        return self._part(self.branched[0].tangent(p) if self.branched else 0.0)

    def slope(self, duals: list[Array]) -> Array | None:
        return np.array(-self.sign * duals[0][0])

    def whole_box(self, initial: Array, distance: float) -> Array:
        return np.hstack([np.zeros((2, 0)), *(part.whole_box(initial, distance) for part in self.branched)])

    def tightened(self, box: Array, distance: float) -> Array:
        shares = zip(
            self.branched, np.split(box, [self.x.count] * (len(self.branched) > 1), axis=1), strict=False
        )
        return np.hstack([box[:, :0], *(marginal.tightened(share, distance) for marginal, share in shares)])

    def looseness(self, p: Array, flow: Array, box: Array) -> Array:
        return self.branched[0].looseness(p, flow, box)


class Independence(Information):
    """No information at all: P(x, y) = P(x) P(y). As a limit on I it would have an infinite multiplier."""

    def __init__(self, graph: Graph, initial: Array, sides: list[tuple[int, ...]]) -> None:
        super().__init__(1, 0.0, graph, initial, sides)
        if self.branched:
            self.branched = [self.x, self.y]
            self.forms = sparse.coo_array(sparse.vstack([self.x.matrix, self.y.matrix]))

    def _plane(self, x: Array, y: Array | None, sign: int) -> Rows:
        """P(x, y) against the plane that touches the product at these two marginals."""
        matrix = self.joint.matrix - sparse.kron(self.y.matrix, x[:, None])
        ends = np.zeros(self.joint.count)
        if y is not None:
            matrix, ends = matrix - sparse.kron(y[:, None], self.x.matrix), -np.outer(y, x).ravel()
        return Rows(
            sparse.coo_array(matrix), np.where(sign > 0, -np.inf, ends), np.where(sign < 0, np.inf, ends)
        )

    def relaxed(self, box: Array) -> list[Part]:
        if not self.branched:
            return [self._plane(self.x.start, None, 0)]
        x, y = np.split(box, [self.x.count], axis=1)  # McCormick's four planes
        return [self._plane(x[i], y[j], -1 if i == j else 1) for i in range(2) for j in range(2)]

    def near(self, p: Array) -> list[Part]:
        return [self._plane(self.x.of(p), self.y.of(p) if self.branched else None, 0)]

    def slope(self, duals: list[Array]) -> None:
        return None

    def looseness(self, p: Array, flow: Array, box: Array) -> Array:
        x, y = self.x.of(p), self.y.of(p)
        errors = np.abs(self.joint.of(p).reshape(len(y), -1) - np.outer(y, x))
        return np.append(errors.sum(axis=0), errors.sum(axis=1)) * (box[1] - box[0])
