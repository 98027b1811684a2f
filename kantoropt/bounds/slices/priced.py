"""The sliced plan for a task with no entropy: prices on the task's fields say where each point goes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from kantoropt.bounds.slices.conditional import Conditional, nodes_between
from kantoropt.bounds.slices.lines import SliceLines, reach
from kantoropt.bounds.slices.plans import SlicePlan, weighted_fields
from kantoropt.bounds.slices.response import Polylines, best_response, first_nodes, with_guards
from kantoropt.bounds.slices.tables import Densities, blocks, score_logits
from kantoropt.canonical.field import Field, combine, quadratic_field
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, shortest, with_points
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.newton import newton_each
from kantoropt.numerics.quadratic import Quadratic

_STENCIL = 1e-4  # for differences of the potential


@dataclass(frozen=True, eq=False)
class PricedPlan(SlicePlan):
    """A plan that is named by a potential."""

    _spans_a_turn = False

    weights: Array  # of the task's own fields in the potential
    quadratic: Array  # the rest of it, as a form in (z, 1)

    def potential(self, task: Task) -> Field:
        if self.quadratic.shape != (task.dim + 1,) * 2:
            raise ValueError("The potential of a sliced plan has the wrong dimension.")
        form = (self.quadratic + self.quadratic.T) / 2
        rest = quadratic_field(Quadratic(form[:-1, :-1], 2 * form[-1, :-1], 0.0))
        return combine([(1.0, weighted_fields(task, self.weights, False)), (1.0, rest)], task.dim)

    def _marginal_edges(self, final: Densities, straight: Array) -> Array:
        places = np.sort(final.quantile(score_logits(17)[None]), axis=None)
        pooled = places[:: len(places) // (2 * int(self.cells)) + 1]
        guards = with_guards(self.knots, straight[None])[0]
        return with_points(super()._marginal_edges(final, straight), np.append(pooled, guards))


@dataclass(frozen=True, eq=False)
class SlicePolylines(PricedPlan):
    """Each point goes where its squared move plus the potential is least, along a polyline on each slice.

    The map is integrated over the source itself. So mass that stays where it is costs exactly nothing,
    however rare the rest may be.
    """

    kind = "slice_polylines"

    def _polylines(self, task: Task, lines: SliceLines, source: Densities) -> Polylines:
        nodes = first_nodes(lines, task.stated_fields, self.knots)
        return best_response(source, nodes, lines.potential(self.potential(task)), int(self.cells))

    def _final(self, task: Task, lines: SliceLines, source: Densities) -> Densities:
        return self._polylines(task, lines, source).push(source)

    def _moves(self, task: Task, lines: SliceLines, source: Densities, rows: Array, places: Array) -> Array:
        polylines = self._polylines(task, lines, source)
        piece = polylines.piece(places, rows)
        ends, widths = polylines.image(places, rows, piece), (polylines.high - polylines.low)[rows, piece]
        return _polished(lines[rows], self.potential(task), places, ends, widths) - places

    def final(self, task: Task) -> Densities:
        cells, low, high = _cells(self, task)
        return cells.carried_to(low, high)

    def means_by_slice(self, task: Task, fields: Sequence[Field]) -> Array:
        lines, (cells, low, high) = self.rule(task).lines, _cells(self, task)
        found = np.empty((len(fields), 2, len(lines)))
        for rows in blocks(*low.shape):
            ends = nodes_between(low[rows], high[rows])
            for index, field in enumerate(fields):
                found[index, :, rows] = cells[rows].mean(lines[rows].at(field, ends))
        return found

    def costs_by_slice(self, task: Task) -> Array:
        cells, low, high = _cells(self, task)
        moves, period = nodes_between(low, high) - cells.points, task.box.period[int(self.axis)]
        return np.array(cells.mean(shortest(moves, period) ** 2))

    def negentropy(self, task: Task) -> Estimate:
        """By the change of variables."""
        rule, (cells, low, high) = self.rule(task), _cells(self, task)
        if task.box.periodic[int(self.axis)]:
            return Estimate(np.inf)
        with np.errstate(all="ignore"):
            means, errors = cells.mean(
                cells.log_densities - np.log((high - low) / np.diff(cells.edges))[..., None]
            )
        return rule.mean(means + rule.log_marginal, errors)

    def information(self, task: Task) -> Estimate:
        """It is measured on a table of the final distribution. The table's entropy shows how true that is."""
        misfit = abs(self.negentropy(task).value - super().negentropy(task).value)
        return super().information(task) + Estimate(0.0, 2 * misfit if np.isfinite(misfit) else 0.0)


def _polished(lines: SliceLines, potential: Field, starts: Array, ends: Array, widths: Array) -> Array:
    """The minima that the ends stand for, within their pieces. A force needs a map with no corners."""
    stencil = np.minimum(widths / 8, _STENCIL)[:, None] * [-1, 0, 1]
    walls = (-np.inf, np.inf) if lines.box.periodic[lines.axis] else reach(lines.box, lines.axis)
    least, most = np.maximum(ends - widths, walls[0]), np.minimum(ends + widths, walls[1])
    lowest = np.zeros(len(ends))

    def costs(at: Array, rows: Array) -> Array:
        return (at - starts[rows, None]) ** 2 + lines[rows].at(potential, at)

    def direction(at: Array, rows: Array) -> tuple[Array, Array]:
        before, lowest[rows], after = costs(at + stencil[rows], rows).T
        steps = stencil[rows, 2] * (before - after) / (2 * (before + after - 2 * lowest[rows]))
        return steps[:, None], ~(np.abs(steps) > 1e-8) | (widths[rows] < _STENCIL / 10)

    def advance(at: Array, rows: Array) -> tuple[Array, Array]:
        is_near = (at[:, 0] > least[rows]) & (at[:, 0] < most[rows])
        return at, is_near & (costs(at, rows)[:, 0] < lowest[rows])

    with np.errstate(all="ignore"):
        return newton_each(ends[:, None], direction, advance, most_steps=3, most_cuts=0)[0][:, 0]


@lru_cache(maxsize=1)
def _cells(plan: SlicePolylines, task: Task) -> tuple[Conditional, Array, Array]:
    """A quadrature over the source on which the map is linear in each cell, and the images of their ends."""
    rule = plan.rule(task)
    edges, low, high = plan._polylines(task, rule.lines, rule.source).cut(rule.source)
    return Conditional.of(task.source, rule.lines, rule.source, edges), low, high
