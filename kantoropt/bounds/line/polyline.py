"""The plan in one dimension: a piecewise-linear map."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.evidence import Plan, PlanIntegrals
from kantoropt.canonical.field import Field
from kantoropt.canonical.line_measure import on_line
from kantoropt.canonical.line_scan import feature_points
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.estimate import Estimate


class LinePlan(Plan):
    """A plan in one dimension that can be drawn as a polyline."""

    @abstractmethod
    def polyline(self, task: Task) -> Polyline: ...


def check_nodes(starts: Array, ends: Array) -> None:
    if starts.ndim != 1 or starts.shape != ends.shape or len(starts) < 2:
        raise ValueError("a polyline needs two or more nodes")
    if not (np.isfinite(starts).all() and np.isfinite(ends).all()):
        raise ValueError("a polyline needs finite nodes")


@dataclass(frozen=True, eq=False)
class Polyline(LinePlan):
    """The map through the nodes (starts, ends). A flat piece makes a point mass, and a jump a gap.

    It goes on straight beyond its nodes, up to a wall. On a circle the starts span one turn.
    """

    kind = "polyline"
    starts: Array
    ends: Array

    def __post_init__(self) -> None:
        check_nodes(self.starts, self.ends)
        if (np.diff(self.starts) < 0).any() or self.starts[0] == self.starts[-1]:
            raise ValueError("the starts of a polyline must rise")

    def polyline(self, task: Task) -> Polyline:
        return self

    def map(self, task: Task, points: Array) -> Array:
        line = points[:, 0]
        if period := task.box.period[0]:
            turns = period * np.floor((line - self.starts[0]) / period)
            return (np.interp(line - turns, self.starts, self.ends) + turns)[:, None]
        inside = np.clip(line, self.starts[0], self.starts[-1])
        mapped = np.interp(inside, self.starts, self.ends)
        slopes = self._outer_slopes()
        continued = mapped + np.where(line < inside, slopes[0], slopes[1]) * (line - inside)
        return np.where(line == inside, mapped, np.clip(continued, task.box.lower, task.box.upper))[:, None]

    def _outer_slopes(self) -> Array:
        """Chords over the outer fifths, because the very last piece may be squeezed."""
        run = (self.starts[-1] - self.starts[0]) / 5
        inner = np.interp([self.starts[0] + run, self.starts[-1] - run], self.starts, self.ends)
        return np.array([inner[0] - self.ends[0], self.ends[-1] - inner[1]]) / run

    def spanning(self, task: Task) -> Polyline:
        """The same map, with nodes out to the ends of the source."""
        if task.box.periodic[0]:
            return self
        first, last = task.source.support
        before, after = first[first < self.starts[0]], last[last > self.starts[-1]]
        if not len(before) + len(after):
            return self
        head, tail = (self.map(task, side[:, None])[:, 0] for side in (before, after))
        # A jump at the very first node carries no mass, and the map goes on from its other end.
        kept = slice(np.count_nonzero(self.starts == self.starts[0]) - 1 if len(before) else 0, None)
        starts, ends = self.starts[kept], self.ends[kept]
        return Polyline(np.concatenate([before, starts, after]), np.concatenate([head, ends, tail]))

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        whole = self.spanning(task)
        return whole.integrate_between(task, fields, feature_points(fields, np.unique(whole.ends)))

    def integrate_between(self, task: Task, fields: Sequence[Field], features: Array) -> PlanIntegrals:
        """`read`, for a spanning polyline and fields that are smooth between the features."""
        source, box, starts, ends = on_line(task.source), task.box, self.starts, self.ends
        runs, rises = np.diff(starts), np.diff(ends)
        period = box.period[0]
        rising = bool((rises >= 0).all())
        cuts = np.interp(features, ends, starts) if rising else _crossings(starts, ends, features)
        edges = source.edges_with(np.concatenate([starts, cuts]), starts[0] if period else None)
        piece = np.clip(np.searchsorted(starts, edges[:-1], side="right") - 1, 0, len(runs) - 1)
        slopes = rises / np.where(runs > 0, runs, np.inf)
        low, high = np.minimum(ends[:-1], ends[1:]), np.maximum(ends[:-1], ends[1:])

        def integrand(line: Array, owners: Array) -> Array:
            at = piece[owners, None]
            mapped = np.minimum(np.maximum(ends[at] + slopes[at] * (line - starts[at]), low[at]), high[at])
            move = box.shortest(mapped - line)
            log_density = source.log_density(line) - np.log(np.abs(slopes[at]))
            outside = 0 * line if period else 1.0 * ((mapped < box.lower[0]) | (mapped > box.upper[0]))
            # A sliver that rounding leaves at the end of a turn has no slope, and no mass to speak of.
            log_density = np.where(runs[at] > 0, log_density, 0.0)
            return np.stack([move**2, log_density, outside, *(field.along(mapped) for field in fields)])

        transport, negentropy, outside, *expectations = source.average(integrand, edges)
        one_to_one = (rising or bool((rises <= 0).all())) and (
            not period or np.ptp(ends) <= period * (1 + 1e-12)
        )
        covers = not period or abs(starts[-1] - starts[0] - period) <= 1e-12 * (period + abs(starts[0]))
        return PlanIntegrals(
            transport,
            np.array([[transport.value]]),
            negentropy if one_to_one else Estimate(np.inf),
            expectations,
            admissible=bool(outside.value == 0 and covers),
            negentropy_is_exact=bool(one_to_one),
        )


def _crossings(starts: Array, ends: Array, levels: Array) -> Array:
    """Where a polyline that folds passes those of the levels that are not its own ends."""
    found = [np.zeros(0)]
    for level in np.setdiff1d(levels, ends)[:2000]:
        at = np.flatnonzero((ends[:-1] < level) != (ends[1:] < level))
        found.append(
            starts[at] + (level - ends[at]) / (ends[at + 1] - ends[at]) * (starts[at + 1] - starts[at])
        )
    return np.concatenate(found)
