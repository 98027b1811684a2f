"""The map z + grad(f) / 2 of a spline f: its Jacobian, and how it goes on beyond its box."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from kantoropt.bounds.evidence import UNKNOWN, PlanIntegrals
from kantoropt.canonical.field import Field, curved_leaves
from kantoropt.canonical.frame import Box
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, PointFunction, batches, shortest
from kantoropt.numerics.even_grid import EvenGrid
from kantoropt.numerics.grid_transform import Minimisers
from kantoropt.numerics.tensor_spline import CHUNK, Spline, eliminate
from kantoropt.numerics.threads import in_threads

_LEAST_STRETCH = 1e-9


def task_leaves(task: Task) -> list[Field]:
    """Every term of the task that may jump, or forbid a place."""
    return curved_leaves([task.objective.field, *task.stated_fields, *task.barriers])


def no_integrals(task: Task, fields: Sequence[Field]) -> PlanIntegrals:
    """Of a plan that could not be measured."""
    return PlanIntegrals(
        UNKNOWN, np.zeros((task.dim, task.dim)), UNKNOWN, [UNKNOWN] * len(fields), admissible=False
    )


def pushed(spline: Spline, points: Array) -> Array:
    return advance(spline, points)[0]


def continued(inner: PointFunction, grid: EvenGrid, box: Box, points: Array) -> Array:
    """A map given in a box. Outside, it goes on from the nearest point at its typical stretch."""
    near = grid.near(points)
    nearest = np.clip(near, grid.lower, grid.upper)
    probes = grid.middle + np.concatenate([np.diag(grid.width), -np.diag(grid.width)]) / 4
    ahead, behind, ends = np.split(inner(np.concatenate([probes, nearest])), [grid.dim, 2 * grid.dim])
    stretch = np.where(box.periodic, 1.0, np.maximum(np.diag(ahead - behind) * 2 / grid.width, 0))
    ends = ends + (points - near) + stretch * (near - nearest)
    return np.where(box.periodic, ends, np.clip(ends, box.lower, box.upper))


def mapped(spline: Spline, box: Box, points: Array) -> Array:
    return continued(partial(pushed, spline), spline.grid, box, points)


def advance(spline: Spline, points: Array) -> tuple[Array, ...]:
    """The image of each point in the box, ln |Jacobian|, whether that is positive definite, and f."""
    dim = spline.grid.dim

    def work(part: slice) -> tuple[Array, ...]:
        starts = np.ascontiguousarray(points[part].T)
        value, slope, curvature = spline.jet(starts)
        _, pivots = eliminate(np.eye(dim)[..., None] + curvature / 2, slope, np.full(dim, _LEAST_STRETCH))
        logs = np.log(np.maximum(np.abs(pivots), _LEAST_STRETCH)).sum(axis=0)
        return (starts + slope / 2).T, logs, pivots.min(axis=0) > _LEAST_STRETCH, value

    parts = in_threads(work, batches(len(points), CHUNK) or [slice(0)])
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def has_no_rival(
    spline: Spline, points: Array, heights: Array, ends: Array, counts: PointFunction | None = None
) -> Array:
    """Whether each point z is the one minimiser of f(z) + |z - end|^2. Then no other such goes to its end.

    `heights` is f at the points. `counts` says which places are to be tried as rivals.
    """
    grid = spline.grid
    nodes = grid.resized(2 * np.array(grid.shape)).limited(32, 400**2 if grid.dim == 2 else 48**3)
    values = spline.on(nodes.lines)
    if counts is not None:
        values = np.where(counts(nodes.points).reshape(nodes.shape), values, np.inf)
    span = EvenGrid(ends.min(axis=0), ends.max(axis=0), nodes.shape, grid.period)
    table = Minimisers(values, nodes.lines, span.edges, grid.period)

    def work(part: slice) -> Array:
        return np.min([total for _, _, total in table.around(np.ascontiguousarray(ends[part].T))], axis=0)

    claims = heights + (shortest(ends - points, grid.period) ** 2).sum(axis=1)
    rounding = 1e-14 * (np.abs(spline.coefficients).max() + np.abs(claims))
    return claims <= np.concatenate(in_threads(work, batches(len(ends), CHUNK))) + rounding
