"""The plan T(x) = x + grad(f) / 2 of a splined potential on the source's side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from kantoropt.bounds.entropic.cell_cloud import cloud_of, quadrature_grid
from kantoropt.bounds.entropic.cell_rules import checked_grid, rough_cells
from kantoropt.bounds.entropic.gradient_map import (
    advance,
    continued,
    no_reading,
    pushed,
    spline_of,
    task_leaves,
)
from kantoropt.bounds.entropic.map_image import Image, image_of
from kantoropt.bounds.entropic.spline_target import onto_target
from kantoropt.bounds.evidence import Plan, Reading
from kantoropt.canonical.field import Field
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.even_grid import Grid, shortest
from kantoropt.numerics.grid_transform import Minimisers
from kantoropt.numerics.tensor_spline import CHUNK, Spline
from kantoropt.numerics.threads import in_threads, slices

_FAINTEST = 24.0  # below the peak of ln p0, where a point is not worth defending


@dataclass(frozen=True, eq=False)
class SplineMap(Plan):
    kind = "spline_map"

    corners: Array
    mirrors: Array  # the faces across which the potential is even, so that they map to themselves
    potential: Array  # f at the centres of equal cells

    def read(self, task: Task, fields: Sequence[Field]) -> Reading:
        image = _image(self, task)
        if isinstance(image, Reading):
            assert task.target is not None
            means = [estimate.alone() for estimate in task.target.expect(fields)]
            return replace(image, expectations=means, admissible=not task.frozen.any())
        return no_reading(task, fields) if image is None else image.reading(task, fields)

    def map(self, task: Task, points: Array) -> Array:
        spline = _spline(self, task)
        return continued(partial(pushed, spline), spline.grid, task.box, points)


@lru_cache(maxsize=2)
def _spline(plan: SplineMap, task: Task) -> Spline:
    return spline_of(checked_grid(plan.corners, plan.potential.shape, task.box, plan.mirrors), plan.potential)


@lru_cache(maxsize=1)
def _image(plan: SplineMap, task: Task) -> Image | Reading | None:
    spline = _spline(plan, task)
    grid = spline.grid
    # The Jacobian kinks at the knots, so they should be the edges of the cells.
    ends = grid.upper + np.where(grid.closed, grid.step, -grid.step) / 2
    pieces = tuple(np.array(grid.shape) - ~grid.closed)
    cells = quadrature_grid(Grid(grid.lower + grid.step / 2, ends, pieces, grid.period))
    leaves = task_leaves(task) if task.target is None else [task.target.energy]
    cloud = cloud_of(task.source, cells, rough_cells(cells.edges, leaves, partial(plan.map, task)))
    faintest, starts = cloud.log_pdf.max(initial=-np.inf) - _FAINTEST, grid.near(cloud.points)
    inside = np.flatnonzero(grid.contains(starts) & (cloud.log_pdf > faintest))
    ends, log_stretch, sound, claims = advance(spline, starts[inside])
    if not sound.any():
        return None
    # If x is the one minimiser of f(x) + |x - y|^2 for y = T(x), no other such point goes to y.
    claims += (shortest(ends - starts[inside], grid.period) ** 2).sum(axis=1)
    rounding = 1e-14 * (np.abs(spline.coefficients).max() + np.abs(claims[sound]))
    sound[sound] = claims[sound] <= _best_rivals(spline, task, faintest, ends[sound]) + rounding
    served = inside[sound], ends[sound], log_stretch[sound]
    if task.target is None:
        return image_of(task, cloud, *served)
    return onto_target(task.target, cloud, cells, *served)


def _best_rivals(spline: Spline, task: Task, faintest: float, ends: Array) -> Array:
    grid = spline.grid
    nodes = grid.resized(2 * np.array(grid.shape)).limited(32, 400**2 if grid.dim == 2 else 48**3)
    present = task.source.log_pdf(nodes.points).reshape(nodes.shape) > faintest
    span = Grid(ends.min(axis=0), ends.max(axis=0), nodes.shape, grid.period)
    table = Minimisers(
        np.where(present, spline.on(nodes.lines), np.inf), nodes.lines, span.edges, grid.period
    )

    def work(part: slice) -> Array:
        return np.min([total for _, _, total in table.around(np.ascontiguousarray(ends[part].T))], axis=0)

    return np.concatenate(in_threads(work, slices(len(ends), CHUNK)))
