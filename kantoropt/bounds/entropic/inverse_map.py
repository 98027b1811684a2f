"""The plan whose inverse is S(y) = y + grad(psi) / 2, for a splined potential on the final side.

Where the final density has a trough the map nearly jumps, but S only flattens. So this plan is measured on
the final side, where the density is p0(S) det DS. The source mass that S leaves out must be almost nothing.
It is sent to be distributed like the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from kantoropt.bounds.entropic.cell_cloud import FEWEST_CELLS, PointCloud, bulk, nodes_in
from kantoropt.bounds.entropic.cell_rules import over_corners, rough_cells
from kantoropt.bounds.entropic.gradient_map import advance, continued, has_no_rival, pushed, task_leaves
from kantoropt.bounds.entropic.map_image import MOST_UNSERVED, Image
from kantoropt.bounds.entropic.spline_map import Splined, SplineMap, follow, integrals_of
from kantoropt.bounds.entropic.spline_minimum import SplineMinimum
from kantoropt.bounds.evidence import Plan, PlanIntegrals
from kantoropt.canonical.field import Field
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, shortest, tensor_points
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.even_grid import EvenGrid
from kantoropt.numerics.tensor_spline import Spline

MOST_KNOTS = {2: 380**2, 3: 42**3}
_FAINTEST = 21.0  # below the peak of ln p, where a cell is left empty
_CORE_TAIL = 1e-6


@dataclass(frozen=True, eq=False)
class InverseMap(Splined, Plan):
    kind = "inverse_map"

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        with np.errstate(all="ignore"):
            return integrals_of(_image(self, task), task, fields)

    def map(self, task: Task, points: Array) -> Array:
        core, minimum = _minimum(self, task)
        return continued(minimum.places, core, task.box, points)

    @cached_property
    def back(self) -> SplineMap:
        """Its `map` gives where the mass that ends at some points has started."""
        return SplineMap(self.corners, self.mirrors, self.potential)


@lru_cache(maxsize=1)
def _minimum(plan: InverseMap, task: Task) -> tuple[EvenGrid, SplineMinimum]:
    spline = plan.spline(task)
    core = bulk(task.source, _CORE_TAIL).resized(spline.grid.shape)
    return core, SplineMinimum(spline, core.edges)


def _pieces(grid: EvenGrid) -> list[Array]:
    """Edges of cells for a quadrature. The Jacobian kinks at the knots, so those are among them."""
    edges = []
    for k, knots in enumerate(grid.lines):
        ends = [knots[0] + grid.period[k]] if grid.closed[k] else [grid.lower[k], grid.upper[k]]
        line, parts = np.union1d(knots, ends), -(-FEWEST_CELLS[grid.dim] // len(knots))
        edges.append(np.interp(np.arange((len(line) - 1) * parts + 1) / parts, np.arange(len(line)), line))
    return edges


def _nodes(task: Task, spline: Spline) -> PointCloud:
    edges, back = _pieces(spline.grid), partial(pushed, spline)
    logs = task.source.log_pdf(back(tensor_points(edges))).reshape([len(line) for line in edges])
    used = over_corners(np.maximum, logs) > logs.max() - _FAINTEST
    rough = rough_cells(edges, task_leaves(task)) | rough_cells(edges, [task.source.energy], back)
    return nodes_in(edges, rough | (over_corners(np.minimum, logs) == -np.inf), used)


@lru_cache(maxsize=1)
def _image(plan: InverseMap, task: Task) -> Image | PlanIntegrals | None:
    spline = plan.spline(task)
    if spline.grid.size > MOST_KNOTS[task.dim]:
        raise ValueError("The potential of the map has too many knots.")
    if task.target is not None:  # transport costs the same in both directions
        return follow(spline, task, task.target, task.source)
    nodes = _nodes(task, spline)
    if not len(nodes.points):
        return None
    starts, log_volume, convex, heights = advance(spline, nodes.points)
    logs = task.source.log_pdf(starts) + log_volume
    cloud = replace(nodes, weights=nodes.weights * np.exp(np.minimum(logs, 600)))
    values = {leaf: leaf(cloud.points) for leaf in task_leaves(task)}
    sound = convex & (cloud.weights > 0) & np.isfinite(list(values.values())).all(axis=0)
    if not sound.any():
        return None
    sound[sound] = has_no_rival(spline, cloud.points[sound], heights[sound], starts[sound])
    served = cloud.integral(1.0 * sound)
    # A fold finer than the nodes may hide an overlap of about its own mass.
    overlap = 2 * cloud.integral(1.0 * ~convex).high
    lost = Estimate(1.0, task.source.log_norm.error + overlap) - served
    if not 0 <= lost.high <= MOST_UNSERVED:
        return None
    final = cloud.moved(sound, cloud.points[sound], logs[sound] - np.log(served.value))
    moves = shortest(cloud.points - starts, task.box.period)
    squares = (moves**2).sum(axis=1)
    whole, far = _cost_of_scattering(task.source, final, starts)
    rest = whole - cloud.integral(far * sound)
    rest = Estimate(
        max(rest.value, 0.0), rest.slack + 2 * cloud.integral((far + squares) * ~convex).high, rest.deviations
    )
    moves, weights = moves[sound], np.where(final.checks, 0.0, final.weights)
    values = {leaf: found[sound] for leaf, found in values.items()}
    return Image(final, values, lost, cloud.integral(squares * sound) + rest, moves.T * weights @ moves)


def _cost_of_scattering(source: Measure, final: PointCloud, starts: Array) -> tuple[Estimate, Array]:
    """At least what it costs to go to a random final place: on average over the source, and from `starts`."""
    period = source.box.period
    straight, weights = period == 0, np.where(final.checks, 0.0, final.weights)
    middle = weights @ final.points[:, straight]
    spread = final.mean(((final.points[:, straight] - middle) ** 2).sum(axis=1)).high + (period**2).sum() / 4
    offset = source.mean[straight] - middle
    whole = float(offset @ offset + np.diag(source.cov)[straight].sum() + spread)
    error = source.moment_error * straight.sum() * (1 + 2 * np.abs(offset).max(initial=0))
    error += source.log_norm.error * whole
    return Estimate(whole, error), ((starts[:, straight] - middle) ** 2).sum(axis=1) + spread
