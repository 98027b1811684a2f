"""Candidates in one dimension: a function becomes a polyline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kantoropt.bounds.evidence import Plan, PlanIntegrals
from kantoropt.bounds.line.polyline import Polyline
from kantoropt.candidates.candidate import Candidate
from kantoropt.canonical.field import Field
from kantoropt.canonical.line_measure import on_line
from kantoropt.canonical.line_scan import breaks
from kantoropt.canonical.task import Task
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array, PointFunction, subdivide

_LIGHT = 1e-13  # a mass that changes no verdict
_MOST_NODES = 400_000


def from_function(function: PointFunction, task: Task, priced: Field) -> Candidate:
    """`priced` tells on which side of an edge a point mass is better placed."""
    source = on_line(task.source)
    starts = source.edges_with(np.zeros(0), task.box.lower[0] if task.box.periodic[0] else None)
    starts = np.unique(subdivide(starts, 8))
    ends = function(starts[:, None])[:, 0]
    if not task.box.periodic[0]:  # far out, a formula overflows or saturates for no reason that matters
        kept = np.minimum(*source.table.split(starts)) > _LIGHT
        kept[[0, -1]] = np.isfinite(ends[[0, -1]]) & kept[[1, -2]]
        starts, ends = starts[kept], ends[kept]
    open_pieces = np.arange(len(starts) - 1)
    while len(open_pieces):
        _require_finite(starts, ends, task)
        left, right = starts[open_pieces], starts[open_pieces + 1]
        middle = (left + right) / 2
        found = function(middle[:, None])[:, 0]
        _require_finite(middle, found, task)
        rise = np.abs(task.box.shortest((ends[open_pieces + 1] - ends[open_pieces])[:, None]))[:, 0]
        bend = np.abs(found - (ends[open_pieces] + ends[open_pieces + 1]) / 2)
        noise = 1e-14 * (np.abs(found) + np.abs(task.frame.centre / task.frame.lengths))
        mass = np.exp(source.log_density(middle)) * (right - left)
        cut = (mass * (bend + np.minimum(bend / (rise + 1e-300), 1) ** 2) > _LIGHT / 10) & (bend > noise)
        cut &= (middle > left) & (middle < right)
        if len(starts) + cut.sum() > _MOST_NODES:
            raise InputError("map: it is too rough to evaluate. Smooth it, or give it as a table.")
        at = open_pieces[cut] + 1
        starts, ends = np.insert(starts, at, middle[cut]), np.insert(ends, at, found[cut])
        placed = at + np.arange(len(at))
        open_pieces = np.union1d(placed - 1, placed)
    if not task.box.periodic[0]:
        starts[0], starts[-1] = source.edges[0], source.edges[-1]
    reach = 1e-12 * (1 + np.abs(task.frame.centre / task.frame.lengths)[0])
    return Candidate(tidied(starts, ends, np.full(len(ends), reach), task, priced))


def _require_finite(starts: Array, ends: Array, task: Task) -> None:
    if not np.isfinite(ends).all():
        bad = starts[~np.isfinite(ends)]
        place = task.frame.to_domain(bad[[np.abs(bad).argmin()], None])[0, 0]
        raise InputError(
            f"map: it is not a finite real number at x = {place:.6g}, where the particle may start."
        )


def tidied(starts: Array, ends: Array, reach: Array, task: Task, priced: Field) -> Plan:
    """Take out what only rounding put in: folds and steps over walls within `reach`, and slivers of mass."""
    box = task.box
    if box.periodic[0]:
        ends = (
            np.unwrap(ends, period=box.period[0] * (1 - 1e-15)) if _winds_back(ends, box.period[0]) else ends
        )
    else:
        held = np.clip(ends, box.lower[0], box.upper[0])
        ends = np.where(np.abs(held - ends) <= reach, held, ends)
    rising = np.maximum.accumulate(ends)
    ends = rising if (rising - ends <= 2 * reach).all() else ends.copy()
    masses = piece_masses(starts, task)
    level = np.append(False, np.diff(ends) == 0)
    in_atom = level | np.roll(level, -1)
    for pair in breaks([priced], np.array([ends.min() - reach.max(), ends.max() + reach.max()])):
        ends[in_atom & (np.abs(ends - pair[0]) <= reach)] = pair[np.argmin(priced.along(pair))]
    starts = starts.copy()
    leaps = np.flatnonzero((masses < 10 * _LIGHT) & (np.abs(np.diff(ends)) > 1e6 * np.diff(starts)))
    starts[leaps[leaps < len(starts) - 2] + 1] = starts[leaps[leaps < len(starts) - 2]]
    if masses[level[1:]].sum() < 1e-9:
        starts[np.flatnonzero(~level)[-1]] = starts[-1]
        starts, ends = starts[~level], ends[~level]
    line = Polyline(starts, ends)
    return line if task.target is None else _TowardsTarget(line)


def _winds_back(ends: Array, period: float) -> bool:
    """Whether taking each move the short way round has put a whole turn between neighbours."""
    return bool((np.diff(ends) < -0.9 * period).any())


def piece_masses(starts: Array, task: Task) -> Array:
    return on_line(task.source).table.between(starts[:-1], starts[1:], task.box.period[0])


@dataclass(frozen=True, eq=False)
class _TowardsTarget(Plan):
    """A polyline, with the largest difference between its cumulative mass and the target's."""

    line: Polyline

    def map(self, task: Task, points: Array) -> Array:
        return self.line.map(task, points)

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        whole = self.line.spanning(task)
        starts = np.union1d(whole.starts, task.box.wrap(on_line(task.source).table.edges[:, None])[:, 0])
        starts = starts[(starts >= whole.starts[0]) & (starts <= whole.starts[-1])]
        starts = subdivide(starts, 1 + 200_000 // len(starts))
        ends = task.box.wrap(whole.map(task, (starts[1:, None] + starts[:-1, None]) / 2))[:, 0]
        order = np.argsort(ends)
        masses = piece_masses(starts, task)[order]
        reached = np.cumsum(masses) - masses / 2
        wanted = on_line(task.target).table.split(ends[order])[0]
        distance = np.maximum(np.abs(reached - wanted) - masses.max() * (np.diff(ends) < 0).any(), 0).max()
        return replace(self.line.integrate(task, fields), target_distance=float(distance))
