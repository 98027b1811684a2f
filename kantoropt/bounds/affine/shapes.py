"""Coordinates for the final mean and covariance, in which the least transport is a squared distance.

Write the source as mean + root @ noise, with white noise. Any final position is, to second moments,

    anchor + free @ shift  +  (base + live @ slope) @ (frozen noise)  +  live @ scatter @ (other noise),

and reaching it costs at least fixed_cost + |shift|^2 + |slope - slope_0|^2 + |scatter - scatter_0|^2, for
the best turn of `scatter`. That holds for every distribution (Gelbrich, 1990), and an affine map attains it.
"""

import math
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.affine.gaussian_line import NormalScores, needs_scores, normal_overlap
from kantoropt.bounds.affine.plan import AffineMap
from kantoropt.bounds.affine.target import aligned, frozen_first_root, map_of_loadings
from kantoropt.bounds.evidence import Plan
from kantoropt.canonical.diagnosis import involves_entropy
from kantoropt.canonical.relax import stated_means
from kantoropt.canonical.task import Spread, Task
from kantoropt.numerics.arrays import EPSILON, Array


@dataclass(frozen=True)
class Shape:
    shift: Array
    slope: Array
    scatter: Array


class Shapes:
    """Means that the task fixes, and directions in which it allows no variance, are built in."""

    def __init__(self, task: Task) -> None:
        self.task = task
        source, count = task.source, int(task.frozen.sum())
        self.root = frozen_first_root(source.cov, task.frozen)
        carried, rest = self.root[:, :count], self.root[:, count:]

        normals, goals = _fixed_means(task)
        self.free, change = _solve_moving(task, normals, goals - normals @ source.mean)
        self.anchor = source.mean + change

        self.dead, self.dead_error = _dead_directions(task)
        self.live, correction = _solve_moving(task, self.dead, -self.dead @ carried)
        self.base = carried - self.live @ self.live.T @ carried + correction
        self.turn, scatter = np.linalg.qr(rest.T @ self.live)
        self.start = Shape(np.zeros(self.free.shape[1]), self.live.T @ carried, scatter.T)
        lost = rest - self.live @ self.live.T @ rest
        self.fixed_cost = float(change @ change + np.sum(correction**2) + np.sum(lost**2))
        self.overlap_error = 0.0
        if needs_scores(task):  # only the part of the source that follows its normal score can be kept
            overlap = normal_overlap(source)
            self.start = Shape(self.start.shift, self.start.slope, np.full(scatter.shape, overlap.value))
            self.fixed_cost += float(np.sum(scatter**2) - np.sum(self.start.scatter**2))
            self.overlap_error = overlap.error
        self.log_volume = float(np.linalg.slogdet(self.start.scatter)[1])
        # integral(p ln p) is at least this, less ln|det scatter|, and for a Gaussian it is equal.
        frozen_volume = np.linalg.slogdet(carried[task.frozen])[1]
        self.negentropy = float(-task.dim * np.log(2 * np.pi * math.e) / 2 - frozen_volume)

    def mean(self, shape: Shape) -> Array:
        return self.anchor + self.free @ shape.shift

    def loadings(self, shape: Shape) -> Array:
        """A root of the final covariance."""
        return np.hstack([self.base + self.live @ shape.slope, self.live @ shape.scatter])

    def transport(self, shape: Shape) -> float:
        moves = (shape.shift, shape.slope - self.start.slope, shape.scatter - self.start.scatter)
        return self.fixed_cost + sum(float(np.vdot(move, move)) for move in moves)

    def affine_map(self, shape: Shape) -> AffineMap:
        scatter = aligned(shape.scatter, self.start.scatter)
        end = np.hstack([self.base + self.live @ shape.slope, self.live @ scatter @ self.turn.T])
        return AffineMap(*map_of_loadings(self.task, self.mean(shape), end, self.root))

    def plan(self, shape: Shape) -> Plan:
        if needs_scores(self.task):
            return NormalScores(np.array(self.mean(shape)[0]), np.array(np.linalg.norm(shape.scatter)))
        return self.affine_map(shape)


def _fixed_means(task: Task) -> tuple[Array, Array]:
    goals = {k: goal for _, c, k, goal in stated_means(task) if c.sense == "equals" and not task.frozen[k]}
    return task.frame.directions[list(goals)], np.array(list(goals.values()))


def null_directions(condition: Spread) -> Array:
    """Rows over the condition's axes, along which it allows no variance. No multiplier is finite there."""
    limit = condition.limit
    if condition.sense == "at_least" or (np.diag(limit) < 0).any():
        return np.zeros((0, len(limit)))
    spread = np.sqrt(np.diag(limit))
    spread[spread == 0] = 1.0
    values, vectors = np.linalg.eigh(limit / np.outer(spread, spread))
    rows = vectors.T[np.abs(values) <= 2 * len(limit) * EPSILON] / spread
    return rows / np.linalg.norm(rows, axis=1)[:, None]


def _dead_directions(task: Task) -> tuple[Array, float]:
    """Those of all conditions, and the standard deviation along them that rounding may hide."""
    found, error = [np.zeros((0, task.dim))], 0.0
    for c in () if involves_entropy(task) else task.conditions:
        if isinstance(c, Spread):
            rows = null_directions(c)
            found.append(rows @ task.frame.directions[list(c.axes)])
            error += np.sqrt(4 * len(c.axes) * EPSILON * np.sum(rows**2 * np.diag(c.limit)))
    return np.concatenate(found), float(error)


def _solve_moving(task: Task, normals: Array, goals: Array) -> tuple[Array, Array]:
    """A basis of the moves with normals @ move = 0, and the least move with normals @ move = goals."""
    moving = np.eye(task.dim)[:, ~task.frozen]
    if not len(normals):
        return moving, np.zeros((task.dim, *goals.shape[1:]))
    left, values, right = np.linalg.svd(normals @ moving)
    rank = int(np.sum(values > 1e-12))
    return moving @ right[rank:].T, moving @ right[:rank].T @ ((left[:, :rank] / values[:rank]).T @ goals)
