"""A fixed final distribution that is an affine image of the source."""

import numpy as np

from kantoropt.canonical.measure import Components
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array

_MISMATCH = 1e-9  # in standard deviations of a component
_WEIGHT_ROUNDING = 1e-15


def frozen_first_root(cov: Array, frozen: Array) -> Array:
    """A root of the covariance, in whose first columns alone the frozen axes have entries."""
    order = np.argsort(~frozen, kind="stable")
    return np.linalg.cholesky(cov[np.ix_(order, order)])[np.argsort(order)]


def aligned(root: Array, to: Array) -> Array:
    """The root of root @ root.T that is nearest to another matrix: the optimal coupling of two Gaussians."""
    left, _, right = np.linalg.svd(root.T @ to)
    return root @ left @ right


def moment_map(task: Task, mean: Array, cov: Array) -> tuple[Array, Array]:
    """The matrix and shift of the cheapest map to these moments: Gelbrich's, or Knothe-Rosenblatt's."""
    frozen, count = task.frozen, int(task.frozen.sum())
    start, end = frozen_first_root(task.source.cov, frozen), frozen_first_root(cov, frozen)
    end[~frozen, count:] = aligned(end[~frozen, count:], start[~frozen, count:])
    return map_of_loadings(task, mean, end, start)


def map_of_loadings(task: Task, mean: Array, end: Array, start: Array) -> tuple[Array, Array]:
    """The matrix and shift that take source.mean + start @ noise to mean + end @ noise."""
    matrix = np.linalg.solve(start.T, end.T).T
    kept = task.frozen | (end == start).all(axis=1)
    matrix[kept] = np.eye(task.dim)[kept]
    return matrix, np.where(task.frozen, 0.0, mean - matrix @ task.source.mean)


def distance_to_target(task: Task, matrix: Array, shift: Array) -> float | None:
    """A bound on the Wasserstein distance from the source's image to the target, if they all but agree."""
    if task.target is None or not task.source.components or not task.target.components:
        return None
    waiting, squared = _merged(task.target.components), 0.0
    for weight, mean, cov in _merged(task.source.components):
        centre, root = matrix @ mean + shift, matrix @ np.linalg.cholesky(cov)
        for index, (other_weight, other_centre, other_cov) in enumerate(waiting):
            if abs(weight - other_weight) > _WEIGHT_ROUNDING:
                continue
            other_root = np.linalg.cholesky(other_cov)
            gap = np.column_stack([centre - other_centre, aligned(root, other_root) - other_root])
            if np.abs(np.linalg.solve(other_root, gap)).max() <= _MISMATCH:
                squared += weight * np.sum(gap**2)
                del waiting[index]
                break
        else:
            return None
    return None if waiting else float(np.sqrt(squared))


def _merged(components: Components) -> Components:
    """Without repeats, and without parts that have no weight."""
    found: dict[bytes, tuple[float, Array, Array]] = {}
    for weight, mean, cov in components:
        key = mean.tobytes() + cov.tobytes()
        found[key] = (weight + (found[key][0] if key in found else 0.0), mean, cov)
    return [part for part in found.values() if part[0] > 0]
