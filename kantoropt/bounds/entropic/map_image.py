"""What a map does to the source, with the entropy by change of variables.

The map serves the points where it is one to one and lands in an allowed place. The plan sends the others,
which must have almost no mass, to be distributed like the images of the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.entropic.cell_cloud import PointCloud
from kantoropt.bounds.entropic.gradient_map import task_leaves
from kantoropt.bounds.evidence import PlanIntegrals
from kantoropt.canonical.field import Field
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, shortest
from kantoropt.numerics.estimate import Estimate

MOST_UNSERVED = 1e-3


@dataclass(frozen=True, eq=False)
class Image:
    """The final distribution, as weighted points."""

    final: PointCloud
    values: dict[Field, Array]
    lost: Estimate  # the mass that the map does not serve
    transport: Estimate
    moves: Array

    def mean(self, values: Array) -> Estimate:
        """Uncertain mass is in the tails, where values are several times their usual size."""
        found = self.final.mean(values)
        if not np.isfinite(found.value):
            return found
        return found + Estimate(
            0.0, self.lost.error * float(self.final.weights @ np.abs(values - found.value))
        )

    def integrals(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        points, means = self.final.points, []
        for field in fields:
            values = np.zeros(len(points))
            for weight, leaf in field.leaves():
                if weight:
                    values += weight * (self.values[leaf] if leaf in self.values else leaf(points))
            means.append(self.mean(values))
        # A fold finer than the nodes may hide an overlap of about its own mass.
        negentropy = self.mean(self.final.log_pdf) + Estimate(0.0, 2 * self.lost.high)
        return PlanIntegrals(self.transport, self.moves, negentropy, means, not task.frozen.any())


def image_of(task: Task, source: PointCloud, served: Array, ends: Array, log_stretch: Array) -> Image | None:
    """`served` lists the points of the source on which the map is one to one."""
    period, allowed = task.box.period, task.box.contains(ends)
    values = {leaf: np.zeros(len(ends)) for leaf in task_leaves(task)}
    for leaf, found in values.items():
        if allowed.any():
            found[allowed] = leaf(ends[allowed])
            allowed &= np.isfinite(found)
    served, ends, unserved = served[allowed], ends[allowed], np.ones(len(source.points))
    unserved[served] = 0
    lost = source.mean(unserved)
    if not (len(served) and lost.high <= MOST_UNSERVED):
        return None

    final = source.moved(served, ends, source.log_pdf[served] - log_stretch[allowed] - np.log1p(-lost.value))
    moves, weights = (
        shortest(ends - source.points[served], period),
        np.where(final.checks, 0.0, final.weights),
    )
    around = ends[weights.argmax()]
    offsets = shortest(ends - around, period)
    drift = weights @ offsets
    costs = (shortest(source.points - around - drift, period) ** 2).sum(axis=1)
    costs += weights @ ((offsets - drift) ** 2).sum(axis=1)
    costs[served] = (moves**2).sum(axis=1)
    values = {leaf: found[allowed] for leaf, found in values.items()}
    return Image(final, values, lost, source.mean(costs), moves.T * weights @ moves)
