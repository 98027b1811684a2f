"""Maximise the closed-form dual of the moment rows: Newton's method, with barriers on its domain."""

from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.affine.lagrangian import Lagrangian, MomentMinimum
from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.numerics.newton import newton
from kantoropt.numerics.symmetric import pack, packed_basis, packing, unpack

_MOST_STEPS = 250
_MOST_GROWTH = 30.0
_FINE = 1e-11
_FIRST_WEIGHT, _LAST_WEIGHT = 0.1, 1e-28


@dataclass(frozen=True)
class Ascent:
    multipliers: Array
    minimum: MomentMinimum | None
    converged: bool = False
    is_ray: bool = False


@dataclass(frozen=True)
class _Point:
    multipliers: Array
    minimum: MomentMinimum
    gradient: Array
    barrier: float
    barrier_gradient: Array
    walls: list[Array]  # factors of the barrier's curvature, apart from that of the cones
    corners: list[Array]  # and of the curvature that information adds to the dual


def _curvature_factor(lagrangian: Lagrangian, found: MomentMinimum) -> Array:
    """J with J J^T = minus the dual's Hessian: the rows' gradients, whitened by the inner problem's."""
    shape, count, pieces = found.shape, lagrangian.count, []
    parts = (shape.shift[:, None], shape.slope)
    for terms, part, whitener in zip(lagrangian.parts, parts, found.whiteners, strict=False):
        pieces.append(whitener.T @ (2 * terms.matrix[1:] @ part + terms.linear[1:]) / np.sqrt(2))
    whitener, widths, pulls = found.whiteners[2], found.widths, found.pulls
    bends = whitener.T @ lagrangian.parts[2].matrix[1:] @ whitener
    sums = widths[:, None] + widths
    twist = 2 * (pulls[:, None] + pulls) / sums  # the curvature of antisymmetric changes
    pairs = np.sqrt(sums**2 / np.maximum(4 - twist, 1e-6) + (widths[:, None] - widths) ** 2 / twist)
    pieces.append(bends * (pairs * (1 - np.eye(len(widths)))))
    own = 2 * np.einsum("nii->ni", bends) * widths - lagrangian.kappas[1:, None] / widths
    stiffness = 4 - np.diag(twist)
    if found.is_capped:  # only changes that keep the volume
        keep = np.linalg.svd(1 / widths[None])[2][1:].T
        stiffness, turn = np.linalg.eigh(keep.T * stiffness @ keep)
        own = own @ keep @ turn
    pieces.append(own / np.sqrt(np.maximum(stiffness, 1e-6)))
    return np.hstack([piece.reshape(count, -1) for piece in pieces])


class _Barrier:
    def __init__(self, lagrangian: Lagrangian) -> None:
        self.lagrangian = lagrangian
        self.cones = [block for block in lagrangian.blocks if block.size]
        self.bases = {block.size: packed_basis(block.size) for block in self.cones}
        tables = [table for terms in lagrangian.parts for table in (terms.matrix, terms.linear)]
        entries = np.hstack([table.reshape(len(table), -1) for table in (*tables, lagrangian.kappas)])
        sizes = np.abs(entries[1:]).max(axis=1)
        self.moving = (sizes > 1e-13) | (np.abs(lagrangian.constants[1:]) > 1e-10)
        self.start, self.give = np.sign(lagrangian.kappas[1:]) / np.maximum(sizes, 1), np.zeros(len(sizes))
        for block in self.cones:
            size, unit = sizes[block.rows].max() or 1.0, pack(np.eye(block.size))
            offsets = (lagrangian.kappas[1:][block.rows] < 0).any()
            self.start[block.rows] = unit / max(size, 1) * (1e-3 / max(sizes.max(), 1) if offsets else 1)
            # Each cone gives way a little, so that multipliers stay finite where it has no interior.
            self.give[block.rows], self.moving[block.rows] = unit * min(size, 1), True
        self.degree = sum(block.size for block in self.cones) + 1
        shift, slope, scatter = lagrangian.parts
        self.walled = [0] * bool(shift.matrix[1:].any())
        self.walled += [1] * bool(slope.linear.size and (slope.matrix != scatter.matrix).any())

    def at(self, multipliers: Array) -> _Point | None:
        lagrangian = self.lagrangian
        barrier, push = -float(self.give @ multipliers), -self.give
        for block in self.cones:
            values, vectors = np.linalg.eigh(unpack(multipliers[block.rows]))
            if not values[0] > 0:
                return None
            barrier += np.log(values).sum()
            push[block.rows] += pack(vectors / values @ vectors.T)
        found = lagrangian.minimum(multipliers)
        if found is None or not np.isfinite(found.value):
            return None
        walls, corners, gradient = [], [], found.residuals[1:].copy()
        for part in self.walled:
            whitener = found.whiteners[part]
            bends = whitener.T @ lagrangian.parts[part].matrix[1:] @ whitener
            barrier -= 2 * np.linalg.slogdet(whitener)[1]
            push += np.einsum("nii->n", bends)
            walls.append(bends.reshape(len(bends), -1))
        if lagrangian.kappas[1:].any():
            kappa = lagrangian.kappas @ np.append(1.0, multipliers)
            if not kappa > 0:
                return None
            barrier, push = barrier + np.log(kappa), push + lagrangian.kappas[1:] / kappa
            walls.append(lagrangian.kappas[1:, None] / kappa)
        for block in (block for block in self.cones if block.rank):
            rank, share = block.rank, lagrangian.corner_gain(block, multipliers) / block.rank
            whitener = np.linalg.inv(np.linalg.cholesky(unpack(multipliers[block.rows])[:rank, :rank]))
            bends = np.zeros((len(multipliers), rank, rank))
            bends[block.rows] = whitener @ self.bases[block.size][:, :rank, :rank] @ whitener.T
            traces = np.einsum("nii->n", bends)
            gradient += share * traces
            bends -= traces[:, None, None] * np.eye(rank) / rank
            corners.append(np.sqrt(share) * bends.reshape(len(bends), -1))
        return _Point(multipliers, found, gradient, barrier, push, walls, corners)

    def step(self, point: _Point, weight: float, old_weight: float) -> tuple[Array, float]:
        """Newton's step and its longest safe length. The old weight's curvature predicts the path."""
        count = len(point.multipliers)
        scaling, own = np.diag(self.moving * 1.0), np.zeros(count)
        for block in self.cones:  # coordinates in which the cone's own curvature is the identity
            values, vectors = np.linalg.eigh(unpack(point.multipliers[block.rows]))
            root, (rows, columns, factors) = vectors * np.sqrt(values), packing(block.size)
            scaling[block.rows, block.rows] = (root @ self.bases[block.size] @ root.T)[
                :, rows, columns
            ] * factors
            own[block.rows] = old_weight
        walls = [np.sqrt(old_weight) * wall for wall in point.walls]
        factor = scaling @ np.hstack(
            [_curvature_factor(self.lagrangian, point.minimum), *point.corners, *walls]
        )
        hessian = factor @ factor.T + np.diag(own)
        scale = 1 / np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1.0))
        values, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
        along = vectors.T @ (scale * (scaling @ (point.gradient + weight * point.barrier_gradient)))
        noise = np.abs(vectors.T) @ (scale * (np.abs(scaling) @ (1e3 * self.lagrangian.errors[1:] + 1e-12)))
        flat = values < 1e-14
        along[flat & (np.abs(along) < noise)] = 0  # conditions that repeat each other
        scaled = scale * (vectors @ (along / np.maximum(values, 1e-15)))
        step = scaling.T @ scaled
        shrink = max([-np.linalg.eigvalsh(unpack(scaled[block.rows]))[0] for block in self.cones], default=0)
        growth = np.abs(step).max() / (_MOST_GROWTH * (1 + np.abs(point.multipliers).max()))
        return step, 1 / max(1.0, shrink / 0.9995, growth)

    def advance(self, point: _Point, step: Array, length: float, weight: float) -> _Point | None:
        """The point this far along the step, if it is inside the domain and higher."""
        if (trial := self.at(point.multipliers + length * step)) is None:
            return None
        slope, ahead = ((at.gradient + weight * at.barrier_gradient) @ step for at in (point, trial))
        rounding = np.abs(point.multipliers) @ self.lagrangian.errors[1:] + self.lagrangian.errors[0]
        rounding += 64 * EPSILON * abs(point.minimum.value)
        gain = trial.minimum.value - point.minimum.value + weight * (trial.barrier - point.barrier)
        is_higher = ahead >= 0 or gain > 0.1 * length * slope or (ahead > -slope / 2 and gain > -rounding)
        return trial if is_higher else None


class _CentralPath:
    """Newton's steps for a weight of the barrier, which falls whenever the point is nearly centred."""

    def __init__(self, barrier: _Barrier, weight: float, accuracy: float, enough: float) -> None:
        self.barrier, self.lagrangian = barrier, barrier.lagrangian
        self.weight = self.old_weight = weight
        self.accuracy, self.enough = accuracy, enough
        self.steps, self.stalls = 0, 0
        self.decrement = self.last_decrement = np.inf
        self.is_last = self.is_close = self.is_centred = False
        self.ray: Array | None = None

    def direction(self, point: _Point) -> Array | None:
        lagrangian, barrier, weight = self.lagrangian, self.barrier, self.weight
        multipliers, value = point.multipliers, point.minimum.value
        if self.is_centred:
            return None
        if np.abs(multipliers).max() > 1e4 and (ray := _as_ray(lagrangian, multipliers)) is not None:
            self.ray = ray
            return None
        if value > self.enough and lagrangian.lower(multipliers) > self.enough:
            return None
        step, length = barrier.step(point, weight, self.old_weight)
        self.decrement = decrement = float((point.gradient + weight * point.barrier_gradient) @ step)
        gap = weight * (barrier.degree + float(barrier.give @ multipliers))
        floor = np.abs(multipliers) @ lagrangian.errors[1:] + _LAST_WEIGHT
        self.is_last = gap <= max(self.accuracy * (value - lagrangian.shapes.fixed_cost), floor)
        self.is_close = max(gap, decrement) <= 1e-7 * abs(value)
        hopeless = 5 * gap < self.enough - value < np.inf  # the caller will split this branch in any case
        hopeless &= lagrangian.depth == np.inf  # or else the bound is well above the value
        if hopeless and decrement <= weight and 5 * gap < value and self.accuracy > _FINE:
            return None
        self.stalls += self.last_decrement / 2 < decrement < 1e-12 * abs(value)
        return length * step

    def advance(self, point: _Point, step: Array, length: float) -> _Point | None:
        if self.stalls > 5 or (moved := self.barrier.advance(point, step, length, self.weight)) is None:
            return None
        self.old_weight, self.steps, self.last_decrement = self.weight, self.steps + 1, self.decrement
        if self.decrement <= self.weight * (1e-2 if self.is_last else 0.5):
            self.is_centred = self.is_last
            self.weight *= 1e-3 if self.steps <= 2 else 3e-2
            self.steps, self.last_decrement = 0, np.inf
        return moved


def ascend(
    lagrangian: Lagrangian, accuracy: float, enough: float = np.inf, start: Array | None = None
) -> Ascent:
    """Climb until the relative gap is about `accuracy`, or the bound passes `enough`."""
    if not lagrangian.count:
        return Ascent(np.zeros(0), lagrangian.minimum(np.zeros(0)), converged=True)
    barrier = _Barrier(lagrangian)
    origin = np.zeros(lagrangian.count) if start is None else start
    starts = (barrier.at(origin + barrier.start * 0.1**k) for k in range(1 if start is None else 7, 60))
    point = next((found for found in starts if found is not None), None)
    if point is None:
        return Ascent(np.zeros(lagrangian.count), lagrangian.minimum(np.zeros(lagrangian.count)))
    weight = _FIRST_WEIGHT if start is None else 1e-7 * max(abs(point.minimum.value), 1e-9)
    if start is None and 0 < enough < np.inf:
        weight = min(0.01 * enough, weight)
    path = _CentralPath(barrier, weight, accuracy, enough)
    point, converged, steps = newton(point, path.direction, path.advance, _MOST_STEPS, most_cuts=39)
    if path.ray is not None:
        return Ascent(path.ray, point.minimum, is_ray=True)
    return Ascent(point.multipliers, point.minimum, converged or (path.is_close and steps < _MOST_STEPS))


def _as_ray(lagrangian: Lagrangian, multipliers: Array) -> Array | None:
    """Multipliers that have stayed behind belong to conditions that play no part in the clash."""
    leading = multipliers.copy()
    for block in lagrangian.blocks:
        leading[block.rows] *= np.abs(multipliers[block.rows]).max() > 1e-4 * np.abs(multipliers).max()
    return next((ray for ray in (multipliers, leading) if lagrangian.is_ray(ray)), None)
