"""The Lagrangian of the moment rows, and its minimum over all distributions in closed form."""

from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.affine.gaussian_volume import best_widths, least_rise
from kantoropt.bounds.affine.plan import moment_errors, size_of
from kantoropt.bounds.affine.rows import Block, MomentRows, Unknown
from kantoropt.bounds.affine.shapes import Shape, Shapes
from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.numerics.symmetric import pack, unpack

_ROUNDING = 16 * EPSILON
_RAY_ROUNDING = 1e-10


@dataclass(frozen=True)
class QuadraticTerms:
    """For each row, the trace of X^T matrix X + linear^T X, in one part X of a shape."""

    matrix: Array
    linear: Array
    matrix_sizes: Array  # the magnitudes of the terms that each entry is the sum of
    linear_sizes: Array

    @classmethod
    def seen_along(cls, basis: Array, matrix: Array, linear: Array, linear_sizes: Array) -> "QuadraticTerms":
        """What is left of an entry after its terms cancel is rounding, and is set to zero."""
        found = basis.T @ matrix @ basis, basis.T @ linear
        sizes = np.abs(basis.T) @ np.abs(matrix) @ np.abs(basis), np.abs(basis.T) @ linear_sizes
        kept = [part * (np.abs(part) > _ROUNDING / 2 * size) for part, size in zip(found, sizes, strict=True)]
        return cls(kept[0], kept[1], *sizes)

    def at(self, part: Array) -> Array:
        return np.einsum("nij,ij->n", self.matrix @ part + self.linear, part)

    def sizes(self, part: Array) -> Array:
        return np.einsum("nij,ij->n", self.matrix_sizes @ np.abs(part) + self.linear_sizes, np.abs(part))

    def summed(self, weights: Array) -> tuple[Array, Array]:
        return np.einsum("n,nij->ij", weights, self.matrix), np.einsum("n,nij->ij", weights, self.linear)

    def magnitudes(self, weights: Array) -> tuple[float, float]:
        matrix, linear = (
            np.tensordot(np.abs(weights), size, 1) for size in (self.matrix_sizes, self.linear_sizes)
        )
        return float(np.linalg.norm(matrix)), float(np.linalg.norm(linear))


@dataclass(frozen=True)
class MomentMinimum:
    shape: Shape
    value: float
    residuals: Array  # of the objective, and then of each row
    whiteners: list[Array]  # for each part, W with W^T (1 + its summed matrix) W = 1
    pulls: Array  # the singular values of the scatter's source, whitened
    widths: Array  # and of the scatter itself
    is_capped: bool
    error: float
    entropy_share: float  # the total weight on p ln p, over the sum of its terms' magnitudes


class Lagrangian:
    def __init__(self, shapes: Shapes, ranges: list[Unknown]) -> None:
        built = MomentRows(shapes, ranges)
        self.shapes, self.rows, self.blocks, self.cap = shapes, built.rows, built.blocks, built.cap
        self.depth = built.cap - built.floor if built.floor < built.cap else np.inf
        anchor, free, base, live = shapes.anchor, shapes.free, shapes.base, shapes.live
        self.cov = np.array([row.cov for row in self.rows])
        bends = np.array([row.of_mean.matrix for row in self.rows])
        vectors = np.array([row.of_mean.vector for row in self.rows])
        self.slopes, self.pulls_of_shift = 2 * bends @ anchor + vectors, 2 * bends @ free
        slope_sizes = 2 * np.abs(bends) @ np.abs(anchor) + np.abs(vectors)
        own = np.array([row.scatter for row in self.rows])[:, None, None] * np.eye(len(anchor))
        nothing = np.zeros((len(self.rows), *live.shape))
        self.parts = (
            QuadraticTerms.seen_along(free, bends, self.slopes[:, :, None], slope_sizes[:, :, None]),
            QuadraticTerms.seen_along(
                live, self.cov, 2 * self.cov @ base, 2 * np.abs(self.cov) @ np.abs(base)
            ),
            QuadraticTerms.seen_along(live, self.cov + own, nothing, nothing),
        )
        self.kappas = np.array([row.kappa for row in self.rows])
        carried = np.einsum("nij,ij->n", self.cov, base @ base.T)
        self.constants = np.array([row.of_mean(anchor[None])[0] for row in self.rows]) + carried
        sizes = np.array([size_of(row.of_mean, anchor, 0 * row.cov) for row in self.rows])
        sizes += np.einsum("nij,ij->n", np.abs(self.cov), np.abs(base) @ np.abs(base.T))
        self.errors = np.array([row.error for row in self.rows]) + _ROUNDING * sizes

    @property
    def count(self) -> int:
        return len(self.rows) - 1

    def project(self, multipliers: Array) -> Array:
        """Multipliers inside the cones, by a margin that rounding cannot undo."""
        allowed = np.array(multipliers, float)
        for block in self.blocks:
            if block.size:
                values, vectors = np.linalg.eigh(unpack(allowed[block.rows]))
                values = np.maximum(values, _ROUNDING * (block.size - 1) * max(values[-1], 0.0))
                allowed[block.rows] = pack(vectors * values @ vectors.T)
        return allowed

    def corner_gain(self, block: Block, multipliers: Array) -> float:
        """The least product of the multiplier's corner with a U that the block allows."""
        values = np.linalg.eigvalsh(unpack(multipliers[block.rows])[: block.rank, : block.rank])
        return block.rank * block.volume * float(np.prod(np.maximum(values, 0) ** (1 / block.rank)))

    def minimum(self, multipliers: Array) -> MomentMinimum | None:
        """None if it is unbounded."""
        weights, start = np.append(1.0, multipliers), self.shapes.start
        kappa = float(weights @ self.kappas)
        if not (np.isfinite(weights).all() and kappa >= 0):
            return None
        whiteners, sources = [], []
        for terms, origin in zip(self.parts, _parts(start), strict=True):
            if not origin.size:
                whiteners.append(np.zeros((len(origin), len(origin))))
                sources.append(origin)
                continue
            matrix, linear = terms.summed(weights)
            values, vectors = np.linalg.eigh(matrix + np.eye(len(matrix)))
            if not values[0] > 0:
                return None
            whiteners.append(vectors / np.sqrt(values))
            sources.append(whiteners[-1].T @ (origin - linear / 2))
        left, pulls, right = np.linalg.svd(sources[2])
        whiteners[2] = whiteners[2] @ left
        stretch = float(np.linalg.slogdet(whiteners[2])[1])
        widths, is_capped, error = best_widths(pulls, kappa, self.cap - stretch)
        shape = Shape(
            (whiteners[0] @ sources[0])[:, 0], whiteners[1] @ sources[1], whiteners[2] * widths @ right
        )
        residuals = self.constants + sum(b.at(x) for b, x in zip(self.parts, _parts(shape), strict=True))
        if self.kappas.any():
            residuals = residuals - self.kappas * (stretch + np.log(widths).sum())
        gains = sum(self.corner_gain(block, multipliers) for block in self.blocks if block.rank)
        value = self.shapes.transport(shape) + float(weights @ residuals) + gains
        share = kappa and kappa / float(np.abs(weights * self.kappas).sum())
        return MomentMinimum(shape, value, residuals, whiteners, pulls, widths, is_capped, error, share)

    def lower(self, multipliers: Array) -> float:
        """The minimum, less what rounding and the errors in the source's moments can add to it."""
        multipliers = self.project(multipliers)
        found = self.minimum(multipliers)
        if found is None:
            return -np.inf
        weights, shape, shapes = np.append(1.0, multipliers), found.shape, self.shapes
        parts = list(zip(self.parts, _parts(shape), _parts(shapes.start), found.whiteners, strict=True))
        sizes = sum(terms.sizes(part) for terms, part, _, _ in parts)
        if self.kappas.any():
            singular = np.linalg.svd(shape.scatter, compute_uv=False)
            sizes = sizes + np.abs(self.kappas) * (1 + np.abs(np.log(singular))).sum()
        transport = shapes.transport(shape)
        error = np.abs(weights) @ (self.errors + _ROUNDING * sizes) + _ROUNDING * transport + found.error
        for terms, part, origin, whitener in parts:
            if part.size:  # the computed minimiser is off by rounding, which counts at second order
                (matrix, linear), softness = terms.magnitudes(weights), np.linalg.norm(whitener, 2) ** 2
                if _ROUNDING * (1 + matrix) * softness > 0.5:
                    return -np.inf
                force = (1 + matrix) * np.linalg.norm(part) + linear + np.linalg.norm(origin)
                error += 2 * (_ROUNDING * force) ** 2 * softness
                error += _ROUNDING * force * np.linalg.norm(part) * found.is_capped
        bound = found.value - error - self._source_error(weights, shape, transport)
        if found.is_capped and self.depth < np.inf:
            price = weights @ [row.above_floor for row in self.rows]
            bound += least_rise(found.pulls, found.widths, self.depth, price, weights @ self.kappas)
        return float(bound) if np.isfinite(bound) else -np.inf

    def _source_error(self, weights: Array, shape: Shape, transport: float) -> float:
        shapes, task = self.shapes, self.shapes.task
        mean_error, cov_error = moment_errors(task.source)
        cov, loadings = np.einsum("n,nij->ij", weights, self.cov), shapes.loadings(shape)
        slope = weights @ (self.slopes + self.pulls_of_shift @ shape.shift)
        by_mean = np.where(task.frozen, slope, 2 * (shapes.mean(shape) - task.source.mean))
        matrix = shapes.affine_map(shape).matrix
        move = matrix - np.eye(task.dim)
        by_cov = move.T @ move + matrix.T @ cov @ matrix
        by_cov -= weights @ self.kappas / 2 * np.linalg.inv(task.source.cov)
        error = np.abs(by_mean) @ mean_error + np.sum(np.abs(by_cov) * cov_error) + mean_error @ mean_error
        if shapes.overlap_error:
            error += 2 * shapes.overlap_error * np.linalg.norm(shape.scatter) + cov_error.sum()
        return float(
            2 * error + 2 * shapes.dead_error * (np.sqrt(transport) + np.linalg.norm(cov @ loadings))
        )

    def is_ray(self, multipliers: Array) -> bool:
        """Whether this sum of rows is positive for every distribution, so that none meets them all.

        Terms that cancel to ten digits count as cancelling.
        """
        if not (np.isfinite(multipliers).all() and multipliers.any()):
            return False
        ray = self.project(multipliers / np.abs(multipliers).max())
        weights = np.append(0.0, ray)
        value = weights @ self.constants + sum(self.corner_gain(b, ray) for b in self.blocks if b.rank)
        kappa = weights @ self.kappas
        kappa = 0.0 if abs(kappa) <= _RAY_ROUNDING * np.abs(weights * self.kappas).sum() else kappa
        for terms, origin in zip(self.parts, _parts(self.shapes.start), strict=True):
            if not origin.size:
                continue
            (matrix, linear), (bend, tilt) = terms.summed(weights), terms.magnitudes(weights)
            values, vectors = np.linalg.eigh(matrix)
            flat, forces = values <= _RAY_ROUNDING * bend, np.linalg.norm(vectors.T @ linear, axis=1)
            if values[0] < -_RAY_ROUNDING * bend or (forces[flat] > _RAY_ROUNDING * tilt).any():
                return False
            value -= np.sum(forces[~flat] ** 2 / values[~flat]) / 4
            if terms is self.parts[2] and kappa:
                if kappa < 0 or flat.any():
                    return False
                value += kappa / 2 * np.sum(1 - np.log(kappa / (2 * values)))
        relative = 10 * self.shapes.task.source.moment_error + 10 * _RAY_ROUNDING
        margins = self.errors + relative * (np.abs(self.constants) + self.errors / _ROUNDING)
        return bool(value > np.abs(weights) @ margins)


def _parts(shape: Shape) -> tuple[Array, Array, Array]:
    return shape.shift[:, None], shape.slope, shape.scatter
