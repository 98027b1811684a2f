"""The plan T(x) = x + grad(f) / 2 of a splined potential on the source's side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from kantoropt.bounds.entropic.cell_cloud import MOST_CELLS_OF_A_MAP, cloud_of, quadrature_grid
from kantoropt.bounds.entropic.cell_rules import checked_grid, rough_cells
from kantoropt.bounds.entropic.gradient_map import (
    advance,
    has_no_rival,
    mapped,
    no_integrals,
    task_leaves,
)
from kantoropt.bounds.entropic.map_image import Image, image_of
from kantoropt.bounds.entropic.spline_target import onto_target
from kantoropt.bounds.evidence import Plan, PlanIntegrals
from kantoropt.canonical.field import Field
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.even_grid import EvenGrid
from kantoropt.numerics.tensor_spline import Spline

_FAINTEST = 24.0  # below the peak of ln p0, where a point is not worth defending


@dataclass(frozen=True, eq=False)
class Splined:
    """The potential f of a map z + grad(f) / 2."""

    corners: Array
    mirrors: Array  # the faces across which it is even, so that they map to themselves
    potential: Array  # at the centres of equal cells

    def spline(self, task: Task) -> Spline:
        return _spline(self, task)


@lru_cache(maxsize=3)
def _spline(splined: Splined, task: Task) -> Spline:
    grid = checked_grid(splined.corners, splined.potential.shape, task.box, splined.mirrors)
    if not (np.abs(splined.potential) < 1e100).all():
        raise ValueError("The potential of the map is not finite.")
    return Spline(grid, splined.potential)


@dataclass(frozen=True, eq=False)
class SplineMap(Splined, Plan):
    kind = "spline_map"

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        return integrals_of(_image(self, task), task, fields)

    def map(self, task: Task, points: Array) -> Array:
        return mapped(self.spline(task), task.box, points)


def integrals_of(image: Image | PlanIntegrals | None, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
    """A map onto a fixed target is measured already, but for the means."""
    if isinstance(image, PlanIntegrals):
        assert task.target is not None
        means = [estimate.alone() for estimate in task.target.expect(fields)]
        return replace(image, expectations=means, admissible=not task.frozen.any())
    return no_integrals(task, fields) if image is None else image.integrals(task, fields)


@lru_cache(maxsize=1)
def _image(plan: SplineMap, task: Task) -> Image | PlanIntegrals | None:
    return follow(plan.spline(task), task, task.source, task.target)


def follow(
    spline: Spline, task: Task, source: Measure, target: Measure | None
) -> Image | PlanIntegrals | None:
    """What the map does to one measure, and with `target`, what it costs to end exactly in that."""
    grid = spline.grid
    # The Jacobian kinks at the knots, so they should be the edges of the cells.
    ends = grid.upper + np.where(grid.closed, grid.step, -grid.step) / 2
    pieces = tuple(np.array(grid.shape) - ~grid.closed)
    cells = quadrature_grid(
        EvenGrid(grid.lower + grid.step / 2, ends, pieces, grid.period), MOST_CELLS_OF_A_MAP
    )
    leaves = task_leaves(task) if target is None else [target.energy]
    through = partial(mapped, spline, task.box)
    cloud = cloud_of(source, cells, rough_cells(cells.edges, leaves, through))
    faintest, starts = cloud.log_pdf.max(initial=-np.inf) - _FAINTEST, grid.near(cloud.points)
    inside = np.flatnonzero(grid.contains(starts) & (cloud.log_pdf > faintest))
    ends, log_stretch, sound, heights = advance(spline, starts[inside])
    if not sound.any():
        return None
    sound[sound] = has_no_rival(
        spline,
        starts[inside[sound]],
        heights[sound],
        ends[sound],
        lambda at: source.log_pdf(at) > faintest,
    )
    served = inside[sound], ends[sound], log_stretch[sound]
    if target is None:
        return image_of(task, cloud, *served)
    return onto_target(target, cloud, cells, *served)
