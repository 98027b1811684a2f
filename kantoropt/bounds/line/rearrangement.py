"""The plan to a fixed distribution in one dimension: the quantile goes to the same quantile."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.evidence import UNKNOWN, PlanIntegrals
from kantoropt.bounds.line.polyline import LinePlan, Polyline
from kantoropt.canonical.field import Field
from kantoropt.canonical.line_measure import LineMeasure, on_line
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, subdivide
from kantoropt.numerics.estimate import Estimate


def carry(one: LineMeasure, other: LineMeasure, line: Array, turn: float) -> Array:
    """The points of the other measure at the same cumulative mass, plus `turn` on a circle."""
    period = one.box.period[0]
    if not period:
        return other.quantile(*one.split(line))
    laps = np.floor((line - one.box.lower[0]) / period)
    mass = one.split(line - laps * period)[0] + turn
    share = mass - np.floor(mass)
    return other.quantile(share, 1 - share) + period * (laps + np.floor(mass))


@dataclass(frozen=True, eq=False)
class Rearrangement(LinePlan):
    kind = "rearrangement"
    turn: Array  # on a circle, the mass that crosses the seam

    def __post_init__(self) -> None:
        if self.turn.shape or not abs(self.turn) <= 2:
            raise ValueError("the turn must be one number between -2 and 2")

    def _edges(self, task: Task) -> Array:
        source, target = on_line(task.source), on_line(task.target)
        pulled = carry(target, source, target.edges, -float(self.turn))
        return source.edges_with(task.box.wrap(pulled[:, None])[:, 0])

    def polyline(self, task: Task, parts: int = 8) -> Polyline:
        starts = np.unique(subdivide(self._edges(task), parts))
        if task.box.periodic[0]:
            starts = np.union1d(starts, np.linspace(task.box.lower[0], task.box.upper[0], 257))
        ends = carry(on_line(task.source), on_line(task.target), starts, float(self.turn))
        kept = slice(None) if task.box.periodic[0] else _inside_cut_tails(task, starts, ends)
        return Polyline(starts[kept], np.maximum.accumulate(ends[kept]))

    def map(self, task: Task, points: Array) -> Array:
        source = on_line(task.source)
        mapped = carry(source, on_line(task.target), points[:, 0], float(self.turn))[:, None]
        far = np.minimum(*source.split(points[:, 0])) < 1e-25
        if far.any() and not task.box.periodic[0]:
            mapped[far] = self.polyline(task).map(task, points[far])
        return mapped

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        if task.target is None:
            raise ValueError("this plan needs a fixed final distribution")
        source, target = on_line(task.source), on_line(task.target)

        def integrand(line: Array, _: Array) -> Array:
            move = carry(source, target, line.ravel(), float(self.turn)) - line.ravel()
            return task.box.shortest(move).reshape(1, *line.shape) ** 2

        transport = source.average(integrand, self._edges(task), rtol=1e-10)[0]
        transport += Estimate(0.0, 1e-10 * transport.value + 1e-11 * np.sqrt(transport.value))
        return PlanIntegrals(
            transport, np.array([[transport.value]]), UNKNOWN, target.expect(fields), on_target=True
        )


def _inside_cut_tails(task: Task, starts: Array, ends: Array) -> Array:
    """Near the end of a tail that was cut off, the quantiles of the two measures no longer match."""
    source, target = on_line(task.source), on_line(task.target)
    kept = np.minimum(*source.split(starts)) > 1e-28
    for end in (0, -1):
        kept[end] = min(source.log_density(starts[[end]])[0], target.log_density(ends[[end]])[0]) > -60
    return kept
