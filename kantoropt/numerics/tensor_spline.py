"""A cubic spline through values at the nodes of an even grid, and small algebra on its Hessians."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kantoropt.numerics.arrays import Array, batches
from kantoropt.numerics.even_grid import EvenGrid, along_axes
from kantoropt.numerics.threads import in_threads

FEWEST_NODES = 5
CHUNK = 12_000

# Row m holds the coefficients of t^m in the four B-splines that overlap a piece.
_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_SLOPES = [np.pad(np.polynomial.polynomial.polyder(_POWERS, m), ((0, m), (0, 0))).T for m in range(3)]


@lru_cache(maxsize=8)
def _fitter(count: int, closed: bool, mirrored: tuple[bool, bool], smoothing: bool) -> Array:
    """The matrix from values to coefficients, of which there are two more at each end."""
    system = np.zeros((count + 4, count + 4))
    for row in range(count):
        system[row, row + 1 : row + 4] = (0, 1, 0) if smoothing else _POWERS[0, :3]
    # At a free end one polynomial runs through the last pieces.
    free = np.array([1, -3, 3, -1] if smoothing else [1, -4, 6, -4, 1])
    for end, equations in enumerate((system[count : count + 2], system[count + 2 :, ::-1])):
        for depth, equation in enumerate(equations):
            if closed or mirrored[end]:
                equation[[depth, depth + count if closed else 3 - depth]] = 1, -1
            else:
                equation[depth : depth + len(free)] = free
    return np.linalg.inv(system)[:, :count]


class Spline:
    """Beyond its box it takes the value, and the derivatives, of the nearest point of the box.

    With `smoothing` it passes only near the values, and does not ring at a kink.
    """

    def __init__(self, grid: EvenGrid, values: Array, smoothing: bool = False) -> None:
        self.grid = grid
        fitters = [
            _fitter(n, bool(grid.closed[k]), grid.mirrored(k), smoothing) for k, n in enumerate(grid.shape)
        ]
        self.coefficients = np.ascontiguousarray(along_axes(fitters, values))
        places = np.arange(self.coefficients.size).reshape(self.coefficients.shape)
        self._offsets = sliding_window_view(places, (4,) * grid.dim)[(0,) * grid.dim]

    def _locate(self, axis: int, line: Array) -> tuple[Array, Array]:
        grid = self.grid
        if grid.closed[axis]:
            line = grid.lower[axis] + np.mod(line - grid.lower[axis], grid.period[axis])
        place = np.clip((line - grid.lower[axis]) / grid.step[axis], 0, grid.shape[axis]) + 0.5
        piece = place.astype(np.intp)
        return piece, place - piece

    def on(self, lines: Sequence[Array]) -> Array:
        """The values on a tensor grid."""
        matrices = []
        for axis, line in enumerate(lines):
            piece, t = self._locate(axis, line)
            matrix = np.zeros((len(line), self.coefficients.shape[axis]))
            np.put_along_axis(matrix, piece[:, None] + np.arange(4), np.vander(t, 4, True) @ _POWERS, axis=1)
            matrices.append(matrix)
        return along_axes(matrices, self.coefficients)

    def __call__(self, points: Array) -> Array:
        """The values at points (n, d)."""
        parts = in_threads(lambda part: self._terms(points[part].T, 0)[()], batches(len(points), CHUNK))
        return np.concatenate([np.zeros(0), *parts])

    def jet(self, columns: Array) -> tuple[Array, Array, Array]:
        """At points (d, n), the value (n), the gradient (d, n) and the Hessian (d, d, n)."""
        terms, axes = self._terms(columns, 2), range(self.grid.dim)
        hessian = np.array([[terms[min(k, m), max(k, m)] for m in axes] for k in axes])
        return terms[()], np.array([terms[k,] for k in axes]), hessian

    def _terms(self, columns: Array, order: int) -> dict[tuple[int, ...], Array]:
        """The derivatives up to an order, by the axes along which they are taken."""
        located = [self._locate(axis, line) for axis, line in enumerate(columns)]
        first = np.ravel_multi_index([piece for piece, _ in located], self.coefficients.shape)
        terms: dict[tuple[int, ...], Array] = {(): self.coefficients.take(self._offsets[..., None] + first)}
        for axis, (_, t) in enumerate(located):
            step, before, terms = self.grid.step[axis], terms, {}
            powers = np.array([np.ones_like(t), t, t * t, t * t * t])
            bases = [_SLOPES[more] @ powers / step**more for more in range(order + 1)]
            for taken, block in before.items():
                for more in range(order + 1 - len(taken)):
                    terms[taken + (axis,) * more] = np.einsum("a...n,an->...n", block, bases[more])
        return terms


def eliminate(matrices: Array, vectors: Array, floor: Array) -> tuple[Array, Array]:
    """Solve symmetric systems (d, d, n) with each pivot raised to its floor. Also give the raw pivots."""
    dim = len(vectors)
    matrices, solution, pivots = matrices.copy(), vectors.copy(), np.empty_like(vectors)
    for k in range(dim):
        pivots[k] = matrices[k, k]
        matrices[k, k] = np.maximum(np.abs(pivots[k]), floor[k])
        for m in range(k + 1, dim):
            factor = matrices[m, k] / matrices[k, k]
            matrices[m, k + 1 :] -= factor * matrices[k, k + 1 :]
            solution[m] -= factor * solution[k]
    for k in reversed(range(dim)):
        solution[k] = (solution[k] - (matrices[k, k + 1 :] * solution[k + 1 :]).sum(axis=0)) / matrices[k, k]
    return solution, pivots
