"""Conditions on second moments. A covariance is linear in p but for the square of the mean."""

import numpy as np
from scipy import sparse

from kantoropt.numerics.arrays import Array
from kantoropt.states.conditions import ROUNDING, Condition, Residuals, limited
from kantoropt.states.graph import Graph
from kantoropt.states.program import Part, Semidefinite


def products(values: Array, centre: Array) -> Array:
    """(x - centre)(x - centre)' in each state. `values` has the shape (axes, states)."""
    shifted = values - centre[:, None]
    return shifted[:, None] * shifted[None]


def covariance(values: Array, p: Array) -> Array:
    return products(values, values @ p) @ p


class _OfMoments(Condition):
    """`known` holds the mean along each axis where another constraint fixes it, and else NaN."""

    def __init__(self, sign: int, bound: Array, graph: Graph, axes: tuple[int, ...], known: Array) -> None:
        self.sign, self.bound, self.graph = sign, bound, graph
        self.values, self.known = graph.values[:, list(axes)].T, known[list(axes)]

    def _range(self, functions: Array, initial: Array, distance: float) -> Array:
        graph = self.graph
        ends = np.array(
            [[sign * initial @ graph.least_in_piece(sign * f) for f in functions] for sign in (1, -1)]
        )
        ends += ROUNDING * np.abs(ends) * [[-1], [1]]
        count = len(self.known)
        ends[:, :count] = np.where(np.isnan(self.known), ends[:, :count], self.known)
        return ends


class Spread(_OfMoments):
    """A variance, or a covariance matrix in the semidefinite order. At least, it is convex."""

    def __init__(self, sign: int, bound: Array, graph: Graph, axes: tuple[int, ...], known: Array) -> None:
        super().__init__(sign, bound, graph, axes, known)
        self.matrix, self.pairs = np.atleast_2d(bound), np.triu_indices(len(axes))
        if sign >= 0 and np.isnan(self.known).any():
            self.forms = sparse.coo_array(self.values)

    def achieved(self, p: Array) -> Array:
        return covariance(self.values, p).reshape(self.bound.shape)

    def residuals(self, p: Array) -> Residuals:
        excess = products(self.values, self.values @ p) - self.matrix[..., None]
        sizes = np.abs(excess) @ p + np.abs(self.matrix)
        if not self.sign:
            return Residuals(excess[self.pairs] @ p, excess[self.pairs], ROUNDING * sizes[self.pairs], True)
        values, vectors = np.linalg.eigh(self.sign * excess @ p)
        gradients = self.sign * np.einsum("ik,jk,ijn->kn", vectors, vectors, excess)
        return Residuals(values, gradients, np.full(len(values), ROUNDING * sizes.max()))

    def relaxed(self, box: Array) -> list[Part]:
        count = len(self.values)
        if self.sign < 0:  # by its Schur complement
            centre = self.values.mean(axis=1)
            matrices = products(np.vstack([self.values, np.ones(self.graph.count)]), np.append(centre, 0))
            matrices[:count, :count] -= self.matrix[..., None]
            return [Semidefinite(matrices)]
        box = np.tile(self.known, (2, 1)) if self.forms is None else box
        radii = (box[1] - box[0]) / 2
        excess = products(self.values, box.mean(axis=0)) - self.matrix[..., None]
        # The moments about the box's centre exceed the covariance by d d', where |d| <= radii.
        if self.sign and count > 1:
            return [Semidefinite(np.diag(radii * radii.sum())[..., None] - excess)]
        room = np.outer(radii, radii)
        if self.sign:
            return [limited(excess[0], 1, room[0])]
        middle = np.diag(radii**2 / 2)
        return [limited((excess - middle[..., None])[self.pairs], 0, (room - middle)[self.pairs])]

    def slope(self, duals: list[Array]) -> Array:
        count = len(self.values)
        if self.sign < 0:
            return duals[0].reshape(count + 1, -1)[:count, :count].reshape(self.bound.shape)
        if self.sign:
            return -duals[0].reshape(self.bound.shape)
        half = np.zeros((count, count))
        half[self.pairs] = -duals[0] / 2
        return (half + half.T).reshape(self.bound.shape)

    def whole_box(self, initial: Array, distance: float) -> Array:
        return np.zeros((2, 0)) if self.forms is None else self._range(self.values, initial, distance)

    def looseness(self, p: Array, flow: Array, box: Array) -> Array:
        return (box[1] - box[0]) ** 2


class Correlated(_OfMoments):
    """cov(x, y) on one side of bound sd(x) sd(y). Its forms are the two means, and two second moments."""

    def __init__(self, sign: int, bound: Array, graph: Graph, axes: tuple[int, ...], known: Array) -> None:
        super().__init__(sign, bound, graph, axes, known)
        self.middle = self.values.mean(axis=1)
        self.functions = np.vstack([self.values, (self.values - self.middle[:, None]) ** 2])
        self.forms = sparse.coo_array(self.functions)

    def achieved(self, p: Array) -> Array:
        cov = covariance(self.values, p)
        return np.array(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))

    def _gradient(self, p: Array) -> Array:
        terms = products(self.values, self.values @ p)
        scales = np.sqrt(np.maximum(np.diag(terms @ p), 1e-30))
        terms = terms / np.outer(scales, scales)[..., None]
        return terms[0, 1] - np.nan_to_num(self.achieved(p)) * (terms[0, 0] + terms[1, 1]) / 2

    def residuals(self, p: Array) -> Residuals:
        value = np.nan_to_num(
            self.sign * (self.achieved(p) - self.bound), nan=np.inf
        )  # a point mass has none
        return Residuals(np.array([value]), self.sign * self._gradient(p)[None], np.array([ROUNDING]))

    def near(self, p: Array) -> list[Part]:
        return [
            limited(self.sign * (self._gradient(p) + np.nan_to_num(self.achieved(p)) - self.bound)[None], 1)
        ]

    def _ratios(self, box: Array) -> Array:
        """The least and the greatest sd(y) / sd(x) in a box."""
        offsets = box[:, :2] - self.middle
        nearest, farthest = np.clip(0, *offsets) ** 2, (offsets**2).max(axis=0)
        least, most = np.maximum(box[0, 2:] - farthest, 0), np.maximum(box[1, 2:] - nearest, 1e-100)
        return np.sqrt([least[1] / most[0], most[1] / max(least[0], 1e-200)])

    def relaxed(self, box: Array) -> list[Part]:
        (low, high), weight = self._ratios(box), -self.sign * float(self.bound)
        if weight > 0:  # (sd(y) - low sd(x)) (sd(y) - high sd(x)) <= 0
            diagonal = np.array([low * high, 1]) / (low + high)
        else:  # 2 sd(x) sd(y) <= t var(x) + var(y) / t
            ratio = np.clip(np.sqrt(low * high), 1e-3 * min(high, 1), 1e3 * max(low, 1))
            diagonal = np.array([ratio, 1 / ratio]) / 2
        form = np.diag(weight * diagonal) + self.sign * (1 - np.eye(2)) / 2
        radii = (box[1, :2] - box[0, :2]) / 2
        room = np.maximum(np.diag(form), 0) @ radii**2 + radii.prod()
        return [limited(np.tensordot(form, products(self.values, box[:, :2].mean(axis=0)))[None], 1, room)]

    def slope(self, duals: list[Array]) -> Array:
        return np.array(-self.sign * duals[0][0])

    def whole_box(self, initial: Array, distance: float) -> Array:
        return self._range(self.functions, initial, distance)

    def looseness(self, p: Array, flow: Array, box: Array) -> Array:
        widths, spans = box[1] - box[0], np.ptp(self.functions, axis=1)
        return (widths / np.where(spans > 0, spans, np.inf)) ** 2
